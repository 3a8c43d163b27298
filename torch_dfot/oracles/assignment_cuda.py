"""The twin of SciPy's `linear_sum_assignment` on a CUDA device. Each program solves one matrix, with a lane a column.

Rows are added one at a time, along shortest augmenting paths. The sums and the choice among tied columns are SciPy's.
That keeps the open columns in a list, which starts in reverse, and whose last entry fills the place of a closed one.

See Crouse (2016), On implementing 2D rectangular assignment algorithms.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_dfot.runtime.device_kernels import launch


def assign(costs: Tensor, rows: int) -> Tensor:
    """Return, for each flattened matrix in `costs`, a 1 on the entries of its cheapest assignment."""
    n, d = costs.shape
    columns = d // rows
    decisions = torch.zeros_like(costs, dtype=torch.float64)
    launch(_assign, n, costs, decisions, rows, columns, LANES=triton.next_power_of_2(columns), num_warps=1)
    return decisions


@triton.jit(do_not_specialize=["rows", "columns"])
def _assign(costs, decisions, rows, columns, LANES: tl.constexpr):
    column = tl.arange(0, LANES)
    first_row = tl.program_id(0).to(tl.int64) * rows * columns + column
    holder = tl.full([LANES], -1, tl.int32)  # The row that each column has so far.
    u = tl.zeros([LANES], tl.float64)  # The potential of that row.
    v = tl.zeros([LANES], tl.float64)

    new_row = tl.zeros([], tl.int32)
    while new_row < rows:
        place = columns - 1 - column  # It is negative for a column that is not in the list.
        last_place = columns - 1
        distance = tl.full([LANES], float("inf"), tl.float64)
        parent = tl.full([LANES], -1, tl.int32)
        reached = tl.zeros([], tl.float64)
        nearest = tl.full([], -1, tl.int32)
        row = new_row

        # Each round closes a column, and some column is free, so the search ends whatever the costs are.
        while row >= 0:
            cost = tl.load(costs + first_row + row * columns, place >= 0, 0.0).to(tl.float64)
            through = reached + cost - _entry(u, column, nearest) - v
            is_shorter = (place >= 0) & (through < distance)
            distance = tl.where(is_shorter, through, distance)
            parent = tl.where(is_shorter, nearest, parent)

            # Of the nearest columns, the last free one in the list wins, or else the first.
            reached = tl.min(tl.where(place >= 0, distance, float("inf")), 0)
            preference = tl.where(holder < 0, LANES + place, LANES - 1 - place)
            nearest = tl.max(tl.where((place >= 0) & (distance == reached), preference * LANES + column, 0), 0) % LANES
            row = _entry(holder, column, nearest)
            place = tl.where(place == last_place, _entry(place, column, nearest), place)
            place = tl.where(column == nearest, -1, place)
            last_place -= 1

        is_closed = (column < columns) & (place < 0)
        u = tl.where(is_closed, u + (reached - distance), u)
        v = tl.where(is_closed, v - (reached - distance), v)

        # Along the path, each column takes its parent's row, and the first takes the new one.
        while nearest >= 0:
            giver = _entry(parent, column, nearest)
            holder = tl.where(column == nearest, tl.where(giver >= 0, _entry(holder, column, giver), new_row), holder)
            u = tl.where(column == nearest, tl.where(giver >= 0, _entry(u, column, giver), reached), u)
            nearest = giver
        new_row += 1
    tl.store(decisions + first_row + holder * columns, 1.0, holder >= 0)


@triton.jit
def _entry(values, lane, position):
    """Return `values[position]`, or 0 if there is no such position."""
    return tl.sum(tl.where(lane == position, values, 0), 0)
