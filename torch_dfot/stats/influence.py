"""Error bars from the dual potentials.

A point's *influence* is its first-order effect on the value of a transport problem: its weight times its centred
potential. For independent points, the sum of the squared influences estimates the variance of the value.
"""

import numpy as np

from torch_dfot.problem.transport import TransportBatch
from torch_dfot.runtime.arithmetic import dot


def influences_on(batch: TransportBatch) -> tuple[np.ndarray, np.ndarray]:
    """Return the influences of the source points, (n,), and of the targets, (m,), for a batch of one problem."""
    transport = batch[0]
    a = transport.problem.source.weights
    b = transport.problem.target.weights
    f = transport.source_potentials
    g = transport.target_potentials
    return a * (f - dot(a, f)), b * (g - dot(b, g))


def critical_value(influences: np.ndarray, level: float) -> float:
    """Return how many standard errors an interval at `level` reaches, if the variance is `Σ influences²`.

    It is a quantile of Student's t distribution, with Satterthwaite's degrees of freedom. So it grows when a few
    blocks carry most of the variance, as those with price spikes do.
    """
    from scipy.special import stdtrit

    count = len(influences)
    unit = np.abs(influences).max() or 1.0
    squares = np.square(influences / unit)
    squared_total = (squares.sum() ** 2) or 1.0

    # Match the relative variance of the sum of squares to that of a χ² variable, which is 2 over its degrees.
    relative_variance = np.square(squares).sum() / squared_total - 1 / count
    most_degrees = max(count - 2, 1)
    degrees_of_freedom = 2 / max(relative_variance, 2 / most_degrees)
    return float(stdtrit(degrees_of_freedom, (1 + level) / 2))
