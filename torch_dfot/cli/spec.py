"""Build the oracle that `--oracle` describes: a call such as `TopK(6)`, a program's MPS or LP file, or a YAML file.

A call is only parsed, and never given to `eval`, so it can run nothing but the constructors of oracles.
"""

import ast
import inspect
import math
import pkgutil
import re
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch_dfot import oracles
from torch_dfot.cli import import_from_working_directory
from torch_dfot.oracles import LinearProgram, Oracle
from torch_dfot.runtime.wording import format_list

# A call cannot use these, as they need Python objects, which only a YAML file or a program can name.
_NEED_PYTHON_OBJECTS = ("Cvxpy", "Function", "Oracle", "PyEPO")
_CONSTRUCTORS: dict[str, Callable[..., Oracle]] = {
    name: getattr(oracles, name) for name in oracles.__all__ if name not in _NEED_PYTHON_OBJECTS
}
_CONSTRUCTORS["LinearProgram.from_file"] = LinearProgram.from_file
# A call may hold these words without quotes. "min" and "max" are among them because a shell easily strips quotes.
_BARE_WORDS = {"inf": math.inf, "-inf": -math.inf, "min": "min", "max": "max"}


def oracle_from(spec: str) -> Oracle:
    """Return the oracle that the argument of `--oracle` describes. A file is recognised by its ending."""
    try:
        if re.search(r"(?i)\.ya?ml$", spec):
            return _from_yaml(Path(spec))
        if re.search(r"(?i)\.(mps|lp)(\.(gz|bz2|xz|zip))?$", spec):
            return LinearProgram.from_file(spec)
        return _from_call(spec)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the oracle {spec[:100]!r} cannot be used: {error}") from None


def _from_call(spec: str) -> Oracle:
    try:
        expression = ast.parse(spec.strip(), mode="eval").body
    except (SyntaxError, MemoryError):  # Python's parser raises MemoryError on text that is nested too deeply.
        expression = None
    if not isinstance(expression, ast.Call):
        raise ValueError("it must be a call such as 'TopK(6)', an MPS or LP file, or a YAML file")
    return _value_of(expression)


def _value_of(node: ast.expr) -> Any:
    """Return the value of a parsed expression: a literal, a bare word, a call of an oracle, or a list of those."""
    if isinstance(node, ast.List):
        return [_value_of(element) for element in node.elts]
    if isinstance(node, ast.Tuple):
        return tuple(_value_of(element) for element in node.elts)

    if isinstance(node, ast.Call):
        name = re.sub(r"^((torch_)?dfot\.)?oracles\.", "", ast.unparse(node.func))
        unpacks_keywords = any(keyword.arg is None for keyword in node.keywords)
        if name not in _CONSTRUCTORS or unpacks_keywords:
            raise ValueError(f"it may call only {format_list(_CONSTRUCTORS, len(_CONSTRUCTORS))}, got {name[:60]}")
        keywords = {str(keyword.arg): _value_of(keyword.value) for keyword in node.keywords}
        arguments = [_value_of(argument) for argument in node.args]
        return _construct(_CONSTRUCTORS[name], arguments, keywords)

    text = ast.unparse(node)
    if text in _BARE_WORDS:
        return _BARE_WORDS[text]
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        raise ValueError(f"its arguments must be numbers, quoted text or lists of them, got {text[:60]}") from None


def _construct(constructor: Callable[..., Oracle], arguments: list[Any], keywords: dict[str, Any]) -> Oracle:
    """Call an oracle's constructor. If the arguments do not fit, raise a `ValueError` that lists those it takes."""
    try:
        return constructor(*arguments, **keywords)
    except TypeError as error:
        parameters = ", ".join(inspect.signature(constructor).parameters)
        raise ValueError(f"{constructor.__qualname__} takes ({parameters}): {error}") from None


def _from_yaml(path: Path) -> Oracle:
    """Build an oracle from a YAML file with `class_path` and `init_args`, or the first oracle in a training config."""
    import yaml

    class Loader(yaml.SafeLoader):
        """A safe loader that also reads 1e6 as a number, as YAML 1.2 and Lightning do."""

    number_with_exponent = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$")
    Loader.add_implicit_resolver("tag:yaml.org,2002:float", number_with_exponent, first=list("-+.0123456789"))
    try:
        config = yaml.load(path.read_bytes(), Loader)
    except yaml.YAMLError as error:
        raise ValueError(f"it is not valid YAML: {error}") from None

    is_an_oracle_itself = isinstance(config, dict) and "class_path" in config
    entry = config if is_an_oracle_itself else _first_oracle(config)
    if entry is None:
        raise ValueError("it must have a class_path and init_args, at its top or under a key named oracle")
    import_from_working_directory()
    return _from_entry(entry)


def _first_oracle(config: Any) -> Any:
    """Search a config depth first, and return the value of the first key named "oracle", or None if there is none."""
    if isinstance(config, dict) and "oracle" in config:
        return config["oracle"]
    if not isinstance(config, dict | list):
        return None
    for child in config.values() if isinstance(config, dict) else config:
        entry = _first_oracle(child)
        if entry is not None:
            return entry
    return None


def _from_entry(entry: Any) -> Oracle:
    """Build an oracle from its entry in a config: a call, a class's path, or a dict of `class_path` and `init_args`."""
    if isinstance(entry, str):
        if "(" in entry:
            return _from_call(entry)
        entry = {"class_path": entry}
    if not isinstance(entry, dict) or "class_path" not in entry or not entry.keys() <= {"class_path", "init_args"}:
        raise ValueError(f"an oracle must have the keys class_path and init_args and no others, got {entry!r:.100}")
    init_args = entry.get("init_args") or {}
    if not isinstance(init_args, dict):
        raise ValueError(f"init_args must map names to values, got {init_args!r:.100}")

    name = str(entry["class_path"])
    is_built_in = name.partition(".")[0] in oracles.__all__
    constructor = _imported(f"torch_dfot.oracles.{name}" if is_built_in else name)

    # This check keeps a config from calling just any function.
    result_type = constructor
    if inspect.isfunction(constructor) or inspect.ismethod(constructor):
        result_type = typing.get_type_hints(constructor).get("return")
        if result_type is typing.Self:  # A class method returns an instance of the class that it is bound to.
            result_type = getattr(constructor, "__self__", None)
    if not (inspect.isclass(result_type) and issubclass(result_type, Oracle)):
        raise ValueError(f"{name} must be a subclass of Oracle, or a function that is annotated to return one")

    # Two arguments are not plain data: the oracle that a wrapper holds, and the function of a `Function`.
    keywords = dict(init_args)
    for key, value in init_args.items():
        if key == "oracle":
            keywords[key] = _from_entry(value)
        elif key == "fn":
            keywords[key] = _imported(value)
    return _construct(constructor, [], keywords)


def _imported(name: str) -> Any:
    try:
        return pkgutil.resolve_name(str(name))
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"{name} cannot be imported: {error}") from None
