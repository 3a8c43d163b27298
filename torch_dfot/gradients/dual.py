"""The one autograd function: derivatives by the envelope theorem on the dual, with nothing unrolled.

At the optimum, the value's derivative in a weight is that point's potential, and in a target point it is the mean
decision sent there less the target's own best. No derivative of the plan is needed.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_dfot.problem.measure import Measure
from torch_dfot.problem.transport import Transport, TransportBatch

Surrogate = Callable[[Transport], Tensor]


def differentiable_value(
    batch: TransportBatch,
    source: Measure,
    target: Measure,
    surrogate: Surrogate | None = None,
    target_gradient: Surrogate = Transport.target_gradient,
) -> Tensor:
    """Collective. The batch's values (B,), joined to the graph of the measures that it was solved for.

    The source points get the gradient that `surrogate` gives, and none without it. The target points get the
    exact one, unless `target_gradient` stands in for it.
    """
    shards = batch.shards
    rules: list[tuple[Tensor, Surrogate]] = [
        (target.points, target_gradient),
        (source.weights, lambda t: t.problem.source.centred(t.source_potentials, shards)),
        (target.weights, lambda t: t.problem.target.centred(t.target_potentials, shards)),
    ]
    if surrogate is not None:
        rules.append((source.points, surrogate))
    wanted = shards.any([tensor.requires_grad and torch.is_grad_enabled() for tensor, _ in rules])
    rules = [rule for rule, needed in zip(rules, wanted, strict=True) if needed]
    if not rules:
        return batch.value
    # Now, not in the backward pass: ranks need not all run that, and the plan need not be kept.
    with torch.no_grad():
        derivatives = [_stacked([rule(transport) for transport in batch]) for _, rule in rules]
    # DistributedDataParallel divides the sum of the ranks' gradients by their number.
    return _Envelope.apply(batch.value, shards.count, derivatives, *(tensor for tensor, _ in rules))


def _stacked(parts: list[Tensor]) -> Tensor:
    return parts[0].unsqueeze(0) if len(parts) == 1 else torch.stack(parts)


class _Envelope(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, factor: int, derivatives: list[Tensor], *inputs: Tensor) -> Tensor:
        ctx.factor = factor
        ctx.save_for_backward(*derivatives)
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        upstream = upstream if ctx.factor == 1 else ctx.factor * upstream
        gradients = (d * upstream.view(-1, *[1] * (d.ndim - 1)) for d in ctx.saved_tensors)
        return None, None, None, *gradients
