"""A long run of seeded transport problems and programs against their references: `python -m tests.differential`.

`solvers/test_differential.py` and `oracles/test_magnitudes.py` run a few, and every seed that has found a fault.
"""

import argparse
import collections
import sys

import numpy as np
import pytest
from scipy.special import logsumexp
from tqdm import tqdm

import torch_dfot as dfot
from tests.programs import check_battery, check_program
from tests.reference import KINDS, highs, pot_entropic, pot_exact, random_problem

# (chance, n, m, K, d) as ranges. Together they straddle every size at which a solver switches.
SIZES = {
    "tiny": (0.55, (1, 12), (1, 12), (1, 8), (1, 5)),
    "small": (0.33, (10, 200), (10, 300), (2, 60), (2, 10)),
    "about 128 decisions": (0.04, (150, 250), (100, 300), (300, 900), (15, 25)),
    "about 200 decisions": (0.03, (220, 400), (50, 400), (900, 2000), (20, 30)),
    "about 3,000 targets": (0.035, (20, 500), (2800, 3300), (2, 30), (2, 8)),
    "about 8,000 targets": (0.012, (20, 500), (7000, 9000), (2, 12), (2, 8)),
    "many targets for many decisions": (0.002, (200, 300), (5000, 8000), (200, 300), (10, 14)),
    "a sample with its own band": (0.001, (500, 900), (90_000, 150_000), (12, 24), (3, 8)),
}


def check(seed):
    """Raise `AssertionError` if we disagree with the reference. Returns the reference's name."""
    random = np.random.default_rng([seed, 1])
    name = random.choice(list(SIZES), p=[size[0] for size in SIZES.values()])
    problem = random_problem(seed, random.choice(KINDS), *(random.integers(*ends) for ends in SIZES[name][1:]))
    if random.random() < 0.15:
        problem.y *= random.lognormal(0, 2, (len(problem.y), 1))
    if random.random() < 0.1:
        problem.b = random.lognormal(0, 8, len(problem.y))
    mode, scale = random.choice(["optimistic", "robust"]), 2.0 ** random.choice([0, 0, -40, 40, -300, 300])
    eps = random.choice([0, 0, 0, 0, 0, 0, 1e-7, 1e-3, 0.05, 1, 1e4])
    if random.random() < 0.1:
        problem.a = random.lognormal(0, 8, len(problem.x))
    x, y, oracle, given_a, given_b = problem.arguments
    result = dfot.solve(scale * x, scale * y, oracle, given_a, given_b, str(mode), scale * eps)
    sign, (a, b) = -1 if mode == "robust" else 1, problem.masses
    _, first, label = np.unique(oracle(x).numpy(), axis=0, return_index=True, return_inverse=True)
    label = label.ravel()  # NumPy 2.0.0 returns a column.
    whole, problem.x = problem.x, problem.x[first]
    cost, mass, value = sign * problem.cost, np.bincount(label, a), sign * result.value.item() / scale
    size = np.abs(cost).max() + 1e-3

    if eps == 0 and name == "tiny":
        reference, expected = "HiGHS", highs(a, b, cost[label])
    elif eps == 0 and len(b) < 10_000:
        reference, expected = "POT, exact", pot_exact(mass, b, cost)
    elif eps >= size / 8 and cost.size < 10**5:
        reference, expected = "POT, entropic", pot_entropic(mass, b, cost, eps)[0]
    else:
        # Too large or too sharp for a peer: bound the value from both sides in NumPy.
        reference, f = "duality", sign * result.source_potentials.numpy()[first, None] / scale
        g = -eps * logsumexp((f - cost) / eps, 0, mass[:, None]) if eps else (cost - f).min(0)
        expected = mass @ f[:, 0] + b @ g
        plan = mass[:, None] * result.coupling.conditional(scale * whole[first]).numpy()
        used = plan > 1e-100
        entropy = plan[used] @ (np.log(plan[used]) - np.log(np.outer(mass, b)[used]))
        assert np.abs(plan.sum(0) - b).sum() < 1e-8, f"{name}: the plan's columns are wrong"
        assert abs((plan * cost).sum() + eps * entropy - value) <= 1e-8 * (size + eps), (
            f"{name}: the plan's objective is not the value"
        )
    assert abs(value - expected) <= (1e-8 if eps else 1e-9) * size + 1e-11 * eps, (
        f"{name}: {value} against {expected} ({reference})"
    )
    return reference


RUNS = {"transport": (check, 20_000), "programs": (check_program, 6_000), "battery": (check_battery, 1_000)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, help="seeds in each run")
    parser.add_argument("--only", choices=RUNS)
    options, tally = parser.parse_args(), collections.Counter()
    for name in [options.only] if options.only else RUNS:
        check_seed, count = RUNS[name]
        for seed in tqdm(range(options.first, options.first + (options.count or count)), name, mininterval=5):
            try:
                tally[f"{name}: {check_seed(seed)}"] += 1
            except (Exception, pytest.fail.Exception) as error:
                tally["failed"] += 1
                print(f"{name}, seed {seed}: {type(error).__name__}: {error}", flush=True)
    print(dict(tally))
    sys.exit(tally["failed"] > 0)


if __name__ == "__main__":
    main()
