import copy
import functools

import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import SOLVERS, normal
from tests.registry import CASES
from torch_dfot import oracles

GRADIENTS = ["auto", "debiased", "spo+", "softmax", "perturbed", "cvxpylayers"]


def build(oracle, *args, gradient="auto", **options):
    if gradient == "cvxpylayers":
        pytest.importorskip("cvxpylayers")
    return dfot.DFLoss(oracle, *args, gradient=gradient, **options)


def improvement(loss, y, unit=1.0, steps=60):
    """The true distance after training free points on `y`, over the distance before."""
    x = (0.3 * normal(*y.shape, seed=5) - y.mean(0) / y.abs().mean()).requires_grad_()
    before, optimizer = loss(x, y).item(), torch.optim.Adam([x], 0.15)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(unit * x, y).backward()
        optimizer.step()
        schedule.step()
    return loss(x, y).item() / before


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("mode", "eps"), SOLVERS)
def test_every_oracle_runs_in_every_mode(name, mode, eps):
    case = CASES[name]
    oracle, x, y = case.build(), case.costs(6).requires_grad_(), case.costs(7, seed=1)
    listed = oracles.Vertices(case.decisions, oracle.sense)
    value = dfot.DFLoss(oracle, mode, eps)(x, y)
    value.backward()
    assert_close(value, dfot.solve(x, y, listed, mode=mode, eps=eps).value, rtol=1e-6, atol=1e-9)
    assert x.grad.isfinite().all()


@pytest.mark.parametrize("name", CASES)
def test_cvxpylayers_serves_every_oracle_with_a_relaxation(name):
    case = CASES[name]
    if not case.has_relaxation:
        with pytest.raises(ValueError, match="cannot state its linear relaxation"):
            build(case.build(), gradient="cvxpylayers")
        return
    x, y, loss = case.costs(4).requires_grad_(), case.costs(4, seed=1), build(case.build(), gradient="cvxpylayers")
    loss(x, y).backward()
    assert x.grad.isfinite().all()
    assert x.grad.any()
    assert torch.equal(torch.autograd.grad(copy.deepcopy(loss)(x, y), x)[0], x.grad)


@pytest.mark.parametrize("gradient", GRADIENTS)
@pytest.mark.parametrize("name", ["grid", "top-2", "vertices"])
def test_each_gradient_lowers_the_true_distance(gradient, name):
    assert improvement(build(CASES[name].build(), gradient=gradient), CASES[name].costs(16), steps=40) < 0.4


@pytest.mark.parametrize("name", ["grid", "knapsack", "assignment", "lp-sparse"])
@pytest.mark.parametrize(("mode", "eps"), SOLVERS)
def test_auto_reaches_a_known_good_solution_in_every_mode(name, mode, eps):
    loss, y = dfot.DFLoss(CASES[name].build(), mode, eps), CASES[name].costs(24)
    y = y + normal(y.shape[1], seed=3)
    start = 0.3 * normal(*y.shape, seed=5) - y.mean(0) / y.abs().mean()
    good = min(loss(y, y), loss(y.mean(0, keepdim=True), y)) / loss(start, y)
    assert improvement(loss, y) < good + 0.1 * (1 - good)


@pytest.mark.parametrize("gradient", GRADIENTS)
def test_with_two_decisions_points_cross_through_zero(gradient):
    y = normal(16, 2) + torch.tensor([2.0, -2.0])
    assert improvement(build(oracles.TopK(1), gradient=gradient), y) < 0.1


@pytest.mark.parametrize("symmetry", ["sum", "js"])
def test_symmetric_losses_train(symmetry):
    y = CASES["grid"].costs(24)
    assert improvement(dfot.DFLoss(CASES["grid"].build(), symmetry=symmetry), y) < 0.1


@pytest.mark.parametrize("gradient", GRADIENTS)
@pytest.mark.parametrize(("x_unit", "y_unit"), [(2.0**-30, 2.0**-30), (1.0, 2.0**30), (2.0**30, 1.0)])
def test_gradients_do_not_depend_on_units(gradient, x_unit, y_unit):
    loss, x, y = build(oracles.GridShortestPath(2, 3), gradient=gradient), normal(8, 7), normal(8, 7, seed=1)
    plain, scaled = x.clone().requires_grad_(), (x_unit * x).requires_grad_()
    (copy.deepcopy(loss)(plain, y) + loss(scaled, y_unit * y)).backward()
    assert_close(scaled.grad, plain.grad)


def test_the_point_nearest_the_boundary_is_the_one_that_moves():
    x = torch.tensor([[0.0, 3.0, 2.0], [0.0, 0.5, 2.0], [0.0, 2.0, 2.0]], requires_grad=True)
    dfot.DFLoss(oracles.TopK(1, "min"), gradient="spo+")(x, 1 - torch.eye(3)[[0, 0, 1]]).backward()
    assert x.grad.any(1).tolist() == [False, True, False]
    assert x.grad[1, 1] > 0 > x.grad[1, 0]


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
