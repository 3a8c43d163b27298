"""Join a distance's value to torch's graph, with derivatives from the envelope theorem.

At the optimum, the value's derivative in a point's weight is that point's dual potential. Its derivative in a target
point is the mean decision that the plan sends there, less the target's own best decision, times the target's weight. So
the plan needs no derivative, and no iteration of a solver is unrolled.
"""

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

# A distance's four inputs x, a, y and b have the positions 0 to 3. Side 0 is x and side 1 is y, so the position of an
# input is twice its side, plus one of these.
_POINTS = 0
_WEIGHTS = 1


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
    needs_gradient = shards.any([is_recording and part is not None and part.requires_grad for part in (x, a, y, b)])
    if not any(needs_gradient):
        return value

    # The derivatives are found now, and not in the backward pass. The ranks need not all run that pass, and this way
    # the plan need not be kept.
    derivatives = _total_derivatives(solved, clouds, needs_gradient, surrogate, problem_weight)
    if not derivatives:
        return value
    inputs = [_graph_input(clouds, position, shards) for position in derivatives]
    derivative_tensors = [from_numpy(derivative, x.device) for derivative in derivatives.values()]
    return _Envelope.apply((value, derivative_tensors), *inputs)


def with_gradient(value: Tensor, points: Tensor, gradient: Tensor) -> Tensor:
    """Return `value`, () or (B,), which keeps its own gradients, with `gradient` as its derivative in `points`."""
    return value + _Envelope.apply((torch.zeros_like(value), [gradient]), points)


def _total_derivatives(
    solved: list[tuple[Term, TransportBatch]],
    clouds: tuple[Cloud, Cloud],
    needs_gradient: list[bool],
    surrogate: Surrogate | None,
    problem_weight: float,
) -> dict[int, np.ndarray]:
    """Collective. Return the derivative of the sum of the terms in each input that needs one, by the input's position.

    `problem_weight` is the factor that the reduction gives each problem of a batch.
    """
    x, _ = clouds[0]
    is_batch = x.ndim > 2
    totals: dict[int, np.ndarray] = {}
    for term, batch in solved:
        # DistributedDataParallel divides the sum of the ranks' gradients by their number, which this undoes.
        factor = batch.shards.count * problem_weight * term.factor
        by_problem = [list(_derivatives(term, transport, clouds, needs_gradient, surrogate)) for transport in batch]

        # Every problem yields the same positions in the same order.
        for for_one_input in zip(*by_problem, strict=True):
            position, derivative = for_one_input[0]
            if is_batch:
                derivative = np.array([of_problem for _, of_problem in for_one_input])
            if factor != 1:
                derivative = factor * derivative
            if position in totals:
                derivative = totals[position] + derivative
            totals[position] = derivative
    return totals


def _derivatives(
    term: Term,
    transport: Transport,
    clouds: tuple[Cloud, Cloud],
    needs_gradient: list[bool],
    surrogate: Surrogate | None,
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the position of each input that needs a gradient from one problem of a term, and the derivative in it.

    A position comes twice if its side is both the source and a part of the target.
    """
    source = transport.problem.source
    target = transport.problem.target
    shards = transport.shards

    source_is_x = term.source == 0
    if source_is_x and needs_gradient[_POINTS] and surrogate is not None:
        yield _POINTS, surrogate(transport)
    weights_position = 2 * term.source + _WEIGHTS
    if needs_gradient[weights_position]:
        yield weights_position, _centred(transport.source_potentials, source.weights, shards)

    # A target that is a mixture holds the rows of x, and then those of y.
    start = 0
    for side in term.targets:
        points, _ = clouds[side]
        rows = slice(start, start + points.shape[-2])
        start = rows.stop

        points_position = 2 * side + _POINTS
        if needs_gradient[points_position]:
            yield points_position, transport.target_gradient()[rows]

        weights_position = 2 * side + _WEIGHTS
        if needs_gradient[weights_position]:
            centred = _centred(transport.target_potentials[rows], target.weights[rows], shards)
            yield weights_position, centred / len(term.targets)


def _centred(potentials: np.ndarray, weights: np.ndarray, shards: Shards) -> np.ndarray:
    """Subtract from the potentials their weighted mean over all ranks.

    The potentials are the derivative in the normalised weights. Centring them allows for the normalisation, by which
    raising one weight lowers all the others.
    """
    local_sums = np.array([dot(weights, potentials), weights.sum()])
    weighted_sum, total_weight = shards.sum(local_sums)
    return potentials - weighted_sum / total_weight


def _graph_input(clouds: tuple[Cloud, Cloud], position: int, shards: Shards) -> Tensor:
    """Return the tensor that the derivative at this position is taken in: a side's points or normalised weights."""
    side, kind = divmod(position, 2)
    points, weights = clouds[side]
    return points if kind == _POINTS else normalised(weights, points, shards)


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
            if upstream.ndim == 0:
                gradients.append(derivative * upstream)
            else:
                # An unreduced batch has one upstream gradient for each problem.
                shape = (-1,) + (1,) * (derivative.ndim - 1)
                gradients.append(derivative * upstream.view(shape))
        return tuple(gradients)
