import copy
import itertools

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torch_dfot as dfot
from tests.ranks import run_ranks
from tests.reference import SOLVERS, normal, random_problem
from torch_dfot import oracles


def own_rows(size, rank, count, empty):
    """An uneven, shuffled share of the rows. Rank `empty` gets none."""
    chances = np.array([0.0 if other == empty else 1 + 3 * other for other in range(count)])
    return np.flatnonzero(np.random.default_rng(size).choice(count, size, p=chances / chances.sum()) == rank)


def in_rank_order(size, count, empty):
    """The order in which one process must hold the rows, to deal them as the ranks do."""
    return np.concatenate([own_rows(size, rank, count, empty) for rank in range(count)])


def close(actual, expected):
    assert_close(actual, expected, rtol=1e-9, atol=1e-9)


def check_values(rank, count):
    cases = [
        ("weighted", (30, 40, 5, 3), None, None),
        ("plain", (20, 20, 5, 3), 0, 1),
        ("tied", (500, 20_000, 8, 4), 1, 1),
        ("heavy-tailed", (500, 30_000, 8, 4), None, 0),
        ("zero-weights", (260, 300, 900, 20), None, None),
        ("duplicated", (300, 4000, 900, 20), None, None),
    ]
    for (kind, size, without_x, without_y), (mode, eps) in itertools.product(cases, SOLVERS):
        x, y, oracle, a, b = random_problem(0, kind, *size).arguments
        i, j = own_rows(len(x), rank, count, without_x), own_rows(len(y), rank, count, without_y)
        whole = dfot.solve(x, y, oracle, a, b, mode, eps, tol=1e-12)
        weights = (None if w is None else w[rows] for w, rows in ((a, i), (b, j)))
        part = dfot.solve(x[i], y[j], oracle, *weights, mode, eps, tol=1e-12, group=dist.group.WORLD)
        close(part.value, whole.value)
        close(part.regret, whole.regret)
        if eps == 0:
            close(part.source_potentials, whole.source_potentials[i])
            close(part.target_potentials, whole.target_potentials[j])


def check_distinct_decisions(rank, count):
    (x, y), oracle = normal(2, 2100, 40), oracles.TopK(20)
    i, j = own_rows(2100, rank, count, None), own_rows(2100, rank, count, 0)
    whole, part = dfot.solve(x, y, oracle), dfot.solve(x[i], y[j], oracle, group="world")
    close(part.value, whole.value)
    close(part.source_potentials, whole.source_potentials[i])


class Pair(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.maps = torch.nn.Parameter(normal(2, 3, 8, seed=2))

    def forward(self, sources, targets):
        (x, a), (y, b) = (
            (points @ weight).split(7, 1) for points, weight in zip((sources, targets), self.maps, strict=True)
        )
        return x, y, a[:, 0].sigmoid(), b[:, 0].sigmoid()


def check_gradients(rank, count):
    oracle, alone = oracles.GridShortestPath(2, 3), Pair()
    shared = DistributedDataParallel(copy.deepcopy(alone))
    options = [{"mode": mode, "eps": eps, "realism": 0} for mode, eps in SOLVERS]
    options += [{"gradient": "softmax"}, {"gradient": "perturbed"}, {"symmetry": "sum"}, {"symmetry": "js"}]
    options += [{"gradient": "debiased"}, {"gradient": "debiased", "eps": 0.3}, {}, {"minibatch": 16}]
    for option, (size, empty, weighted) in itertools.product(options, [(24, None, 0), (30, 0, 1), (6000, None, 1)]):
        x, y = normal(size, 3) + 1, normal(size, 3, seed=1)
        rows = own_rows(size, rank, count, empty)
        is_dealt = option.get("gradient") == "debiased" or option.keys() <= {"minibatch"}
        order = in_rank_order(size, count, empty) if is_dealt else slice(None)
        for model, inputs, group in ((alone, (x[order], y[order]), None), (shared, (x[rows], y[rows]), "world")):
            model.zero_grad()
            dfot.DFLoss(oracle, tol=1e-12, group=group, **option)(*model(*inputs)[: 4 if weighted else 2]).backward()
        close(shared.module.maps.grad, alone.maps.grad)


def check_errors(rank, count):
    x, y, bad = normal(5, 3), normal(50, 3, seed=rank), rank == count - 1

    def failing(costs):
        if bad:
            raise RuntimeError("the solver is down")
        return costs < 0

    for error, message, change in [
        (ValueError, "x must be finite", {"x": x / (not bad)}),
        (ValueError, "b must be non-negative", {"b": torch.full((50,), 1 - 2 * bad)}),
        (ValueError, "a must be given on every rank", {"a": None if bad else torch.ones(5)}),
        (ValueError, "a must have a positive total", {"a": torch.zeros(5)}),
        (ValueError, "y must hold at least one point on some rank", {"y": y[:0]}),
        (ValueError, "d must be the same on every rank", {"x": x[:, bad:], "y": y[:, bad:]}),
        (ValueError, "eps must be the same on every rank", {"eps": 0.5 * bad}),
        (ValueError, "eps must be a finite number", {"eps": -1.0 * bad}),
        (RuntimeError, "the solver is down", {"oracle": oracles.Function(failing)}),
        (dfot.ConvergenceError, "marginal error", {"max_iter": 1}),
    ]:
        with pytest.raises(error, match=message):
            dfot.solve(**{"x": x, "y": y, "oracle": oracles.TopK(1), "group": "world"} | change)
    with pytest.raises(ValueError, match="realism must be the same on every rank"):
        dfot.DFLoss(oracles.TopK(1), realism=0.5 * bad, group="world")(x, y)
    with pytest.raises(ValueError, match="minibatch must be the same on every rank"):
        dfot.DFLoss(oracles.TopK(1), minibatch=2 + bad, group="world")(x, y)


def check_logs(rank, count):
    oracle, x, y = oracles.Ranking([1 / 3, 0.1, 0]), normal(30, 3) + 1, normal(40, 3, seed=1)
    i, j, log = own_rows(30, rank, count, 0), own_rows(40, rank, count, 1), oracle(x.float())
    close(dfot.solve(dfot.Decisions(log[i]), y[j], oracle, group="world").value, dfot.solve(x, y, oracle).value)
    # The rank that holds this decision has no y to show it up.
    with pytest.raises(ValueError, match="beats the oracle's"):
        dfot.solve(dfot.Decisions(log[i] * (1 + (rank == 1))), y[j], oracle, group="world")

    # The log holds all six decisions, so its pool is exact, unless their digits are rounded.
    for share, made in ((1.0, log), (0.5, oracle(x))):
        own = y[j].clone().requires_grad_()
        loss = dfot.DFLoss(oracle, gradient="debiased", group="world", solve_share=share)
        loss(own, dfot.Decisions(made[i])).backward()
        whole = y.clone().requires_grad_()
        whole_log = dfot.Decisions(made[in_rank_order(30, count, 0)])
        dfot.DFLoss(oracle, gradient="debiased")(whole[in_rank_order(40, count, 1)], whole_log).backward()
        close(own.grad, count * whole.grad[j])


def check_pools(rank, count):
    oracle, model = oracles.GridShortestPath(2, 3), Pair()
    model.loss = dfot.DFLoss(oracle, group="world", solve_share=0.2)
    shared, rows = DistributedDataParallel(model), own_rows(60, rank, count, 0)
    for step in range(3):
        x, y = shared(normal(60, 3, seed=step)[rows] + 1, normal(60, 3, seed=9)[rows])[:2]
        (value := model.loss(x, y)).backward()
        assert model.maps.grad.any()
    assert_close(value, model.loss.eval()(x, y), rtol=0.2, atol=0)


def check_all(rank, count, folder):
    check_logs(rank, count)
    check_pools(rank, count)
    check_errors(rank, count)
    check_values(rank, count)
    check_distinct_decisions(rank, count)
    check_gradients(rank, count)


@pytest.mark.parametrize("count", [2, 3])
def test_ranks_agree_with_one_process(count, tmp_path):
    run_ranks(check_all, count, tmp_path)
