"""Dual potentials from those of the other side, at sources old and new."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_dfot.runtime.shards import Shards
from torch_dfot.solvers.plans import LEAST_EXPONENT
from torch_dfot.solvers.table import CostTable


def target_potentials(table: CostTable, a: Tensor, f: Tensor, eps: float) -> Tensor:
    """The c-transform of `f`: the (soft) minimum over sources of `C[j, k] − f[k]`."""
    if eps == math.inf:
        return table.expected_costs(a) - a @ f
    g = a.new_empty(table.shape[0])
    for rows, block in table.blocks():
        least = torch.amin(block.sub_(f), 1, out=g[rows])
        if eps > 0:
            exponent = block.sub_(least[:, None]).div_(-eps).clamp_(min=LEAST_EXPONENT)
            deficit = exponent.expm1() @ a
            g[rows] -= eps * _logarithm(exponent.exp_() @ a, deficit)
    return g


def source_potentials(table: CostTable, b: Tensor, g: Tensor, eps: float, shards: Shards) -> Tensor:
    """The c-transform of `g`: the (soft) minimum over targets of `C[j, k] − g[j]`, for any sources."""
    if eps == math.inf:
        return shards.sum(table.mean_costs(b) - b @ g)
    least = shards.min(_least_slack(table, b, g))
    if eps == 0:
        return least
    total, deficit = sums = least.new_zeros(2, len(least))
    for rows, slack in _slack_blocks(table, b, g):
        exponent = slack.sub_(least).div_(-eps).clamp_(min=LEAST_EXPONENT)
        deficit += b[rows] @ exponent.expm1()
        total += b[rows] @ exponent.exp_()
    return least - eps * _logarithm(*shards.sum(sums))


def vanishing_rows(table: CostTable, b: Tensor, g: Tensor, eps: float) -> Iterator[tuple[slice, Tensor]]:
    """Where sources of vanishing mass would send it: blocks of an (m, K) matrix, columns not yet normalised."""
    least = _least_slack(table, b, g)
    for rows, slack in _slack_blocks(table, b, g):
        if eps == math.inf:
            yield rows, b[rows, None].expand_as(slack)
        else:
            above = slack.sub_(least)
            yield rows, b[rows, None] * (above.div_(-eps).exp_() if eps else above <= 0)


def _logarithm(total: Tensor, deficit: Tensor) -> Tensor:
    """`log(total)`, given `total − 1` too: at a huge ε, only that keeps the costs' digits."""
    return torch.where(deficit > -0.5, deficit.log1p(), total.log())


def _slack_blocks(table: CostTable, b: Tensor, g: Tensor) -> Iterator[tuple[slice, Tensor]]:
    g = g.masked_fill(b == 0, -math.inf)
    return ((rows, block.sub_(g[rows, None])) for rows, block in table.blocks())


def _least_slack(table: CostTable, b: Tensor, g: Tensor) -> Tensor:
    least = b.new_full(table.shape[1:], math.inf)
    for _, slack in _slack_blocks(table, b, g):
        least = least.minimum(slack.amin(0))
    return least
