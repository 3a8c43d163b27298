"""A wrapped model gives its own answers, or an error that says what to change."""

import copy
import pickle
import threading

import cloudpickle
import numpy as np
import pytest
import torch
from torch.nn.functional import pad
from torch.testing import assert_close

import torch_dfot as dfot
from tests.oracles import user_models as models
from tests.oracles.user_models import TOLL, PythonRoutes
from tests.reference import normal
from torch_dfot import oracles

pyepo = pytest.importorskip("pyepo")
CHEAPEST = oracles.TopK(1, "min")
WITHOUT_TOLL = {
    "python": PythonRoutes,
    "constant": lambda: PythonRoutes(report=lambda total: total + 7),
    "other-unit": lambda: PythonRoutes(report=lambda total: -total / 3),
    "no-objective": lambda: PythonRoutes(report=lambda total: None),
    "same-names": models.GurobiRoutes,
    "helpers": models.GurobiMatrixWithHelper,
    "callback": models.GurobiWithCallback,
    "pyomo": models.PyomoRoutes,
    "pyomo-gurobi": lambda: models.PyomoRoutes(solver="gurobi"),
    "or-tools": models.OrToolsRoutes,
}
WITH_TOLL = {
    "python": lambda: PythonRoutes(TOLL),
    "in-setObj": models.GurobiTollInSetObj,
    "on-helper": models.GurobiTollOnHelper,
    "pyomo": lambda: models.PyomoRoutes(TOLL),
    "or-tools": lambda: models.OrToolsRoutes(TOLL),
}


def with_copies(oracle):
    return oracle, copy.deepcopy(oracle), pickle.loads(pickle.dumps(oracle))


def weighted(costs):
    return pad(torch.as_tensor(costs), (0, 1), value=1)


@pytest.mark.parametrize("build", WITHOUT_TOLL.values(), ids=WITHOUT_TOLL)
def test_a_model_and_its_copies_choose_the_cheapest_route_in_any_units(build):
    costs = normal(4, 3, seed=0)
    for oracle in with_copies(oracles.PyEPO(build())):
        for unit in (1e-12, 1, 1e8, 1e15):
            assert torch.equal(oracle(unit * costs), CHEAPEST(costs))


@pytest.mark.parametrize("build", WITH_TOLL.values(), ids=WITH_TOLL)
def test_known_costs_count_in_decisions_and_in_regret(build):
    x, y = 3 * normal(2, 8, 3, seed=0)
    toll = torch.from_numpy(TOLL)
    for oracle in with_copies(oracles.PyEPO(build())):
        assert oracle([1.0, 4.0, 9.0, 1.0]).tolist() == [0, 1, 0, 0]
        assert dfot.spo_loss([1.0, 100.0, 99.0, 1.0], [1.0, 4.0, 9.0, 1.0], oracle) == 2
        assert_close(dfot.spo_loss(weighted(x), weighted(y), oracle), dfot.spo_loss(x + toll, y + toll, CHEAPEST))
        assert len(oracle(weighted(x)).unique(dim=0)) == len(CHEAPEST(x + toll).unique(dim=0))
    with pytest.raises(ValueError, match="known costs too, so append their weight"):
        oracle([1.0, 4.0, 9.0])
    with pytest.raises(ValueError, match="weight of model's known costs, and must be 1, got -2"):
        oracle([1.0, 4.0, 9.0, -2.0])


@pytest.mark.parametrize("make_loss", [dfot.SPOPlusLoss, dfot.DFLoss, lambda oracle: dfot.DFLoss(oracle, realism=0)])
def test_a_model_with_known_costs_trains(make_loss):
    loss = make_loss(oracles.PyEPO(PythonRoutes(TOLL)))
    y = weighted(normal(32, 3, seed=0) + torch.tensor([0.0, 9.0, 0.0]))
    prediction = torch.tensor([0.0, -2.0, 0.0], dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.Adam([prediction], 0.3)
    for _ in range(30):
        optimizer.zero_grad()
        loss(weighted(prediction + normal(32, 3, seed=1) / 10), y).backward()
        optimizer.step()
    assert loss.oracle(weighted(prediction)).tolist() == [0, 0, 1, 0.5]


def test_a_known_cost_that_the_first_solves_miss_is_found_when_it_is_paid():
    model = PythonRoutes(np.eye(50)[7] / 2, count=50)
    costs = torch.ones(50, dtype=torch.float64).index_fill(0, torch.tensor(7), 0.9)
    with pytest.raises(ValueError, match="wrap it with known_costs=True"):
        oracles.PyEPO(model)(costs)
    assert oracles.PyEPO(model, known_costs=True)(weighted(costs)).argmax() == 0


def test_a_huge_known_cost_is_not_hidden_by_scaling_the_others_down():
    oracle = oracles.PyEPO(PythonRoutes(np.array([5e7, 0, 0])))
    with pytest.raises(ValueError, match="wrap it with known_costs=True"):
        oracle([1e8, 4e8, 9e8])


def test_known_costs_that_the_objective_leaves_out_give_a_warning_and_the_models_own_decisions():
    with pytest.warns(UserWarning, match="decisions change with the units of its costs"):
        oracle = oracles.PyEPO(PythonRoutes(TOLL, report=lambda total: None))
    assert oracle([1.0, 4.0, 9.0]).tolist() == [0, 1, 0]


def test_a_model_that_weights_its_costs_is_told_what_to_return():
    class Weighted(PythonRoutes):
        def setObj(self, c):
            super().setObj(c * np.array([1.0, 2.0, 3.0]))

    with pytest.raises(ValueError, match="the amount that this cost is multiplied by"):
        oracles.PyEPO(Weighted())


def test_cell_costs_on_arc_variables_work_or_are_told_how_to_map():
    costs = normal(6, 16, seed=0).exp()
    assert_close(oracles.PyEPO(models.Terrain(returns_cells=True))(costs), oracles.TerrainPath(4, 4)(costs))
    with pytest.raises(ValueError, match="as a cell does its arcs, return their sum"):
        oracles.PyEPO(models.Terrain(returns_cells=False))


@pytest.mark.parametrize("build", [models.GurobiRoutes, models.GurobiMatrixWithHelper])
def test_what_is_done_straight_to_a_gurobi_model_is_kept_but_not_what_comes_later(build):
    model = build()
    model._model.addConstr(model.x[0] <= 0).Lazy = 1
    oracle = oracles.PyEPO(model)
    model.x[1].UB = 0
    for own in with_copies(oracle):
        assert own([1.0, 2.0, 3.0]).tolist() == [0, 1, 0]


@pytest.mark.parametrize("name", ["python", "same-names", "helpers", "pyomo", "or-tools"])
def test_the_users_model_keeps_its_objective(name):
    model = WITHOUT_TOLL[name]()
    model.setObj(np.array([5.0, 2.0, 3.0]))
    oracles.PyEPO(model)([1.0, 2.0, 3.0])
    decision, objective = model.solve()
    assert (list(decision), objective) == ([0, 1, 0], 2)


def test_a_model_with_no_faithful_copy_is_solved_itself_and_says_why_it_cannot_be_pickled():
    class Locked(PythonRoutes):
        def _getModel(self):
            self.lock = threading.Lock()
            self.closed = np.zeros(3, bool)
            return super()._getModel()

        def setObj(self, c):
            super().setObj(np.where(self.closed, np.inf, c))

    model = Locked()
    model.closed[0] = True
    oracle = oracles.PyEPO(model)
    assert copy.deepcopy(oracle)([1.0, 2.0, 3.0]).tolist() == oracle([1.0, 2.0, 3.0]).tolist() == [0, 1, 0]
    with pytest.raises(TypeError, match="build the whole problem from its constructor's arguments"):
        cloudpickle.dumps(oracle)


def test_a_pickle_that_lost_a_change_is_refused_at_its_first_solve():
    class Loaded(models.OrToolsRoutes):
        loads = 1

        def solve(self):
            decision, objective = super().solve()
            return decision * self.loads, objective * self.loads

    model = Loaded()
    model.loads = 2
    oracle = oracles.PyEPO(model)
    assert oracle([1.0, 2.0, 3.0]).tolist() == [2, 0, 0]
    with pytest.raises(ValueError, match="a copy of model does not give the answers of the model itself"):
        pickle.loads(cloudpickle.dumps(oracle))([1.0, 2.0, 3.0])


def test_ties_of_a_model_with_a_memory_depend_on_the_cost_vector_alone():
    class Loyal(PythonRoutes):
        last = 0

        def solve(self):
            self.last = self.last if self.costs[self.last] == self.costs.min() else self.costs.argmin()
            return np.eye(3)[self.last], self.costs.min()

    oracle = oracles.PyEPO(Loyal())
    decisions = oracle([[1.0, 1.0, 1.0], [2.0, 1.0, 2.0], [3.0, 3.0, 3.0]])
    assert torch.equal(decisions[0], decisions[2])


@pytest.mark.parametrize(
    ("backend", "options"), [("gurobi", {}), ("ortools", {}), ("pyomo", {"solver": "appsi_highs"})]
)
def test_ties_of_pyepos_own_models_depend_on_the_cost_vector_alone(backend, options):
    values = torch.from_numpy(np.random.default_rng(0).integers(1, 3, (12, 12))).double()
    paths = pyepo.model.shortestPathModel((3, 3), backend=backend, **options)
    packings = pyepo.model.knapsackModel([[2, 3, 4] * 4], [13], backend=backend, **options)
    for model in (paths, packings):
        oracle = oracles.PyEPO(model)
        assert torch.equal(oracle(values), oracle(values.flip(0)).flip(0))


def test_pyepos_tours_with_their_lazy_cuts_are_copied():
    costs = normal(4, 21, seed=0).exp()
    for formulation in ("DFJ", "GG", "MTZ"):
        for oracle in with_copies(oracles.PyEPO(pyepo.model.tspModel(7, formulation=formulation))):
            assert torch.equal(oracle(costs), oracles.TravellingSalesman(7)(costs))


@pytest.mark.parametrize(("build", "size"), [(models.Dijkstra, 5), (models.GurobiCover, 2)])
def test_a_model_that_needs_nonnegative_costs_names_the_option_and_trains_with_it(build, size):
    x = torch.full((4, size), -0.5, requires_grad=True)
    y = normal(4, size, seed=0).exp()
    with pytest.raises(ValueError, match="nonnegative=True"):
        dfot.DFLoss(oracles.PyEPO(build()))(x, y)
    dfot.DFLoss(oracles.PyEPO(build(), nonnegative=True))(x, y).backward()
    assert x.grad.min() < 0 == x.grad.max()


@pytest.mark.parametrize("name", ["shortestPathModel", "knapsackModel"])
def test_spo_plus_takes_pyepos_arguments_and_gives_its_value_and_gradient(name):
    model = getattr(pyepo.model, name)(*([(3, 3)] if name == "shortestPathModel" else ([[2, 3, 4] * 4], [13])))
    x, y = normal(2, 8, 12, seed=0).exp().float()
    data = pyepo.data.dataset.optDataset(model, x.numpy(), y.numpy())
    _, y, w, z = next(iter(torch.utils.data.DataLoader(data, 8)))
    x.requires_grad_()
    ours, theirs = (loss(x, y, w, z) for loss in (dfot.SPOPlusLoss(oracles.PyEPO(model)), pyepo.func.SPOPlus(model)))
    assert_close(ours, theirs)
    assert_close(*(torch.autograd.grad(value, x) for value in (ours, theirs)))


def test_a_model_without_variables_is_asked_for_its_number_of_costs():
    class Bare(PythonRoutes):
        def _getModel(self):
            return None, None

    with pytest.raises(ValueError, match="give its class a property num_cost"):
        oracles.PyEPO(Bare())
