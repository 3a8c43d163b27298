"""The twin of the kernel in `storage.py` on a CUDA device. Each thread finds one period's trade, and needs no list.

An offer's place in the list is the level that the store would have if it took every cheaper offer. So a thread can
follow the two ends of its own offer through the periods. The arithmetic is in integers, so the result is the CPU's.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_dfot.runtime.device_kernels import launch

_LANES = 128


def trades(prices: Tensor, amounts: Tensor, rates: Tensor) -> Tensor:
    """Return the best net purchases for each row of `prices`, given the fields of a `_Store`."""
    purchases = torch.empty_like(prices, dtype=torch.float64)
    count = prices.numel()
    launch(_trade, triton.cdiv(count, _LANES), prices, purchases, count, prices.shape[1], amounts, rates, LANES=_LANES)
    return purchases


@triton.jit(do_not_specialize=["count", "periods"])
def _trade(prices, purchases, count, periods, amounts, rates, LANES: tl.constexpr):
    entry = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    own = tl.minimum(entry, count - 1) % periods
    prices += tl.minimum(entry, count - 1) - own
    kept = _taken(prices, own, periods, amounts, tl.load(rates + 1), BUYS=False)
    bought = _taken(prices, own, periods, amounts, tl.load(rates + 1), BUYS=True)
    most_sold = tl.load(amounts)
    sold_share = (most_sold - kept).to(tl.float64) / most_sold.to(tl.float64)
    bought_share = bought.to(tl.float64) / tl.load(amounts + 1).to(tl.float64)
    tl.store(purchases + entry, tl.load(rates) * (bought_share - sold_share), entry < count)


@triton.jit
def _taken(prices, own, periods, amounts, efficiency, BUYS: tl.constexpr):
    """Return how much is taken of the period `own`'s offer to buy, or of its offer to keep."""
    most_sold = tl.load(amounts)
    most_stored = tl.load(amounts + 1)
    capacity = tl.load(amounts + 2)
    final = tl.load(amounts + 4)
    price = tl.load(prices + own).to(tl.float64)
    rate = price if BUYS else efficiency * price

    start = tl.zeros_like(own) + tl.load(amounts + 3)
    end = start
    taken = tl.zeros_like(own)
    period = tl.zeros([], tl.int64)
    while period < periods:
        other = tl.load(prices + period).to(tl.float64)
        if BUYS:
            keeps = efficiency * other <= rate
            buys = (other < rate) | ((other == rate) & (period > own))
        else:
            keeps = (efficiency * other < rate) | ((efficiency * other == rate) & (period < own))
            buys = other < rate
        change = tl.where(keeps, 0, -most_sold) + tl.where(buys, most_stored, 0)
        start += change
        end += change + tl.where(period == own, most_stored if BUYS else most_sold, 0)
        taken += tl.minimum(end, 0) - tl.minimum(start, 0)
        start = tl.minimum(tl.maximum(start, 0), capacity)
        end = tl.minimum(tl.maximum(end, 0), capacity)
        period += 1

    pays = rate < 0 if BUYS else rate <= 0
    return taken + tl.where(pays, end - start, tl.minimum(end, final) - tl.minimum(start, final))
