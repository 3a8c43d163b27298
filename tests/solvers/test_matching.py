"""Batches of square tables on the host. The CUDA kernel's tests are in tests/gpu."""

import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from torch.testing import assert_close

from tests.reference import normal, pot_entropic
from torch_dfot.solvers.matching.dispatch import match, partners
from torch_dfot.solvers.settings import Settings

TABLES = {
    "plain": lambda tables: tables,
    "tied": lambda tables: tables.round(),
    "constant": lambda tables: 0 * tables,
    "low rank": lambda tables: tables[..., :2] @ tables[..., :2, :],
    "repeated sources": lambda tables: tables[..., torch.arange(tables.shape[-1]) // 3],
    "tiny": lambda tables: 1e-200 * tables,
    "forbidden": lambda tables: tables.masked_fill((tables > 0.5) & ~torch.eye(tables.shape[-1], dtype=bool), 1e30),
}


def check_optimal(tables, targets):
    for table, target in zip(tables.cpu(), targets.cpu(), strict=True):
        assert sorted(target.tolist()) == list(range(len(table)))
        least = table[linear_sum_assignment(table)]
        paid = table.gather(0, target[None])
        assert (paid.sum() - least.sum()).abs() <= 1e-11 * least.abs().sum()


@pytest.mark.parametrize("kind", TABLES)
@given(seed=st.integers(0, 10**6), size=st.sampled_from([1, 2, 3, 7, 33, 64, 256]))
def test_assignments_cost_what_scipys_do(kind, seed, size):
    tables = TABLES[kind](normal(2, size, size, seed=seed))
    check_optimal(tables, match(tables))


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("threshold", [-9, 0, 2])
def test_the_search_ends_whatever_the_costs(bad, threshold):
    tables = normal(9, 20, 20)
    assert (match(tables.masked_fill(tables > threshold, bad)).sort().values == torch.arange(20)).all()


@pytest.mark.parametrize("eps", [0.0, 0.5])
def test_with_masses_a_source_gets_the_mean_of_its_targets_in_pots_plan(eps):
    tables, rows, mass = normal(2, 3, 6, 6), normal(2, 3, 6, 4, seed=1), normal(2, 1, 6, seed=2).softmax(2)
    found = partners(match(tables, mass, Settings(eps=eps)), rows)
    for index in ((0, 0), (1, 2)):
        problem = mass[index[0], 0].numpy(), ot.unif(6), tables[index].T.contiguous().numpy()
        plan = pot_entropic(*problem, eps)[1] if eps else ot.emd(*problem)
        assert_close(found[index], torch.tensor(plan / problem[0][:, None]) @ rows[index])
