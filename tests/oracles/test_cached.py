import copy
import os
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torch_dfot as dfot
from tests.reference import Counted, normal
from tests.runtime.test_process import run
from torch_dfot import oracles


def test_each_vector_is_solved_once_across_calls():
    inner, costs = Counted(oracles.TopK(2)), normal(20, 5).float()
    oracle = oracles.Cached(inner)
    for batch in (costs[:10].repeat(2, 1), costs.flip(0), costs.double(), costs.view(4, 5, 5)):
        assert torch.equal(oracle(batch), oracles.TopK(2)(batch))
    assert inner.count == 20


def test_vectors_that_differ_in_their_last_digit_are_told_apart():
    oracle = oracles.Cached(oracles.TopK(1))
    assert oracle(torch.tensor([1.0, 1.0], dtype=torch.float64)).tolist() == [1, 0]
    assert oracle(torch.tensor([1.0, 1.0 + 2**-52], dtype=torch.float64)).tolist() == [0, 1]
    assert oracle([1.0, 1.0, 2.0]).tolist() == [0, 0, 1]


def test_training_data_outlasts_a_flood_of_model_outputs():
    inner, y = Counted(oracles.TopK(2)), normal(100, 5)
    loss = dfot.DFLoss(oracles.Cached(inner, megabytes=0.12), gradient="debiased")  # Room for about 300 vectors.
    for step in range(30):
        loss(normal(50 if step < 2 else 1000, 5, seed=step + 1).requires_grad_(), y).backward()
    assert inner.count == 100 + 2 * 50 + 28 * 1000


def test_memory_stays_within_its_limit():
    oracle = oracles.Cached(oracles.TopK(2), megabytes=2)
    oracle(normal(1, 10))
    tracemalloc.start()
    try:
        for seed in range(30):
            oracle(normal(1000, 10, seed=seed // 2))
        assert 1e6 < tracemalloc.get_traced_memory()[0] < 2e6
    finally:
        tracemalloc.stop()


def test_what_a_caller_does_to_an_answer_stays_with_the_caller():
    oracle, costs = oracles.Cached(oracles.TopK(2)), normal(3, 5)
    for _ in range(3):
        oracle.minimize(-costs).zero_()
        assert torch.equal(oracle(costs), oracles.TopK(2)(costs))


@pytest.mark.parametrize("through_wrapper", [True, False])
def test_loading_another_problem_empties_it(through_wrapper):
    oracle, other = (oracles.Cached(oracles.Knapsack([1, 1], capacity)) for capacity in (1, 2))
    assert oracle([1.0, 2.0]).tolist() == [0, 1]
    source, destination = (other, oracle) if through_wrapper else (other.oracle, oracle.oracle)
    destination.load_state_dict(source.state_dict())
    assert oracle([1.0, 2.0]).tolist() == [1, 1]


def test_copies_and_pickles_carry_no_answers():
    oracle = oracles.Cached(oracles.TopK(2))
    size = len(pickle.dumps(oracle))
    oracle(normal(1000, 5))
    assert len(pickle.dumps(oracle)) == size
    assert not copy.deepcopy(oracle).cache


def test_it_keeps_the_rules_of_its_oracle():
    oracle = oracles.Cached(oracles.TerrainPath(2, 2))
    with pytest.raises(ValueError, match="y must be non-negative"):
        dfot.solve(torch.ones(1, 4), -torch.ones(1, 4), oracle)
    with pytest.raises(ValueError, match="for this TerrainPath oracle"):
        oracle(torch.ones(3))
    with pytest.raises(ValueError, match="wrap a function"):
        oracles.Cached(len)
    with pytest.raises(ValueError, match="megabytes must be"):
        oracles.Cached(oracle, 0)


def test_threads_may_share_a_full_cache():
    oracle, costs = oracles.Cached(oracles.TopK(2), megabytes=0.05), normal(400, 5)
    batches = costs[torch.randint(400, (200, 64), generator=torch.Generator().manual_seed(0))]
    with ThreadPoolExecutor(4) as pool:
        assert torch.equal(torch.stack(list(pool.map(oracle, batches))), oracles.TopK(2)(batches))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_workers_that_fork_while_a_thread_uses_it_do_not_hang():
    output = run("""
        import threading
        from torch.utils.data import DataLoader
        plain = dfot.oracles.GridShortestPath(3, 3)
        oracle, costs, done = dfot.oracles.Cached(plain), torch.rand(2000, 12), threading.Event()

        def keep_busy():
            while not done.is_set():
                oracle(costs)

        oracle(costs)
        threading.Thread(target=keep_busy).start()
        try:
            for _ in range(5):
                workers = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 60}
                loader = DataLoader(costs, 500, collate_fn=oracle, **workers)
                print(torch.equal(torch.cat(list(loader)), plain(costs)))
        finally:
            done.set()
    """)
    assert output == ["True"] * 5
