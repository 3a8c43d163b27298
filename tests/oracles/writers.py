"""One random program, stated in each modelling tool, which writes it to a file and solves it by itself."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import pytest

# Indices, headings of both formats, and words that start like a number.
NAMES = ("x[0]", "x[1,-2]", "gen", "bin", "st", "end", "name", "RHS", "BND", "free", "inflow", "e1", "2nd", "a-b", "a")
BOUNDS = ((0, math.inf), (-math.inf, math.inf), (-math.inf, -1), (-3, 4), (2, 2), (1, math.inf), (0, 1), (0, 3e9))


class Program(NamedTuple):
    names: list
    costs: list
    bounds: list
    integer: list
    rows: list  # Each is (coefficients, lower, upper).
    maximises: bool
    constant: float


def random_program(seed, integers):
    """It is feasible, and rows bound each variable, so that any misread bound can move the optimum."""
    random = np.random.default_rng(seed)
    count = 8
    bounds = [BOUNDS[index] for index in random.permutation(count)]
    point = np.clip(random.integers(-3, 4, count), *np.transpose(bounds))
    rows = [(2 * unit, 2 * entry - 9, 2 * entry + 9) for unit, entry in zip(np.eye(count), point, strict=True)]
    for below, above in ((math.inf, 1.5), (2.5, math.inf), (0, 0), (3, 2)):
        coefficients = random.integers(-8, 9, count) / 4
        rows.append((coefficients, coefficients @ point - below, coefficients @ point + above))
    return Program(
        names=random.permutation(NAMES)[:count].tolist(),
        costs=(random.integers(-99, 100, count) / 8).tolist(),
        bounds=bounds,
        integer=(integers & (random.random(count) < 0.6)).tolist(),
        rows=[(row.tolist(), float(lower), float(upper)) for row, lower, upper in rows],
        maximises=bool(seed % 2),
        constant=2.5 * (seed % 3),
    )


def dot(coefficients, variables):
    return sum(value * variable for value, variable in zip(coefficients, variables, strict=True) if value)


def finite(limit):
    return limit if math.isfinite(limit) else None


def by_gurobi(program, path):
    gp = pytest.importorskip("gurobipy")
    model = gp.Model()
    model.Params.OutputFlag = 0
    model.Params.MIPGap = 0
    columns = zip(program.names, program.bounds, program.integer, strict=True)
    variables = [model.addVar(*bounds, vtype="I" if whole else "C", name=name) for name, bounds, whole in columns]
    for coefficients, lower, upper in program.rows:
        if math.isfinite(upper - lower):
            model.addRange(dot(coefficients, variables), lower, upper)
        else:
            total = dot(coefficients, variables)
            model.addConstr(total <= upper if math.isfinite(upper) else total >= lower).Lazy = 1
    model.setObjective(dot(program.costs, variables) + program.constant, -1 if program.maximises else 1)
    model.write(str(path))
    model.optimize()
    return model.ObjVal


def by_or_tools(program, path):
    solver = pytest.importorskip("ortools.linear_solver.pywraplp").Solver.CreateSolver("SCIP")
    solver.SetSolverSpecificParametersAsString("limits/gap = 0")
    columns = zip(program.names, program.bounds, program.integer, strict=True)
    variables = [solver.Var(*bounds, whole, name) for name, bounds, whole in columns]
    for coefficients, lower, upper in program.rows:
        row = solver.Constraint(lower, upper)
        for value, variable in zip(coefficients, variables, strict=True):
            row.SetCoefficient(variable, value)
    (solver.Maximize if program.maximises else solver.Minimize)(dot(program.costs, variables) + program.constant)
    is_lp = path.suffix == ".lp"
    path.write_text(solver.ExportModelAsLpFormat(False) if is_lp else solver.ExportModelAsMpsFormat(False, False))
    assert solver.Solve() == solver.OPTIMAL
    return solver.Objective().Value()


def by_pulp(program, path):
    pulp = pytest.importorskip("pulp")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # PuLP 3 announces the interface of PuLP 4.
        problem = pulp.LpProblem("plan", pulp.LpMaximize if program.maximises else pulp.LpMinimize)
        variables = [
            pulp.LpVariable(name, *map(finite, bounds), "Integer" if whole else "Continuous")
            for name, bounds, whole in zip(program.names, program.bounds, program.integer, strict=True)
        ]
        problem += dot(program.costs, variables) + program.constant
        for coefficients, lower, upper in program.rows:
            if math.isfinite(lower):
                problem += dot(coefficients, variables) >= lower
            if math.isfinite(upper):
                problem += dot(coefficients, variables) <= upper
        (problem.writeLP if path.suffix == ".lp" else problem.writeMPS)(str(path))
        assert problem.solve(pulp.HiGHS(msg=False, gapRel=0)) == pulp.LpStatusOptimal
    return pulp.value(problem.objective)


def by_pyomo(program, path):
    pyomo = pytest.importorskip("pyomo.environ")
    model = pyomo.ConcreteModel()
    variables = []
    for name, bounds, whole in zip(program.names, program.bounds, program.integer, strict=True):
        variables.append(pyomo.Var(bounds=tuple(map(finite, bounds)), domain=pyomo.Integers if whole else pyomo.Reals))
        model.add_component("Name" if name == "name" else name, variables[-1])  # A model has its own `name`.
    model.rows = pyomo.ConstraintList()
    for coefficients, lower, upper in program.rows:
        model.rows.add((finite(lower), dot(coefficients, variables), finite(upper)))
    sense = pyomo.maximize if program.maximises else pyomo.minimize
    model.total = pyomo.Objective(expr=dot(program.costs, variables) + program.constant, sense=sense)
    model.write(str(path), io_options={"symbolic_solver_labels": True})
    pyomo.SolverFactory("gurobi", solver_io="python").solve(model, options={"MIPGap": 0})
    return pyomo.value(model.total)


WRITERS = (by_gurobi, by_or_tools, by_pulp, by_pyomo)
