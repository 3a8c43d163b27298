import copy

import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import SOLVERS, normal
from tests.registry import CASES
from torch_dfot import oracles
from torch_dfot.gradients.smoothed import projection_onto

GRADIENTS = ["auto", "debiased", "spo+", "softmax", "perturbed", "cvxpylayers"]


def build(oracle, *args, gradient="auto", **options):
    if gradient == "cvxpylayers":
        pytest.importorskip("cvxpylayers")
    return dfot.DFLoss(oracle, *args, gradient=gradient, realism=0, **options)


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
    loss, y = dfot.DFLoss(CASES[name].build(), mode, eps, realism=0), CASES[name].costs(24)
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


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (100, 0), (1e-4, 0), (1e6, 0), (1, 1e3)])
@pytest.mark.parametrize("stated_by", ["vertices", "rows"])
def test_cvxpylayers_matches_the_closed_form_whatever_the_polytopes_size(scale, shift, stated_by):
    pytest.importorskip("cvxpylayers")
    if stated_by == "vertices":
        oracle = oracles.Vertices(scale * torch.eye(5).double() + shift)
    else:
        oracle = oracles.LinearProgram(A_eq=[[1] * 5], b_eq=[scale + 5 * shift], bounds=(shift, None))
    x, y = normal(12, 5).requires_grad_(), normal(12, 5, seed=1)
    found, at_one = (
        torch.autograd.grad(build(o, gradient="cvxpylayers")(x, y), x)[0] for o in (oracle, oracles.TopK(1, "min"))
    )
    assert_close(found / scale, at_one, rtol=0, atol=2e-3 * at_one.abs().max().item())

    # Projecting onto a simplex centres a change on the coordinates that stay positive, and ignores the others.
    layer, origin, unit = projection_onto(oracle, 5, 0.9 * scale)
    point = (
        (scale * torch.tensor([0.6, 0.5, 0.3, -0.4, -1]).double() + shift - torch.tensor(origin)) / unit
    ).requires_grad_()
    (nearest,) = layer(point, solver_args={"solve_method": "Clarabel"})
    assert_close(
        torch.autograd.grad(nearest[0], point)[0], torch.tensor([2, -1, -1, 0, 0]).double() / 3, rtol=0, atol=1e-3
    )
