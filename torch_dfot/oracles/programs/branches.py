"""One branch of a mixed-integer program, in a form that HiGHS's search can be trusted with.

Given a row whose coefficients lie 1e15 apart, or a bound of 1e12 that stands for none, that search may return a wrong
optimum or crash the process. So it is shown a relaxation without them, whose optimum still bounds the true one.
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from torch_dfot.oracles.polytope import Polytope
from torch_dfot.oracles.programs.highs import TIMED_OUT, Highs
from torch_dfot.oracles.programs.scaling import Scaling, balanced_scaling
from torch_dfot.oracles.programs.tightening import without_big_m

# Once balanced, a coefficient is left out below this share of its row's largest. HiGHS's tolerance would hide it.
_LEAST_SHARE = 1e-7
# Once balanced, a bound is left out beyond this size, at which users of HiGHS report wrong optima.
_LOOSE_BOUND = 1e5
# A program is badly scaled if its numbers, once balanced, still lie this far apart. HiGHS warns from about there.
_WIDE_RANGE = 1e5
# A point that passes a bound by more than this many of its variable's units shows that a bound was wrongly left out.
_BOUND_TOLERANCE = 1e-3
# Costs are scaled so that the objective's terms add up to about this, which suits HiGHS's absolute tolerances.
_OBJECTIVE_SIZE = 1e3
# However small the objective is, the largest cost is scaled no higher than this.
_LARGEST_SCALED_COST = 1e9


class Branch:
    """The points of a polytope whose `integer` variables are whole, prepared for searches by HiGHS.

    `bounds` are lower and upper bounds within which the best of those points are known to lie. They serve to cut big-M
    coefficients down, and to limit the effect of the coefficients that are left out.
    """

    def __init__(
        self, polytope: Polytope, integer: np.ndarray, bounds: tuple[np.ndarray, np.ndarray], options: dict[str, Any]
    ) -> None:
        lower, upper = bounds
        self._integer = integer
        self._options = options
        self.polytope = without_big_m(polytope, integer, lower, upper)
        self.scaling = balanced_scaling(self.polytope, integer)

        scaled = self.scaling.apply(self.polytope)
        sizes = np.abs(np.r_[scaled.matrix.data, scaled.row_lower, scaled.row_upper, 1.0])
        sizes = sizes[(sizes > 0) & (sizes < np.inf)]
        self.is_badly_scaled = sizes.max() > _WIDE_RANGE * sizes.min()

        # The relaxation has no tiny entries, and no loose bounds but those of fixed variables.
        relaxation = _without_tiny_entries(self.polytope, self.scaling.columns, lower, upper)
        self._has_tiny_entries = relaxation is not self.polytope
        loose = np.where(relaxation.lower < relaxation.upper, _LOOSE_BOUND * self.scaling.columns, np.inf)
        relaxed_lower = np.where(relaxation.lower < -loose, -np.inf, relaxation.lower)
        relaxed_upper = np.where(relaxation.upper > loose, np.inf, relaxation.upper)
        relaxation = replace(relaxation, lower=relaxed_lower, upper=relaxed_upper)
        relaxation_scaling = balanced_scaling(relaxation, integer) if self._has_tiny_entries else self.scaling
        self._relaxed_highs = Highs(relaxation, relaxation_scaling, options, integer)

    def propose(self, cost: np.ndarray, objective_size: float, deadline: float) -> tuple[np.ndarray, str]:
        """Return HiGHS's best point for one cost, and its status.

        `objective_size` is the expected sum of the absolute values of the objective's terms, or 0 if that is not known.
        `deadline` is a reading of `time.monotonic`.
        """
        units = self.scaling.columns
        largest_cost = _OBJECTIVE_SIZE
        if objective_size != 0:
            largest_cost = _OBJECTIVE_SIZE * np.abs(cost * units).max() / objective_size
            largest_cost = np.clip(largest_cost, _OBJECTIVE_SIZE, _LARGEST_SCALED_COST)

        proposals = self._relaxed_highs.propose(cost[None], largest_cost, deadline - time.monotonic())
        point = proposals.points[0]
        status = proposals.statuses[0]
        beyond_bounds = np.maximum(self.polytope.lower - point, point - self.polytope.upper)
        passes_a_bound = (beyond_bounds > _BOUND_TOLERANCE * units).any()
        if status in ("Infeasible", TIMED_OUT) or (status == "Optimal" and not passes_a_bound):
            return point, status

        # What the relaxation left out does bind, so its size is a real one. Search the branch itself.
        scaling = Scaling.identity(self.polytope) if self._has_tiny_entries else self.scaling
        unrelaxed_highs = Highs(self.polytope, scaling, self._options, self._integer)
        proposals = unrelaxed_highs.propose(cost[None], largest_cost, deadline - time.monotonic())
        return proposals.points[0], proposals.statuses[0]


def _without_tiny_entries(polytope: Polytope, units: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Polytope:
    """Remove the coefficients that are tiny beside the largest of their row, when variables are counted in `units`.

    Each row's limits are widened by the most that the removed terms could add, within the bounds `lower` and `upper`.
    If no coefficient is tiny, the very same object is returned.
    """
    entries = polytope.matrix.tocoo(copy=True)
    row, column = entries.coords
    value = entries.data
    row_count = len(polytope.row_lower)

    unfixed_units = np.where(polytope.lower < polytope.upper, units, 0.0)
    sizes = np.abs(value) * unfixed_units[column]
    largest_of_row = np.zeros(row_count)
    np.maximum.at(largest_of_row, row, sizes)
    is_tiny = (sizes > 0) & (sizes < _LEAST_SHARE * largest_of_row[row])
    if not is_tiny.any():
        return polytope

    terms_at_lower = value[is_tiny] * lower[column[is_tiny]]
    terms_at_upper = value[is_tiny] * upper[column[is_tiny]]
    most_added = np.bincount(row[is_tiny], np.maximum(terms_at_lower, terms_at_upper), row_count)
    least_added = np.bincount(row[is_tiny], np.minimum(terms_at_lower, terms_at_upper), row_count)

    entries.data[is_tiny] = 0.0
    entries.eliminate_zeros()
    row_lower = polytope.row_lower - most_added
    row_upper = polytope.row_upper - least_added
    return replace(polytope, matrix=entries.tocsr(), row_lower=row_lower, row_upper=row_upper)
