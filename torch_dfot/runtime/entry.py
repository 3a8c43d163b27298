"""The wrapper of every public call. It deals with torch's compiler, transforms and devices, so no other code has to."""

import functools
import inspect
import sys
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from torch_dfot.errors import TooLargeError
from torch_dfot.runtime.devices import lacks_float64
from torch_dfot.runtime.memory import is_allocation_failure

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

# Only a private function of torch can tell. If that is removed, a transform fails later, with torch's own message.
_is_under_torch_func = getattr(torch._C, "_are_functorch_transforms_active", lambda: False)


class FollowsInputDevice:
    """A result whose tensors are returned on the device of the inputs, even if they were computed on the CPU.

    That happens when the inputs' device has no float64, as Apple's MPS has none.
    """

    _input_device: torch.device | None = None

    def _move_to(self, device: torch.device) -> None:
        """Move the public tensors to `device`, and remember it for the answers of later calls."""
        public = {name: _moved_to(device, value) for name, value in vars(self).items() if not name.startswith("_")}
        vars(self).update(public, _input_device=device)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_home" in state:  # Pickles of 0.1.0 and 0.2.0 use this name.
            vars(self)["_input_device"] = vars(self).pop("_home")


def entry_point(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Decorate a public function that takes tensors.

    The solvers branch on their data and call Numba, so torch cannot trace them. The decorated function therefore:

    - runs eagerly under `torch.compile`;
    - raises `RuntimeError`, with advice, under a `torch.func` transform;
    - returns its results on the inputs' device, even if that lacks float64 and the input checks moved them to the CPU;
    - raises `TooLargeError` if it runs out of memory.
    """

    def call(*args: Any, **kwargs: Any) -> Any:
        if _is_under_torch_func():
            raise RuntimeError(
                f"{function.__qualname__} calls solvers that torch.func cannot transform. For gradients, use "
                'backward() or torch.autograd.grad; for vmap, pass a batch (B, n, d), with reduction="none" in a loss'
            )

        devices = map(input_device_of, (*args, *kwargs.values()))
        input_device = next((device for device in devices if device is not None), None)

        try:
            result = function(*args, **kwargs)
        except (MemoryError, RuntimeError) as error:
            if is_allocation_failure(error):  # The message quotes torch's, which batch-size finders look for.
                advice = "use fewer points, or a random sample of them"
                raise TooLargeError(f"{function.__qualname__} ran out of memory; {advice}. {error}") from error
            raise
        return result if input_device is None else _moved_to(input_device, result)

    # Once it is needed, this holds one function: `call`, hidden from the compiler.
    untraced: list[Callable[..., Any]] = []

    def outside_compilation(*args: Any, **kwargs: Any) -> Any:
        # The compiler takes a second to import. Until someone else has imported it, there is nothing to hide from.
        if "torch._dynamo" not in sys.modules and not torch.compiler.is_compiling():
            return call(*args, **kwargs)
        if not untraced:
            untraced.append(torch.compiler.disable(call))
        return untraced[0](*args, **kwargs)

    # The compiler counts recompilations by code object, so each entry point gets its own.
    outside_compilation.__code__ = outside_compilation.__code__.replace(co_name=function.__name__)
    return functools.wraps(function)(outside_compilation)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line, however many calls of this package and of torch lie between."""
    caller = inspect.currentframe()
    level = 1
    while caller is not None:
        module = caller.f_globals.get("__name__", "")
        package = module.partition(".")[0]
        if package not in ("torch", "torch_dfot"):
            break
        caller = caller.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def input_device_of(value: object) -> torch.device | None:
    """Return the device that an argument came from if that device lacks float64, and None otherwise."""
    if isinstance(value, Tensor):
        return value.device if lacks_float64(value) else None
    if isinstance(value, list | tuple):
        return input_device_of(value[0]) if value else None
    return value._input_device if isinstance(value, FollowsInputDevice) else None


def _moved_to(device: torch.device, value: Any) -> Any:
    """Move the tensors of a result to a device that lacks float64, and round those in float64 to float32."""
    if isinstance(value, Tensor):
        if value.dtype == torch.float64:
            value = value.float()
        return value.to(device)

    if isinstance(value, tuple):
        make_tuple = getattr(value, "_make", tuple)  # A named tuple keeps its class.
        moved = make_tuple(_moved_to(device, part) for part in value)
        if hasattr(value, "__dict__"):
            vars(moved).update(vars(value))
        return moved

    if isinstance(value, FollowsInputDevice):
        value._move_to(device)
    return value
