"""torch.compile, checkpointing, default devices, deterministic mode and devices without float64."""

import copy
import warnings

import pytest
import torch
from scipy import sparse
from torch.distributions import Normal
from torch.testing import assert_close
from torch.utils._pytree import tree_flatten
from torch.utils.checkpoint import checkpoint

import torch_dfot as dfot
from tests.devices import CPU, DEVICE, Accelerator, DeterministicAsOnCuda, WithoutFloat64
from tests.reference import SOLVERS, normal
from tests.registry import CASES
from tests.runtime.test_process import run
from torch_dfot import oracles
from torch_dfot.runtime import shards

X, Y, A = (normal(12, 4) + 0.3).float(), normal(12, 4, seed=1).float(), normal(12, seed=2).exp().float()
WIDE, VERTICES = normal(2, 300, 16).float(), normal(5, 4, seed=3).float()
COSTS = {name: case.costs(3).float() for name, case in CASES.items() if not name.startswith(("cvxpy", "pyepo"))}


def generator():
    return torch.Generator().manual_seed(0)


def trained(loss, x, *others):
    x = x.clone().requires_grad_()
    value = loss.to(x.device)(x, *others)
    return value, *torch.autograd.grad(value, x)


def read(coupling, x):
    found = [coupling.x, coupling.a, coupling.to_dense(), coupling.barycenter(), coupling.interpolate(0.3)]
    found += [coupling.sample(5, generator()), coupling.conditional(x), coupling.forecast(x)]
    return [*found, *coupling.flows(), coupling.regret_shares()]


def everything(device):
    """The answers of the public calls, for inputs on `device`."""
    x, y, a, wide, vertices = (tensor.to(device) for tensor in (X, Y, A, WIDE, VERTICES))
    oracle = oracles.Vertices(vertices).to(device)
    found = [CASES[name].build().to(device)(costs.to(device)) for name, costs in COSTS.items()]
    for mode, eps in SOLVERS:
        result = dfot.solve(x, y, oracle, a, None, mode, eps)
        found += [result.value, result.regret, result.duality_gap, result.source_potentials, read(result.coupling, x)]
        found += trained(dfot.DFLoss(oracle, mode, eps, realism=0), x, y, a)
    for gradient in ("debiased", "softmax", "perturbed"):
        found += trained(dfot.DFLoss(oracle, gradient=gradient), x, y)
    for options in ({}, {"eps": 0.3}, {"minibatch": 5}):
        found += [trained(dfot.DFLoss(oracle, **options), x, y, *weights) for weights in ((), (a,), (None, a))]
    marked = y.masked_fill(y > 1, 1e30)
    found += [trained(dfot.DFLoss(oracles.TopK(1, "min")), marked.flip(0), marked), dfot.stats.cost_mmd(x, marked)]
    found += [dfot.stats.cost_mmd(x, y, a), dfot.stats.objective_error(x, y, oracle, a)]
    found += [dfot.solve(*wide, oracles.TopK(8), eps=eps).value for eps in (0, 0.01)]
    found += [dfot.solve(x, y, oracle, eps=1, backend="geomloss").value, trained(dfot.SPOPlusLoss(oracle), x, y)]
    found += [dfot.solve(x[None], y[None], oracle).coupling.to_dense(), read(dfot.w2_coupling(x, y, oracle), x)]
    found += [dfot.spo_loss(x, y, oracle), dfot.spo_cost(x, y, oracle), dfot.df_average(x, y, oracle)]
    found += [dfot.df_divergence(x, y, oracle, plan) for plan in (None, a, sparse.eye_array(12))]
    found += [dfot.mccann_geodesic(x, y, oracle, 0.5).y, oracles.Newsvendor(a, 3, 2).expected_costs(x, y.abs())]
    stream = [y.repeat(200, 1)] * 20
    law = dfot.solve_semidiscrete(x, stream, oracle, tol=0.1)
    found += [law.value, law.potentials, law.assign(y, generator())]
    found += trained(dfot.SemiDiscreteDFLoss(oracle, stream, samples=24), x)
    log, terrain = dfot.Decisions(oracle(x)), oracles.TerrainPath(2, 2)
    found += [dfot.solve(log, y, oracle).value, dfot.spo_loss(log, y, oracle), dfot.spo_cost(log, y, oracle)]
    found += [trained(kind(terrain, solve_share=0.5), x, y.abs()) for kind in (dfot.DFLoss, dfot.SPOPlusLoss)]
    with warnings.catch_warnings(action="ignore", category=dfot.stats.ReliabilityWarning):  # The rows are few.
        found += [dfot.reweight(x, target, oracle, a) for target in (y, log)]
    scenarios = x.view(4, 3, 4)
    found += [
        trained(dfot.DFEnergyLoss(oracle), scenarios, y[:4]),
        *dfot.stats.scenario_scores(scenarios, y[:4], oracle),
    ]
    found += trained(dfot.DFEnergyLoss(oracle, 0, solve_share=0.5), y.view(12, 1, 4) + scenarios[0], log)
    found += [trained(dfot.DFLoss(oracle, gradient="debiased"), y, log), dfot.stats.decision_mmd(y, log, oracle)]
    found += [dfot.stats.decision_mmd(x, y, oracle), dfot.stats.pairwise_distances([x, y], oracle)]
    for menu in (dfot.reduce_scenarios(y, oracle, 2, a, generator(), observed=flag) for flag in (False, True)):
        found += [menu.scenarios, menu.weights, menu.decisions, menu.labels, menu.regret, menu.rows]
        found += [menu.assign(x), menu.regrets(x)]
    groups, bound = dfot.cluster_samples([x, y, -y], oracle, 2), dfot.stats.regret_bound(x, y, oracle)
    for mean in (dfot.barycenter([x, y], oracle, a[:2], b=[a, None]), *groups.centers):
        found += [mean.points, mean.weights, mean.value]
    found += [groups.labels, groups.distances, groups.value, bound.radius, bound.contains(y, x)]
    found += [dfot.stats.anomaly_p_values(x, y, oracle)]
    with warnings.catch_warnings(action="ignore", category=dfot.stats.ReliabilityWarning):
        test = dfot.stats.drift_test(x, y, oracle, generator=generator())
        report = dfot.stats.compare(x, y, oracle, 2, generator=generator())
        found += [*test, test.floor, report.p_value, report.excess, report.interval, report.items[1:]]
        found += [dfot.stats.pairwise_distances([x, y], oracle, subtract_floor=True)]
        found += [*dfot.stats.confidence_interval(x, y, oracle), dfot.bounds.w1_bound(x, y, oracle)]
    return tree_flatten(found)[0]


@pytest.fixture(scope="module")
def plain():
    return everything(CPU)


def test_a_device_without_float64_gets_the_cpus_answers(plain):
    with WithoutFloat64():
        with pytest.raises(TypeError, match="float64"):
            X.to(DEVICE).double()
        found = everything(DEVICE)
        assert {value.device for value in found if isinstance(value, torch.Tensor)} == {DEVICE}
        assert_close([value.cpu() if isinstance(value, torch.Tensor) else value for value in found], plain)


def test_a_device_with_float64_gets_the_cpus_answers(plain):
    with Accelerator():
        found = everything(DEVICE)
        assert {value.device for value in found if isinstance(value, torch.Tensor)} == {DEVICE}
        assert_close([value.cpu() if isinstance(value, torch.Tensor) else value for value in found], plain)


# The stand-in has no kernels here, so all but TopK decide on the host.
STEP_ORACLES = {
    "grid": (lambda: oracles.GridShortestPath(5, 5), 5),
    "knapsack": (lambda: oracles.Knapsack([3, 5] * 20, 60), 5),
    "terrain": (lambda: oracles.TerrainPath(5, 8), 5),
    "top k": (lambda: oracles.TopK(3), 3),
    "simplex": (lambda: oracles.TopK(1), 3),
    "vertices": (lambda: oracles.Vertices(normal(9, 40)), 5),
}


@pytest.mark.parametrize("name", STEP_ORACLES)
@pytest.mark.parametrize("options", [{}, {"gradient": "debiased"}, {"minibatch": 16}, {"realism": 0}], ids=str)
def test_a_step_seldom_waits_for_its_device(name, options):
    build, most = STEP_ORACLES[name]
    if options == {"realism": 0}:  # The plain gradient is on the host, and asks the oracle from there.
        most = max(most, 5)
    loss, batch = dfot.DFLoss(build(), **options), normal(2, 64, 40).exp().float()
    with Accelerator() as device:
        loss.to(DEVICE)
        x, y = (points.to(DEVICE) for points in batch)
        loss(x, y)  # The oracle reads its own tensors once.
        device.waits.clear()
        loss(x.requires_grad_(), y).backward()
        assert len(device.waits) <= most, device.waits
        assert x.grad.device == DEVICE


@pytest.mark.parametrize("name", ["top k", "knapsack"])
@pytest.mark.parametrize("options", [{}, {"minibatch": 4}, {"realism": 0}, {"solve_share": 0.5}], ids=str)
@pytest.mark.parametrize(("side", "bad"), [(0, torch.nan), (1, -torch.inf), (2, torch.nan)])
def test_on_a_device_bad_input_gets_the_usual_error_from_the_same_call(name, options, side, bad):
    inputs = [*normal(2, 8, 40).exp(), torch.ones(8)]
    inputs[side][3] = bad
    with Accelerator():
        x, *others = (tensor.to(DEVICE) for tensor in inputs)
        with pytest.raises(ValueError, match=rf"^{'xya'[side]} must be finite, got {bad} at index \(3,"):
            dfot.DFLoss(STEP_ORACLES[name][0](), **options)(x.requires_grad_(), *others[: max(1, side)])


def test_metrics_on_a_device_without_float64():
    lightning = pytest.importorskip("torch_dfot.lightning")
    kinds = [lightning.DFDistanceMetric, lightning.DecisionMMDMetric, lightning.NormalizedRegretMetric]
    for kind in (*kinds, lightning.ObjectiveErrorMetric, lambda _: lightning.CostMMDMetric()):
        metric = kind(oracles.Vertices(VERTICES))
        metric.update(X[:5], Y[:5])
        with WithoutFloat64():
            metric.to(DEVICE).update(X[5:].to(DEVICE), Y[5:].to(DEVICE))
            assert metric.compute().device == DEVICE
            assert_close(metric.compute().cpu(), kind(oracles.Vertices(VERTICES))(X, Y))


def test_scenario_scores_on_a_device_without_float64():
    lightning = pytest.importorskip("torch_dfot.lightning")
    oracle = oracles.Vertices(VERTICES)
    expected = dfot.stats.scenario_scores(X.view(4, 3, 4), Y[:4], oracle).regret
    with WithoutFloat64():
        metric = lightning.ScenarioScoresMetric(oracle).to(DEVICE)
        regret = metric(X.view(4, 3, 4).to(DEVICE), Y[:4].to(DEVICE))["regret"]
        assert regret.device == DEVICE
        assert_close(regret.cpu(), expected)


def test_a_default_device_changes_nothing_for_inputs_elsewhere(plain):
    with torch.device("meta"):
        found = everything(CPU)
    assert_close(found, plain)


def test_cvxpylayers_under_a_default_device():
    pytest.importorskip("cvxpylayers")
    expected = trained(dfot.DFLoss(oracles.TopK(2), gradient="cvxpylayers"), X, Y)
    with torch.device("meta"):
        found = trained(dfot.DFLoss(oracles.TopK(2), gradient="cvxpylayers"), X, Y)
    assert_close(found, expected)


def test_deterministic_mode(plain):
    torch.use_deterministic_algorithms(True)
    try:
        with DeterministicAsOnCuda():
            found = everything(CPU)
    finally:
        torch.use_deterministic_algorithms(False)
    assert_close(found, plain)


@pytest.mark.parametrize(
    ("backends", "kind"),
    [("cpu:gloo,cuda:gloo", "cpu"), ("cuda:nccl,cpu:gloo", "cpu"), ("cuda:nccl", "cuda"), ("xpu:xccl", "xpu")],
)
def test_ranks_talk_on_a_device_that_their_group_serves(backends, kind):
    assert shards._device_for(backends, CPU).type == kind


def test_a_compiled_step_is_the_eager_one_and_only_the_model_is_traced():
    output = run("""
        oracle, graphs = dfot.oracles.GridShortestPath(2, 3), []
        model, (inputs, y) = torch.nn.Linear(7, 7), torch.rand(2, 16, 7)
        law = dfot.SemiDiscreteDFLoss(oracle, [y], samples=16)
        energy = dfot.DFEnergyLoss(oracle)
        losses = dfot.DFLoss(oracle), dfot.DFLoss(oracle, eps=0.1, gradient="debiased"), dfot.SPOPlusLoss(oracle)

        def step(inputs):
            x = model(inputs).tanh()
            scores = dfot.solve(x, y, oracle, eps=1).regret + dfot.stats.decision_mmd(x, y, oracle) + oracle(x).sum()
            scores = scores + energy(x.view(4, 4, 7), y[:4])
            return losses[0](x, y) + losses[1](x, y) + losses[2](x, y) + law(x) + scores

        def backend(graph, examples):
            graphs.append(len(graph.graph.nodes))
            return torch._dynamo.lookup_backend("aot_eager")(graph, examples)

        compiled, results = torch.compile(step, backend=backend), []
        for function in (compiled, compiled, step):
            for loss in (*losses[:2], law):
                loss.noise_seed.zero_()
            value = function(inputs)
            results.append([value, *torch.autograd.grad(value, model.weight)])
        torch.testing.assert_close(results[:2], [results[2]] * 2)
        torch.testing.assert_close(torch.compile(losses[0], backend=backend)(inputs, y), losses[0](inputs, y))
        print(sum(graphs))
    """)
    assert 0 < int(output[0]) < 60


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.vmap])
@pytest.mark.parametrize("loss", [dfot.DFLoss, dfot.SPOPlusLoss, dfot.DFEnergyLoss])
def test_torch_func_is_told_what_to_use(transform, loss):
    with pytest.raises(RuntimeError, match=r"use backward\(\) or torch.autograd.grad; for vmap, pass a batch"):
        transform(loss(oracles.TopK(1)))(X[None], Y[None])


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("target", ["points", "folds", "parts", "pool", "scenarios", "law", "stream"])
def test_checkpointing_changes_no_gradient(reentrant, target):
    points = X.view(2, 6, 4) if target == "scenarios" else X
    if target == "scenarios":
        loss, others = dfot.DFEnergyLoss(oracles.TopK(2), solve_share=0.1), [Y[:2]]
    elif target == "points":
        loss, others = dfot.DFLoss(oracles.TopK(2), gradient="perturbed"), [Y]
    elif target in ("folds", "parts"):
        loss, others = dfot.DFLoss(oracles.TopK(2), minibatch=4 if target == "parts" else None), [Y]
    elif target == "pool":
        loss, others = dfot.DFLoss(oracles.TopK(2), solve_share=0.1), [Y[:1]]
    else:
        source = Normal(torch.zeros(4), 1.0) if target == "law" else list(normal(9, 8, 4).float())
        loss, others = (
            dfot.SemiDiscreteDFLoss(oracles.TopK(2), source, gradient="perturbed", samples=16, generator=generator()),
            [],
        )
    twin = copy.deepcopy(loss)
    for _ in range(3):
        x, same = points.clone().requires_grad_(), points.clone().requires_grad_()
        value = checkpoint(loss, x, *others, use_reentrant=reentrant)
        expected = twin(same, *others)
        (value + expected).backward()
        assert_close(x.grad, same.grad)
        if loss.solve_share == 1:  # A reentrant call first runs without a graph, and is then exact.
            assert value == expected


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(dfot.stats.ReliabilityWarning) as caught:
        dfot.stats.confidence_interval(X, X, oracles.TopK(2))
    assert {warning.filename for warning in caught} == {__file__}
