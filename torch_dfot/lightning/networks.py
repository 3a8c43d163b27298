"""Describe a network as a config does, with a `class_path` and its `init_args`, and build it again."""

from typing import Any

from torch import nn

from torch_dfot import models
from torch_dfot.runtime.checks import import_extra


def description_of(model: nn.Module) -> dict[str, Any] | None:
    """Return the description of one of this package's networks, or None for any other."""
    if type(model) is models.MLP and model.layers:
        first, *hidden = (layer.in_features for layer in model.layers)
        sizes = {"inputs": first, "outputs": model.layers[-1].out_features, "hidden": hidden}
        return {"class_path": "torch_dfot.models.MLP", "init_args": sizes | {"residual": bool(model.residual)}}
    if type(model) is models.Rescaled and (inner := description_of(model.model)):
        return {"class_path": "torch_dfot.models.Rescaled", "init_args": {"model": inner}}
    return None


def foreign_class(description: Any) -> str | None:
    """Return the first class in a description that is no module of `torch.nn` or of `models`, or None."""
    if isinstance(description, dict):
        if "class_path" in description and _known_class(description["class_path"]) is None:
            return str(description["class_path"])
        description = list(description.values())
    return next(filter(None, map(foreign_class, description)), None) if isinstance(description, list) else None


def build(description: dict[str, Any], trust_code: bool) -> nn.Module:
    """Return a new network. Nothing is imported for it, unless `trust_code` allows that."""
    foreign = foreign_class(description)
    if foreign is None:
        return _built(description)
    if not trust_code:
        raise ValueError(f"its network needs {foreign}, and to import that runs its code; set trust_code to allow it")

    # The parser that read the config converts each argument to its annotated type, and builds only a module.
    parser = import_extra("jsonargparse", "lightning").ArgumentParser(exit_on_error=False)
    parser.add_argument("--network", type=nn.Module)
    return parser.instantiate(parser.parse_object({"network": description})).network


def _known_class(path: object) -> type[nn.Module] | None:
    """Look a class up among the names that are already loaded, so that no path can cause an import."""
    module, _, name = str(path).rpartition(".")
    for home in (nn, models):
        found = vars(home).get(name)
        if isinstance(found, type) and issubclass(found, nn.Module) and module in (home.__name__, found.__module__):
            return found
    return None


def _built(value: Any) -> Any:
    """Return an argument with a module in place of each description. Each is on the CPU, wherever it was trained."""
    if isinstance(value, list):
        return list(map(_built, value))
    kind = _known_class(value.get("class_path")) if isinstance(value, dict) else None
    if kind is None:
        return value
    arguments = value.get("init_args", {}) | value.get("dict_kwargs", {})
    return kind(**{name: _built(argument) for name, argument in arguments.items() if name != "device"})
