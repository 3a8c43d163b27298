import numpy as np
import pytest
import torch

import torch_dfot as dfot
from tests.reference import normal
from torch_dfot.solvers.exact import scan
from torch_dfot.solvers.table import CostTable


@pytest.mark.parametrize(
    ("m", "k", "d"), [(0, 3, 3), (900, 9, 3), (70_001, 16, 3), (9_000, 128, 40), (140_000, 128, 2)]
)
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("stored", [False, True])
def test_a_scan_yields_the_whole_table_in_order(m, k, d, threads, stored, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    targets, sources = normal(m, d).numpy(), normal(k, d, seed=1).numpy()
    table = CostTable(targets @ sources.T) if stored else CostTable(targets, sources)
    weights = normal(k, seed=2).numpy()
    blocks = list(scan.scan(table, lambda rows, block: block @ weights))
    np.testing.assert_allclose(np.concatenate([np.zeros(0), *blocks]), targets @ (weights @ sources), atol=1e-11)


def test_a_large_solve_has_the_same_digits_on_any_number_of_threads(monkeypatch):
    (x, y), oracle, results = normal(2, 150_000, 8), dfot.oracles.Vertices(normal(16, 8, seed=1)), []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=threads: count)
        results.append(dfot.solve(x + 0.3, y, oracle))
    assert results[0].value == results[1].value
    assert torch.equal(results[0].target_potentials, results[1].target_potentials)
