"""PyEPO models as users write them. Most choose one of a few routes, so that the right answer is plain."""

import numpy as np
import pytest

networkx = pytest.importorskip("networkx")
gp = pytest.importorskip("gurobipy")
pyomo = pytest.importorskip("pyomo.environ")
pyepo = pytest.importorskip("pyepo")
optModel = pytest.importorskip("pyepo.model.opt").optModel
optGrbModel = pytest.importorskip("pyepo.model.grb").optGrbModel
optOmoModel = pytest.importorskip("pyepo.model.omo").optOmoModel
optOrtModel = pytest.importorskip("pyepo.model.ort").optOrtModel
pywraplp = pytest.importorskip("ortools.linear_solver.pywraplp")

TOLL = np.array([5.0, 0.0, 0.5])


class PythonRoutes(optModel):
    def __init__(self, toll=0.0, count=3, report=lambda total: total):
        self.toll, self.count, self.report = toll, count, report
        super().__init__()

    def _getModel(self):
        return None, list(range(self.count))

    def setObj(self, c):
        self.costs = c.copy() + self.toll  # Only an array has `copy`.

    def solve(self):
        return np.eye(self.count)[self.costs.argmin()], self.report(self.costs.min())


class GurobiRoutes(optGrbModel):
    def _getModel(self):
        model = gp.Model()
        x = {route: model.addVar(vtype="B", name="x") for route in range(3)}  # The names repeat.
        model.addConstr(sum(x.values()) == 1)
        return model, x


class GurobiTollInSetObj(GurobiRoutes):
    def setObj(self, c):
        self._model.setObjective(gp.quicksum((c[route] + TOLL[route]) * x for route, x in self.x.items()))


class GurobiTollOnHelper(optGrbModel):
    def _getModel(self):
        model = gp.Model()
        paid = [model.addVar(obj=toll) for toll in TOLL]
        x = model.addVars(3, vtype="B")
        model.addConstr(x.sum() == 1)
        model.addConstrs(paid[route] >= x[route] for route in x)
        return model, x


class GurobiMatrixWithHelper(optGrbModel):
    def _getModel(self):
        model = gp.Model()
        self.z = model.addVar()
        x = model.addMVar(3, vtype="B")
        self.one = model.addConstr(self.z == 1)
        self.caps = model.addConstr(x <= 1)
        self.total = sum(x.tolist())
        model.addConstr(self.total == self.z)
        return model, x

    def solve(self):
        decision, objective = super().solve()
        return decision * self.z.X * self.total.getValue(), objective


class GurobiWithCallback(optGrbModel):
    """Lazy cuts keep it to one route."""

    def _getModel(self):
        model = gp.Model()
        model._routes = model.addVars(3, vtype="B")
        model.addConstr(model._routes.sum() >= 1)
        model.Params.LazyConstraints = 1
        return model, model._routes

    def solve(self):
        def at_most_one(model, where):
            if where == gp.GRB.Callback.MIPSOL and sum(model.cbGetSolution(model._routes).values()) > 1.5:
                model.cbLazy(model._routes.sum() <= 1)

        self._model.optimize(at_most_one)
        return [x.X for x in self.x.values()], self._model.ObjVal


class PyomoRoutes(optOmoModel):
    routes_to_take = 1

    def __init__(self, toll=0.0, solver="appsi_highs"):
        self.toll = np.zeros(3) + toll
        super().__init__(solver)

    def _getModel(self):
        model = pyomo.ConcreteModel()
        model.route = pyomo.Var(range(3), domain=pyomo.Binary)  # PyEPO's copy needs the name x.
        model.one = pyomo.Constraint(rule=lambda own: sum(own.route.values()) == self.routes_to_take)
        return model, model.route

    def _obj_expr(self):
        return super()._obj_expr() + sum(toll * self.x[route] for route, toll in enumerate(self.toll))


class OrToolsRoutes(optOrtModel):
    def __init__(self, toll=0.0, solver="glop"):
        self.toll = np.zeros(3) + toll
        super().__init__(solver)

    def _getModel(self):
        solver = pywraplp.Solver.CreateSolver(self.solver.upper())
        x = {route: solver.NumVar(0, 1, "") for route in range(3)}
        solver.Add(sum(x.values()) == 1)
        for route, toll in enumerate(self.toll):
            paid = solver.NumVar(0, 1, "")
            solver.Add(paid >= x[route])
            solver.Objective().SetCoefficient(paid, toll)
        return solver, x


class Terrain(optGrbModel):
    """A path across 4×4 cells, with a cost for each cell and a variable for each of the 84 arcs."""

    def __init__(self, returns_cells):
        self.returns_cells = returns_cells
        cells = list(np.ndindex(4, 4))
        self.arcs = [(u, v) for u in cells for v in cells if np.abs(np.subtract(u, v)).max() == 1]
        super().__init__()

    def _getModel(self):
        model = gp.Model()
        x = {arc: model.addVar(ub=1) for arc in self.arcs}
        for cell in np.ndindex(4, 4):
            outflow = gp.quicksum(((tail == cell) - (head == cell)) * flow for (tail, head), flow in x.items())
            model.addConstr(outflow == (cell == (0, 0)) - (cell == (3, 3)))
        return model, x

    def setObj(self, c):
        cells = c.reshape(4, 4)
        self._model.setObjective(cells[0, 0] + gp.quicksum(cells[head] * flow for (_, head), flow in self.x.items()))

    def solve(self):
        flows, objective = super().solve()
        cells = np.eye(1, 16).reshape(4, 4)
        for (_, head), flow in zip(self.arcs, flows, strict=True):
            cells[head] += flow
        return cells.ravel() if self.returns_cells else flows, objective


class Dijkstra(optModel):
    EDGES = ((0, 1), (1, 2), (0, 2), (2, 3), (1, 3))

    def _getModel(self):
        graph = networkx.Graph(self.EDGES)
        return graph, self.EDGES

    def setObj(self, c):
        for edge, cost in zip(self.EDGES, c, strict=True):
            self._model.edges[edge]["weight"] = cost

    def solve(self):
        length, path = networkx.single_source_dijkstra(self._model, 0, 3)
        steps = set(map(frozenset, networkx.utils.pairwise(path)))
        return [float(frozenset(edge) in steps) for edge in self.EDGES], length


class GurobiCover(optGrbModel):
    def _getModel(self):
        model = gp.Model()
        x = model.addVars(2)
        model.addConstr(2 * x[0] + x[1] >= 4)
        model.addConstr(x[0] + 3 * x[1] >= 6)
        return model, x
