"""The names and signatures that users may rely on."""

import inspect
from importlib import import_module

MODULES = [
    "torch_dfot",
    *(f"torch_dfot.{m}" for m in ("bounds", "datasets", "lightning", "models", "oracles", "plot", "stats", "tables")),
]
# Users get these from functions, and never build them.
RETURNED = {
    *("Comparison", "Coupling", "CouplingBatch", "Result", "SemiDiscreteResult", "Parkinsons", "EnergyKnapsack"),
    *("Barycenter", "Menu", "RegretBound", "SampleClusters"),
}
# Members that the package's own classes share, and that docs/api.md leaves out.
INTERNAL = {
    *("as_costs", "cache", "check_dim", "distinct_minimizers", "improving_rays", "relaxation"),
    *("always_optimal", "clipped", "recall"),
    *("solve_scaled", "thread_safe", "work"),
    *("draw", "layouts", "points", "test", "validation"),
    *("bounds", "coefficients", "integrality", "noise_seed", "positions", "row_limits", "unit_costs"),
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
    return sorted(name for name in names if not name.startswith("_"))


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
