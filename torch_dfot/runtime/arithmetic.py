"""Arithmetic on NumPy arrays that several layers need."""

from typing import Any

import numpy as np


def ratio(numerator: Any, denominator: np.ndarray) -> np.ndarray:
    """Zero where the denominator is."""
    return numerator / np.where(denominator != 0, denominator, np.inf)
