"""Run Triton kernels on a CUDA device. We cannot test on every GPU, so each must first agree with its CPU twin.

A kernel's module imports Triton, so it is named as "module:function" and imported only at its first use.
"""

import functools
import pkgutil
from collections.abc import Callable, Hashable
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_dfot.runtime.arrays import from_numpy, to_numpy, to_numpy_same_dtype
from torch_dfot.runtime.entry import warn

# A `CudaForm`'s first answer is checked on this many of the user's rows, and on as many of each kind of probe.
_CHECKED_ROWS = 4

_KERNEL_DEVICES = ("cuda",)
# A kernel is compiled anew for each device and for some sizes. These are the versions that have agreed.
_trusted: set[tuple[str, Hashable]] = set()
_failed: set[str] = set()


def has_kernel(name: str, device: torch.device) -> bool:
    """Return whether this kernel can be expected to answer on this device."""
    return has_triton(device) and name not in _failed


def has_triton(device: torch.device) -> bool:
    return device.type in _KERNEL_DEVICES and _is_installed()


@functools.cache
def _is_installed() -> bool:
    return find_spec("triton") is not None


@functools.cache
def launcher(name: str) -> Callable[..., Any]:
    """Return the function that prepares and launches a kernel."""
    return pkgutil.resolve_name(f"torch_dfot.{name}")


def launch(kernel: Any, programs: int, *arguments: Any, **options: Any) -> None:
    """Run some programs of a kernel, on the device of its first argument."""
    with torch.cuda.device_of(arguments[0]):
        # A fused multiply-add rounds only once, and so could break a tie otherwise than the CPU does.
        kernel[(programs,)](*arguments, **options, enable_fp_fusion=False)


def is_trusted(name: str, version: Hashable, trial: Callable[[], Any], agrees: Callable[[Any], bool]) -> bool:
    """Return whether a version of a kernel may be used. The first time, `trial` runs it and `agrees` checks its answer.

    If the kernel fails, a warning says so, and it is not tried again. If it declines with None, it is.
    """
    if (name, version) in _trusted:
        return True
    try:
        answer = trial()
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton's compiler, its driver and their tools all have errors of their own.
        cause = f"does not run here ({type(error).__name__}: {error})"
    else:
        if answer is None:
            return False
        if agrees(answer):
            _trusted.add((name, version))
            return True
        cause = "gave other answers than the host's solver"

    _failed.add(name)
    warn(f"the GPU kernel {name} {cause}, so the host takes over. That is as exact, but slower", RuntimeWarning)
    return False


class CudaForm:
    """A kernel that maps cost vectors (n, d) to exactly the answers of a function on the host.

    Args:
        name: the kernel's launcher, which takes the costs and then `problem`. It returns None to decline a batch.
        problem: numbers, tensors on the costs' device, and arrays, which are sent to each device once.
    """

    def __init__(self, name: str, *problem: float | Tensor | np.ndarray) -> None:
        self._name = name
        self._problem = problem
        self._problem_on: dict[torch.device, list[Any]] = {}

    def solve(self, costs: Tensor, on_host: Callable[[np.ndarray], np.ndarray]) -> Tensor:
        """Return the answers for `costs`, on their device: from the kernel if it serves, or else from `on_host`."""
        answers = self._launch_checked(costs, on_host) if has_kernel(self._name, costs.device) else None
        return from_numpy(on_host(to_numpy_same_dtype(costs)), costs.device) if answers is None else answers

    def _launch_checked(self, costs: Tensor, on_host: Callable[[np.ndarray], np.ndarray]) -> Tensor | None:
        device = costs.device
        if device not in self._problem_on:
            moved = [from_numpy(part, device) if isinstance(part, np.ndarray) else part for part in self._problem]
            self._problem_on[device] = moved

        def run(rows: Tensor) -> Tensor | None:
            return launcher(self._name)(rows.detach().contiguous(), *self._problem_on[device])

        def trial() -> tuple[Tensor, Tensor] | None:
            # The user's rows may be all alike, so random ones join them, and some that are full of ties.
            spread = np.random.default_rng(0).normal(size=(_CHECKED_ROWS, costs.shape[1]))
            probes = np.concatenate([spread, np.round(2 * spread) / 10, np.zeros_like(spread[:1])])
            checked = torch.cat([from_numpy(probes, device).to(costs.dtype), costs[:_CHECKED_ROWS]])
            answers = run(checked)
            return None if answers is None else (checked, answers)

        def agrees(tried: tuple[Tensor, Tensor]) -> bool:
            checked, answers = tried
            return np.array_equal(to_numpy(answers), on_host(to_numpy_same_dtype(checked)))

        numbers = tuple(part for part in self._problem if isinstance(part, int))
        version = (device, costs.dtype, costs.shape[1], numbers)
        return run(costs) if is_trusted(self._name, version, trial, agrees) else None
