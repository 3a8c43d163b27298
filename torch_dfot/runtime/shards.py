"""Communication between the ranks of a distributed run, each of which holds one shard of the data.

All of it goes through `Shards`, whose one-process form does nothing, so the same code serves one process or many.

The methods of `Shards` are collective: all ranks must call them, in the same order, or they hang. So is every function
that is handed shards, on their own or in a solver's problem. Where a call does not show them, as with a property, its
docstring starts with "Collective".
"""

import contextlib
import copy
import os
from collections.abc import Iterator
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_dfot.runtime.arrays import Array
from torch_dfot.runtime.devices import CPU

Module = TypeVar("Module", bound=torch.nn.Module)
Group: TypeAlias = dist.ProcessGroup | Literal["world"] | None

_NO_CONTEXT = contextlib.nullcontext()


class Shards:
    """The collective operations. This base class is for one process that holds all the data, so they change nothing."""

    count = 1
    all_here = True  # If true, a method that needs all the data at once can run without communication.

    def sum(self, array: Array) -> Array:
        """Return the sum over all ranks, entry by entry."""
        return array

    def max(self, array: Array) -> Array:
        """Return the maximum over all ranks, entry by entry."""
        return array

    def min(self, array: Array) -> Array:
        """Return the minimum over all ranks, entry by entry."""
        return array

    def any(self, flags: list[bool]) -> list[bool]:
        """Return, for each flag, whether it is set on some rank."""
        return flags

    def gather(self, array: Array) -> tuple[Array, slice]:
        """Return all ranks' arrays joined along the first dimension, and the slice that holds this rank's part."""
        return array, slice(0, len(array))

    def total(self, number: float) -> float:
        """Return the sum of one number over all ranks. For a boolean, that is the number of ranks on which it holds."""
        return number

    def widest(self, dtype: torch.dtype) -> torch.dtype:
        """Return float64 if that is the `dtype` of any rank, and this rank's `dtype` otherwise."""
        return torch.float64 if self.total(dtype == torch.float64) else dtype

    def read_together(self, owner: object, *properties: str) -> None:
        """Compute collective cached properties of `owner` now. Later, one rank alone might ask for them, and hang."""
        if not self.all_here:
            for name in properties:
                getattr(owner, name)

    def require_one_process(self, message: str) -> None:
        """Raise `ValueError` if there are several ranks. This is the only method that is not collective."""
        if not self.all_here:
            raise ValueError(message)

    def require_same(self, **settings: object) -> None:
        """Raise `ValueError` on every rank if the ranks disagree on a setting."""

    def raising_together(self) -> contextlib.AbstractContextManager[None]:
        """Return a context in which an error on one rank is raised on all, so that none hangs.

        The block itself must call no collective.
        """
        return _NO_CONTEXT


ALONE = Shards()


class ProcessShards(Shards):
    """The collective operations among the ranks of a `torch.distributed` process group."""

    all_here = False

    def __init__(self, group: dist.ProcessGroup, data_device: torch.device) -> None:
        self._group = group
        self.count = dist.get_world_size(group)
        self._rank = dist.get_rank(group)
        self._device = _device_for(dist.get_backend_config(group), data_device)

    def __deepcopy__(self, memo: dict[int, object]) -> "ProcessShards":
        return self  # A process group cannot be copied, and a copy belongs to the same ranks.

    def sum(self, array: Array) -> Array:
        return self._reduce(array, dist.ReduceOp.SUM)

    def max(self, array: Array) -> Array:
        return self._reduce(array, dist.ReduceOp.MAX)

    def min(self, array: Array) -> Array:
        return self._reduce(array, dist.ReduceOp.MIN)

    def any(self, flags: list[bool]) -> list[bool]:
        maxima = self.max(np.array(flags, np.int64))
        return (maxima > 0).tolist()

    def total(self, number: float) -> float:
        sums = self.sum(np.array([number], np.float64))
        return float(sums[0])

    def gather(self, array: Array) -> tuple[Array, slice]:
        # Each rank fills in its own length, so the sum holds them all.
        is_this_rank = np.eye(self.count, dtype=np.int64)[self._rank]
        lengths = self.sum(len(array) * is_this_rank)

        local_part = self._send_buffer(array)
        joined = local_part.new_empty(int(lengths.sum()), *local_part.shape[1:])
        # Each rank broadcasts its part, because all_gather would pad every part to the longest.
        for rank, part in enumerate(joined.split(lengths.tolist())):
            if part.numel():
                if rank == self._rank:
                    part.copy_(local_part)
                dist.broadcast(part, dist.get_global_rank(self._group, rank), self._group)

        start = int(lengths[: self._rank].sum())
        local_rows = slice(start, start + len(array))
        return _like(array, joined), local_rows

    def require_same(self, **settings: object) -> None:
        settings_by_rank = self._gather_objects(settings)
        for name in settings:
            values = [rank_settings.get(name) for rank_settings in settings_by_rank]
            if any(value != values[0] for value in values):
                raise ValueError(f"{name} must be the same on every rank, got {values}")

    @contextlib.contextmanager
    def raising_together(self) -> Iterator[None]:
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        if not self.total(failure is not None):
            return

        # A rank that failed raises its own error. The others repeat that of the first rank that failed.
        report = None if failure is None else (isinstance(failure, ValueError), str(failure))
        reports = self._gather_objects(report)
        if failure is not None:
            raise failure
        failed_rank = next(rank for rank in range(self.count) if reports[rank] is not None)
        is_value_error, message = reports[failed_rank]
        error_type = ValueError if is_value_error else RuntimeError
        raise error_type(f"rank {failed_rank}: {message}")

    def _reduce(self, array: Array, operation: Any) -> Array:
        """Combine all ranks' arrays entry by entry, without changing this rank's."""
        buffer = self._send_buffer(array).clone()
        dist.all_reduce(buffer, operation, self._group)
        return _like(array, buffer)

    def _send_buffer(self, array: Tensor | np.ndarray) -> Tensor:
        """Return an array as a contiguous tensor, on the device through which the group communicates."""
        return torch.as_tensor(array, device=self._device).detach().contiguous()

    def _gather_objects(self, value: object) -> list[Any]:
        """Return every rank's `value`, in the order of the ranks. The values travel as pickles."""
        values: list[Any] = [None] * self.count
        # torch sends the pickles through the current GPU.
        on_own_gpu = torch.cuda.device(self._device) if self._device.type == "cuda" else _NO_CONTEXT
        with torch.inference_mode(False), CPU, on_own_gpu:
            dist.all_gather_object(values, value, self._group)
        return values


def check_group(group: object) -> None:
    """Require that a public `group` argument is a process group, "world" or None."""
    # `new_group` gives this placeholder to the ranks that are outside the group.
    placeholder = dist.GroupMember.NON_GROUP_MEMBER
    if not (isinstance(group, dist.ProcessGroup) or group in (None, "world", placeholder)):
        raise ValueError(f'group must be a torch.distributed process group, "world" or None, got {group!r}')


def copy_on_same_group(module: Module, group: object, memo: dict[int, Any]) -> Module:
    """Return a deep copy of a module that shares the module's process group, since a group cannot be copied."""
    memo[id(group)] = group  # `deepcopy` then takes the group for its own copy.
    duplicate = object.__new__(type(module))
    memo[id(module)] = duplicate
    duplicate.__setstate__(copy.deepcopy(module.__getstate__(), memo))
    return duplicate


def shards_of(group: Group, data: object = None) -> Shards:
    """Return the shards that a public `group` argument stands for. Without a default group, "world" is one process.

    `data` is this rank's input or module, whose device shows which GPU is the rank's own.
    """
    if group is None or (group == "world" and not dist.is_initialized()):
        return ALONE
    check_group(group)
    group = dist.group.WORLD if group == "world" else group
    if not isinstance(group, dist.ProcessGroup):
        raise ValueError("group does not hold this rank, so only its own ranks may make this call")
    data_device = torch.device(getattr(data, "device", CPU))
    return ProcessShards(group, data_device) if dist.get_world_size(group) > 1 else ALONE


def _device_for(backends: str, data_device: torch.device) -> torch.device:
    """Return the CPU if a group has a back end for it, and else this rank's accelerator.

    `backends` is the group's configuration, such as "cpu:gloo,cuda:nccl". The current GPU is the last resort, since it
    is GPU 0 on every rank unless the user has set it.
    """
    kinds = [pair.partition(":")[0] for pair in backends.split(",")]
    if "cpu" in kinds:
        return CPU
    if data_device.type in kinds:
        return data_device
    if kinds[0] == "cuda" and not torch.cuda.is_initialized():
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % max(torch.cuda.device_count(), 1))
    return torch.device(kinds[0])


def _like(original: Array, tensor: Tensor) -> Array:
    """Return `tensor` in the form of `original`: as a tensor on the same device, or as an array."""
    if isinstance(original, Tensor):
        return tensor.to(original.device)
    return tensor.numpy(force=True)
