"""The two forms in which the exact solver's parts hand a problem on."""

from typing import NamedTuple

import numpy as np

from torch_dfot.runtime.shards import Shards
from torch_dfot.solvers.table import CostTable

# A source counts as exactly full within this mass: about ten roundings of the total, 1. Chasing a smaller imbalance
# could send mass across a forbidden arc.
FULL_WITHIN = 2e-15
# A target moves whole rather than leave less than this behind. It is small enough that no source becomes overfull.
SMALLEST_REMAINDER = FULL_WITHIN / 16


class ExactProblem(NamedTuple):
    """One problem of any size. The targets are this rank's, and every source has mass."""

    table: CostTable
    a: np.ndarray
    b: np.ndarray
    budget: np.ndarray  # The paths that are left. An array of one, so that kernels and a Ctrl-C can lower it.
    shards: Shards


class DenseProblem(NamedTuple):
    """A problem whose table is stored, as kernels take it, with or without a leading batch dimension."""

    cost: np.ndarray  # (m, K)
    a: np.ndarray
    b: np.ndarray
    f: np.ndarray  # The source potentials: a start, which a solver makes optimal in place.
