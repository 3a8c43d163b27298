"""Scores and large solves leave their data on the device: on a stand-in, which counts the numbers that leave it."""

import copy
import pickle
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.devices import DEVICE, Accelerator
from tests.reference import normal
from tests.runtime.test_torch_tools import trained
from torch_dfot import oracles
from torch_dfot.runtime import distinct
from torch_dfot.solvers.exact import on_device

TOP_TWO = oracles.TopK(2)
X, Y = (normal(2, 2000, 5) + torch.tensor([[[0.3, 0, 0, 0, 0]], [[0.0] * 5]])).float()


def run_on_device(call, *inputs):
    """Return the answer on the host, and how many numbers left the device while it was computed."""
    with Accelerator() as device:
        answer = call(*(tensor.to(DEVICE) for tensor in inputs))
        fetched = device.fetched
        return torch.utils._pytree.tree_map(lambda tensor: tensor.detach().cpu(), answer), fetched


CALLS = {
    "SPO+": lambda x, y: trained(dfot.SPOPlusLoss(TOP_TWO), x, y),
    "SPO+ with decisions": lambda x, y: trained(dfot.SPOPlusLoss(TOP_TWO), x, y, TOP_TWO(y)),
    "energy": lambda x, y: trained(dfot.DFEnergyLoss(TOP_TWO), x.view(500, 4, 5), y[:500]),
    "spo_loss": lambda x, y: dfot.spo_loss(x, y, TOP_TWO),
    "decision_mmd": lambda x, y: dfot.stats.decision_mmd(x, y, TOP_TWO, x[:, 0].abs()),
    "decision_mmd of a log": lambda x, y: dfot.stats.decision_mmd(x, dfot.Decisions(TOP_TWO(y)), TOP_TWO),
    "cost_mmd": lambda x, y: dfot.stats.cost_mmd(x, y, None, x[:, 0].abs()),
    "objective_error": lambda x, y: dfot.stats.objective_error(x, y, TOP_TWO),
    "scenario_scores": lambda x, y: list(dfot.stats.scenario_scores(x.view(500, 4, 5), y[:500], TOP_TWO)),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_loss_or_a_score_fetches_less_than_a_number_a_row(kernel, name):
    if kernel.type == "cuda" and "log" in name:
        pytest.skip("the stand-in has the kernels only in the interpreter")
    run_on_device(CALLS[name], X, Y)  # The kernels' first answers are checked.
    found, fetched = run_on_device(CALLS[name], X, Y)
    assert_close(found, CALLS[name](X, Y))
    assert fetched < 400


def test_weights_are_fitted_on_the_device():
    found, fetched = run_on_device(lambda x, y: dfot.reweight(x, y, TOP_TWO), X, Y)
    assert_close(found, dfot.reweight(X, Y, TOP_TWO))
    assert fetched < 400


def test_a_huge_common_charge_is_still_taken_out():
    y = (64 * Y.double()).round() / 64
    found, _ = run_on_device(CALLS["spo_loss"], X.double(), y + 2.0**46)
    assert_close(found, CALLS["spo_loss"](X.double(), y), rtol=0, atol=1e-12)


@pytest.mark.parametrize(("eps", "modes"), [(0.0, ["independent"]), (0.5, ["optimistic", "robust"])])
def test_the_callback_fetches_less_than_a_number_a_row(eps, modes):
    lightning = pytest.importorskip("torch_dfot.lightning")

    def scores(x, y):
        callback, trainer = lightning.DFEvaluation(TOP_TWO, modes, eps), mock.Mock(test_dataloaders=[[1]])
        module = mock.Mock(device=x.device)
        callback.on_test_epoch_start(trainer, module)
        callback.on_test_batch_end(trainer, module, {"x": x, "y": y}, None, 0)
        callback.on_test_epoch_end(trainer, module)
        return dict(call.args for call in module.log.call_args_list)

    x, y = X.repeat(3, 1) * 1.1, Y.repeat(3, 1) + normal(6000, 5).float()
    found, fetched = run_on_device(scores, x, y)
    assert_close(found, scores(x, y))
    assert len(found) == 5 + len(modes)
    assert fetched < len(y)


def test_rows_whose_hashes_collide_are_still_told_apart(monkeypatch):
    factors = distinct._column_factors(5)
    monkeypatch.setattr(distinct, "_column_factors", lambda count: 0 * factors)
    (rows, index), _ = run_on_device(distinct.distinct_rows, TOP_TWO(X))
    assert len(rows) == 10
    assert torch.equal(rows[index], TOP_TWO(X).double())


def solved(oracle, **options):
    def call(x, y, *weights):
        y = y.clone().requires_grad_()
        result = dfot.solve(x, y, oracle, *weights, **options)
        return result.value, *torch.autograd.grad(result.value, y), result.marginal_error

    return call


@pytest.mark.parametrize(
    ("options", "share"),
    [({}, 0.4), ({"mode": "robust"}, 0.4), ({"eps": 1e-4}, 0.4), ({"eps": 0.1}, 0.01), ({"mode": "independent"}, 0.01)],
    ids=str,
)
def test_of_a_large_solve_only_the_targets_near_a_boundary_reach_the_host(options, share):
    x, y = normal(2, 200_000, 4)
    call = solved(oracles.TopK(1), **options)
    found, fetched = run_on_device(call, x + torch.arange(4) / 9, y)
    assert_close(found, call(x + torch.arange(4) / 9, y), rtol=1e-9, atol=2e-9)
    assert fetched < share * y.numel()


@pytest.fixture
def early_bands(monkeypatch):
    monkeypatch.setattr(on_device, "_HOST_TARGETS", 200)
    monkeypatch.setattr(on_device, "_HOST_TARGETS_PER_SOURCE", 1)


AWKWARD = {
    "plain": lambda x, y, w: (x, y),
    "equal": lambda x, y, w: (y, y),
    "tied": lambda x, y, w: (x, y.round()),
    "one decision": lambda x, y, w: (x[:1], y),
    "a rare decision": lambda x, y, w: (x, y, 1e-9 + (x[:, 0] > x[:, 1]) * (x[:, 0] > x[:, 2]).double()),
    "heavy weights": lambda x, y, w: (x, y, w**9, w**9),
    "weightless rows": lambda x, y, w: (x, y, 1.0 * (x[:, 0] < -1), 1.0 * (w > 1)),
    "forbidden": lambda x, y, w: (x, y.masked_fill(y < -1.3, -1e30)),
    "rare payouts": lambda x, y, w: (y.flip(0), y.where(y < 2, 1e4 * y)),
    "a common charge": lambda x, y, w: (x, (64 * y).round() / 64 + 2.0**40),
    "apart": lambda x, y, w: (x, y + 1e3 * TOP_TWO(y)),
    "sorted": lambda x, y, w: (x, y[y[:, 0].argsort()]),
}


@pytest.mark.parametrize("mode", ["optimistic", "robust"])
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_problems_get_the_hosts_value_and_potentials(early_bands, kind, mode):
    def call(x, y, *weights):
        result = dfot.solve(x, y, TOP_TWO, *weights, mode=mode)
        return result.value, result.source_potentials

    x, y, *weights = AWKWARD[kind](*normal(2, 4000, 4), normal(4000, seed=1).exp())
    (value, potentials), _ = run_on_device(call, x, y, *weights)
    expected, expected_potentials = call(x, y, *weights)
    assert_close(value, expected, rtol=1e-9, atol=1e-13)
    if kind != "forbidden":
        assert_close(potentials - potentials.max(), expected_potentials - expected_potentials.max())


@pytest.mark.parametrize("widenings", [(0.01,), (0.01, 4)])
def test_a_band_that_is_too_narrow_is_widened_or_given_up(early_bands, monkeypatch, widenings):
    monkeypatch.setattr(on_device, "_WIDENINGS", widenings)
    found, _ = run_on_device(solved(TOP_TWO), X.double(), Y.double())
    assert_close(found[0], solved(TOP_TWO)(X.double(), Y.double())[0], rtol=1e-12, atol=0)


@pytest.mark.parametrize("eps", [0, 0.3])
@pytest.mark.parametrize("as_log", [False, True])
def test_a_result_on_the_device_owns_its_points_and_can_be_copied(early_bands, eps, as_log):
    def call(x, y):
        x, y = x.double(), y.double()
        result = dfot.solve(dfot.Decisions(TOP_TWO(x)) if as_log else x, y, TOP_TWO, eps=eps)
        y.zero_()
        twin = copy.copy(result) if y.device == DEVICE else pickle.loads(pickle.dumps(result))
        return twin.regret, twin.target_potentials - twin.target_potentials.mean(), result.coupling.barycenter()

    found, _ = run_on_device(call, X, Y)
    assert_close(found, call(X, Y), rtol=1e-6, atol=1e-6)


def test_weights_on_the_device_get_their_gradient(early_bands):
    def call(x, y, b):
        return torch.autograd.grad(dfot.solve(x, y, TOP_TWO, None, b.requires_grad_()).value, b)

    assert_close(run_on_device(call, X, Y, X[:, 0].exp())[0], call(X, Y, X[:, 0].exp()))
