"""The debiased gradient and realism, whose expectation is zero when the model's distribution is the data's.

Two samples of one distribution are at a positive distance, which we call the *floor*. A model can get below it by
shrinking towards compromise decisions, and the plain gradients lead it there.

So the model's rows are dealt into *folds*, and each fold is matched twice: to some data, and to equally many of the
model's other rows, its *peers*. A point moves towards its partner in the data, and away from its partner among the
peers. If the two distributions agree, data and peers are interchangeable. Every move in `moves.py` changes sign when
they are swapped, and so has mean zero.

This is the idea of the minibatch energy distance (Salimans, Zhang, Radford and Metaxas, 2018).
"""

import math

import torch
from torch import Tensor

from torch_dfot.gradients.moves import Folds, moves_of
from torch_dfot.problem.measure import normalised
from torch_dfot.problem.sides import Side, group_length
from torch_dfot.runtime.devices import cumulative_sums
from torch_dfot.runtime.markers import markers_in
from torch_dfot.runtime.randomness import invert_cumulative
from torch_dfot.solvers.matching.cpu import LARGEST_TABLE
from torch_dfot.solvers.settings import Settings

# A fold has up to this many rows, unless `minibatch` says otherwise. On the study's tuning tasks, larger folds take
# longer and fit no better.
_FOLD = 64
# Fewer rows of data make the folds smaller, but not smaller than this, since a fold's own statistics would be noisy.
_SMALLEST_FOLD = 32


@torch.no_grad()
def fold_gradient(
    model: Side, data: Side, phase: Tensor, realism: float, settings: Settings, minibatch: int | None
) -> Tensor:
    """Return the gradient in the model's points (n, d): each one's move times its weight.

    Both sides must be shuffled, and hold only rows with weight. `phase` is a uniform random number in [0, 1).
    """
    if len(model) < 2:
        raise ValueError(
            'gradient="debiased" and realism compare the points of x with each other, so x must hold at least 2 with '
            f"weight, got {len(model)}; use larger batches, and drop a last batch of one"
        )
    a = normalised(model.weights, model.points)
    b = normalised(data.weights, data.points)
    most_rows = min(minibatch or _FOLD, LARGEST_TABLE, max(len(data), _SMALLEST_FOLD))
    own_rows, data_rows, peer_rows = _deal(a, b, most_rows, phase)

    moves = []
    length = group_length(own_rows.shape[1], a.device)
    for own, drawn, peers in zip(own_rows.split(length), data_rows.split(length), peer_rows.split(length), strict=True):
        sides = (model[own], data[drawn], model[peers])
        own_weights = a[own]
        folds = Folds(
            points=torch.stack([side.points for side in sides], 1).double(),
            decisions=torch.stack([side.decisions for side in sides], 1),
            mass=own_weights / own_weights.sum(1, keepdim=True),
            is_weighted=model.weights is not None,
            from_log=data.logged,
        )
        moves.append(moves_of(folds, realism, settings).flatten(0, 1))

    # The last fold may have been filled up with the first rows, which have their moves already.
    gradient = torch.cat(moves)[: len(model)].mul_(a[:, None])
    return gradient.masked_fill_(markers_in(model.points), 0.0)


def _deal(a: Tensor, b: Tensor, most_rows: int, phase: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rows (folds, k) of each fold in the model, of its data, and of its peers in the model.

    A fold is k consecutive rows, and its peers are drawn from the next k, going round at the end. Data and peers are
    drawn at even steps along their cumulative weights, so that all draws count the same.
    """
    n = len(a)
    size = min(math.ceil(n / math.ceil(n / most_rows)), n // 2)
    count = math.ceil(n / size)
    positions = torch.arange(count * size, device=a.device).view(count, size)
    own_rows = positions % n
    next_rows = (positions + size) % n
    next_weights = a[next_rows]

    # The floor falls with the number of targets, so it cancels only if data and peers are equally many. If there are
    # fewer than k, both repeat their draws in the same way.
    draw_count = torch.minimum(_effective_number(b), _effective_number(next_weights))
    draws = (positions[:1] * draw_count) // size
    fold_phases = (positions[:, :1] // size + phase) / count
    data_rows = invert_cumulative(cumulative_sums(b), (draws + fold_phases) / draw_count)
    drawn_peers = invert_cumulative(cumulative_sums(next_weights), (draws + phase) / draw_count)
    return own_rows, data_rows, next_rows.gather(1, drawn_peers)


def _effective_number(weights: Tensor) -> Tensor:
    """Return how many equally weighted draws are as precise as these (..., k), rounded, as (..., 1) (Kish, 1965)."""
    shares = weights / weights.sum(-1, keepdim=True)
    return shares.square().sum(-1, keepdim=True).reciprocal().round().long()
