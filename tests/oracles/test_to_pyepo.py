"""PyEPO's losses, data sets and metrics on our oracles."""

import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import normal
from tests.registry import CAPACITY, CASES, WEIGHTS, pyepo_model
from torch_dfot import oracles

pyepo = pytest.importorskip("pyepo")


def dataset_of(model, costs):
    return pyepo.data.dataset.optDataset(model, costs.numpy(), costs.numpy())


@pytest.mark.parametrize("name", CASES)
def test_the_model_finds_the_best_listed_decision(name):
    case = CASES[name]
    oracle = case.build()
    model = pickle.loads(pickle.dumps(oracle.to_pyepo(case.decisions.shape[1]))).rebuild()
    assert model.num_cost == case.decisions.shape[1]
    for cost in case.costs(3).numpy():
        model.setObj(cost)
        decision, objective = model.solve()
        sign = int(model.modelSense)
        assert [objective, cost @ decision] == pytest.approx([sign * (sign * case.decisions @ cost).min()] * 2)


LOSSES = {
    "SPO+": lambda model, data, x: pyepo.func.SPOPlus(model)(x, data.costs, data.sols, data.objs),
    "perturbed": lambda model, data, x: (pyepo.func.perturbedOpt(model, 3)(x) * data.costs).sum(),
    "Fenchel-Young": lambda model, data, x: pyepo.func.perturbedFenchelYoung(model, 3)(x, data.sols),
    "contrastive": lambda model, data, x: pyepo.func.NCE(model, dataset=data)(x, data.sols),
    "ranking": lambda model, data, x: pyepo.func.lsLTR(model, dataset=data)(x, data.costs),
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    ("name", "peer"), [("grid", ("shortestPathModel", (2, 3))), ("knapsack", ("knapsackModel", [WEIGHTS], [CAPACITY]))]
)
def test_pyepos_losses_give_what_they_give_on_its_own_models(name, peer, loss):
    x, y = (CASES[name].costs(8, seed).float() for seed in (0, 1))
    found = []
    for model in (CASES[name].build().to_pyepo(), pyepo_model(*peer)):
        value = LOSSES[loss](model, dataset_of(model, y), x.requires_grad_())
        found.append([value, *torch.autograd.grad(value, x)])
    assert found[0][1].any()
    assert_close(*found)


def test_its_regret_is_ours_and_its_workers_get_the_present_problem():
    oracle, (x, y) = oracles.Storage(1, 0.5, 0.9), normal(2, 8, 24).float()
    model = oracle.to_pyepo(24)
    oracle.capacity = torch.tensor(2.0)
    data = dataset_of(model, y)
    assert_close(data.sols, oracles.Storage(2, 0.5, 0.9)(y))
    assert model.to_spec().build().oracle.capacity == 2
    regret = pyepo.metric.calRegret(model, x[0].numpy(), y[0].numpy(), data.objs[0].item())
    assert regret == pytest.approx(dfot.spo_loss(x, y, oracle)[0].item(), rel=1e-5)


def test_mistakes_are_named():
    model = oracles.Assignment(2).to_pyepo()
    model.oracle.sense = "max"
    with pytest.raises(ValueError, match="differ in their sense"):
        model.solve()
    with pytest.raises(ValueError, match=r"TopK oracle takes any number of costs, so pass it as to_pyepo\(dim\)"):
        oracles.TopK(2).to_pyepo()
    with pytest.raises(ValueError, match=r"length dim must have shape \(..., 4\)"):
        oracles.Assignment(2).to_pyepo(5)
    with pytest.raises(ValueError, match=r"c must be one cost vector, of shape \(4,\), got \(3, 4\)"):
        oracles.Assignment(2).to_pyepo().setObj(np.ones((3, 4)))
