import numpy as np
import pytest
import torch

import torch_dfot as dfot
from torch_dfot import oracles

# Thirty limits and values that follow the weights: a good packing takes milliseconds, and a proof takes hours.
RANDOM = np.random.default_rng(0)
WEIGHTS = RANDOM.integers(1, 1000, (30, 250))
VALUES = WEIGHTS.mean(0) + RANDOM.uniform(0, 100, (2, 250))


def hard(**options):
    return oracles.LinearProgram(WEIGHTS, WEIGHTS.sum(1) // 2, bounds=(0, 1), integrality=1, sense="max", **options)


def test_an_unproven_answer_raises():
    with pytest.raises(dfot.ConvergenceError, match=r"proven optimal within time_limit=1 seconds.*strict=False"):
        hard(time_limit=1)(VALUES[0])


def test_a_caller_who_opted_out_gets_feasible_decisions_and_their_count():
    oracle = hard(time_limit=1, strict=False, progress=False)
    decisions = oracle(VALUES).numpy()
    assert oracle.unproven == 2
    assert np.isin(decisions, (0, 1)).all()
    assert (decisions @ WEIGHTS.T <= WEIGHTS.sum(1) // 2).all()
    assert not oracles.Cached(oracle).always_optimal


def test_no_decision_at_all_raises_even_then():
    with pytest.raises(dfot.ConvergenceError, match="no feasible decision was found within"):
        hard(time_limit=1e-9, strict=False)(VALUES[0])


def test_a_limit_that_is_not_reached_changes_nothing():
    arguments = {"A_ub": WEIGHTS[:2, :12], "b_ub": [2000, 2000], "bounds": (0, 1), "integrality": 1, "sense": "max"}
    limited = oracles.LinearProgram(**arguments, time_limit=60, strict=False)
    assert torch.equal(limited(VALUES[:, :12]), oracles.LinearProgram(**arguments)(VALUES[:, :12]))
    assert limited.unproven == 0


@pytest.mark.parametrize("seconds", [0, -1, "soon"])
def test_a_bad_limit_is_named(seconds):
    with pytest.raises(ValueError, match="time_limit must be"):
        oracles.LinearProgram(bounds=(0, 1), time_limit=seconds)
