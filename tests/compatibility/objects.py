"""One of every kind of object that a user may have pickled, and all that its public members answer."""

import contextlib
import functools
import tempfile
from importlib import import_module

import numpy as np
import torch
from torch.distributions import Normal

import torch_dfot as dfot
from tests.compatibility import surface
from tests.reference import SOLVERS, normal
from tests.registry import CASES

X, Y = normal(6, 4) + 0.3, normal(7, 4, seed=1)
A, B = torch.tensor([1.0, 2.0, 0.0, 1.0, 3.0, 1.0]).double(), normal(7, seed=2).exp()
NEW = normal(9, 4, seed=3)  # Some of these lead to decisions that X does not.


def generator():
    return torch.Generator().manual_seed(0)


def used(thing):
    """After use, an object holds caches and state that a new one lacks."""
    answers(thing)
    return thing


def oracles():
    import cvxpy as cp

    built = {name: case.build() for name, case in CASES.items()}
    weights = cp.Variable(3)
    built["cone"] = dfot.oracles.Cvxpy(weights, [cp.norm(weights) <= 2, cp.abs(weights) <= 1])
    built["covering"] = dfot.oracles.LinearProgram(
        [[-1, -2, -1]], [-3], integrality=1, time_limit=60, nonnegative=True, objective=[1, 3, 2]
    )
    built["parallel"] = dfot.oracles.Parallel(dfot.oracles.TopK(2), workers=1)
    built["for PyEPO"] = dfot.oracles.Storage(2, 0.5).to_pyepo(3)
    return {f"oracle {name}": used(oracle) for name, oracle in built.items()}


def losses(oracle):
    gaussian = Normal(torch.zeros(4).double(), 1.0)
    stream = list(normal(3, 8, 4))
    gradients = ("auto", "spo+", "softmax", "perturbed", "cvxpylayers", "debiased")
    built = {f"DFLoss {name}": dfot.DFLoss(oracle, gradient=name) for name in gradients}
    built |= {f"DFLoss {mode} {eps}": dfot.DFLoss(oracle, mode, eps) for mode, eps in SOLVERS}
    built |= {f"DFLoss {name}": dfot.DFLoss(oracle, symmetry=name, group="world") for name in ("sum", "js")}
    built["DFLoss with realism"] = dfot.DFLoss(oracle, realism=0.5)
    built["DFLoss with a minibatch"] = dfot.DFLoss(oracle, minibatch=8)
    built["DFEnergyLoss"] = dfot.DFEnergyLoss(oracle)
    built["DFEnergyLoss with a pool"] = dfot.DFEnergyLoss(oracle, 0.2, "sum", solve_share=0.3)
    built["SPOPlusLoss"] = dfot.SPOPlusLoss(oracle, "sum")
    built["DFLoss with a pool"] = dfot.DFLoss(oracle, gradient="debiased", solve_share=0.3)
    built["SPOPlusLoss with a pool"] = dfot.SPOPlusLoss(dfot.oracles.Cached(oracle), solve_share=0.3)
    built["SemiDiscreteDFLoss Gaussian"] = dfot.SemiDiscreteDFLoss(
        oracle, gaussian, eps=0.3, samples=32, generator=generator()
    )
    built["SemiDiscreteDFLoss stream"] = dfot.SemiDiscreteDFLoss(oracle, stream, samples=24)
    return {name: used(loss) for name, loss in built.items()}


def results(oracle):
    built = {}
    for mode, eps in SOLVERS:
        solve = functools.partial(dfot.solve, X, Y, oracle, A, B, mode, eps)
        built |= {f"Result {mode} {eps}": solve(), f"Result {mode} {eps}, read": used(solve())}
        built[f"Coupling {mode} {eps}"] = solve().coupling
        gaussian = Normal(torch.zeros(4).double(), 1.0)
        built[f"SemiDiscreteResult {mode} {eps}"] = dfot.solve_semidiscrete(
            X, gaussian, oracle, A, mode, eps, tol=0.3, generator=generator()
        )
    for eps in (0.0, 0.3):
        solve = functools.partial(dfot.solve, torch.stack([X, -X]), torch.stack([Y, Y]), oracle, eps=eps)
        built |= {f"Result batch {eps}": solve(), f"CouplingBatch {eps}": solve().coupling}
    shifted, plain = normal(200, 4) + torch.arange(4), normal(200, 4, seed=1)
    return built | {
        "Coupling w2": dfot.w2_coupling(X, Y, oracle, A, B),
        "Coupling geodesic": dfot.mccann_geodesic(X, Y, oracle, 0.5),
        "Flows": dfot.solve(X, Y, oracle).coupling.flows(),
        "Interval": dfot.stats.confidence_interval(shifted, plain, oracle),
        "DriftTest": dfot.stats.drift_test(shifted, plain, oracle),
        "Comparison": dfot.stats.compare(shifted, plain, oracle, block=2),
        "RegretBound": dfot.stats.regret_bound(shifted, plain, oracle, level=0.5),
        "ScenarioScores": dfot.stats.scenario_scores(X.view(2, 3, 4), Y[:2], oracle),
        "Decisions": dfot.Decisions(oracle(X)),
        "SemiDiscreteResult of a log": dfot.solve_semidiscrete(
            dfot.Decisions(oracle(X)), gaussian, oracle, tol=0.3, generator=generator()
        ),
    }


def write_table():
    """Made-up costs, in the working directory."""
    np.savetxt("costs.csv", normal(40, 4) + torch.arange(4) / 2, "%.3f", ",", header="a,b,c,d", comments="")
    return "costs.csv"


def summaries(oracle):
    table = dfot.tables.read_table(write_table())
    days = np.datetime64("2024-01-01") + np.arange(len(table.values))
    return {
        "Table": table,
        "Table with times": dfot.tables.Table(table.values, table.columns, times=days),
        "Rescaled": dfot.models.Rescaled(dfot.models.MLP(4, 4, [3]), table).double(),
        "Result of a table": dfot.solve(table, Y, oracle),
        "Menu": dfot.reduce_scenarios(table, oracle, 3),
        "Menu observed": dfot.reduce_scenarios(table, oracle, 3, observed=True),
        "Barycenter": dfot.barycenter([table, X, Y], oracle, size=3),
        "SampleClusters": dfot.cluster_samples([X, Y, NEW], oracle, 2, size=2),
    }


def lightning_objects(oracle, package):
    from torch_dfot.models import MLP

    lightning = import_module(f"torch_dfot.{package}")
    metrics = [lightning.DFDistanceMetric(oracle, "robust", 0.3), lightning.NormalizedRegretMetric(oracle)]
    metrics += [lightning.DecisionMMDMetric(oracle), lightning.CostMMDMetric(), lightning.ObjectiveErrorMetric(oracle)]
    for metric in metrics:
        metric.update(NEW, -NEW)
    metrics.append(used(lightning.ScenarioScoresMetric(oracle)))
    matcher = lightning.DistributionMatcher(MLP(4, 4, [3]).double(), dfot.DFLoss(oracle), dfot.SPOPlusLoss(oracle))
    table = lightning.TableDataModule(write_table(), batch_size=4)
    table.setup("fit")
    built = *metrics, matcher, lightning.DFEvaluation(oracle), lightning.GridDataModule(2, 2, 4, 3), table
    named = {type(thing).__name__: thing for thing in built}
    named["DistributionMatcher with scenarios"] = lightning.DistributionMatcher(
        MLP(6, 4, [3]).double(), dfot.DFEnergyLoss(oracle), noise_dim=2, scenarios=3
    )
    named["TableDataModule with lags"] = lightning.TableDataModule(write_table(), batch_size=4, lags=[1, 2])
    named["TableDataModule with lags"].setup("fit")
    return {f"{package} {name}": thing for name, thing in named.items()}


def public_names():
    """A pickle names a function or a class by the module that defines it."""
    exported = {module: import_module(module) for module in surface.MODULES}
    things = {(module, name): getattr(loaded, name) for module, loaded in exported.items() for name in loaded.__all__}
    return {key: thing for key, thing in things.items() if callable(thing)}


def objects():
    oracle = dfot.oracles.TopK(2)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        built = oracles() | losses(oracle) | results(oracle) | summaries(oracle)
        return built | lightning_objects(oracle, "lightning") | lightning_objects(oracle, "pytorch_lightning")


def attributes(thing, path=""):
    """The public data of an object and of its parts, by name. Text becomes its bytes, to compare as numbers do."""
    if thing is None or isinstance(thing, int | float | torch.Tensor):
        return {path: thing}
    if isinstance(thing, np.ndarray) and thing.dtype.kind == "M":
        thing = thing.astype("datetime64[s]").astype(np.int64)
    if isinstance(thing, str | np.ndarray):
        return {path: torch.tensor(list(thing.encode()) if isinstance(thing, str) else thing)}
    parts = {name: getattr(thing, name) for name in surface.members(type(thing))}
    if not parts and isinstance(thing, list | tuple):
        parts = dict(enumerate(thing))
    return {key: value for name, part in parts.items() for key, value in attributes(part, f"{path}.{name}").items()}


def answers(thing):
    """Tensors and numbers, in lists."""
    read = next(READERS[kind.__name__] for kind in type(thing).__mro__ if kind.__name__ in READERS)
    return read(thing)


def members(thing, *names):
    return [getattr(thing, name) for name in names]


def value_and_gradient(loss, *others, shape=X.shape):
    """The value and the gradient in x; then, for `DFLoss`, the exact gradients in its other inputs."""
    # A pool's choices hang on every digit of x, and the last of a normal draw can depend on the platform.
    x = (X.clone() if loss.solve_share == 1 else X.round(decimals=3)).view(shape).requires_grad_()
    exact = [other.clone().requires_grad_() for other in others] if isinstance(loss, dfot.DFLoss) else []
    value = loss(x, *(exact or others))
    return [value.detach(), *torch.autograd.grad(value, [x, *exact])]


def read_energy_loss(loss):
    return value_and_gradient(loss, Y[:2], shape=(2, 3, 4))


def read_matcher(module):
    if not isinstance(module.loss, dfot.DFEnergyLoss):
        return value_and_gradient(module.loss, module(Y).detach())
    outcomes = module.model(torch.cat([Y[:2], X[:2, :2]], 1)).detach()
    return value_and_gradient(module.loss, outcomes, shape=(2, 3, 4))


def read_scenario_metric(metric):
    metric.update(X.view(2, 3, 4), Y[:2])
    return metric.compute()


def has_surrogate(thing):
    """Whether the gradient in x among its answers is a surrogate, which a later release may improve."""
    return isinstance(getattr(thing, "loss", thing), dfot.DFLoss | dfot.SemiDiscreteDFLoss | dfot.DFEnergyLoss)


def read_oracle(oracle):
    return oracle(normal(5, oracle.dim or 3))


def read_pyepo_model(model):
    model.setObj(normal(3))
    return [torch.as_tensor(part) for part in model.solve()]


def read_result(result):
    found = members(result, "value", "regret", "converged", "source_potentials", "target_potentials")
    return [*found, *members(result, "duality_gap", "marginal_error"), answers(result.coupling)]


def read_batch(coupling):
    return [coupling.to_dense(), coupling.barycenter(), *coupling.interpolate(0.3), *coupling.sample(5, generator())]


def read_coupling(coupling):
    found = [*read_batch(coupling), *members(coupling, "x", "y", "a", "b"), coupling.to_sparse().to_dense()]
    return [*found, coupling.conditional(NEW), coupling.forecast(NEW), *coupling.flows(), *coupling.regret_shares()]


def read_semidiscrete(result):
    found = members(result, "value", "stderr", "converged", "mass_error", "sample_count", "decisions", "mass")
    return [*found, result.potentials, result.assign(NEW, generator())]


def read_metric(metric):
    metric.update(X, Y[:6])
    return metric.compute()


def read_callback(callback):
    package = type(callback).__module__.split(".")[1]
    module = import_module(f"torch_dfot.{package}").DistributionMatcher(torch.nn.Identity(), torch.nn.MSELoss())
    trainer = import_module(package).Trainer(
        accelerator="cpu", logger=False, enable_progress_bar=False, callbacks=[callback]
    )
    (logged,) = trainer.validate(module, torch.utils.data.DataLoader([(X, Y[:6])], None), verbose=False)
    return [logged[f"val_df_{name}"] for name in ("optimistic", "independent", "robust", "regret")]


READERS = {
    "Oracle": read_oracle,
    "optModel": read_pyepo_model,
    "DFLoss": lambda loss: value_and_gradient(loss, Y, A, B),
    "SPOPlusLoss": lambda loss: value_and_gradient(loss, Y[:6]),
    "SemiDiscreteDFLoss": lambda loss: value_and_gradient(loss, A),
    "Result": read_result,
    "Coupling": read_coupling,
    "CouplingBatch": read_batch,
    "SemiDiscreteResult": read_semidiscrete,
    "tuple": list,
    "Metric": read_metric,
    "DFEvaluation": read_callback,
    "DistributionMatcher": read_matcher,
    "DFEnergyLoss": read_energy_loss,
    "ScenarioScoresMetric": read_scenario_metric,
    "Rescaled": lambda model: model(Y).detach(),
    "TaskDataModule": lambda data: next(iter(data.train_dataloader())),
    "Comparison": lambda report: [report.to_dict()[name] for name in ("distance", "floor", "excess", "p_value")],
    "RegretBound": lambda bound: bound.contains(NEW, NEW.flip(0)),
    "Decisions": lambda log: dfot.spo_cost(log, Y, dfot.oracles.TopK(2)),
    "Table": lambda table: dfot.spo_cost(table, Y, dfot.oracles.TopK(2)),
    "Menu": lambda menu: [menu.assign(NEW), menu.regrets(NEW)],
    "Barycenter": lambda mean: members(mean, "points", "weights"),
    "SampleClusters": lambda clusters: [answers(centre) for centre in clusters.centers],
}
