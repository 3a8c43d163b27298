"""Seeded linear and mixed-integer programs at real magnitudes, and their check against SciPy and enumeration."""

import functools
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from torch_dfot import oracles

# A reference's decision counts only if it is this feasible, and ours must be ten times more so.
FEASIBLE_WITHIN, OPTIMAL_WITHIN = 1e-12, 1e-9


@dataclass
class Program:
    matrix: np.ndarray
    limits: np.ndarray
    equal: np.ndarray  # Which rows are equalities. The others are upper limits.
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    costs: np.ndarray
    big_m: np.ndarray | None = None  # Entries that may be made larger without changing the optimum.
    fault: str | None = None

    def oracle(self):
        rows = {"ub": ~self.equal, "eq": self.equal}
        given = {f"A_{kind}": self.matrix[which] for kind, which in rows.items() if which.any()}
        given |= {f"b_{kind}": self.limits[which] for kind, which in rows.items() if which.any()}
        return oracles.LinearProgram(**given, bounds=np.c_[self.lower, self.upper], integrality=self.integer * 1)

    def in_units(self, rows, columns):
        """Rows are multiplied by `rows`, and variables counted in units of `columns`."""
        data = {"matrix": rows[:, None] * self.matrix * columns, "limits": rows * self.limits}
        return replace(self, **data, lower=self.lower / columns, upper=self.upper / columns, costs=self.costs * columns)

    def violation(self, point):
        """The largest, as a share of its row's terms."""
        if (point < self.lower).any() or (point > self.upper).any() or (point != point.round())[self.integer].any():
            return math.inf
        terms = np.c_[self.matrix * point, -self.limits]
        excess = np.array([math.fsum(row) for row in terms])
        return (np.where(self.equal, abs(excess), excess) / (abs(terms).sum(1) + 1e-300)).max()

    def scipy(self, cost):
        rows = LinearConstraint(self.matrix, np.where(self.equal, self.limits, -np.inf), self.limits)
        found = milp(
            cost / abs(cost).max() * 1e4,
            constraints=rows,
            integrality=self.integer,
            bounds=Bounds(self.lower, self.upper),
            options={"mip_rel_gap": 0, "time_limit": 10},
        ).x
        return None if found is None else np.where(self.integer, found.round(), found).clip(self.lower, self.upper)


class Numbers:
    """Amounts near one magnitude from 1e-6 to 1e10, or spread over many. Large ones come with cents."""

    def __init__(self, random):
        self.random, self.unit = random, 10.0 ** random.integers(-5, 11)
        self.decades = random.choice([1, 1, 1, 4, 8])

    def amounts(self, *shape):
        amounts = self.unit * 10 ** -self.random.uniform(0, self.decades, shape)
        return amounts.round(2).clip(0.01) if self.unit >= 1 else amounts

    def total(self, amounts, axis=None):
        """As a person would write it down, so that the floats need not add up."""
        return amounts.sum(axis).round(2) if self.unit >= 1 else amounts.sum(axis)

    def prices(self, *shape):
        if self.random.random() < 0.2:
            return self.random.integers(1, 4, (3, *shape)) * 1.0  # With ties.
        return self.random.uniform(0.5, 5, (3, *shape)).round(2)

    def size(self, least, most):
        return int(self.random.integers(least, most + 1))


def stacked(upper_rows, equal_rows, costs, upper=np.inf, integer=False, **more):
    rows = [part for part in (upper_rows, equal_rows) if part]
    matrix, limits = (np.concatenate(part) for part in zip(*rows, strict=True))
    equal, n = np.arange(len(limits)) >= (len(upper_rows[1]) if upper_rows else 0), matrix.shape[1]
    return Program(matrix, limits, equal, np.zeros(n), np.full(n, upper, float), np.full(n, integer), costs, **more)


def packing(numbers, sign=1):
    random, m, n = numbers.random, numbers.size(1, 6), numbers.size(2, 12)
    if random.random() < 0.5:
        matrix, limits = random.uniform(0.1, 5, (m, n)).round(2), numbers.amounts(m)
        matrix[1:] *= (random.random((m - 1, n)) < 0.7) | (np.arange(n) == 0)
        upper = random.choice([np.inf, 1e3 * limits.max(), 1e20])
        return stacked((sign * matrix, sign * limits), None, -sign * numbers.prices(n), upper)
    # Whole items. The limits are those of one choice, which fits exactly or misses by a cent.
    matrix, chosen = numbers.amounts(m, n), np.r_[True, False, random.random(n - 2) < 0.5]
    limits = numbers.total(matrix * chosen, 1) - sign * random.choice([0, 0.01]) * (numbers.unit >= 1)
    costs = numbers.prices(n) * (matrix[0] if random.random() < 0.5 else 1)
    return stacked((sign * matrix, sign * limits), None, -sign * costs, 1, random.random() < 0.8)


def covering(numbers):
    return packing(numbers, -1)


def transport(numbers):
    random, m, n = numbers.random, numbers.size(2, 6), numbers.size(2, 8)
    plan = numbers.amounts(m, n) * (random.random((m, n)) < random.choice([0.3, 1]))
    plan[0, 0] += numbers.amounts()
    supply = np.kron(np.eye(m), np.ones(n)), numbers.total(plan, 1)
    demand = np.tile(np.eye(n), m), numbers.total(plan, 0)
    fault = "infeasible" if random.random() < 0.1 else None
    if fault:
        demand[1][0] += plan.sum() * 10 ** random.uniform(-5, 0)
    if random.random() < 0.5:
        return stacked(supply, demand, numbers.prices(m * n), fault=fault)
    both = tuple(np.concatenate(part) for part in zip(supply, demand, strict=True))
    return stacked(None, both, numbers.prices(m * n), fault=fault)


def flow(numbers):
    random, nodes = numbers.random, numbers.size(3, 12)
    ring = [(node, (node + 1) % nodes) for node in range(nodes)]
    arcs = np.array(ring + [random.choice(nodes, 2, replace=False) for _ in range(2 * nodes)])
    matrix = (np.eye(nodes)[arcs[:, 0]] - np.eye(nodes)[arcs[:, 1]]).T
    carried = numbers.amounts(len(arcs)) * (random.random(len(arcs)) < 0.4)
    program = stacked(None, (matrix, numbers.total(matrix * carried, 1)), numbers.prices(len(arcs)))
    if random.random() < 0.5:
        program.upper = carried + numbers.amounts(len(arcs)) * (random.random(len(arcs)) < 0.7)
        program.costs -= 1
    elif random.random() < 0.2:
        program.costs[:, 0] = -program.costs[:, 1:nodes].sum(1) * (1 + 10 ** random.uniform(-5, 0))
        program.fault = "unbounded"
    return program


def lot_sizing(numbers):
    periods = numbers.size(2, 8)
    demand, one, zero = numbers.amounts(periods), np.eye(periods), np.zeros((periods, periods))
    setups = np.c_[-2 * demand.sum() * one, one, zero], np.zeros(periods)
    stock = np.c_[zero, one, np.eye(periods, k=-1) - one], demand
    costs = np.c_[numbers.prices(periods) * demand.mean() / 2, numbers.prices(periods), numbers.prices(periods) / 5]
    switch = np.arange(3 * periods) < periods
    program = stacked(setups, stock, costs, np.where(switch, 1, np.inf), switch)
    return replace(program, big_m=~program.equal[:, None] & switch)


def facility_location(numbers):
    random, sites, customers = numbers.random, numbers.size(2, 5), numbers.size(2, 7)
    demand, capacitated = numbers.amounts(customers), random.random() < 0.4
    capacity = demand.sum() * (random.uniform(0.55, 1, sites) if capacitated else np.full(sites, 2))
    opening = np.c_[-np.diag(capacity), np.kron(np.eye(sites), np.ones(customers))], np.zeros(sites)
    served = np.c_[np.zeros((customers, sites)), np.tile(np.eye(customers), sites)], demand
    costs = np.c_[numbers.prices(sites) * demand.mean() / 2, numbers.prices(sites * customers)]
    switch = np.arange(sites * (1 + customers)) < sites
    program = stacked(opening, served, costs, np.where(switch, 1, np.inf), switch)
    return program if capacitated else replace(program, big_m=~program.equal[:, None] & switch)


FAMILIES = [packing, covering, transport, flow, lot_sizing, facility_location]


def random_program(seed):
    """A program as a user might state it; the same in units that suit SciPy; and the latter's units in the former's."""
    random = np.random.default_rng([seed, 2])
    numbers = Numbers(random)
    stated = FAMILIES[seed % len(FAMILIES)](numbers)
    m, n = stated.matrix.shape
    columns = np.where(stated.integer | (stated.upper == 1), 1.0, numbers.unit / 1e3)
    easy = stated.in_units(np.full(m, 1e3 / numbers.unit), columns)
    if stated.big_m is not None and random.random() < 0.7:
        larger = np.minimum(stated.matrix, -(10.0 ** random.integers(6, 13)))
        stated = replace(stated, matrix=np.where(stated.big_m & (stated.matrix != 0), larger, stated.matrix))
    if random.random() < 0.4:  # Grams beside tonnes, and cents beside millions.
        mixed = np.where(stated.integer, 1.0, 10.0 ** random.integers(-4, 5, n))
        stated, columns = stated.in_units(10.0 ** random.integers(-4, 5, m), mixed), columns / mixed
    return replace(stated, costs=stated.costs * 10.0 ** random.integers(-6, 7)), easy, columns


def enumerated(easy, cost):
    """The best decision for each choice of the binary variables, where those are few enough."""
    count = easy.integer.sum()
    if count == len(cost) or 0 < count <= 3:
        for choice in itertools.product((0.0, 1.0), repeat=count):
            lower, upper = easy.lower.copy(), easy.upper.copy()
            lower[easy.integer] = upper[easy.integer] = choice
            yield lower if count == len(cost) else replace(easy, lower=lower, upper=upper).scipy(cost)


def check_program(seed):
    """Raise `AssertionError` unless our decisions are feasible, and as good as any feasible one of a reference."""
    program, easy, columns = random_program(seed)
    if program.fault:
        with pytest.raises(ValueError, match=f"is {program.fault}"):
            program.oracle()(program.costs)
        return program.fault
    oracle, references = program.oracle(), set()
    decisions = oracle(program.costs).numpy()
    assert np.array_equal(oracle(program.costs[-1]), decisions[-1]), "a decision depends on what was solved before"
    for cost, easy_cost, decision in zip(program.costs, easy.costs, decisions, strict=True):
        assert program.violation(decision) <= FEASIBLE_WITHIN / 10, f"infeasible by {program.violation(decision):.2g}"
        rivals = [("enumeration", point, columns) for point in enumerated(easy, easy_cost)]
        rivals += [("SciPy", easy.scipy(easy_cost), columns), ("SciPy", program.scipy(cost), 1.0)]
        # Whole items are held to a cent in 1e10, which the rounding of their data still shows.
        within = 2e-15 if program.integer.all() else FEASIBLE_WITHIN
        rivals = [(name, (units * p).clip(program.lower, program.upper)) for name, p, units in rivals if p is not None]
        for name, rival in sorted(rivals, key=lambda named: cost @ named[1]):
            if program.violation(rival) <= within:
                size = max(abs(cost) @ abs(rival), abs(cost) @ abs(decision))
                assert cost @ (decision - rival) <= OPTIMAL_WITHIN * size, f"{cost @ decision} against {cost @ rival}"
                references.add(name)
                break
    return min(references, default="no reference found a feasible decision")


@functools.cache
def battery():
    totals = np.tril(np.ones((24, 24)))
    return oracles.LinearProgram(np.r_[totals, -totals], np.repeat([2.0, 0], 24), bounds=(-0.5, 0.5), progress=False)


def check_battery(seed):
    """A thousand days of signed prices on one oracle, against dynamic programming over the five levels of charge."""
    random = np.random.default_rng([seed, 3])
    prices = (random.normal(size=(1000, 1)) + random.normal(0, 0.7, (1000, 24)).cumsum(1)).round(
        random.choice([1, 2, 9])
    )
    least = np.tile([0.0, np.inf, np.inf, np.inf, np.inf], (1000, 1))
    for price in prices.T[:, :, None] / 2:
        padded = np.pad(least, ((0, 0), (1, 1)), constant_values=np.inf)
        least = np.minimum(least, np.minimum(padded[:, :-2] + price, padded[:, 2:] - price))
    plans = battery()(prices).numpy()
    assert np.isin(plans, (-0.5, 0, 0.5)).all(), "a plan is not a vertex to the last digit"
    assert np.isin(plans.cumsum(1), np.arange(5) / 2).all(), "a plan is infeasible"
    np.testing.assert_allclose((plans * prices).sum(1), least.min(1), rtol=0, atol=1e-9)
    return "1,000 days"
