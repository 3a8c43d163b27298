"""The names, signatures and command lines that the manual shows, and that users may therefore rely on."""

import inspect
import re
from functools import cached_property
from importlib import import_module
from types import FunctionType

from torch_dfot import demo
from torch_dfot.cli import arguments

SUBMODULES = ("bounds", "datasets", "lightning", "models", "oracles", "plot", "pytorch_lightning", "stats", "tables")
MODULES = ["torch_dfot", *(f"torch_dfot.{name}" for name in SUBMODULES)]
# Users get these from functions, and never build them.
RETURNED = {
    *("Comparison", "Coupling", "CouplingBatch", "Result", "SemiDiscreteResult", "Parkinsons", "EnergyKnapsack"),
    *("Barycenter", "Menu", "RegretBound", "SampleClusters"),
}
# A docstring speaks of these members, but they are for the package's own use, and the reference leaves them out.
INTERNAL = {
    *("as_costs", "cache", "check_dim", "clipped", "improving_rays", "listed_minimizers", "new_column_order"),
    *("problem_fingerprint", "recall", "relaxation", "solve_scaled", "stated_objective", "takes_arrays"),
    *("thread_safe", "widest_span", "work", "bounds", "integrality", "pool", "draw", "layouts", "test", "validation"),
    *("DFDistanceMetric.points", "DecisionMMDMetric.points", "NormalizedRegretMetric.points"),
    *("CostMMDMetric.points", "ObjectiveErrorMetric.points", "ScenarioScoresMetric.points"),
    *("Comparison.binary", "Cvxpy.from_file", "DFDistanceMetric.backend", "SemiDiscreteDFLoss.solve_share"),
    *("Rescaled.deviation", "Rescaled.mean", "examples", "gives_scenarios", "in_data_unit", "TableDataModule.file"),
}
COMMANDS = ("compare", "reduce", "reweight", "sample")


def parameters(function):
    """Each as `name`, `name=default`, `*name` or `**name`; a lone `*` starts the keyword-only ones."""
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    names, keyword_only = [], False
    for parameter in bare:
        if parameter.kind is parameter.KEYWORD_ONLY and not keyword_only:
            names, keyword_only = [*names, "*"], True
        names.append(str(parameter))
    return names


def has_docstring(member):
    return isinstance(member, FunctionType | staticmethod | property | cached_property) and bool(member.__doc__)


def members(kind):
    """Those that this package defines and documents, without the hooks of torch and Lightning."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("torch_dfot")]
    inherited = {name for base in kind.__mro__ if base not in own for name in vars(base)}
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    names -= INTERNAL | (inherited - {"forward", "update", "compute"})

    text = "\n".join(base.__doc__ or "" for base in own)
    shown = {name for base in own for name, member in vars(base).items() if has_docstring(member)}
    shown |= {*re.findall(r"^ +(\w+):", text, re.MULTILINE), *re.findall(r"`(\w+)`", text)}
    return sorted(name for name in names & shown if name[0] != "_" and f"{kind.__name__}.{name}" not in INTERNAL)


def surface(module):
    """For each public name, its parameters; None if it is not called."""
    found, loaded = {}, import_module(module)
    for name in loaded.__all__:
        thing = getattr(loaded, name)
        is_class = inspect.isclass(thing)
        called = callable(thing) and name not in RETURNED and not (is_class and issubclass(thing, BaseException))
        found[name] = (
            parameters(thing.__init__ if is_class and not issubclass(thing, tuple) else thing) if called else None
        )
        for member in members(thing) if is_class else ():
            value = getattr(thing, member, None)
            found[f"{name}.{member}"] = parameters(value) if inspect.isfunction(value) else None
    return found


def commands():
    """For each command, its arguments in the form of `parameters`. Lightning parses those that train."""
    subcommands = arguments.parser()._actions[-1].choices
    parsers = {"demo": demo._parser()} | {name: subcommands[name] for name in COMMANDS}
    return {name: command_line(parser._actions[1:]) for name, parser in parsers.items()}  # The first is --help.


def command_line(actions):
    positional = [action.dest for action in actions if not action.option_strings]
    flags = [flag if own.required else f"{flag}={own.default!r}" for own in actions for flag in own.option_strings]
    return [*positional, "*", *flags]
