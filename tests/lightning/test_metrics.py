import pytest
import torch
from torch.testing import assert_close
from torchmetrics import MetricCollection

import torch_dfot as dfot
from tests.reference import SOLVERS, normal
from torch_dfot import oracles
from torch_dfot.lightning import (
    CostMMDMetric,
    DecisionMMDMetric,
    DFDistanceMetric,
    NormalizedRegretMetric,
    ObjectiveErrorMetric,
)

SIMPLEX, TOP_TWO = oracles.TopK(1, "min"), oracles.TopK(2)


@pytest.mark.parametrize(("mode", "eps"), SOLVERS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_distance_is_that_of_the_whole_epoch(mode, eps, dtype):
    x, y, b, metric = (
        normal(20, 4).to(dtype),
        normal(30, 4, seed=1).to(dtype),
        torch.arange(30),
        DFDistanceMetric(SIMPLEX, mode, eps),
    )
    metric.update(x[:3].requires_grad_(), y[:20], b=b[:20])
    assert_close(metric(x[3:], y[20:], b=b[20:]), dfot.solve(x[3:], y[20:], SIMPLEX, None, b[20:], mode, eps).value)
    assert_close(metric.compute(), dfot.solve(x, y, SIMPLEX, None, b, mode, eps).value)
    metric.reset()
    with pytest.raises(ValueError, match="has no points"), pytest.warns(UserWarning, match="before the ``update``"):
        metric.compute()


def test_the_mmd_is_that_of_the_whole_epoch():
    x, y, b, metric = normal(20, 4), normal(30, 4, seed=1), torch.arange(30), DecisionMMDMetric(TOP_TWO)
    metric.update(x[:1], y[:20], b=b[:20])
    assert_close(metric(x[1:], y[20:], b=b[20:]), dfot.stats.decision_mmd(x[1:], y[20:], TOP_TWO, b=b[20:]))
    assert_close(metric.compute(), dfot.stats.decision_mmd(x, y, TOP_TWO, b=b))


def test_a_samplers_other_scores_are_those_of_the_whole_epoch():
    x, y, b = normal(20, 4), normal(30, 4, seed=1), torch.arange(30)
    metrics = MetricCollection({"costs": CostMMDMetric(), "objectives": ObjectiveErrorMetric(TOP_TWO)})
    metrics.update(x[:1], y[:20], b=b[:20])
    metrics.update(x[1:], y[20:], b=b[20:])
    wanted = {"costs": dfot.stats.cost_mmd(x, y, b=b), "objectives": dfot.stats.objective_error(x, y, TOP_TWO, b=b)}
    assert_close(metrics.compute(), wanted)


def test_metrics_in_a_collection_keep_their_own_oracles():
    x, y = normal(2, 20, 4)
    metrics = MetricCollection(
        {
            f"{kind.__name__}{o.k}": kind(o)
            for kind in (DFDistanceMetric, NormalizedRegretMetric)
            for o in (SIMPLEX, TOP_TWO)
        }
    )
    for rows in (slice(0, 7), slice(7, 9), slice(9, 20)):
        metrics.update(x[rows], y[rows])
    values = metrics.compute()
    for oracle in (SIMPLEX, TOP_TWO):
        assert_close(values[f"DFDistanceMetric{oracle.k}"], dfot.solve(x, y, oracle).value)
        ratio = dfot.spo_loss(x, y, oracle).sum() / (y * oracle(y)).sum(1).abs().sum()
        assert_close(values[f"NormalizedRegretMetric{oracle.k}"], ratio)


def test_regret_needs_pairs():
    with pytest.raises(ValueError, match="paired row by row"):
        NormalizedRegretMetric(SIMPLEX).update(normal(2, 3), normal(3, 3))


def test_a_collection_passes_on_weights_that_were_all_one_at_first():
    (x, y), b = normal(2, 20, 4), torch.cat([torch.ones(10), torch.arange(10)])
    metrics = MetricCollection({"regret": NormalizedRegretMetric(SIMPLEX), "w": DFDistanceMetric(SIMPLEX)})
    for rows in (slice(10), slice(10, 20)):
        metrics.update(x[rows], y[rows], b=b[rows])
    assert_close(metrics.compute()["w"], dfot.solve(x, y, SIMPLEX, b=b).value)
