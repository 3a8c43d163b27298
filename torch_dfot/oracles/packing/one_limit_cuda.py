"""The twin of `one_limit.py` on a CUDA device, for whole weights. Each program packs one knapsack.

The states are not a list but a table, with a lane for each total weight. The items are flipped in the same order, and
the same sums and bounds are formed, so ties end alike. The table keeps some states that a lighter one dominates, but
those never become the best. It ends at twice the capacity, since no heavier state can shed enough.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_dfot.runtime.device_kernels import launch

# A warp takes this many lanes of the table, so that they stay in its registers. It is a guess, as no GPU was timed.
_LANES_PER_WARP = 128
# A launch takes as many rows as fit in a work space of this many numbers, which is 128 MB.
_WORK_SPACE = 1 << 24


def pack(costs: Tensor, weights: Tensor, capacity: int) -> Tensor:
    """Return, for each row of `costs`, a 1 on the items of least total cost that weigh at most `capacity`."""
    n, d = costs.shape
    is_candidate = (costs < 0) & (weights > 0) & (weights <= capacity)
    rates, orders = (costs / weights).where(is_candidate, 0.0).sort(stable=True)
    decisions = torch.empty_like(rates)
    lanes = triton.next_power_of_2(2 * capacity + 1)
    items = triton.next_power_of_2(d)
    words = triton.cdiv(items, 64)
    options = {"ITEMS": items, "WORDS": words, "LANES": lanes, "num_warps": max(1, lanes // _LANES_PER_WARP)}

    rows_at_once = min(n, _WORK_SPACE // (2 * words * lanes))
    work_space = (rates.new_empty(rows_at_once, lanes), orders.new_empty(rows_at_once, words, lanes))
    for first in range(0, n, rows_at_once):
        rows = [part[first : first + rows_at_once] for part in (costs, rates, orders, decisions)]
        launch(_pack_row, len(rows[0]), *rows, weights, d, capacity, *work_space, **options)
    return decisions


@triton.jit(do_not_specialize=["d", "capacity"])
def _pack_row(
    costs, rates, orders, decisions, weights, d, capacity, shared_values, shared_flips,
    ITEMS: tl.constexpr, WORDS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    first = tl.program_id(0).to(tl.int64) * d
    costs += first
    rates += first
    orders += first

    # Take the greedy solution.
    position = tl.arange(0, ITEMS)
    order = tl.load(orders + position, position < d, 0)
    is_candidate = tl.load(rates + position, position < d, 0.0) < 0
    sorted_weights = tl.load(weights + order, is_candidate, 0.0).to(tl.int32)
    is_greedy = is_candidate & (tl.cumsum(sorted_weights, 0) <= capacity)
    count = tl.sum(is_candidate.to(tl.int32), 0)
    break_item = tl.sum(is_greedy.to(tl.int32), 0)
    greedy_weight = tl.sum(tl.where(is_greedy, sorted_weights, 0), 0)
    slack = (capacity - greedy_weight).to(tl.float64)
    break_rate = -tl.load(rates + break_item, break_item < count, 0.0)

    # Each state has the value that it adds, and a bit for each position that it flips. A missing one is worth −∞.
    total = tl.arange(0, LANES)
    word = tl.arange(0, WORDS)
    shared_values += tl.program_id(0) * LANES
    shared_flips += (tl.program_id(0) * WORDS + word[:, None]) * LANES
    fits = total <= capacity
    spare = (capacity - total).to(tl.float64)
    added_value = tl.where(total == greedy_weight, tl.zeros([LANES], tl.float64), float("-inf"))
    flips = tl.zeros([WORDS, LANES], tl.int64)
    best_value = tl.zeros([], tl.float64)
    best_flips = tl.zeros([WORDS], tl.int64)
    next_to_drop = break_item - 1
    next_to_add = break_item
    has_states = break_item < count

    while has_states & ((next_to_drop >= 0) | (next_to_add < count)):
        is_add_nearer = next_to_add - break_item < break_item - next_to_drop
        adds = (next_to_drop < 0) | ((next_to_add < count) & is_add_nearer)
        flipped = tl.where(adds, next_to_add, next_to_drop)
        next_to_add += adds.to(tl.int32)
        next_to_drop -= 1 - adds.to(tl.int32)
        weight = tl.load(weights + tl.load(orders + flipped))
        value = -tl.load(costs + tl.load(orders + flipped)).to(tl.float64)

        reduced_cost = tl.abs(value - weight * break_rate)
        if slack * break_rate - reduced_cost > best_value:
            # A state comes from another lane, through memory. Triton's `gather` compiles to far too much code.
            tl.store(shared_values + total, added_value)
            tl.store(shared_flips + total[None, :], flips)
            tl.debug_barrier()
            origin = total - tl.where(adds, weight, -weight).to(tl.int32)
            value_there = tl.load(shared_values + origin, (origin >= 0) & (origin < LANES), float("-inf"))
            with_flip = value_there + tl.where(adds, value, -value)
            takes_flip = with_flip > added_value
            flips_there = tl.load(shared_flips + origin[None, :], takes_flip[None, :], 0)
            tl.debug_barrier()
            bit = (word == flipped // 64).to(tl.int64) << (flipped % 64).to(tl.int64)
            added_value = tl.where(takes_flip, with_flip, added_value)
            flips = tl.where(takes_flip[None, :], flips_there | bit[:, None], flips)

            # The list meets the states that fit first, so only the others are held against the new best value.
            value_to_beat = best_value
            highest = tl.max(tl.where(fits, added_value, float("-inf")), 0)
            if highest > best_value:
                lightest = tl.min(tl.where(added_value == highest, total, LANES), 0)
                best_flips = tl.sum(tl.where(total[None, :] == lightest, flips, 0), 1)
                best_value = highest
            fill_rate = -tl.load(rates + next_to_add, next_to_add < count, 0.0)
            shed_rate = -tl.load(rates + next_to_drop, next_to_drop >= 0, float("-inf"))
            bound = added_value + spare * tl.where(fits, fill_rate, shed_rate)
            is_kept = bound > tl.where(fits, value_to_beat, best_value)
            added_value = tl.where(is_kept, added_value, float("-inf"))
            has_states = tl.max(is_kept.to(tl.int32), 0) > 0

    own_word = tl.sum(tl.where(word[:, None] == position[None, :] // 64, best_flips[:, None], 0), 0)
    is_flipped = ((own_word >> (position % 64).to(tl.int64)) & 1) == 1
    is_free = (tl.load(weights + order) == 0) & (tl.load(costs + order) < 0)
    tl.store(decisions + first + order, ((is_greedy ^ is_flipped) | is_free).to(tl.float64), position < d)
