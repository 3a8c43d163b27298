import functools

import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import SOLVERS, Counted, normal
from tests.registry import CASES
from torch_dfot import oracles


def opposed_samples(case, count):
    """Costs x that lead to bad decisions for y, so that no gradient in x may be zero."""
    y = case.costs(1, seed=1) + case.costs(count, seed=2) / 2
    x = y.max() - y[1:] if case.nonnegative else -y[1:]
    return x.requires_grad_(), y


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("mode", "eps"), SOLVERS)
def test_every_oracle_runs_in_every_mode(name, mode, eps):
    case = CASES[name]
    oracle, (x, y) = case.build(), opposed_samples(case, 7)
    listed = oracles.Vertices(case.decisions, oracle.sense)
    value, expected = (dfot.DFLoss(own, mode, eps, realism=0)(x, y) for own in (oracle, listed))
    assert_close(value, expected, rtol=1e-6, atol=1e-9)
    (gradient,) = torch.autograd.grad(value, x)
    assert gradient.abs().max() > 1e-3
    if not case.nonnegative:  # Clipped vectors tie, and two oracles may break the ties differently.
        assert_close(gradient, torch.autograd.grad(expected, x)[0], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(("mode", "eps"), SOLVERS)
@pytest.mark.parametrize("name", ["simplex", "grid", "knapsack", "roads"])
def test_descent_lowers_the_loss_in_every_mode(name, mode, eps):
    case = CASES[name]
    loss, (x, y) = dfot.DFLoss(case.build(), mode, eps, realism=0), opposed_samples(case, 16)
    optimizer = torch.optim.Adam([x], lr=0.2)
    before = loss(x, y)
    for _ in range(30):
        optimizer.zero_grad()
        loss(x, y).backward()
        optimizer.step()
    assert loss(x, y) < before / 2


@pytest.mark.parametrize(("mode", "eps"), SOLVERS)
def test_symmetrisations_match_their_definitions(mode, eps):
    oracle, x, y = oracles.TopK(2), normal(5, 4), normal(7, 4, seed=1)
    a, b = normal(5, seed=2).exp(), normal(7, seed=3).exp()
    middle, c = torch.cat([x, y]), torch.cat([a / a.sum(), b / b.sum()])

    def one_way(source, weights, target, target_weights):
        return dfot.solve(source, target, oracle, weights, target_weights, mode, eps).value

    summed, js = (dfot.DFLoss(oracle, mode, eps, symmetry, tol=1e-12) for symmetry in ("sum", "js"))
    assert_close(summed(x, y, a, b), one_way(x, a, y, b) + one_way(y, b, x, a))
    assert_close(js(x, y, a, b), (one_way(x, a, middle, c) + one_way(y, b, middle, c)) / 2)
    assert_close(js(x, y, a, b), js(y, x, b, a))
    for loss in (summed, js):
        assert torch.autograd.gradcheck(functools.partial(loss, x), [t.clone().requires_grad_() for t in (y, a, b)])


def test_reductions():
    x, y, oracle = normal(3, 5, 4), normal(3, 5, 4, seed=1), oracles.TopK(2)
    for loss, shape in ((dfot.DFLoss, (3,)), (dfot.SPOPlusLoss, (3, 5))):
        each = loss(oracle, reduction="none")(x, y)
        assert each.shape == shape
        assert_close(loss(oracle, reduction="sum")(x, y), each.sum())
        assert_close(loss(oracle)(x, y), each.mean())


def test_a_lenient_loss_says_whether_it_converged():
    loss = dfot.DFLoss(oracles.TopK(1), max_iter=1, strict=False)
    loss(normal(50, 5), normal(50, 5, seed=1))
    assert not loss.converged
    loss(normal(50, 5), normal(50, 5))
    assert loss.converged


@pytest.mark.parametrize("name", ["grid", "knapsack"])
def test_spo_plus_matches_its_definition(name):
    case = CASES[name]
    oracle, x, y = case.build(), case.costs(9).requires_grad_(), case.costs(9, seed=1)
    listed = torch.tensor(case.decisions) * (1 if oracle.sense == "min" else -1)
    best = listed[(y @ listed.T).argmin(1)]
    expected = ((y - 2 * x) @ listed.T).amax(1) + ((2 * x - y) * best).sum(1)
    values = dfot.SPOPlusLoss(oracle, "none")(x, y)
    assert_close(values, expected)
    assert_close(*(torch.autograd.grad(each.sum(), x) for each in (values, expected)))
    assert (values >= dfot.spo_loss(x, y, oracle) - 1e-12).all()


@pytest.mark.parametrize("argument", ["symmetry", "gradient", "reduction"])
def test_unknown_choices_are_named(argument):
    with pytest.raises(ValueError, match=f"{argument} must be one of"):
        dfot.DFLoss(oracles.TopK(1), **{argument: "other"})


def test_spo_plus_takes_the_true_decisions_in_place_of_solving_for_them():
    x, y = normal(2, 8, 5)
    oracle = Counted(oracles.TopK(2))
    w = oracles.TopK(2)(y)
    z = (w * y).sum(1, keepdim=True)
    loss = dfot.SPOPlusLoss(oracle, "none")
    given = loss(x, y, w.float(), z)
    assert oracle.count == 8
    assert torch.equal(given, loss(x, y))
    for arguments, message in (
        ((w[:, :4],), r"w must hold the best decision for each cost vector of y, shape \(8, 5\)"),
        ((z, w), "z must hold one objective for each cost vector of y, 8, got 40"),
        ((9 * (2 * x > y),), "w holds the decision .* so it is not feasible"),
    ):
        with pytest.raises(ValueError, match=message):
            loss(x, y, *arguments)
