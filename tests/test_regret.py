import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import KINDS, random_problem
from torch_dfot import oracles

seeds, kinds = st.integers(0, 2**32), st.sampled_from(KINDS)


@given(seed=seeds, kind=kinds)
def test_spo_cost_and_spo_loss(seed, kind):
    problem = random_problem(seed, kind, n=6, m=6)
    cost = dfot.spo_cost(problem.x, problem.y, problem.oracle)
    np.testing.assert_allclose(cost, problem.cost, atol=1e-12)
    assert_close(dfot.spo_loss(problem.x, problem.y, problem.oracle), cost.diagonal())
    assert_close(dfot.spo_loss(problem.x[:, None], problem.y, problem.oracle), cost)
    assert_close(dfot.spo_cost(problem.x[None], problem.y[None], problem.oracle), cost[None])


@pytest.mark.parametrize(
    "score",
    [dfot.solve, dfot.spo_loss, dfot.spo_cost, dfot.df_divergence, lambda x, y, oracle: dfot.SPOPlusLoss(oracle)(x, y)],
)
def test_an_oracle_of_the_wrong_sense_is_named(score):
    maximiser = oracles.Function(oracles.TopK(1, "max"), sense="min")
    with pytest.raises(ValueError, match=r"not optimal, since the regret is -.*check its sense, which is 'min'"):
        score([[0.0, 1.0]], [[3.0, 0.0]], maximiser)
