"""Assignment problems on a CUDA device, in Triton: the twin of `cpu.py`, and of SciPy's `linear_sum_assignment`.

Each program solves one table. All that is known of a column lives in one lane's registers, so the threads share no
memory that they write to.

The `Assignment` oracle must break ties as SciPy does, so the sums are SciPy's, and with `AS_SCIPY` its choices are too.
It keeps the open columns in a list, which starts in reverse, and whose last entry fills the place of a closed one. See
Crouse (2016), On implementing 2D rectangular assignment algorithms.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_dfot.runtime.device_kernels import launch

# A warp takes up to this many columns. More warps would wait for each other at every minimum, and fewer would run out
# of registers. It is a guess, as no GPU was timed.
_COLUMNS_PER_WARP = 256


def solve_tables(tables: Tensor, as_scipy: bool = False) -> tuple[Tensor, Tensor]:
    """Return each column's row, or −1 if it has none, and each column's potential, for tables (P, rows, columns)."""
    count, rows, columns = tables.shape
    holders = tables.new_empty(count, columns, dtype=torch.int64)
    potentials = torch.empty_like(holders, dtype=torch.float64)
    lanes = triton.next_power_of_2(columns)
    options = {"AS_SCIPY": as_scipy, "LANES": lanes, "num_warps": max(1, lanes // _COLUMNS_PER_WARP)}
    launch(_assign, count, tables.contiguous(), holders, potentials, rows, columns, **options)
    return holders, potentials


def assign_as_scipy(costs: Tensor, rows: int) -> Tensor:
    """Return, for each flattened matrix in `costs`, a 1 on the entries of the assignment that SciPy finds."""
    holders, _ = solve_tables(costs.unflatten(1, (rows, -1)), as_scipy=True)
    is_held = holders[:, None] == torch.arange(rows, device=costs.device)[:, None]
    return is_held.flatten(1).double()


@triton.jit(do_not_specialize=["rows", "columns"])
def _assign(tables, holders, potentials, rows, columns, AS_SCIPY: tl.constexpr, LANES: tl.constexpr):
    """Solve the table of this program. `LANES` is a power of two, and at least `columns`."""
    problem = tl.program_id(0).to(tl.int64)
    column = tl.arange(0, LANES)
    is_real = column < columns
    first_row = tables + problem * rows * columns + column
    holder = tl.full([LANES], -1, tl.int32)  # The row that each column has so far.
    u = tl.zeros([LANES], tl.float64)  # The potential of that row.
    v = tl.zeros([LANES], tl.float64)

    if not AS_SCIPY:
        # The potentials start at the columns' minima, once each row's minimum is taken out.
        v += float("inf")
        seen = tl.zeros([], tl.int32)
        while seen < rows:
            costs = tl.load(first_row + seen * columns, is_real, float("inf"))
            v = tl.minimum(v, costs - tl.min(costs, 0))
            seen += 1
        v = tl.where(is_real, v, 0.0)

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
            cost = tl.load(first_row + row * columns, is_real, 0.0).to(tl.float64)
            through = reached + cost - _entry(u, column, nearest) - v
            is_shorter = (place >= 0) & (through < distance)
            distance = tl.where(is_shorter, through, distance)
            parent = tl.where(is_shorter, nearest, parent)

            # Of the nearest columns, the last free one in the list wins, or else the first. Its key holds its row.
            reached = tl.min(tl.where(place >= 0, distance, float("inf")), 0)
            keys = tl.where(holder < 0, LANES + place, LANES - 1 - place) * LANES + tl.maximum(holder, 0)
            key = tl.max(tl.where((place >= 0) & (distance == reached), keys, 0), 0)
            is_free = key // LANES >= LANES
            row = tl.where(is_free, -1, key % LANES)
            its_place = tl.where(is_free, key // LANES - LANES, LANES - 1 - key // LANES)
            if AS_SCIPY:
                nearest = _entry(column, place, its_place)
                place = tl.where(place == last_place, its_place, place)
                last_place -= 1
            else:
                nearest = columns - 1 - its_place
            place = tl.where(column == nearest, -1, place)

        is_closed = is_real & (place < 0)
        u = tl.where(is_closed, u + (reached - distance), u)
        v = tl.where(is_closed, v - (reached - distance), v)

        # Along the path, each column takes its parent's row, and the first takes the new one.
        while nearest >= 0:
            giver = _entry(parent, column, nearest)
            holder = tl.where(column == nearest, tl.where(giver >= 0, _entry(holder, column, giver), new_row), holder)
            u = tl.where(column == nearest, tl.where(giver >= 0, _entry(u, column, giver), reached), u)
            nearest = giver
        new_row += 1

    tl.store(holders + problem * columns + column, holder.to(tl.int64), is_real)
    tl.store(potentials + problem * columns + column, v, is_real)


@triton.jit
def _entry(values, labels, label):
    """Return the entry of `values` that has this label, or 0 if none has."""
    return tl.sum(tl.where(labels == label, values, 0), 0)
