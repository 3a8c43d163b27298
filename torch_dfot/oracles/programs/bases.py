"""Find, among the bases of a vertex, one that shows it to be the only optimum of a cost.

For a program with m rows and n columns, the variables are the n columns, followed by the values of the m rows. A basis
writes m of them in terms of the n nonbasic ones, which are at their bounds. If no move of a nonbasic variable lowers
the cost, the vertex is optimal. A degenerate vertex, such as a path in a flow program, has a great many bases, and each
cost needs its own. So they are not stored: the simplex method's pivots lead to the right one, and the search ends at
the first pivot that would leave the vertex.

The cost is first *tilted* a little, so that it rewards a move away from each tight constraint. A vertex that is optimal
even then has no tie.
"""

from typing import NamedTuple

import numpy as np

from torch_dfot.oracles.programs.evidence import Evidence
from torch_dfot.runtime.kernels import NOWHERE, kernel, run_in_chunks

# A variable's status says where it lies at a vertex. The first three are also the sign of a move off its bound.
_AT_LOWER = 1
_AT_UPPER = -1
_FIXED = 0
_INSIDE = 2
# The tilt is this share of the largest cost. That is ten thousand times what the other proofs take for a tie.
_TILT = 1e-7
# An entry of the tableau counts as zero below this.
_LEAST_PIVOT = 1e-9
# A reduced cost counts as zero below this share of the tilt.
_LEAST_SHARE_OF_TILT = 1e-4
# A search gives up after this many pivots for each row. The simplex method seldom needs more than one or two.
_PIVOTS_PER_ROW = 4
# The fractional parts of this number's multiples are distinct and evenly spread, so they serve as generic numbers.
_GOLDEN_FRACTION = 0.6180339887


class _Tableau(NamedTuple):
    """A simplex tableau: variable `basic[i]` is the sum over j of `entries[i, j]` times variable `nonbasic[j]`."""

    entries: np.ndarray  # (m + 1, n). The last row holds the reduced costs.
    basic: np.ndarray  # (m,)
    nonbasic: np.ndarray  # (n,)


class _Batch(NamedTuple):
    """Costs in balanced units, each with the vertex at which it is tried."""

    costs: np.ndarray  # (costs, n)
    vertex: np.ndarray  # For each cost, the row of `statuses` that describes its vertex.
    order: np.ndarray  # The permutation that sorts the costs by their vertex.
    statuses: np.ndarray  # (vertices, n + m)


def unique_optima(
    evidence: Evidence, matrix: np.ndarray, vertices: np.ndarray, index: np.ndarray, costs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the i for which `vertices[index[i]]` is the only optimum of `costs[i]`, and the duals that show it.

    `matrix` is the program's, dense and in balanced units. All else is in the user's units.
    """
    polytope = evidence.polytope
    row_tolerance = evidence.round_off * evidence.term_sizes(vertices)
    column_statuses = _statuses(vertices, 0.0, polytope.lower, polytope.upper)
    row_statuses = _statuses(vertices @ evidence.matrix.T, row_tolerance, polytope.row_lower, polytope.row_upper)
    statuses = np.hstack([column_statuses, row_statuses])
    batch = _Batch(costs=costs * evidence.scaling.columns, vertex=index, order=np.argsort(index), statuses=statuses)

    duals = np.empty((len(costs), len(matrix)))
    is_unique = np.zeros(len(costs), bool)
    run_in_chunks(_find_duals, len(costs), 3 * matrix.size, matrix, batch, duals, is_unique)
    return np.flatnonzero(is_unique), duals[is_unique] * evidence.scaling.rows


def _statuses(values: np.ndarray, tolerance: np.ndarray | float, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the status of each value: fixed, within the tolerance of its lower or upper bound, or inside them."""
    statuses = np.where(upper - values <= tolerance, _AT_UPPER, _INSIDE)
    statuses = np.where(values - lower <= tolerance, _AT_LOWER, statuses)
    return np.where(lower == upper, _FIXED, statuses)


@kernel
def _find_duals(
    start: int, stop: int, matrix: np.ndarray, batch: _Batch, duals: np.ndarray, is_unique: np.ndarray
) -> None:
    """Search for an optimal basis for each cost in `batch.order[start:stop]`.

    Where the tilted cost has one at its vertex, set `is_unique`, and write the untilted cost's row duals to `duals`.
    """
    m, n = matrix.shape
    tableau = _Tableau(np.empty((m + 1, n)), np.empty(m, np.int64), np.empty(n, np.int64))
    tilted_cost = np.empty(n + m)
    slacks = np.empty(m)
    vertex = -1
    has_basis = False
    for i in batch.order[start:stop]:
        status = batch.statuses[batch.vertex[i]]
        # The next cost at the same vertex starts from the last one's basis.
        if batch.vertex[i] != vertex:
            vertex = batch.vertex[i]
            has_basis = _find_first_basis(matrix, status, tableau)

        tilt = 0.0
        for variable in range(n):
            if status[variable] != _FIXED:
                tilt = max(tilt, _TILT * abs(batch.costs[i, variable]))
        if not has_basis or tilt == 0:
            continue
        for variable in range(n + m):
            tilted_cost[variable] = batch.costs[i, variable] if variable < n else 0.0
            if status[variable] != _INSIDE:
                tilted_cost[variable] -= tilt * status[variable]

        if not _find_optimal_basis(tilted_cost, status, _LEAST_SHARE_OF_TILT * tilt, tableau, slacks):
            continue

        # A row's dual is the reduced cost of its variable, which is zero in the basis, with the tilt taken back.
        for row in range(m):
            duals[i, row] = 0.0 if status[n + row] == _INSIDE else tilt * status[n + row]
        for j in range(n):
            if tableau.nonbasic[j] >= n:
                duals[i, tableau.nonbasic[j] - n] += tableau.entries[m, j]
        is_unique[i] = True


@kernel
def _find_first_basis(matrix: np.ndarray, status: np.ndarray, tableau: _Tableau) -> bool:
    """Fill the tableau with some basis of the vertex. Return False if there is none, so that the point is no vertex.

    The rows' values form the first basis. Each column that is inside its bounds then replaces a variable at a bound.
    """
    m, n = matrix.shape
    entries, basic, nonbasic = tableau
    for j in range(n):
        nonbasic[j] = j
        entries[m, j] = 0.0
    for i in range(m):
        basic[i] = n + i
        for j in range(n):
            entries[i, j] = matrix[i, j]

    for j in range(n):
        if status[j] != _INSIDE:
            continue
        largest_pivot = _LEAST_PIVOT
        leaving = NOWHERE
        for i in range(m):
            if status[basic[i]] != _INSIDE and abs(entries[i, j]) > largest_pivot:
                largest_pivot = abs(entries[i, j])
                leaving = i
        if leaving == NOWHERE:
            return False
        _pivot(tableau, leaving, j)
    return True


@kernel
def _find_optimal_basis(
    cost: np.ndarray, status: np.ndarray, tolerance: float, tableau: _Tableau, slacks: np.ndarray
) -> bool:
    """Pivot at the vertex until no nonbasic variable lowers the cost at a rate above `tolerance`, and return True.

    Return False if an edge leads on to a better vertex, or if the pivots run out. Every pivot here is degenerate, so
    the simplex method could cycle. To prevent that, each bound is taken to lie a generic, infinitely small way off.
    `slacks` (m,) is working space for those distances.
    """
    entries, basic, nonbasic = tableau
    m = len(basic)
    n = len(nonbasic)

    # Compute the reduced costs in this basis, and perturb the bounds of its variables.
    for j in range(n):
        entries[m, j] = cost[nonbasic[j]]
    for i in range(m):
        slacks[i] = 0.0 if status[basic[i]] == _FIXED else 1 + (i * _GOLDEN_FRACTION) % 1
        basic_cost = cost[basic[i]]
        for j in range(n):
            entries[m, j] += basic_cost * entries[i, j]

    for _ in range(_PIVOTS_PER_ROW * m + 1):
        # The variable that lowers the cost fastest enters the basis, by Dantzig's rule.
        steepest_slope = -tolerance
        entering = NOWHERE
        for j in range(n):
            slope = entries[m, j] * status[nonbasic[j]]
            if slope < steepest_slope:
                steepest_slope = slope
                entering = j
        if entering == NOWHERE:
            return True

        # The variable that first reaches its perturbed bound leaves it, by the ratio test.
        direction = status[nonbasic[entering]]
        step = np.inf
        leaving = NOWHERE
        for i in range(m):
            side = status[basic[i]]
            rate = entries[i, entering] * direction
            closing_rate = abs(rate) if side == _FIXED else -rate * side
            if side != _INSIDE and closing_rate > _LEAST_PIVOT and slacks[i] < step * closing_rate:
                step = slacks[i] / closing_rate
                leaving = i
        if leaving == NOWHERE:
            return False

        for i in range(m):
            slacks[i] += step * entries[i, entering] * direction * status[basic[i]]
        slacks[leaving] = step
        _pivot(tableau, leaving, entering)
    return False


@kernel
def _pivot(tableau: _Tableau, row: int, column: int) -> None:
    """Exchange the basic variable of `row` with the nonbasic variable of `column`, and update the tableau."""
    entries, basic, nonbasic = tableau

    # Solve the pivot's row for the entering variable.
    pivot_row = entries[row]
    scale = -1 / entries[row, column]
    pivot_row[column] = -1.0
    for j in range(len(nonbasic)):
        pivot_row[j] *= scale

    # Substitute that into every other row.
    for i in range(len(entries)):
        if i != row and entries[i, column] != 0:
            other_row = entries[i]
            coefficient = entries[i, column]
            other_row[column] = 0.0
            for j in range(len(nonbasic)):
                other_row[j] += coefficient * pivot_row[j]

    basic[row], nonbasic[column] = nonbasic[column], basic[row]
