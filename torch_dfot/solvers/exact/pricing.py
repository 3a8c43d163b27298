"""Exact transport with many sources, by column generation. The table is never stored.

An optimal plan uses fewer than m + K of the m·K arcs, and rough potentials show which arcs are likely to be among them.
So POT's network simplex (Bonneel et al., 2011) solves the problem restricted to those. Its potentials then price the
whole table: one pass finds the arcs with the least reduced costs. An arc with a negative reduced cost would make the
plan cheaper, so these arcs are added and the restricted problem is solved again. Once no such arc is left, the
potentials are feasible for the whole table, and the plan is optimal.
"""

import functools
import warnings

import numpy as np

from torch_dfot.runtime.kernels import run_interruptibly
from torch_dfot.runtime.memory import require_memory
from torch_dfot.solvers.exact.arcs import Arcs, cheapest_arcs, north_west_corner_arcs
from torch_dfot.solvers.exact.certificate import GAP_TOLERANCE
from torch_dfot.solvers.exact.problems import ExactProblem
from torch_dfot.solvers.exact.rough import rough_potentials
from torch_dfot.solvers.plans import Entries
from torch_dfot.solvers.table import CostTable

# These are the numbers of arcs to start with and to add in each round, for each source and target. Fewer mean more
# rounds, and more mean slower ones. The `tuning` benchmark times them.
_FIRST_ARCS = 12
_ARCS_PER_ROUND = 6
# Reduced costs are capped at this many times the largest among the first arcs. Otherwise, while good arcs are missing,
# one that is only there to make the problem feasible throws the potentials far off.
_FIRST_CAP = 8.0
# The cap grows by this factor if the plan still uses a capped arc when no arc is left to add.
_CAP_GROWTH = 16.0
# POT's rounding grows with the cap and with the number of nodes. If it leaves a gap above this share of the regret,
# which is half of what a certificate allows, a last round polishes the plan.
_POLISH_FROM = GAP_TOLERANCE / 2
# The cap in that round is only this many times the rounding that was seen.
_POLISHING_CAP = 1e5
# At its peak the solve holds this much memory for each arc, with POT's copy.
_BYTES_PER_ARC = 200
# It holds this much for each source or target before it has any arcs.
_BYTES_PER_NODE = 2500
# These are two of POT's result codes.
_OPTIMAL = 1
_OUT_OF_PIVOTS = 3
# POT takes about this many nanoseconds for each arc. It decides whether the call needs a thread to stay interruptible.
_WORK_PER_ARC = 2_000


def solve_by_pricing(problem: ExactProblem) -> tuple[np.ndarray, Entries]:
    """Return the source potentials and the plan. All sources and targets must have mass, and be in this process."""
    table, a, b, _, _ = problem
    _require_memory(table, arc_count=0)
    f, candidates = rough_potentials(table, a, b)
    arcs, cap = _first_arcs(table, a, b, candidates, f)

    is_polished = False
    while True:
        # Solve the restricted problem. It is posed in reduced costs, so its potentials are a change to `f`.
        _require_memory(table, len(arcs.cost))
        reduced = arcs.reduced_costs(f)
        solved = network_simplex(problem, arcs, np.minimum(reduced, cap))
        if solved is None:
            return f, _unfinished_plan(arcs, reduced, b)
        flow, shift = solved
        is_used = flow > 0
        is_capped = reduced > cap
        f = f + shift
        g = arcs.target_potentials(f)

        # On the plan's arcs, any reduced cost is rounding. A gain of up to twice that elsewhere is taken for it too.
        slack = arcs.reduced_costs(f)
        rounding = 2 * slack[is_used & ~is_capped].max(initial=0.0)

        # Price the whole table.
        candidates = cheapest_arcs(table, f, g, _ARCS_PER_ROUND)
        if not candidates.has_improving_arc(f, g - rounding, known=arcs):
            if (is_used & is_capped).any():
                cap *= _CAP_GROWTH
            else:
                regret = flow @ arcs.reduced_costs(np.zeros(len(a)))  # It is paid beyond each target's cheapest arc.
                if is_polished or flow @ slack <= _POLISH_FROM * regret:
                    return f, Entries(arcs.target[is_used], arcs.source[is_used], flow[is_used])
                cap = min(cap, _POLISHING_CAP * rounding)
                is_polished = True
        arcs = arcs.union(candidates)


def _first_arcs(table: CostTable, a: np.ndarray, b: np.ndarray, candidates: Arcs, f: np.ndarray) -> tuple[Arcs, float]:
    """Return the arcs of the first restricted problem, and the cap on their reduced costs.

    They are the candidates with the least reduced costs, and enough further arcs for a feasible plan to exist.
    """
    reduced = candidates.reduced_costs(f)
    wanted = max(table.shape) + int(_FIRST_ARCS * (len(a) * len(b)) ** 0.5)
    last = min(len(reduced) - 1, wanted)
    largest_kept = np.partition(reduced, last)[last]

    cheapest = candidates.where(reduced <= largest_kept)
    arcs = cheapest.union(north_west_corner_arcs(table, a, b))
    cap = _FIRST_CAP * largest_kept if largest_kept != 0 else np.inf
    return arcs, cap


def network_simplex(problem: ExactProblem, arcs: Arcs, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the optimal flow on each arc and the source potentials, or None if POT gives up.

    `cost` has a non-negative entry for each arc, and is used in place of the arcs' own costs.
    """
    import ot
    from scipy.sparse import coo_array

    # POT misjudges negative and tiny costs, and would read a zero as a missing arc. So it gets the costs in [1, 2].
    largest = cost.max()
    scale = largest if largest != 0 else 1.0
    graph = coo_array((1 + cost / scale, (arcs.target, arcs.source)), shape=arcs.shape)
    max_pivots = max(1, int(problem.budget[0]))
    run_pot = functools.partial(ot.emd, problem.b, problem.a, graph, max_pivots, log=True, center_dual=False)

    with warnings.catch_warnings(action="ignore"):  # POT warns of a failure, which its result code also reports.
        plan, log = run_interruptibly(_WORK_PER_ARC * len(cost), run_pot)
    if log["result_code"] == _OUT_OF_PIVOTS:
        problem.budget.fill(0)
    if log["result_code"] != _OPTIMAL:
        return None

    used_keys = plan.row.astype(np.int64) * arcs.shape[1] + plan.col
    flow = np.zeros(len(cost))
    flow[arcs.keys.searchsorted(used_keys)] = plan.data
    centred_potentials = log["v"] - log["v"] @ problem.a
    return flow, scale * centred_potentials


def _unfinished_plan(arcs: Arcs, reduced: np.ndarray, b: np.ndarray) -> Entries:
    """Return the plan of a solve that was cut short: each target on its cheapest arc, whatever the sources' masses."""
    cheapest = arcs.where(reduced <= 0)
    targets = np.arange(len(b))
    first_arc = cheapest.target.searchsorted(targets)
    return Entries(targets, cheapest.source[first_arc], b.copy())


def _require_memory(table: CostTable, arc_count: int) -> None:
    m, k = table.shape
    require_memory(
        _BYTES_PER_ARC * arc_count + _BYTES_PER_NODE * (m + k),
        f"an exact solve with {k:,} distinct decisions and {m:,} targets",
        "pass eps > 0, which streams over the targets, or use fewer points",
    )
