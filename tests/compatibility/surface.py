"""The names, signatures and command lines that users may rely on."""

import inspect
from importlib import import_module

from torch_dfot import demo
from torch_dfot.cli import arguments

SUBMODULES = ("bounds", "datasets", "lightning", "models", "oracles", "plot", "pytorch_lightning", "stats", "tables")
MODULES = ["torch_dfot", *(f"torch_dfot.{name}" for name in SUBMODULES)]
# Users get these from functions, and never build them.
RETURNED = {
    *("Comparison", "Coupling", "CouplingBatch", "Result", "SemiDiscreteResult", "Parkinsons", "EnergyKnapsack"),
    *("Barycenter", "Menu", "RegretBound", "SampleClusters"),
}
# Members that the package's own classes share, and that docs/api.md leaves out.
INTERNAL = {
    *("as_costs", "cache", "check_dim", "improving_rays", "listed_minimizers", "relaxation"),
    *("always_optimal", "clipped", "problem_fingerprint", "recall"),
    *("solve_scaled", "thread_safe", "widest_span", "work"),
    *("decision_resolution", "new_column_order", "stated_objective", "takes_arrays"),
    *("batches_drawn", "draw", "layouts", "test", "validation"),
    *("bounds", "coefficients", "integrality", "noise_seed", "pool", "positions", "row_limits", "unit_costs"),
    *("DFDistanceMetric.points", "DecisionMMDMetric.points", "NormalizedRegretMetric.points"),
    *("CostMMDMetric.points", "ObjectiveErrorMetric.points"),
    *("ScenarioScoresMetric.points", "ScenarioScoresMetric.cases", "ScenarioScoresMetric.counts"),
    *("Comparison.binary", "Cvxpy.from_file", "SemiDiscreteDFLoss.solve_share"),
    *("settings", "DFEvaluation.mode", "SemiDiscreteDFLoss.symmetry", "SemiDiscreteDFLoss.minibatch"),
    *("SemiDiscreteDFLoss.backend", "DFDistanceMetric.backend", "DFEvaluation.backend"),
    *("Rescaled.deviation", "Rescaled.mean"),
}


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


def members(kind):
    """Those that this package defines, without the hooks of torch and Lightning."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("torch_dfot")]
    inherited = {name for base in kind.__mro__ if base not in own for name in vars(base)}
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    names -= INTERNAL | (inherited - {"forward", "update", "compute"})
    return sorted(name for name in names if not name.startswith("_") and f"{kind.__name__}.{name}" not in INTERNAL)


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
    parsers = {"demo": demo._parser()} | {name: subcommands[name] for name in ("compare", "reduce")}
    return {name: command_line(parser._actions[1:]) for name, parser in parsers.items()}  # The first is --help.


def command_line(actions):
    positional = [action.dest for action in actions if not action.option_strings]
    flags = [flag if own.required else f"{flag}={own.default!r}" for own in actions for flag in own.option_strings]
    return [*positional, "*", *flags]
