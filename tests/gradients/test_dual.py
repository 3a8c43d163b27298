import pytest
import torch

import torch_dfot as dfot
from tests.reference import SOLVERS, normal
from torch_dfot import oracles


@pytest.mark.parametrize(("mode", "eps"), SOLVERS)
@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("sense", ["min", "max"])
def test_gradcheck(mode, eps, batch, sense):
    x, y, oracle = normal(*batch, 6, 3), normal(*batch, 5, 3, seed=1), oracles.Vertices(normal(5, 3, seed=2), sense)
    inputs = y, normal(*batch, 6, seed=3).exp(), normal(5, seed=4).exp()

    def value(y, a, b):
        return dfot.solve(x, y, oracle, a, b, mode, eps, tol=1e-12).value

    assert torch.autograd.gradcheck(value, [tensor.requires_grad_() for tensor in inputs])


@pytest.mark.parametrize("symmetry", ["sum", "js"])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_gradcheck_where_a_side_is_both_source_and_target(symmetry, batch):
    x, y = normal(*batch, 6, 3), normal(*batch, 5, 3, seed=1)
    loss = dfot.DFLoss(oracles.Vertices(normal(5, 3, seed=2)), eps=0.3, symmetry=symmetry, tol=1e-12)
    inputs = y, normal(*batch, 6, seed=3).exp(), normal(5, seed=4).exp()
    assert torch.autograd.gradcheck(lambda *others: loss(x, *others), [tensor.requires_grad_() for tensor in inputs])


@pytest.mark.parametrize(("mode", "eps"), SOLVERS)
def test_the_gradient_in_a_zero_weight_is_its_one_sided_derivative(mode, eps):
    x, y, oracle = -torch.eye(3).double(), normal(7, 3), oracles.TopK(1, "min")
    a = torch.tensor([0.37, 0.63, 0.0], dtype=torch.float64, requires_grad=True)
    value = dfot.solve(x, y, oracle, a, None, mode, eps, tol=1e-13).value
    value.backward()
    nudged = dfot.solve(x, y, oracle, [0.37, 0.63, 1e-8], None, mode, eps, tol=1e-13).value
    assert a.grad[2].item() == pytest.approx((nudged - value).item() / 1e-8, abs=1e-4)
