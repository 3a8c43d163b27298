"""A result never changes when the caller writes to an array, before or after reading it."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.compatibility.objects import answers
from tests.reference import SOLVERS, normal
from torch_dfot import oracles

ORACLE = oracles.TopK(2)
CALLS = {f"{mode} {eps}": lambda *data, how=(mode, eps): dfot.solve(*data, *how) for mode, eps in SOLVERS}
CALLS |= {"w2": dfot.w2_coupling, "geodesic": lambda x, y, oracle, a, b: dfot.mccann_geodesic(x, y, oracle, 0.5, a, b)}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("convert", [torch.Tensor.numpy, torch.Tensor.float])
def test_refilling_the_inputs(name, convert):
    x, y, a, b = map(convert, (normal(6, 4), normal(7, 4, seed=1), normal(6).exp(), normal(7).exp()))
    expected, result = answers(CALLS[name](x, y, ORACLE, a, b)), CALLS[name](x, y, ORACLE, a, b)
    for array in (x, y, a, b):
        array[:] = 1
    assert_close(answers(result), expected)


def test_writing_to_a_couplings_points():
    coupling = dfot.solve(normal(6, 4), normal(7, 4, seed=1), ORACLE, eps=0.3).coupling
    expected = answers(coupling)
    for tensor in (coupling.x, coupling.y, coupling.a, coupling.b):
        tensor.zero_()
    assert_close(answers(coupling), expected)


def test_a_stream_that_refills_one_array():
    batches, array = normal(400, 100, 4).numpy(), np.empty((100, 4))

    def refilled():
        for batch in batches:
            array[:] = batch
            yield array

    found, expected = (dfot.solve_semidiscrete(normal(6, 4), s, ORACLE, tol=0.05) for s in (refilled(), list(batches)))
    assert_close(answers(found), answers(expected))
