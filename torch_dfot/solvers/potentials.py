"""The c-transforms, which give the dual potentials of one side from those of the other.

At ε = 0 a c-transform is a minimum. At ε > 0 it is the soft minimum `−ε·log Σ mass·exp(−value/ε)`, and at ε = ∞ it is
a mean. The sources need not be those of the solved problem, so new decisions get potentials too.

In this module, the slack of an entry is `C[j, k] − g[j]`.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_dfot.runtime.shards import Shards
from torch_dfot.solvers.plans import LEAST_EXPONENT
from torch_dfot.solvers.table import CostTable


def target_potentials(table: CostTable, a: Tensor, f: Tensor, eps: float) -> Tensor:
    """Return the c-transform of `f`: for each target, the (soft) minimum over sources of `C[j, k] − f[k]`."""
    if eps == math.inf:
        return table.expected_costs(a) - a @ f

    g = a.new_empty(table.shape[0])
    for rows, block in table.blocks():
        block.sub_(f)
        least = torch.amin(block, 1, out=g[rows])
        if eps > 0:
            exponent = block.sub_(least[:, None]).div_(-eps).clamp_(min=LEAST_EXPONENT)
            total_less_one = exponent.expm1() @ a
            total = exponent.exp_() @ a
            g[rows] -= eps * _precise_log(total, total_less_one)
    return g


def source_potentials(table: CostTable, b: Tensor, g: Tensor, eps: float, shards: Shards) -> Tensor:
    """Return the c-transform of `g`: for any sources, the (soft) minimum over targets of `C[j, k] − g[j]`."""
    if eps == math.inf:
        return shards.sum(table.mean_costs(b) - b @ g)
    least = shards.min(_least_slack(table, b, g))
    if eps == 0:
        return least

    # Both sums are rows of one tensor, so that the ranks exchange them at once.
    sums = least.new_zeros(2, len(least))
    total, total_less_one = sums
    for rows, slack in _slack_blocks(table, b, g):
        exponent = slack.sub_(least).div_(-eps).clamp_(min=LEAST_EXPONENT)
        total_less_one += b[rows] @ exponent.expm1()
        total += b[rows] @ exponent.exp_()
    total, total_less_one = shards.sum(sums)
    return least - eps * _precise_log(total, total_less_one)


def vanishing_rows(table: CostTable, b: Tensor, g: Tensor, eps: float) -> Iterator[tuple[slice, Tensor]]:
    """Yield where each source would send its mass, in the limit as that mass tends to zero.

    Each item is `(rows, block)`, for a block of an (m, K) matrix whose columns are not yet normalised.
    """
    least = _least_slack(table, b, g)
    for rows, slack in _slack_blocks(table, b, g):
        target_mass = b[rows, None]
        if eps == math.inf:
            yield rows, target_mass.expand_as(slack)
        elif eps == 0:
            is_cheapest = slack.sub_(least) <= 0
            yield rows, target_mass * is_cheapest
        else:
            gibbs = slack.sub_(least).div_(-eps).exp_()
            yield rows, target_mass * gibbs


def _precise_log(total: Tensor, total_less_one: Tensor) -> Tensor:
    """Return `log(total)`. At a huge ε the total is nearly 1, and only `total − 1` still holds the costs' digits."""
    return torch.where(total_less_one > -0.5, total_less_one.log1p(), total.log())


def _slack_blocks(table: CostTable, b: Tensor, g: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Yield `(rows, slack)` for each block of the table. The slack is infinite at a target without mass."""
    g = g.masked_fill(b == 0, -math.inf)
    for rows, block in table.blocks():
        yield rows, block.sub_(g[rows, None])


def _least_slack(table: CostTable, b: Tensor, g: Tensor) -> Tensor:
    least = b.new_full(table.shape[1:], math.inf)
    for _, slack in _slack_blocks(table, b, g):
        least = least.minimum(slack.amin(0))
    return least
