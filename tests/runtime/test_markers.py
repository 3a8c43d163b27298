"""A cost of 1e20 or more in size forbids a choice, in every loss and score. Any smaller one is learnt."""

import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_dfot as dfot
from tests.devices import DEVICE, Accelerator
from tests.reference import energy_scores, normal
from torch_dfot import oracles
from torch_dfot.models import MLP, Rescaled
from torch_dfot.runtime.markers import without_markers
from torch_dfot.stats import cost_mmd, objective_error, scenario_scores

CHEAPEST = oracles.TopK(2, "min")
COSTS = normal(40, 6)
SCATTERED = normal(40, 6, seed=1) > 1
M = 1e20
real_costs_may_look_like_markers = pytest.mark.filterwarnings("ignore:costs of size .* count as real costs")


def counts():
    return torch.poisson(torch.full((2000, 6), 0.3), torch.Generator().manual_seed(0))


def in_a_tenth(costs, value, seed=2):
    return costs.masked_fill(normal(*costs.shape, seed=seed) > 1.28, value)


REAL_COSTS = {
    "jitter": lambda: counts() + 1e-9 * normal(2000, 6).float(),
    "payouts": lambda: in_a_tenth(counts(), 5000),
    "one large column": lambda: (1 + normal(2000, 6).float() / 10) * torch.tensor([2e6, 0.1, 0.1, 0.1, 0.1, 0.1]),
}


def trained(model, value_of, steps=150):
    optimizer = torch.optim.Adam(model.parameters(), 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        value_of(model, torch.randint(2000, (128,))).backward()
        optimizer.step()
        schedule.step()
    return model(torch.randn(8000, 8)).detach()


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        yield


@real_costs_may_look_like_markers
@pytest.mark.parametrize("name", REAL_COSTS)
def test_real_costs_of_any_size_are_learnt(name):
    y = REAL_COSTS[name]()
    assert_close(Rescaled(torch.nn.Identity(), y)(torch.ones(6)), y.mean(0) + y.std(0, correction=0))
    sampler = Rescaled(MLP(8, 6, [64]), y)
    sampler.mean /= 2  # The loss must find the level too.
    loss = dfot.DFLoss(oracles.TopK(2))
    x = trained(sampler, lambda model, rows: loss(model(torch.randn(128, 8)), y[rows]))
    assert x.mean().item() == pytest.approx(y.mean().item(), rel=0.15)


@pytest.mark.parametrize("kind", [dfot.DFLoss, dfot.DFEnergyLoss])
def test_markers_in_a_tenth_of_the_cells_are_not_learnt(kind):
    y = in_a_tenth((normal(2000, 6).float() / 4).exp(), 1e30)
    loss = kind(CHEAPEST)
    shape = (128, -1) if kind is dfot.DFLoss else (128, 4, -1)
    count = math.prod(shape[:-1])
    x = trained(MLP(8, 6, [32]), lambda model, rows: loss(model(torch.randn(count, 8)).view(shape), y[rows]))
    assert x.median().item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("marker", [1e20, 1e30, 1e300])
@pytest.mark.parametrize("x_has_markers", [False, True])
def test_scores_see_the_ordinary_costs_among_markers(marker, x_has_markers):
    x, y = (normal(2, 500, 6) / 4).exp()
    right, wrong = (in_a_tenth(costs, marker, seed=3) if x_has_markers else costs for costs in (x, 100 * x))
    marked = in_a_tenth(y, marker)
    assert cost_mmd(right, marked).abs() < 0.005
    assert cost_mmd(wrong, marked).item() == pytest.approx(cost_mmd(100 * x, y).item(), rel=0.05)
    every_item = oracles.TopK(6, "min")  # It cannot avoid a marker.
    assert objective_error(right, marked, every_item) < 0.02
    assert objective_error(wrong, marked, every_item).item() == pytest.approx(99, rel=0.02)
    right.requires_grad_()
    assert torch.autograd.grad(dfot.DFLoss(CHEAPEST)(right, y), right)[0].abs().max() < 0.1


def test_a_cases_energy_score_leaves_out_what_its_outcome_forbids():
    scenarios, outcomes = normal(40, 3, 6, seed=4), COSTS.masked_fill(SCATTERED, 1e30)
    expected = energy_scores(scenarios * ~SCATTERED[:, None], COSTS * ~SCATTERED)
    assert_close(dfot.DFEnergyLoss(CHEAPEST, 1, "none")(scenarios, outcomes), expected)
    assert_close(scenario_scores(scenarios, outcomes, CHEAPEST).costs, expected.mean())
    loss = dfot.DFEnergyLoss(CHEAPEST, 1)
    assert torch.autograd.gradcheck(lambda own: loss(own, outcomes[:4]), scenarios[:4].requires_grad_())


@pytest.mark.parametrize("gradient", ["spo+", "softmax", "perturbed"])
def test_the_plain_gradients_know_the_least_marker_in_any_unit(gradient):
    def gradient_with(marker):
        x, y = (torch.nn.functional.pad(costs, (1, 0), value=marker) for costs in 1e3 * normal(2, 30, 6))
        return torch.autograd.grad(dfot.DFLoss(CHEAPEST, gradient=gradient)(x.requires_grad_(), y), x)[0]

    assert_close(gradient_with(1e20), gradient_with(1e30))


def test_a_marker_gets_another_rows_cost_unless_its_column_has_none():
    first = torch.tensor([[M, -M, 5], [1, M, 0.99 * M], [2, M, 7], [-M, M, 8]], dtype=torch.float64)
    assert [part.tolist() for part in without_markers(first, torch.full((1, 3), 9.0))] == [
        [[2, 0, 5], [1, 0, 0.99 * M], [2, 0, 7], [2, 0, 8]],
        [[9, 0, 9]],
    ]


@given(st.integers(0, 10**6), st.floats(-1, 2))
def test_only_markers_change_and_their_stand_ins_come_from_their_column(seed, threshold):
    costs = normal(2, 9, 4, seed=seed)
    is_marked = normal(2, 9, 4, seed=seed + 1) > threshold
    is_marked[:, seed % 9] = False
    (filled,) = without_markers(costs.masked_fill(is_marked, M))
    assert torch.equal(filled[~is_marked], costs[~is_marked])
    assert ((filled[:, :, None] == costs[:, None]) & ~is_marked[:, None]).any(2).all()


def test_a_diverged_model_does_not_score_as_one_without_errors():
    assert cost_mmd(1e25 * COSTS.exp(), COSTS) > 1e20
    assert dfot.DFEnergyLoss(CHEAPEST, 1)(1e25 * COSTS.exp().view(10, 4, 6), COSTS[:10]) > 1e20


def step_on_a_device(y):
    with Accelerator():
        dfot.DFLoss(CHEAPEST)(COSTS.to(DEVICE).requires_grad_(), y.to(DEVICE))


CALLS = {
    "DFLoss": lambda y: dfot.DFLoss(CHEAPEST)(COSTS, y),
    "on a device": step_on_a_device,
    "SemiDiscreteDFLoss": lambda y: dfot.SemiDiscreteDFLoss(CHEAPEST, [y], samples=40)(COSTS),
    "DFEnergyLoss": lambda y: dfot.DFEnergyLoss(CHEAPEST)(normal(40, 2, 6), y),
    "cost_mmd": lambda y: cost_mmd(COSTS, y),
    "objective_error": lambda y: objective_error(COSTS, y, CHEAPEST),
    "Rescaled": lambda y: Rescaled(torch.nn.Identity(), y),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_user_of_a_small_marker_is_told_once(name):
    y = COSTS.masked_fill(SCATTERED, 1e9)
    with pytest.warns(UserWarning, match=r"costs of size 1e\+09 .* use 1e30: only a cost of 1e\+20") as caught:
        CALLS[name](y)
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        for call in CALLS.values():
            call(y)


@pytest.mark.parametrize(
    ("costs", "is_told"),
    [
        (COSTS.masked_fill(SCATTERED, -9999), True),
        (COSTS.masked_fill(~SCATTERED, 1e6), True),
        (COSTS + 1e5 * SCATTERED, True),
        (COSTS.where(~SCATTERED, 1e12 * COSTS.exp()), True),
        (COSTS.masked_fill(SCATTERED, 1e5).masked_fill(COSTS > 1, 1e30), True),
        (COSTS.masked_fill(SCATTERED, 1e20), False),
        (REAL_COSTS["jitter"](), False),
        ((4 * normal(400, 6)).exp(), False),
        ((2 + COSTS.tanh()) * torch.tensor([1e4, 1e4, 1, 1, 1, 1]), False),
        (1e9 + COSTS, False),
        (5000.0 * SCATTERED, False),
    ],
)
def test_who_is_told(costs, is_told):
    with warnings.catch_warnings(record=True, action="always") as caught:
        Rescaled(torch.nn.Identity(), costs)
    assert len(caught) == is_told
