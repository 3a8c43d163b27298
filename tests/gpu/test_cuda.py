"""The public calls on a real CUDA device, against the same calls on the CPU."""

import contextlib
import warnings

import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.gpu.test_matching_kernel import step
from tests.reference import normal
from tests.registry import CASES
from tests.runtime.test_torch_tools import everything
from tests.test_demo import check_only_realism_is_right_on_both_counts, table
from torch_dfot import oracles

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@contextlib.contextmanager
def switched(change, on, off):
    change(on)
    try:
        yield
    finally:
        change(off)


MODES = {
    "plain": contextlib.nullcontext,
    "TF32": lambda: switched(torch.set_float32_matmul_precision, "high", "highest"),
    "autocast": lambda: torch.autocast("cuda"),
    "deterministic": lambda: switched(torch.use_deterministic_algorithms, True, False),
    "default device": lambda: torch.device("cuda"),
}


def test_every_call_gets_the_cpus_answers():
    found = everything(torch.device("cuda"))
    assert {value.device.type for value in found if isinstance(value, torch.Tensor)} == {"cuda"}
    assert_close(found, everything(torch.device("cpu")), check_device=False)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("size", "minibatch"), [(256, None), (1000, None), (1500, None), (16_384, 64)])
def test_a_step_gets_the_cpus_value_and_gradient(mode, size, minibatch):
    x, y = normal(2, size, 24).float()
    expected = step("cpu", x, y, oracles.TopK(6), minibatch=minibatch)
    with MODES[mode]():
        found = step("cuda", x, y, oracles.TopK(6), minibatch=minibatch)
    assert_close(found[:2], expected[:2])  # Where plans tie, the gradient in y depends on which one is found.


@pytest.mark.parametrize("mode", MODES)
def test_a_users_oracle_gets_the_cpus_decisions(mode):
    costs, vertices = normal(2, 2000, 24).float().cuda()
    oracle = oracles.Function(lambda costs: vertices[(costs @ vertices.T).argmin(1)])
    with MODES[mode]():
        assert torch.equal(oracle(costs).cpu(), oracles.Vertices(vertices.cpu())(costs.cpu()))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("eps", [0, 0.1])
def test_a_large_solve_gets_the_cpus_value(mode, eps):
    (x, y), oracle = normal(2, 1_000_000, 8), oracles.Vertices(normal(16, 8, seed=1))
    with MODES[mode]():
        found = dfot.solve(x.cuda() + 0.3, y.cuda(), oracle, eps=eps).value
    assert_close(found.cpu(), dfot.solve(x + 0.3, y, oracle, eps=eps).value, rtol=1e-8, atol=0)


@pytest.mark.parametrize("minibatch", [None, 64])
@pytest.mark.parametrize("name", ["top-2", "vertices", "grid", "knapsack", "assignment", "storage"])
def test_a_step_waits_once(name, minibatch):
    pytest.importorskip("triton")
    loss = dfot.DFLoss(CASES[name].build(), minibatch=minibatch).cuda()
    x, y = (CASES[name].costs(256, seed).float().cuda() for seed in (0, 1))
    loss(x.requires_grad_(), y).backward()  # The kernel's first answers are checked.
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        switched(torch.cuda.set_sync_debug_mode, "warn", "default"),
    ):
        loss(x, y).backward()
    assert sum("called a synchronizing" in str(warning.message) for warning in caught) == 1


def test_the_demo_trains_on_the_energy_prices(capsys, tmp_path, energy_file):
    arguments = ["--data", "energy", "--path", energy_file, "--figure", tmp_path / "demo.png"]
    check_only_realism_is_right_on_both_counts(table(capsys, *arguments, "--device", "cuda"))
