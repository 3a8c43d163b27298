"""Where only some costs are uncertain, the program's objective gives the others."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import normal
from tests.registry import program_from
from torch_dfot import oracles, stats
from torch_dfot.tables import Table

pd = pytest.importorskip("pandas")

# Four units come from the spot markets north and south, or from a plant at a known cost.
SUPPLY = """Minimize
 cost: 3 north + 2.1 plant + 3 south
Subject To
 demand: north + plant + south = 4
Bounds
 north <= 3
 south <= 3
End
"""
X, Y = 2 + normal(2, 60, 2)
completion = pytest.mark.filterwarnings("ignore:.* names 2 of the 3 variables")


@pytest.fixture
def supply():
    return program_from(SUPPLY)


def frame(prices):
    return pd.DataFrame(prices.numpy(), columns=["south", "north"])


def whole(prices):
    return torch.stack([prices[..., 1], torch.full_like(prices[..., 0], 2.1), prices[..., 0]], -1)


def test_a_frame_is_completed_with_a_note_and_regret_counts_the_known_costs(supply):
    forecast, outcome = pd.Series({"north": 1.0, "south": 9.0}), Table(np.array([[5.0]]), ("north",))
    with pytest.warns(UserWarning, match="x names 2 of the 3 variables, so .* the costs of 'plant'"):  # noqa: SIM117
        with pytest.warns(UserWarning, match="y names 1 of the 3 variables, so .* the costs of 'plant' and 'south'"):
            regret = dfot.spo_loss(forecast, outcome, supply)
    assert regret.item() == pytest.approx(3 * (5 - 2.1), rel=1e-15)


@completion
@pytest.mark.parametrize(
    "call",
    [
        lambda x, y, oracle: oracle(x),
        lambda x, y, oracle: oracles.Cached(oracle)(x),
        lambda x, y, oracle: dfot.solve(x, y, oracle).value,
        lambda x, y, oracle: dfot.solve(x, y, oracle).coupling.forecast(x),
        lambda x, y, oracle: dfot.spo_cost(x, y, oracle),
        lambda x, y, oracle: dfot.SPOPlusLoss(oracle)(x, y),
        lambda x, y, oracle: dfot.reduce_scenarios(x, oracle, 2).regrets(y),
        lambda x, y, oracle: dfot.solve_semidiscrete(
            x, lambda count: whole(Y)[torch.arange(count) % 60], oracle, tol=0.2, generator=torch.Generator()
        ).assign(y, torch.Generator()),
        lambda x, y, oracle: stats.compare(x, y, oracle, permutations=19).to_dict()["excess"],
        lambda x, y, oracle: stats.regret_bound(x, y, oracle).contains(y, x),
        lambda x, y, oracle: stats.scenario_scores(
            [x[:3], x[3:6]] if isinstance(x, pd.DataFrame) else x[:6].view(2, 3, 3), y[:2], oracle
        ),
    ],
)
def test_each_call_takes_frames_that_name_some_variables(call, supply):
    assert_close(call(frame(X), frame(Y), supply), call(whole(X), whole(Y), supply))


def test_what_cannot_be_completed_is_refused(supply):
    with pytest.raises(ValueError, match="only x has 'east'"):
        dfot.solve(frame(X).rename(columns={"south": "east"}), whole(Y), supply)
    with pytest.raises(ValueError, match="must have the same last dimension"):
        dfot.solve(dfot.Decisions(frame(X)), whole(Y), supply)
    with pytest.raises(ValueError, match=r"use oracle\.complete\(costs, variables\)"):
        dfot.solve(X, whole(Y), supply)


@pytest.mark.parametrize(
    "variables", [["south", "north"], [2, 0], [-1, "north"], torch.tensor([2, 0]), slice(None, None, -2)]
)
def test_tensors_are_completed_by_name_or_position(variables, supply):
    assert torch.equal(supply.complete(X.view(3, 20, 2), variables), whole(X).view(3, 20, 3))


def test_completing_gives_at_least_float32_and_is_differentiable(supply):
    assert supply.complete(X.bfloat16(), np.array([True, False, True])).dtype == torch.float32
    assert torch.autograd.gradcheck(lambda prices: supply.complete(prices, [2, 0]), X[:2].clone().requires_grad_())


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (["north", "east"], "names such as 'north', 'plant' and 'south', or positions below 3, got 'east'"),
        ([0, 3], "positions below 3, got 3"),
        (["north", 0], "must not repeat, got 'north'"),
        ([True, False], "a mask of variables must have 3 entries"),
        ("north", "must be a list"),
        ([0], r"costs must have shape \(\.\.\., 1\)"),
    ],
)
def test_wrong_variables_are_named(variables, message, supply):
    with pytest.raises(ValueError, match=message):
        supply.complete(X, variables)


def test_matrices_and_cvxpy_take_an_objective_too(supply):
    cp = pytest.importorskip("cvxpy")
    north, plant, south = (cp.Variable(bounds=[0, most]) for most in (3, 9, 3))
    by_cvxpy = oracles.Cvxpy(cp.hstack([north, plant, south]), [north + plant + south == 4], objective=[0, 2.1, 0])
    by_matrices = oracles.LinearProgram(A_eq=[[1, 1, 1]], b_eq=[4], bounds=(0, [3, 9, 3]), objective=[0, 2.1, 0])
    for oracle in (by_cvxpy, by_matrices):
        assert torch.equal(oracle(oracle.complete(X, [2, 0])), supply(whole(X)))
    with pytest.raises(ValueError, match="a cost for each of variable's 1 entries, got 2"):
        oracles.Cvxpy(north, [], objective=[1, 2])
    with pytest.raises(ValueError, match="must agree on the number of variables"):
        oracles.LinearProgram([[1, 1]], [1], objective=[1, 2, 3])
    with pytest.raises(ValueError, match="has no known costs to complete from"):
        oracles.TopK(1).complete(X, [0, 1])


def test_copies_and_casts_keep_the_objective(supply):
    for oracle in (pickle.loads(pickle.dumps(supply)), copy.deepcopy(supply).half().to_empty(device="cpu")):
        assert oracle.objective.tolist() == [3, 2.1, 3]


@pytest.mark.parametrize("options", [{}, {"realism": 0.5}])
def test_a_sampler_of_the_uncertain_costs_learns_when_to_run_the_plant(options, supply):
    shift = torch.tensor([3.0, -2.0], dtype=torch.float64, requires_grad=True)
    loss, optimizer = dfot.DFLoss(supply, **options), torch.optim.Adam([shift], 0.1)
    before = stats.decision_mmd(whole(X + shift), whole(Y), supply)
    for _ in range(60):
        optimizer.zero_grad()
        loss(supply.complete(X + shift, ["south", "north"]), whole(Y)).backward()
        optimizer.step()
    assert stats.decision_mmd(whole(X + shift), whole(Y), supply) < before / 10


def test_a_subclass_may_have_an_objective_of_its_own():
    class Box(oracles.Oracle):
        def __init__(self):
            super().__init__()
            self.register_buffer("objective", torch.ones(()))

        def minimize(self, costs):
            return self.objective * (costs < 0)

    assert oracles.Cached(Box())(frame(-X[:1].abs())).tolist() == [[1, 1]]


@completion
def test_a_metric_completes_from_the_oracle_that_it_has_now(supply):
    metric = pytest.importorskip("torch_dfot.lightning").DFDistanceMetric(supply)
    metric.update(frame(X), frame(Y))
    metric.reset()
    metric.oracle = program_from(SUPPLY.replace("+ 2.1 plant", "- 9 plant"))
    metric.update(frame(X), frame(Y))
    assert metric.compute() == 0 < dfot.solve(whole(X), whole(Y), supply).value
