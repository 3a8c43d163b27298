"""Join a distance's value to torch's graph, with derivatives from the envelope theorem.

At the optimum, the value's derivative in a point's weight is that point's dual potential. Its derivative in a target
point is the mean decision that the plan sends there, less the target's own best decision, times the target's weight. So
the plan needs no derivative, and no iteration of a solver is unrolled.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_dfot.problem.inputs import Cloud
from torch_dfot.problem.measure import normalised
from torch_dfot.problem.symmetry import Term
from torch_dfot.problem.transport import Transport, TransportBatch
from torch_dfot.runtime.arithmetic import dot
from torch_dfot.runtime.arrays import from_numpy
from torch_dfot.runtime.checks import finite_result
from torch_dfot.runtime.shards import Shards

Reduction = Literal["mean", "sum", "none"]
Surrogate = Callable[[Transport], np.ndarray]

_WEIGHTS_OF = {"x": "a", "y": "b"}


def differentiable_value(
    solved: list[tuple[Term, TransportBatch]],
    clouds: tuple[Cloud, Cloud],
    dtype: torch.dtype,
    surrogate: Surrogate | None = None,
    reduction: Reduction = "none",
) -> Tensor:
    """Collective. Return the sum of the solved terms, joined to the graph of the clouds of x and y.

    In a term where x is the source, its points get the gradient that `surrogate` gives. Without a surrogate, a source's
    points get no gradient. All other gradients are exact.
    """
    _, first_batch = solved[0]
    shards = first_batch.shards
    (x, a), (y, b) = clouds

    values = [0.0] * len(first_batch.solution.plans)
    for term, batch in solved:
        for problem, term_value in enumerate(batch.values()):
            values[problem] += term.factor * term_value
    problem_weight = 1 / len(values) if reduction == "mean" else 1.0
    is_scalar = reduction != "none" or x.ndim == 2
    reduced = problem_weight * sum(values) if is_scalar else values
    value = finite_result(np.array(reduced), dtype, x.device)

    # A derivative is collective, so every rank computes it if any rank needs it.
    is_recording = torch.is_grad_enabled()
    inputs = {"x": x, "a": a, "y": y, "b": b}
    flags = shards.any([is_recording and part is not None and part.requires_grad for part in inputs.values()])
    needed = set(itertools.compress(inputs, flags))
    if not needed:
        return value

    # The derivatives are found now, and not in the backward pass. The ranks need not all run that pass, and this way
    # the plan need not be kept.
    derivatives: dict[str, np.ndarray] = {}
    for term, batch in solved:
        # DistributedDataParallel divides the sum of the ranks' gradients by their number, which this undoes.
        factor = shards.count * problem_weight * term.factor
        by_problem = [list(_derivatives(term, transport, needed, surrogate)) for transport in batch]
        for for_one_input in zip(*by_problem, strict=True):
            name, derivative = for_one_input[0]
            if x.ndim > 2:
                derivative = np.array([of_problem for _, of_problem in for_one_input])
            if factor != 1:
                derivative = factor * derivative
            derivatives[name] = derivatives[name] + derivative if name in derivatives else derivative
    if not derivatives:
        return value

    # The derivatives in a and b are in the normalised weights.
    variables = [inputs[name] if name in ("x", "y") else normalised(inputs[name], x, shards) for name in derivatives]
    derivative_tensors = [from_numpy(derivative, x.device) for derivative in derivatives.values()]
    return _Envelope.apply((value, derivative_tensors), *variables)


def with_gradient(value: Tensor, points: Tensor, gradient: Tensor) -> Tensor:
    """Return `value`, () or (B,), which keeps its own gradients, with `gradient` as its derivative in `points`."""
    return value + _Envelope.apply((torch.zeros_like(value), [gradient]), points)


def _derivatives(
    term: Term, transport: Transport, needed: set[str], surrogate: Surrogate | None
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name of each `needed` input of one problem of a term, and the derivative in it.

    A name comes twice if its side is both the source and a part of the target.
    """
    source = transport.problem.source
    target = transport.problem.target
    shards = transport.shards

    if term.source == "x" and "x" in needed and surrogate is not None:
        yield "x", surrogate(transport)
    if _WEIGHTS_OF[term.source] in needed:
        yield _WEIGHTS_OF[term.source], _centred(transport.source_potentials, source.weights, shards)

    rows_of = dict.fromkeys(term.targets, slice(None))
    if len(term.targets) == 2:  # A mixture holds the rows of x, and then those of y.
        n = len(source.weights) if term.source == "x" else len(target.weights) - len(source.weights)
        rows_of = {"x": slice(n), "y": slice(n, None)}
    for side, rows in rows_of.items():
        if side in needed:
            yield side, transport.target_gradient()[rows]
        if _WEIGHTS_OF[side] in needed:
            centred = _centred(transport.target_potentials[rows], target.weights[rows], shards)
            yield _WEIGHTS_OF[side], centred / len(term.targets)


def _centred(potentials: np.ndarray, weights: np.ndarray, shards: Shards) -> np.ndarray:
    """Subtract from the potentials their weighted mean over all ranks.

    The potentials are the derivative in the normalised weights. Centring them allows for the normalisation, by which
    raising one weight lowers all the others.
    """
    local_sums = np.array([dot(weights, potentials), weights.sum()])
    weighted_sum, total_weight = shards.sum(local_sums)
    return potentials - weighted_sum / total_weight


class _Envelope(torch.autograd.Function):
    """The autograd function that joins a value to its inputs, given its derivative in each of them."""

    @staticmethod
    def forward(ctx: Any, computed: tuple[Tensor, list[Tensor]], *inputs: Tensor) -> Tensor:
        # The value and the derivatives come in a tuple, so that autograd does not take them for inputs.
        value, derivatives = computed
        ctx.save_for_backward(*derivatives)
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        gradients: list[Tensor | None] = [None]  # The first argument, `computed`, has no gradient.
        for derivative in ctx.saved_tensors:
            # An unreduced batch has one upstream gradient for each problem.
            factor = upstream.view(-1, *[1] * (derivative.ndim - 1)) if upstream.ndim else upstream
            gradients.append(derivative * factor)
        return tuple(gradients)
