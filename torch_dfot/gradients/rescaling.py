"""Keep a surrogate from merely rescaling a point, in NumPy or in torch.

Rescaling changes no decision, and a gradient that steadily pulls a model towards zero collapses it.

The *spread* of a cost vector x is the standard deviation of its objective over the batch's decisions. That is
`√(xᵀΣx)`, where Σ is the covariance of those decisions. It measures the part of x that can change a decision. The
*radial* direction `Σx` is the one in which the spread grows fastest, so a step along it mostly rescales x.
"""

from typing import Any

import numpy as np
import torch

from torch_dfot.runtime.arrays import Array

# A point's spread is at least this share of its length times the decisions' width. That is about a hundred roundings of
# float32, and keeps the rounding errors of a point on a tie from being scaled up.
LEAST_SPREAD = 1e-5
# The radial part is found by dividing by the point's variance `xᵀΣx`, which is zero on a tie. So the divisor is at
# least this share of the square of the point's unit. It is a round figure.
_LEAST_VARIANCE = 0.01


def drop_rescaling(moves: Array, points: Array, radial: Array, unit: Array, share: Array) -> None:
    """Take a `share` of each move's radial part `(move·x / xᵀΣx)·Σx` out, in place. `unit` is about the spread of x."""
    vecdot: Any = np.vecdot if isinstance(moves, np.ndarray) else torch.linalg.vecdot
    variances = vecdot(radial, points).clip(min=_LEAST_VARIANCE * unit * unit)
    multiples = share * vecdot(moves, points) / variances
    moves -= multiples[:, None] * radial
