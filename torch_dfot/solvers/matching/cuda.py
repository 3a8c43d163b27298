"""Assignment problems on a CUDA device, in Triton.

Each program solves one table. All that is known of a source lives in one lane's registers, so the threads share no
memory that they write to.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_dfot.runtime.device_kernels import launch

# A warp takes up to this many sources. More warps would wait for each other at every minimum, and fewer would run out
# of registers. It is a guess, as no GPU was timed.
_SOURCES_PER_WARP = 256


def solve_tables(tables: Tensor) -> tuple[Tensor, Tensor]:
    """Return the target of each source (P, k) and the sources' potentials (P, k), for float64 tables (P, k, k)."""
    count, size, _ = tables.shape
    targets = tables.new_empty(count, size, dtype=torch.int64)
    potentials = tables.new_empty(count, size)
    lanes = triton.next_power_of_2(size)
    warps = max(1, lanes // _SOURCES_PER_WARP)
    launch(_assign, count, tables.contiguous(), targets, potentials, size, LANES=lanes, num_warps=warps)
    return targets, potentials


@triton.jit(do_not_specialize=["size"])
def _assign(tables, targets, potentials, size, LANES: tl.constexpr):
    """Solve the table of this program. `LANES` is a power of two, and at least `size`."""
    problem = tl.program_id(0).to(tl.int64)
    source = tl.arange(0, LANES)
    is_real = source < size
    first_row = tables + problem * size * size + source

    # The potentials start at the columns' minima, once each row's minimum is taken out.
    f = tl.full([LANES], float("inf"), tl.float64)
    row = tl.full([], 0, tl.int32)
    while row < size:
        costs = tl.load(first_row + row * size, is_real, float("inf"))
        f = tl.minimum(f, costs - tl.min(costs, 0))
        row += 1
    f = tl.where(is_real, f, 0.0)

    holder = tl.full([LANES], -1, tl.int32)  # The target that each source has so far.
    new_target = tl.full([], 0, tl.int32)
    while new_target < size:
        distance = tl.load(first_row + new_target * size, is_real, 0.0) - f
        parent = tl.full([LANES], -1, tl.int32)
        is_open = is_real
        reached, nearest, held_by = _nearest(distance, is_open, holder, source, LANES)

        # Each round closes a source, and some source is free, so the search ends whatever the costs are.
        while held_by >= 0:
            is_open = is_open & (source != nearest)
            reduced = tl.load(first_row + held_by * size, is_real, 0.0) - f
            through = reached + (reduced - _entry(reduced, source, nearest))
            is_shorter = is_open & (through < distance)
            distance = tl.where(is_shorter, through, distance)
            parent = tl.where(is_shorter, nearest, parent)
            reached, nearest, held_by = _nearest(distance, is_open, holder, source, LANES)
        is_closed = is_real ^ is_open
        f = tl.where(is_closed, f + (distance - reached), f)

        # Along the path, each source takes its parent's target, and the first takes the new one.
        while nearest >= 0:
            giver = _entry(parent, source, nearest)
            given = tl.where(giver >= 0, _entry(holder, source, giver), new_target)
            holder = tl.where(source == nearest, given, holder)
            nearest = giver
        new_target += 1

    tl.store(targets + problem * size + source, holder.to(tl.int64), is_real)
    tl.store(potentials + problem * size + source, f, is_real)


@triton.jit
def _nearest(distance, is_open, holder, source, LANES: tl.constexpr):
    """Return the least distance of an open source, that source, and its target or −1. A free source wins a tie."""
    least = tl.min(tl.where(is_open, distance, float("inf")), 0)
    # One minimum finds both the source and its target. NaN is never greater, so some source is always found.
    no_key = 2 * LANES * LANES
    keys = tl.where(is_open, (holder + 1) * LANES + source, no_key)
    key = tl.min(tl.where(distance > least, no_key, keys), 0)
    return least, key % LANES, key // LANES - 1


@triton.jit
def _entry(values, source, position):
    """Return `values[position]`, or 0 if there is no such position."""
    return tl.sum(tl.where(source == position, values, 0), 0)
