"""Give each vertex of a polytope one set of digits, whichever basis a solver reached it by.

Rounding to a grid would split the vertices that lie on its lines and merge those closer than its spacing.
Instead, a vertex is identified by the constraints that are tight at it, and computed again from those alone.

Two arrays describe those constraints. A *partial vertex* holds each variable that lies at a bound or at zero, and NaN
for the others, which are the unknowns. The *tight limits* hold the limit that each tight row lies at, and NaN for the
other rows.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from torch_dfot.oracles.programs.elimination import DenseProgram, eliminate, meets_tight_limits
from torch_dfot.oracles.programs.evidence import Evidence
from torch_dfot.runtime.arithmetic import divide_or_zero

# A constraint is taken for tight within these shares of the point's size, which are tried in turn. The first is some
# thousands of roundings, as a simplex solve leaves. The others are for a vertex that then fails its check, such as one
# with a cent beside billions.
ROUND_OFFS = (1e-12, 1e-14, 4e-16, 1e-20)
# A feasible point of whole numbers needs no rounding if they are below this. Larger ones may hide whole round-off.
_LARGEST_EXACT_ENTRY = 1 / ROUND_OFFS[0]
# An entry within this share of a whole number is rounded to it, if the tight rows still hold.
_NEARLY_WHOLE = 1e-14
# Recomputed vertices are remembered up to about this many numbers, which bounds the cache at some tens of MB.
_CACHED_ENTRIES = 1 << 22
# Each remembered vertex counts as this many numbers more, for the objects that hold it.
_OVERHEAD_ENTRIES = 32


class VertexRounder:
    """Removes a solver's round-off from vertices of a polytope.

    Gaussian elimination recomputes most vertices of a dense program. The rest go to a slower least-squares fit, whose
    results are cached.
    """

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        row_factors, units = evidence.scaling
        # A fixed variable has no round-off, and so gets a unit of 0.
        self._units = np.where(evidence.polytope.lower < evidence.polytope.upper, units, 0.0)
        self._row_units = evidence.abs_matrix @ self._units

        self._dense_program = None
        if isinstance(evidence.matrix, np.ndarray):
            matrix = np.ascontiguousarray(evidence.matrix)
            self._dense_program = DenseProgram(matrix, evidence.round_off / 2, row_factors, units)

        rows, columns = evidence.matrix.shape
        cache_size = _CACHED_ENTRIES // (rows + columns + _OVERHEAD_ENTRIES)
        self._cached_fit = functools.lru_cache(cache_size)(self._fit_vertex)

    def vertices_at(self, points: np.ndarray, round_off: float) -> np.ndarray:
        """Return the vertex that each of `points` (n, columns) approximates, to the share `round_off` of its size.

        The points must lie within the bounds.
        """
        is_whole = (points == points.round()).all(1)
        is_moderate = np.abs(points).max(1) < _LARGEST_EXACT_ENTRY
        is_exact = is_whole & is_moderate & self._evidence.feasible(points)
        needs_rounding = ~is_exact & np.isfinite(points).all(1)
        vertices = points.copy()
        if not needs_rounding.any():
            return vertices

        recomputed, tight_limits = self._tight_constraints(points[needs_rounding], round_off)
        is_done = np.zeros(len(recomputed), bool)
        if self._dense_program is not None:
            eliminate(self._dense_program, tight_limits, recomputed, is_done)
            rounded = self._round_nearly_whole(recomputed)
            for i in np.flatnonzero(is_done & (rounded != recomputed).any(1)):
                if meets_tight_limits(self._dense_program, tight_limits[i], rounded[i]):
                    recomputed[i] = rounded[i]

        for i in np.flatnonzero(~is_done):
            recomputed[i] = self._cached_fit(recomputed[i].tobytes(), tight_limits[i].tobytes())
        vertices[needs_rounding] = recomputed
        return vertices

    def _tight_constraints(self, points: np.ndarray, round_off: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the partial vertex (n, columns) and the tight limits (n, rows) of each point."""
        evidence = self._evidence
        polytope = evidence.polytope
        balanced_sizes = np.where(self._units > 0, np.abs(points), 0.0) / evidence.scaling.columns
        noise = round_off * balanced_sizes.max(1, keepdims=True)

        tolerance = noise * self._units
        partial_vertices = _reached_limits(points, tolerance, polytope.lower, polytope.upper)
        partial_vertices += 0.0  # Adding zero turns -0.0 into 0.0.
        is_zero = np.isnan(partial_vertices) & (np.abs(points) <= tolerance)
        partial_vertices[is_zero] = 0.0

        activity = points @ evidence.matrix.T
        row_tolerance = noise * self._row_units + evidence.round_off * evidence.term_sizes(points)
        tight_limits = _reached_limits(activity, row_tolerance, polytope.row_lower, polytope.row_upper)
        return partial_vertices, tight_limits

    def _round_nearly_whole(self, vertices: np.ndarray) -> np.ndarray:
        polytope = self._evidence.polytope
        nearest = vertices.round()
        is_nearly_whole = np.abs(vertices - nearest) < _NEARLY_WHOLE * np.abs(vertices)
        return np.where(is_nearly_whole, nearest, vertices).clip(polytope.lower, polytope.upper)

    def _fit_vertex(self, partial_vertex_bytes: bytes, tight_limits_bytes: bytes) -> np.ndarray:
        """Complete one partial vertex by a least-squares fit to its tight limits.

        Both come as the bytes of float64 arrays, so that they can be the key of a cache.
        """
        vertex = np.frombuffer(partial_vertex_bytes).copy()
        tight_limits = np.frombuffer(tight_limits_bytes)
        unknowns = np.flatnonzero(np.isnan(vertex))
        rows = np.flatnonzero(~np.isnan(tight_limits))
        vertex[unknowns] = 0.0
        if len(unknowns) == 0 or len(rows) == 0:
            return vertex

        matrix = self._evidence.matrix[rows]
        abs_matrix = self._evidence.abs_matrix[rows]
        round_off = self._evidence.round_off[rows] / 2
        limits = tight_limits[rows]

        def meets_limits(point: np.ndarray) -> bool:
            residuals = limits - matrix @ point
            term_sizes = abs_matrix @ np.abs(point)
            return bool((np.abs(residuals) <= round_off * term_sizes).all())

        def fit_unknowns(row_weights: np.ndarray, units: np.ndarray) -> None:
            solve = _least_squares_solver(matrix[:, unknowns] * row_weights[:, None] * units)
            if solve is None:  # The vertex then fails its check.
                return
            for _ in range(2):  # The second pass corrects the first one's rounding.
                residuals = limits - matrix @ vertex
                vertex[unknowns] += units * solve(row_weights * residuals)

        scaling = self._evidence.scaling
        fit_unknowns(scaling.rows[rows], scaling.columns[unknowns])
        if not meets_limits(vertex):
            # Large rows that disagree by their rounding must bear that themselves, and not pass it on to small ones.
            row_weights = divide_or_zero(1.0, abs_matrix @ np.abs(vertex) + np.abs(limits))
            units = divide_or_zero(1.0, row_weights @ abs_matrix[:, unknowns])
            fit_unknowns(row_weights, units)

        rounded = self._round_nearly_whole(vertex)
        return rounded if meets_limits(rounded) else vertex


def _reached_limits(values: np.ndarray, tolerance: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the nearer limit for each value that reaches it within the tolerance, and NaN for the other values."""
    above_lower = values - lower
    below_upper = upper - values
    nearer_limit = np.where(above_lower <= below_upper, lower, upper)
    is_reached = np.minimum(above_lower, below_upper) <= tolerance
    return np.where(is_reached, nearer_limit, np.nan)


def _least_squares_solver(matrix: Any) -> Callable[[np.ndarray], np.ndarray] | None:
    """Factorise a matrix A, and return a function from a vector b to the x that minimises ‖A·x − b‖.

    A sparse A goes through the augmented system [[I, A], [Aᵀ, 0]], which does not square the condition number as the
    normal equations would. If its columns are dependent, the result is None.
    """
    if isinstance(matrix, np.ndarray):
        return np.linalg.pinv(matrix).dot

    from scipy import sparse
    from scipy.sparse.csgraph import structural_rank
    from scipy.sparse.linalg import splu

    rows, columns = matrix.shape
    if structural_rank(matrix.tocsr()) < columns:  # SuperLU would print complaints about it.
        return None
    augmented = sparse.block_array([[sparse.eye_array(rows), matrix], [matrix.T, None]], format="csc")
    try:
        factors = splu(augmented)
    except RuntimeError:  # It is singular, as where the set holds a whole line.
        return None
    # The system's unknowns are the residuals, followed by x.
    return lambda right_side: factors.solve(np.r_[right_side, np.zeros(columns)])[rows:]
