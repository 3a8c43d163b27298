"""Describe all that Numba compiles into a kernel, so that the disk cache never serves code of another version.

Numba watches only the file that defines a kernel. But the constants, kernels and record layouts that it uses are
compiled in too, and may come from other files.
"""

import hashlib
import typing
from dataclasses import dataclass
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np


@dataclass(eq=False)
class KernelSource:
    """The Python function from which a kernel is compiled."""

    function: FunctionType


def digest_of(root: KernelSource, options: dict[str, Any]) -> str:
    """Return a short hash of everything that Numba would now compile into this kernel with these options."""
    description = repr([np.__version__, options, _described(root)])
    return hashlib.sha256(description.encode()).hexdigest()[:16]


def globals_of(function: FunctionType) -> dict[str, Any]:
    """Return the global values that a function refers to, by name, also within its comprehensions."""
    codes = [function.__code__]
    for code in codes:  # The list grows as nested code is found.
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    names = [name for code in codes for name in code.co_names]
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


def _described(value: Any) -> Any:
    """Describe a value by plain data whose text is the same in every process, and changes with the compiled code."""
    if isinstance(value, KernelSource):
        function = value.function
        annotations = list(function.__annotations__.values())
        used_globals = list(globals_of(function).items())
        return _described([function.__code__, function.__defaults__, annotations, used_globals])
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
    # What is left is a constant or an annotation. An annotation such as `tuple[Record, int]` may name records.
    type_arguments = [_described(argument) for argument in typing.get_args(value)]
    return [repr(value), *type_arguments]
