"""Input checks. They run once, when a public function is called, and the code behind it trusts its input.

An `as_…` function checks a value and returns it in a standard form. A `check_…` function only checks. Both raise
`ValueError`, with a message that calls the value by the `name` of the user's argument.
"""

import importlib
import math
import numbers
from collections.abc import Collection, Sequence
from types import ModuleType
from typing import Any, NoReturn, Protocol, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_dfot.runtime.arrays import to_numpy, to_numpy_same_dtype
from torch_dfot.runtime.devices import CPU, on_float64_device
from torch_dfot.runtime.frames import ColumnOrder, NamedColumns, column_names, float_bytes, is_frame, numbers_of
from torch_dfot.runtime.transfers import is_deferred, when


class _Frame(Protocol):
    """A data frame or a series of pandas or polars, or a `Table`."""

    def __array__(self) -> np.ndarray: ...

    def __len__(self) -> int: ...


ArrayLike: TypeAlias = Tensor | np.ndarray | Sequence[Any] | _Frame

# NumPy checks tensors of up to this many entries, for which its single thread is quicker than torch's several.
_CHECKED_IN_NUMPY = 1 << 18
# This advice ends a message about costs that seem to have too many dimensions.
FLATTEN_IMAGES = (
    "if each cost vector is an image or a matrix, flatten it row by row, as `costs.flatten(1)` does for a batch "
    "(n, rows, columns), and reshape the decisions back"
)
# This advice ends a message about a float16 tensor that is not finite.
_AVOID_FLOAT16 = (
    "float16 is the likely cause. It overflows above 65,504, and Adam's eps rounds to 0 in it, which turns weights "
    'into NaN. Train in mixed precision or in bfloat16, as with precision="16-mixed" or "bf16-true" in Lightning'
)


def as_real(value: ArrayLike | float, name: str) -> Tensor:
    """Return `value` as a float32 or float64 tensor, on a device that supports float64.

    No entry is rounded, and a tensor stays in its autograd graph.
    """
    tensor = _as_tensor(value, name)
    if tensor.is_complex() or tensor.layout != torch.strided:
        raise ValueError(f"{name} must be dense and real, got a {tensor.layout} tensor of {tensor.dtype}")
    if tensor.is_floating_point():
        return tensor if tensor.dtype == torch.float64 else tensor.float()

    # Integers and booleans take the default dtype, unless it would round them.
    in_float64 = tensor.double()
    in_default_dtype = tensor.to(result_dtype())
    is_exact = torch.equal(in_default_dtype.double(), in_float64)
    return in_default_dtype if is_exact else in_float64


def _as_tensor(value: ArrayLike | float, name: str) -> Tensor:
    """Return `value` as a tensor of its own dtype, on a device that supports float64."""
    if isinstance(value, NamedColumns):
        value = value.values
    if not isinstance(value, Tensor):
        return _from_array_like(value, name)

    if type(value) in (Tensor, torch.nn.Parameter):
        if value.is_meta:
            raise ValueError(
                f"{name} is on the meta device, and has no values; make it on the CPU, as a list or a NumPy array is"
            )
    elif hasattr(value, "full_tensor"):
        raise ValueError(
            f"{name} is a DTensor, whose values lie on several ranks; pass {name}.full_tensor(), which keeps the "
            f"gradient. If it is sharded by rows, you may instead pass {name}.to_local() and set group"
        )
    return on_float64_device(value)


def _from_array_like(value: ArrayLike | float, name: str) -> Tensor:
    """Convert a number, an array, a data frame, or a list of any of these or of tensors, to a tensor."""
    if _has_masked_entries(value):
        raise ValueError(f"{name} must have no masked entries; fill them, or drop their rows")
    try:
        if isinstance(value, list | tuple) and value:
            if all(isinstance(row, Tensor) for row in value):
                return _as_tensor(torch.stack(list(value)), name)
            if column_names(value) is not None:  # In a batch of frames, the first one fixes the columns' order.
                order = ColumnOrder()
                frames = {f"{name}[{index}]": frame for index, frame in enumerate(value)}
                tensors = [order.arranged(_as_tensor(frame, label), frame, label) for label, frame in frames.items()]
                return torch.stack(tensors)

        array = numbers_of(value) if is_frame(value) else np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"its entries have type {array.dtype}")
        # torch cannot share read-only, reversed or byte-swapped memory, so such an array is copied.
        native_dtype = array.dtype.newbyteorder("=")
        return torch.from_numpy(np.require(array, native_dtype, ["C_CONTIGUOUS", "WRITEABLE"]))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of real numbers, got {type(value).__name__}: {error}"
        ) from None


def _has_masked_entries(value: object) -> bool:
    """Return whether `value` is a NumPy masked array that hides some entry, or a list that holds one."""
    if isinstance(value, list | tuple):
        if not value or isinstance(value[0], numbers.Number):
            return False
        return any(map(_has_masked_entries, value))
    is_array_subclass = isinstance(value, np.ndarray) and type(value) is not np.ndarray
    return is_array_subclass and np.ma.is_masked(value)


def as_finite(value: ArrayLike | float, name: str) -> Tensor:
    """Return `value` as a float32 or float64 tensor, as `as_real` does, and refuse NaN and infinities."""
    tensor = as_real(value, name)
    if is_deferred(tensor):
        is_finite = tensor.isfinite()
        when(~is_finite.all(), lambda: _refuse_not_finite(tensor, value, name))
        return tensor.where(is_finite, 0.0)  # Until the error is raised, no oracle and no kernel may see such a cost.
    if not _all_finite(tensor):
        _refuse_not_finite(tensor, value, name)
    return tensor


def _refuse_not_finite(tensor: Tensor, value: ArrayLike | float, name: str) -> NoReturn:
    """Raise an error that names the first entry of `tensor` that is not finite. `value` is what the user gave."""
    bad_indices = torch.nonzero(~tensor.isfinite())
    index = tuple(bad_indices[0].tolist())
    message = f"{name} must be finite, got {tensor[index].item()} at index {index}"
    names = column_names(value)
    if names is not None:
        message += f", in the column {names[index[-1]]!r}"
    if _floating_dtype(value) == torch.float16:
        message += f"; {_AVOID_FLOAT16}"
    raise ValueError(message)


def _all_finite(tensor: Tensor) -> bool:
    if tensor.is_cpu and tensor.numel() <= _CHECKED_IN_NUMPY and tensor.dtype in (torch.float32, torch.float64):
        finite_count = int(np.count_nonzero(np.isfinite(to_numpy_same_dtype(tensor))))
        return finite_count == tensor.numel()

    # A finite sum proves it in one cheap pass. Any other sum may only have overflowed, so the entries are then checked.
    if math.isfinite(tensor.detach().sum().item()):
        return True
    return bool(tensor.isfinite().all())


def finite_result(value: Tensor | np.ndarray, dtype: torch.dtype, device: torch.device = CPU) -> Tensor:
    """Round a float64 result to the caller's dtype, and refuse one that overflows. An array goes to `device`."""
    if isinstance(value, Tensor):
        rounded = value.to(dtype)
        if _all_finite(rounded):
            return rounded
    elif value.ndim == 0:
        number = float(value)
        if abs(number) <= torch.finfo(dtype).max:
            return torch.scalar_tensor(number, dtype=dtype, device=device)  # This needs no transfer.
    else:
        return finite_result(torch.from_numpy(value.copy()), dtype).to(device)
    raise ValueError(f"x and y hold costs so large that the regret overflows {dtype}; scale them down")


def as_integers(value: ArrayLike, name: str) -> Tensor:
    tensor = _as_tensor(value, name)
    if tensor.is_floating_point() and not torch.equal(as_finite(tensor, name), tensor.round()):
        fractional = tensor[tensor != tensor.round()]
        raise ValueError(f"{name} must hold whole numbers, got {fractional[0].item()}")
    return tensor.detach().long()


def as_points(value: ArrayLike, name: str, *, batched: bool = True, empty: bool = False) -> Tensor:
    """Return finite cost vectors of shape (n, d) or, if `batched` allows it, (B, n, d).

    With `empty`, there may be no points at all, but d must still be positive.
    """
    points = as_finite(value, name)
    shape = tuple(points.shape)
    may_be_empty = empty and points.ndim > 1 and shape[-1] > 0
    if points.numel() == 0 and not may_be_empty:
        raise ValueError(f"{name} must hold at least one point with at least one cost, got shape {shape}")

    allowed_ndims = (2, 3) if batched else (2,)
    if points.ndim not in allowed_ndims:
        allowed = "(points, d) or (batch, points, d)" if batched else "(points, d)"
        advice = f"; {FLATTEN_IMAGES}" if points.ndim > 2 else ""
        raise ValueError(f"{name} must have shape {allowed}, got {shape}{advice}")
    return points


def as_weights(value: ArrayLike, name: str, points: Tensor, *, empty: bool = False) -> Tensor:
    """Return non-negative float64 weights, one for each of `points`. They are not normalised yet.

    The problems of a batch may share one vector of weights. With `empty`, a problem's weights may all be zero.
    """
    weights = as_finite(value, name).to(points.device, torch.float64)
    expected = points.shape[:-1]
    if weights.shape not in (expected, expected[-1:]):
        raise ValueError(f"{name} must hold one weight per point, shape {tuple(expected)}, got {tuple(weights.shape)}")

    array: Any = to_numpy(weights) if weights.is_cpu else weights  # NumPy is quicker on a few numbers.
    if (array < 0).any():
        raise ValueError(f"{name} must be non-negative, got {array.min().item()}")
    if not empty and not array.any(axis=-1).all():
        raise ValueError(f"{name} must have a positive total in every problem, got all zeros")
    return weights.expand(expected)


def check_same_space(x: Tensor, y: Tensor, names: str = "x and y") -> None:
    """Require that the cost vectors of `x` and `y` have the same length, and are on the same device."""
    if x.shape[-1] != y.shape[-1]:
        raise ValueError(f"{names} must have the same last dimension d, got {x.shape[-1]} and {y.shape[-1]}")
    if x.device != y.device:
        raise ValueError(f"{names} must be on the same device, got {x.device} and {y.device}")


def result_dtype(*values: object) -> torch.dtype:
    """Return the widest floating dtype among `values`, or torch's default if none is floating; at least float32."""
    dtypes = [dtype for dtype in map(_floating_dtype, values) if dtype is not None]
    if not dtypes:
        dtypes = [torch.get_default_dtype()]
    return torch.float64 if torch.float64 in dtypes else torch.float32


def _floating_dtype(value: object) -> torch.dtype | None:
    """Return the floating dtype that `value` calls for, or None if it has none, as a list of Python numbers has not."""
    if isinstance(value, Tensor):
        return value.dtype if value.is_floating_point() else None
    if isinstance(value, np.ndarray):
        if value.dtype.kind != "f":
            return None
        return torch.float64 if value.dtype.itemsize > 4 else torch.float32
    if isinstance(value, NamedColumns):
        return _floating_dtype(value.values)
    if is_frame(value):
        dtype_of_size = {0: None, 4: torch.float32, 8: torch.float64}
        return dtype_of_size[float_bytes(value)]
    if isinstance(value, list | tuple) and value:
        return _floating_dtype(value[0])
    return None


def check_choice(value: object, name: str, choices: Collection[object]) -> None:
    """Require that `value` is one of `choices`, which are strings or None."""
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def as_flag(value: object, name: str) -> bool:
    """Return whether a switch is on. Text is refused, since "false" would count as true."""
    if isinstance(value, str):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def as_count(value: object, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")
    return int(value)


def as_number(value: object, name: str, low: float = 0.0, high: float = math.inf, *, strict: bool = False) -> float:
    """Return a finite number between `low` and `high`; `strict` excludes both ends."""
    number = value.item() if isinstance(value, Tensor | np.ndarray) and value.ndim == 0 else value
    if isinstance(number, (float, numbers.Real)) and not isinstance(number, bool):
        real = float(number)
        is_in_range = (low < real < high) if strict else (low <= real <= high)
        if math.isfinite(real) and is_in_range:
            return real
    interval = f"({low:g}, {high:g})" if strict else f"[{low:g}, {high:g}]"
    raise ValueError(f"{name} must be a finite number in {interval}, got {value!r}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency. If it is missing, raise an `ImportError` that says which extra to install."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"{error.name} is not installed; it comes with the {extra!r} extra of torch_dfot. "
            f'In your checkout of torch_dfot, run: pip install ".[{extra}]"'
        ) from error
