"""Arithmetic on NumPy arrays that several layers need."""

from typing import Any

import numpy as np


def ratio(numerator: Any, denominator: np.ndarray) -> np.ndarray:
    """Zero where the denominator is."""
    return numerator / np.where(denominator != 0, denominator, np.inf)


def effective_number(weights: np.ndarray) -> float:
    """How many equally weighted draws would give as precise a mean (Kish, 1965)."""
    relative = weights / weights.max()
    return float(relative.sum() ** 2 / np.square(relative).sum())
