"""Compiled oracles take arrays, and nothing that a user does to one goes unnoticed for that."""

import pytest
import torch

import torch_dfot as dfot
from tests.reference import normal
from torch_dfot.oracles import Knapsack


def test_a_subclass_that_overrides_minimize_gets_tensors():
    class WithoutTheFirst(Knapsack):
        def minimize(self, costs):
            return super().minimize(costs.index_fill(1, torch.tensor([0]), 1.0))

    x, y = normal(2, 20, 4).exp()
    expected = dfot.solve(x[:, 1:], y[:, 1:], Knapsack([2, 3, 4], 5)).value
    assert dfot.DFLoss(WithoutTheFirst([1, 2, 3, 4], 5))(x.requires_grad_(), y).item() == pytest.approx(expected.item())


@pytest.mark.parametrize("inference", [False, True])
def test_a_knapsack_follows_changes_to_its_tensors(inference):
    with torch.inference_mode(inference):
        oracle, values = Knapsack([1, 2, 3], 3), [[3.0, 2.0, 4.0]]
        assert oracle(values).tolist() == [[1, 1, 0]]
        oracle.capacity.fill_(4)
        assert oracle(values).tolist() == [[1, 0, 1]]
        oracle.weights = torch.ones(3).double()
        assert oracle(values).tolist() == [[1, 1, 1]]
