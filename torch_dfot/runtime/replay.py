"""Let a loss repeat its random choices when activation checkpointing calls it again, during the backward pass.

torch restores only the global generators for that, and a loss draws from counters, generators and streams of its own.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary, WeakValueDictionary

import torch
from torch import Tensor, nn
from torch.utils.module_tracker import ModuleTracker

Choice = TypeVar("Choice")

# Reentrant checkpointing first calls a loss without a graph, so this many such calls are kept. A step seldom has more.
_CALLS_WITHOUT_GRAPH = 8


class Replay:
    """The random choices of one call of a loss."""

    def __init__(self, points: Tensor | None = None) -> None:
        self._choices: dict[str, Any] = {}
        # The sum stays on its device, since only a repeated call needs to read it.
        self._key = None if points is None else (points.shape, points.detach().sum())

    @staticmethod
    def of(loss: nn.Module, points: Tensor) -> "Replay":
        """Return the record of choices for a call of `loss` on `points`.

        A call during a backward pass gets the record of the last call with the same points, which are recognised by
        their shape and their sum. Any other call gets an empty record.
        """
        if loss not in _calls:
            _calls[loss] = (WeakValueDictionary(), deque(maxlen=_CALLS_WITHOUT_GRAPH))
        records, without_graph = _calls[loss]

        replay = Replay(points)
        # If torch cannot say whether a backward pass is running, a checkpointed loss makes its choices afresh.
        if getattr(ModuleTracker(), "is_bw", False):
            latest_first = reversed(list(records.values()))
            replay = next((earlier for earlier in latest_first if earlier._key == replay._key), replay)
        records[id(replay)] = replay

        if not torch.is_grad_enabled():  # No graph will keep this record alive.
            without_graph.append(replay)
        return replay

    def choose(self, name: str, draw: Callable[[], Choice]) -> Choice:
        """Return the choice that is recorded under `name`. The first time, call `draw` to make it."""
        if name not in self._choices:
            self._choices[name] = draw()
        return self._choices[name]

    def keep_with(self, value: Tensor) -> Tensor:
        """Keep the choices alive for as long as the autograd graph of `value`, and return `value`."""
        if self._choices and value.grad_fn is not None:
            value.grad_fn.metadata[Replay] = self  # type: ignore[index]
        return value


# For each loss, this holds weak references to its records in their order, and strong ones to the latest records that
# have no graph. It is kept outside the losses, so that their copies and pickles carry no records.
_calls: WeakKeyDictionary[nn.Module, tuple[WeakValueDictionary[Any, Replay], deque[Replay]]] = WeakKeyDictionary()
