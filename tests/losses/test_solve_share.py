import copy
import io
import pickle

import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import Counted, normal
from torch_dfot import oracles
from torch_dfot.oracles import pooled

ORACLE, Y = oracles.TopK(4), normal(100, 12, seed=99) + normal(12)
KINDS = {
    "plain": lambda oracle, **options: dfot.DFLoss(oracle, realism=0, **options),
    "debiased": lambda oracle, **options: dfot.DFLoss(oracle, gradient="debiased", **options),
    "default": dfot.DFLoss,
    "perturbed": lambda oracle, **options: dfot.DFLoss(oracle, gradient="perturbed", **options),
    "robust": lambda oracle, **options: dfot.DFLoss(oracle, "robust", **options),
    "js": lambda oracle, **options: dfot.DFLoss(oracle, symmetry="js", **options),
    "SPO+": dfot.SPOPlusLoss,
}
every_loss = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def step(loss, seed, y=Y):
    x = normal(*y.shape, seed=seed).requires_grad_()
    value = loss(x, y)
    return value, torch.autograd.grad(value, x)[0]


@every_loss
def test_the_data_are_solved_once_and_the_rest_in_their_share(kind):
    exact, spared = Counted(ORACLE), Counted(ORACLE)
    losses = kind(exact), kind(spared, solve_share=0.05)
    for seed in range(20):
        for loss in losses:
            step(loss, seed)
    assert spared.count - len(Y) == pytest.approx(0.05 * (exact.count - 20 * len(Y)), rel=0.15)


@every_loss
def test_evaluation_is_exact_and_leaves_the_pool_alone(kind):
    loss, x, y = kind(ORACLE, solve_share=0.05), normal(100, 12, seed=1), normal(100, 12, seed=2)
    exact = kind(ORACLE)(x, y)
    assert step(loss, 1)[0] != kind(ORACLE)(x, Y)
    pool = loss.state_dict()["pool"]
    assert loss(x, y) == exact
    with torch.no_grad():
        assert loss(x.clone().requires_grad_(), y) == exact
    assert step(loss.eval(), 1, y)[0] == exact
    assert dfot.solve(x, y, loss.oracle).value == dfot.solve(x, y, ORACLE).value
    assert torch.equal(loss.state_dict()["pool"], pool)


@every_loss
def test_a_pool_that_holds_every_decision_is_exact(kind):
    oracle, y = oracles.TopK(2, "min"), normal(200, 4)
    assert_close(step(kind(oracle, solve_share=0), 1, y), step(kind(oracle), 1, y))


def test_the_pool_grows_up_to_its_limit(monkeypatch):
    monkeypatch.setattr(pooled, "_MOST_ENTRIES", 12 * 150)
    loss, sizes = dfot.DFLoss(ORACLE, solve_share=0.1), []
    for seed in range(20):
        step(loss, seed)
        sizes.append(len(loss.state_dict()["pool"]))
    assert sizes[0] < sizes[1] < sizes[-1] == max(sizes) == 150
    assert (loss.state_dict()["pool"].sum(1) == 4).all()


@pytest.mark.parametrize("oracle", [oracles.Knapsack([3, 5, 7] * 4, 25), oracles.TerrainPath(3, 4)])
@pytest.mark.parametrize("gradient", ["auto", "debiased"])
def test_a_sampler_learns_with_a_small_share(oracle, gradient):
    y, weights = (0.5 * normal(300, 12) + 0.5 * normal(12, seed=5)).exp(), (0.3 * normal(13, 12)).requires_grad_()
    loss = dfot.DFLoss(oracle, gradient=gradient, solve_share=0.05, realism=0)
    optimizer = torch.optim.Adam([weights], 0.03)

    def sample(count, seed):
        return normal(count, 12, seed=seed) @ weights[1:] + weights[0]

    before = dfot.stats.decision_mmd(sample(1000, 0), y, oracle)
    for seed in range(120):
        optimizer.zero_grad()
        loss(sample(100, seed + 10), y[seed % 3 :: 3]).backward()
        optimizer.step()
    assert dfot.stats.decision_mmd(sample(1000, 0), y, oracle) < 0.1 * before


@every_loss
def test_a_run_resumes_as_if_unbroken(kind):
    loss, resumed, file = kind(ORACLE, solve_share=0.1), kind(ORACLE, solve_share=0.1), io.BytesIO()
    for seed in range(3):
        step(loss, seed)
    torch.save(torch.nn.Sequential(loss).state_dict(), file)
    torch.nn.Sequential(resumed).load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    twins = [resumed, copy.deepcopy(loss), pickle.loads(pickle.dumps(loss))]
    assert_close([step(twin, 3) for twin in twins], [step(loss, 3)] * 3, rtol=0, atol=0)


def test_state_dicts_load_with_or_without_a_share():
    spared, exact = dfot.DFLoss(ORACLE, solve_share=0.1), dfot.DFLoss(ORACLE)
    step(spared, 0)
    state = spared.state_dict()
    spared.load_state_dict(exact.state_dict())
    assert "pool" not in spared.state_dict()
    exact.load_state_dict(state)
    assert "pool" in state
    fresh = dfot.DFLoss(ORACLE)
    step(fresh, 0)  # Its seed is now the stored one.
    assert_close(step(exact, 1), step(fresh, 1))


def test_batches_of_problems_and_a_change_of_dimension():
    loss = dfot.DFLoss(ORACLE, reduction="none", solve_share=0.1)
    for d in (12, 7):
        assert loss(normal(2, 9, d).requires_grad_(), normal(2, 5, d, seed=1)).shape == (2,)
        assert loss.state_dict()["pool"].shape[1] == d


@pytest.mark.parametrize("share", [-0.1, 1.5, float("nan"), None])
def test_a_bad_share_is_named(share):
    with pytest.raises(ValueError, match="solve_share must be"):
        dfot.DFLoss(ORACLE, solve_share=share)
