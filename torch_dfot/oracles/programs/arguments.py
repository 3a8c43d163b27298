"""Check and convert the arguments of `LinearProgram`, which takes a program's data as SciPy's `linprog` does."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import ONE_FEASIBLE_SET
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.oracles.precision import as_written
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.checks import as_finite

# The codes of `integrality`, as in SciPy. A variable of the last two kinds is either zero or within its bounds.
CONTINUOUS = 0
INTEGER = 1
SEMI_CONTINUOUS = 2
SEMI_INTEGER = 3
# As in every solver, a limit of this size stands for no limit.
INFINITE_LIMIT = 1e20
# A variable that is zero or at least l, with no upper bound, lies in [k·l, ratio·k·l] for a whole k ≥ 0. This is that
# ratio. Any ratio from 2 up leaves no gap between the intervals.
_ENDLESS_RATIO = 1024
# Round-off is below this share of the numbers that it came from.
_ROUND_OFF = 1e-15
# Those numbers are taken to be no larger than this, so that a big M does not make the rest of its row look like it.
_LARGEST_SOURCE_OF_ROUND_OFF = 1e3


def constraints_from(matrix: Any, limits: Any, kind: str) -> tuple[Any, np.ndarray]:
    """Check the pair (A, b) of this `kind`, "ub" or "eq". Return A as a sparse array or None, and b as a vector."""
    from scipy import sparse

    if (matrix is None) != (limits is None):
        raise ValueError(f"A_{kind} and b_{kind} must be given together")
    if matrix is None:
        return None, np.zeros(0)

    checked_matrix = matrix
    if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
        entries = matrix.to_sparse_coo().coalesce()
        coordinates = tuple(to_numpy(entries.indices()))
        checked_matrix = sparse.coo_array((to_numpy(entries.values()), coordinates), matrix.shape)
    if sparse.issparse(checked_matrix):
        as_finite(checked_matrix.tocoo().data, f"the entries of A_{kind}")
    else:
        checked_matrix = to_numpy(as_finite(matrix, f"A_{kind}"))
    checked_limits = to_numpy(as_finite(limits, f"b_{kind}"))

    shape = checked_matrix.shape
    last_axis_fits_rows = checked_limits.ndim > 1 and checked_limits.shape[-1:] == shape[:1]
    has_several_right_sides = last_axis_fits_rows and checked_limits.size != shape[0]
    if len(shape) > 2 or has_several_right_sides:
        shapes = f"{shape} and {checked_limits.shape}"
        raise ValueError(f"A_{kind} must be a matrix and b_{kind} a vector, got shapes {shapes}; {ONE_FEASIBLE_SET}")
    if len(shape) != 2 or shape[1] == 0 or shape[0] != checked_limits.size:
        raise ValueError(
            f"A_{kind} must be a matrix with one row for each of the {checked_limits.size} entries of b_{kind}, "
            f"got shape {shape}"
        )

    rows = sparse.csr_array(checked_matrix, dtype=np.float64, copy=True)
    rows.data = as_written(rows.data, matrix)
    return rows, as_written(checked_limits.ravel(), limits)


def without_round_off(matrix: Any) -> Any:
    """Drop the entries of a sparse matrix that are zeros but for rounding, as cos(π/2) is.

    Such an entry is negligible beside the largest entry of its row. It is also negligible beside the ordinary entries
    of its column, if there are any.
    """
    entries = matrix.tocoo(copy=True)
    row, column = entries.coords
    sizes = np.abs(entries.data)

    def largest_in_group(group: np.ndarray, values: np.ndarray) -> np.ndarray:
        largest = np.zeros(max(entries.shape))
        np.maximum.at(largest, group, values)
        return largest[group]

    row_sizes = np.minimum(largest_in_group(row, sizes), _LARGEST_SOURCE_OF_ROUND_OFF)
    is_tiny_in_row = sizes < _ROUND_OFF * row_sizes
    column_sizes = largest_in_group(column, np.where(is_tiny_in_row, 0.0, sizes))
    is_tiny_in_column = (sizes < _ROUND_OFF * column_sizes) | (column_sizes == 0)

    entries.data[is_tiny_in_row & is_tiny_in_column] = 0.0
    entries.eliminate_zeros()
    return entries.tocsr()


def bounds_from(bounds: Any) -> np.ndarray:
    """Check `bounds`, and return (lower, upper) pairs: (1, 2) for all variables alike, or else (variables, 2)."""
    is_scipy_bounds = hasattr(bounds, "lb")
    if bounds is None:
        bounds = (0, None)
    elif is_scipy_bounds:
        bounds = (bounds.lb, bounds.ub)

    try:
        pairs = _as_pairs(_as_nested_lists(bounds), is_lower_and_upper=is_scipy_bounds)
    except (TypeError, ValueError):
        # An axis too many suggests that each cost vector has bounds of its own.
        sides = bounds if isinstance(bounds, tuple | list) else ()
        holds_tables = getattr(bounds, "ndim", 0) > 2 or any(getattr(side, "ndim", 0) > 1 for side in sides)
        complaint = f"got tables of them; {ONE_FEASIBLE_SET}" if holds_tables else f"got {bounds!r}"
        raise ValueError(
            f"bounds must be a (lower, upper) pair of numbers or of vectors, or a list of pairs, {complaint}"
        ) from None
    pairs = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs)
    pairs = as_written(pairs, bounds)

    lower, upper = pairs.T
    is_empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if is_empty.any():
        raise ValueError(f"bounds make the program infeasible: no number lies in {pairs[is_empty][0].tolist()}")
    return pairs


def _as_nested_lists(value: Any) -> Any:
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value.tolist()
    if hasattr(value, "tolist"):  # It gives None for a masked entry.
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_as_nested_lists(entry) for entry in value]
    return np.nan if value is None else float(value)


def _as_pairs(bounds: list[Any], is_lower_and_upper: bool) -> np.ndarray:
    """Convert either a list of pairs, or the lower and the upper bounds, to an array of pairs.

    Two lists of two numbers could be either. As in `linprog`, they are the pairs of two variables, unless
    `is_lower_and_upper` says otherwise.
    """
    is_list_of_pairs = bool(bounds) and all(isinstance(pair, list) and len(pair) == 2 for pair in bounds)
    if is_list_of_pairs and not is_lower_and_upper:
        return np.array(bounds, float).reshape(len(bounds), 2)

    lower, upper = bounds
    lower, upper = np.broadcast_arrays(np.atleast_1d(lower), np.atleast_1d(upper))
    if lower.ndim != 1 or len(lower) == 0:
        raise ValueError  # The caller supplies the message.
    return np.c_[lower, upper]


def split_limits(pairs: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Split pairs of limits (n, 2) into lower and upper ones. Those that reach `INFINITE_LIMIT` become infinite."""
    lower, upper = to_numpy(pairs.T)
    lower = np.where(lower <= -INFINITE_LIMIT, -np.inf, lower)
    upper = np.where(upper >= INFINITE_LIMIT, np.inf, upper)
    return lower, upper


def integrality_from(integrality: Any) -> np.ndarray:
    """Check `integrality`, and return a vector with one code for all variables, or one for each."""
    if integrality is None:
        integrality = [CONTINUOUS]
    codes = np.atleast_1d(to_numpy(as_finite(integrality, "integrality")))
    is_valid = np.isin(codes, (CONTINUOUS, INTEGER, SEMI_CONTINUOUS, SEMI_INTEGER))
    if codes.ndim != 1 or len(codes) == 0 or not is_valid.all():
        raise ValueError(f"integrality must be 0, 1, 2 or 3, for all variables or for each, got {integrality!r}")
    return codes.astype(np.int64)


def objective_from(objective: Any) -> np.ndarray | None:
    if objective is None:
        return None
    costs = to_numpy(as_finite(objective, "objective"))
    if costs.ndim != 1 or len(costs) == 0:
        raise ValueError(f"objective must be a vector with one cost for each variable, got shape {costs.shape}")
    return costs.copy()


def with_switches(polytope: Polytope, codes: np.ndarray) -> tuple[Polytope, np.ndarray]:
    """Rewrite semi-continuous and semi-integer variables as ordinary ones, each with an integer switch.

    A variable v that is zero or within [l, u] gets a binary switch s, and the rows `l·s ≤ v ≤ u·s`. If l or u is
    infinite, s may be any whole number from 0 up: see `_ENDLESS_RATIO`. Return the polytope with the switches as its
    last columns, and a mask of the columns that must be whole.
    """
    from scipy import sparse

    integer = np.isin(codes, (INTEGER, SEMI_INTEGER))
    excludes_zero = (polytope.lower > 0) | (polytope.upper < 0)
    needs_switch = (codes >= SEMI_CONTINUOUS) & excludes_zero
    if not needs_switch.any():
        return polytope, integer

    count = needs_switch.sum()
    lower = polytope.lower[needs_switch]
    upper = polytope.upper[needs_switch]
    finite_lower = np.where(np.isinf(lower), _ENDLESS_RATIO * upper, lower)
    finite_upper = np.where(np.isinf(upper), _ENDLESS_RATIO * lower, upper)
    switch_upper = np.where(np.isinf(lower) | np.isinf(upper), np.inf, 1.0)

    selector = sparse.eye_array(len(codes), format="csr")[np.flatnonzero(needs_switch)]
    blocks = [
        [polytope.matrix, None],
        [selector, sparse.diags_array(-finite_upper)],  # v − u·s ≤ 0
        [-selector, sparse.diags_array(finite_lower)],  # l·s − v ≤ 0
    ]
    # The variables' own bounds must now admit zero.
    relaxed_lower = np.where(needs_switch, polytope.lower.clip(max=0), polytope.lower)
    relaxed_upper = np.where(needs_switch, polytope.upper.clip(min=0), polytope.upper)
    extended = replace(
        polytope,
        matrix=sparse.block_array(blocks, format="csr"),
        row_lower=np.r_[polytope.row_lower, np.full(2 * count, -np.inf)],
        row_upper=np.r_[polytope.row_upper, np.zeros(2 * count)],
        lower=np.r_[relaxed_lower, np.zeros(count)],
        upper=np.r_[relaxed_upper, switch_upper],
    )
    return extended, np.r_[integer, np.ones(count, bool)]
