"""Draw points in one way from any kind of target: a distribution, a sampler or a stream of batches."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_dfot.runtime.checks import ArrayLike, as_points
from torch_dfot.runtime.frames import ColumnOrder
from torch_dfot.runtime.randomness import draw_seed, seeded
from torch_dfot.runtime.replay import Replay

Target: TypeAlias = Distribution | Callable[[int], ArrayLike] | Iterable[Any]


class StreamEnded(Exception):
    """Raised when a stream has no more points to give."""


class Draws:
    """A source of points from a target. With `repeats`, a stream starts again at its end, if it can."""

    def __init__(self, target: Target, generator: torch.Generator | None, repeats: bool = False) -> None:
        check_target(target)
        self._target = target
        self.generator = generator
        self._repeats = repeats
        self._batches: Iterator[Any] | None = None
        self._left_over: list[Tensor] = []  # The points that were read from a stream but not yet handed out.

    def take(self, count: int, like: Tensor, order: ColumnOrder, replay: Replay | None = None) -> Tensor:
        """Return `count` checked points with the columns and the device of `like`. They keep their autograd graph.

        With `replay`, a call that activation checkpointing repeats gets the same points again.
        """
        check = functools.partial(_checked_batch, like=like, order=order)
        if replay is None:
            replay = Replay()

        # Distributions take no generator, so they borrow the global one, seeded from ours.
        generator = self.generator
        randomness: contextlib.AbstractContextManager[Any] = contextlib.nullcontext()
        if generator is not None:
            seed = replay.choose("draws", lambda: draw_seed(generator))
            randomness = seeded(seed, like.device)

        target = self._target
        with randomness:
            if isinstance(target, Distribution):
                sample = target.rsample if target.has_rsample else target.sample
                points = check(sample(torch.Size([count])))
            elif callable(target):
                points = check(target(count))
            else:
                read = functools.partial(self._read_stream, target, count, check)
                points = replay.choose("stream", read)

        if len(points) != count:
            raise ValueError(f"target must return the {count} points that it is asked for, got {len(points)}")
        return points

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the place in a stream, since an iterator may not pickle. A copy starts the stream again."""
        return self.__dict__ | {"_batches": None, "_left_over": []}

    def _read_stream(self, stream: Iterable[Any], count: int, check: Callable[[ArrayLike], Tensor]) -> Tensor:
        """Return the next `count` points of a stream, and keep the rest of the last batch for the next call."""
        parts = self._left_over
        just_started = False
        missing = count - sum(len(part) for part in parts)
        while missing > 0:
            if self._batches is None:
                self._batches = iter(stream)
                just_started = True
            batch = next(self._batches, None)
            if batch is None:
                # A stream that is empty right after its start cannot start again.
                if just_started or not self._repeats:
                    raise StreamEnded
                self._batches = None
                continue
            if isinstance(batch, list | tuple) and len(batch) == 1 and getattr(batch[0], "ndim", 0) == 2:
                (batch,) = batch  # A DataLoader wraps each batch of a TensorDataset in a list of one.
            part = check(batch)
            parts.append(part)
            missing -= len(part)
            just_started = False

        points = torch.cat(parts)
        self._left_over = [points[count:].detach()]
        return points[:count]


def check_target(target: object) -> None:
    """Raise `ValueError` unless the target is a distribution, a sampler or a stream."""
    is_array = hasattr(target, "shape")  # An array is iterable too, but its items are points, not batches.
    can_be_drawn_from = isinstance(target, Distribution | Iterable) or callable(target)
    if is_array or not can_be_drawn_from:
        raise ValueError(
            "target must be a torch Distribution, a function from a count to (count, d) points, or an iterable "
            f"of batches, got {type(target).__name__}; for an array of points, use solve or DFLoss"
        )


def _checked_batch(batch: ArrayLike, like: Tensor, order: ColumnOrder) -> Tensor:
    """Check a batch of target points, and return a copy with the columns and the device of `like`."""
    points = as_points(batch, "each sample of target", batched=False)
    points = order.arranged(points, batch, "target")
    if points.shape[1] != like.shape[-1]:
        raise ValueError(f"target must give points with d = {like.shape[-1]}, as x has, got {points.shape[1]}")
    return points.to(like.device, copy=True)  # A sampler or a stream may refill its array for the next batch.
