"""A feasible set in the form that linear solvers take."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Polytope:
    """The points `v[:dim]` with `row_lower ≤ matrix @ v ≤ row_upper` and `lower ≤ v ≤ upper`.

    `matrix` is a SciPy sparse array. Columns past `dim` are auxiliary variables that carry no cost.
    Bounds are float64 arrays, infinite where there is none.
    """

    dim: int
    matrix: Any
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
