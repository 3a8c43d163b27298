import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_dfot as dfot
from tests.reference import normal
from torch_dfot.runtime import kernels
from torch_dfot.solvers import table as tables
from torch_dfot.solvers.exact import scan
from torch_dfot.solvers.table import CostTable


@given(m=st.integers(0, 900), k=st.integers(1, 9), threads=st.integers(1, 3), stored=st.booleans())
def test_a_scan_yields_the_whole_table_in_order(m, k, threads, stored):
    table = CostTable(normal(m, 3), normal(k, 3, seed=1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "get_num_threads", lambda: threads)
        patch.setattr(kernels, "_THREAD_WORK", 1)
        patch.setattr(tables, "_CPU_BLOCK_ENTRIES", 300)
        patch.setattr(scan, "_SERIAL_PRODUCT", 400)
        patch.setattr(scan, "_FEWEST_TILE_ROWS", 1)
        patch.setattr(scan, "_BLOCKS_AT_ONCE", 5)
        blocks = list(scan.scan(table.stored() if stored else table, lambda rows, block: block.copy()))
    np.testing.assert_allclose(np.concatenate([np.zeros((0, k)), *blocks]), table.dense(), atol=1e-14)


def test_a_large_solve_has_the_same_digits_on_any_number_of_threads(monkeypatch):
    (x, y), oracle, results = normal(2, 150_000, 8), dfot.oracles.Vertices(normal(16, 8, seed=1)), []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=threads: count)
        results.append(dfot.solve(x + 0.3, y, oracle))
    assert results[0].value == results[1].value
    assert torch.equal(results[0].target_potentials, results[1].target_potentials)
