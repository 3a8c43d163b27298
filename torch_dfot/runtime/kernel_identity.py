"""Describe all that Numba compiles into a kernel, so that the disk cache never serves code of another version.

Numba watches only the file that defines a kernel. But the constants, kernels and record layouts that it uses are
compiled in too, and may come from other files.
"""

import hashlib
import typing
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from torch_dfot.runtime.kernels import kernel


def digest_of(root: kernel, options: dict[str, Any]) -> str:
    """A short name for this kernel, as it would be compiled now with these options."""
    description = repr([np.__version__, options, _described(root)])
    return hashlib.sha256(description.encode()).hexdigest()[:16]


def globals_of(function: FunctionType) -> dict[str, Any]:
    """The global values that a function names."""
    names = (name for code in _code_objects(function.__code__) for name in code.co_names)
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


def _code_objects(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the comprehensions and functions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_objects(constant)


def _described(value: Any) -> Any:
    """Plain data whose text is the same in every process, and changes whenever the compiled code would."""
    if isinstance(value, kernel):
        function = value.function
        annotations = list(function.__annotations__.values())
        parts = [function.__code__, function.__defaults__, annotations, list(globals_of(function).items())]
        return list(map(_described, parts))
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, _described(value.co_consts)]
    if isinstance(value, type) and issubclass(value, tuple):  # A kernel reads a record's fields by their positions.
        return _described(list(value.__annotations__.items()))
    if isinstance(value, tuple | list):
        return [_described(part) for part in value]
    if isinstance(value, np.ndarray):
        return [value.dtype, value.shape, value.tobytes()]
    if isinstance(value, ModuleType | FunctionType):
        return value.__name__
    return [repr(value), *map(_described, typing.get_args(value))]
