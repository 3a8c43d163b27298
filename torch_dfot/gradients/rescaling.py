"""Keep a surrogate from merely rescaling a point, in NumPy or in torch.

Rescaling changes no decision, and a gradient that steadily pulls a model towards zero collapses it.

The *spread* of a cost vector x is the standard deviation of its objective over the batch's decisions. That is
`√(xᵀΣx)`, where Σ is the covariance of those decisions. It measures the part of x that can change a decision. The
*radial* direction `Σx` is the one in which the spread grows fastest, so a step along it mostly rescales x.
"""

from torch_dfot.runtime.arrays import Array

# A point's spread is at least this share of its length times the decisions' width. That is about a hundred roundings of
# float32, and keeps the rounding errors of a point on a tie from being scaled up.
LEAST_SPREAD = 1e-5
# The radial part is found by dividing by the point's variance `xᵀΣx`, which is zero on a tie. So the divisor is at
# least this share of the square of the point's unit. It is a round figure.
_LEAST_VARIANCE = 0.01


def without_rescaling(moves: Array, points: Array, radial: Array, unit: Array, dropped_share: Array) -> Array:
    """Drop a share of each move's radial part `(move·x / xᵀΣx)·Σx`, and divide the rest by its point's `unit`.

    A unit is about the point's spread: the same step changes the decision of a point with a small spread more.
    """
    variances = (radial * points).sum(1).clip(min=_LEAST_VARIANCE * unit * unit)
    multiples = dropped_share * (moves * points).sum(1) / variances
    return (moves - multiples[:, None] * radial) / unit[:, None]
