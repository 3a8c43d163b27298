"""The oracles' CUDA forms: on a GPU if there is one, and otherwise on a few rows in Triton's interpreter."""

import functools
import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.devices import DEVICE, Accelerator, no_compiler
from tests.oracles import test_contract
from tests.reference import normal
from tests.registry import CASES
from torch_dfot import oracles
from torch_dfot.runtime import device_kernels

HAS_GPU = torch.cuda.is_available()
WITH_KERNELS = ["vertices", "vertices-max", "grid", "dag", "roads", "streets", "terrain", "knapsack"]
WITH_KERNELS += ["assignment", "assignment-wide", "storage", "storage-lossy"]
CONTRACT = [name for name in vars(test_contract) if name.startswith("test_") and "relaxation" not in name]


def on_host(oracle, costs):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(device_kernels, "_KERNEL_DEVICES", ())
        return oracle(costs.cpu())


def to_gpu(oracle, arguments):
    return (arguments[0].cuda(),)


def from_gpu(oracle, arguments, decisions):
    return decisions.cpu()


class TestContract:
    """The tests of `test_contract.py`, in which an oracle now answers by its kernel."""

    trusted = set()  # noqa: RUF012 - A kernel is checked once, and not in each test.

    @pytest.fixture(params=WITH_KERNELS)
    def name(self, request):
        return request.param

    @pytest.fixture
    def case(self, name):
        return CASES[name]

    @pytest.fixture
    def oracle(self, case, kernel, monkeypatch):
        monkeypatch.setattr(device_kernels, "_trusted", self.trusted)
        oracle = case.build()
        if HAS_GPU:
            oracle.register_forward_pre_hook(to_gpu)
            oracle.register_forward_hook(from_gpu)
        return oracle


def for_oracles_with_kernels(test):
    """A copy of a test. If it lists the oracles that it is for, the copy leaves out those without a kernel."""
    twin = functools.wraps(test)(lambda **fixtures: test(**fixtures))
    twin.pytestmark = []
    for mark in getattr(test, "pytestmark", []):
        names, values = mark.args
        values = [value for value in values if names != "name" or value in WITH_KERNELS]
        twin = pytest.mark.parametrize(names, values)(twin)
    return twin


for test in CONTRACT:
    setattr(TestContract, test, staticmethod(for_oracles_with_kernels(getattr(test_contract, test))))


def random_graph(seed, is_acyclic):
    ends = np.random.default_rng(seed).integers(0, 9, (30, 2))
    ends = np.sort(ends[ends[:, 0] != ends[:, 1]]) if is_acyclic else ends
    return oracles.ShortestPath(np.r_[ends, [[0, 4], [4, 8]]], 0, 8)


# Each has the number of rows of each kind that the interpreter takes in about a second.
LARGER = {
    "vertices": (lambda: oracles.Vertices((3 * normal(40, 7)).round() / 10), 70),
    "one vertex": (lambda: oracles.Vertices([[1.0]]), 2),
    "grid": (lambda: oracles.GridShortestPath(5, 5), 40),
    "acyclic": (lambda: random_graph(0, True), 40),
    "cyclic": (lambda: random_graph(1, False), 12),
    "terrain": (lambda: oracles.TerrainPath(4, 5), 6),
    "knapsack": (lambda: oracles.Knapsack([3, 5, 7] * 16, 120), 3),
    "knapsack of 70": (lambda: oracles.Knapsack([0, 1, 2, 2, 3, 4, 99] * 10, 100.5), 2),
    "knapsack with room for all": (lambda: oracles.Knapsack([1, 2, 3], 1e9), 2),
    "knapsack without room": (lambda: oracles.Knapsack([0, 2, 3], 0), 2),
    "assignment": (lambda: oracles.Assignment(6), 3),
    "assignment of 3 to 7": (lambda: oracles.Assignment(3, "max", columns=7), 3),
    "battery": (lambda: oracles.Storage(2, 0.5), 5),
    "storage": (lambda: oracles.Storage(np.e, 0.7, 0.5, 1.0, 2.0), 5),
}


def hard_costs(count, d, seed=0):
    """Costs without ties, with exact ties, with ties that only rounding breaks, and with markers."""
    spread = normal(4, count, d, seed=seed) + 0.5
    marked = spread[3].round().masked_fill(spread[3].abs() > 2, 1e30) * spread[3].sign()
    return torch.cat([spread[0], spread[1].round(), (2 * spread[2]).round() / 10, marked, 0 * spread[0, :1]])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32] if HAS_GPU else [torch.float64], ids=str)
@pytest.mark.parametrize("name", LARGER)
def test_a_kernel_gives_the_cpus_decisions_ties_included(kernel, name, dtype):
    build, count = LARGER[name]
    oracle = build()
    costs = hard_costs(5000 if HAS_GPU else count, oracle.dim or 24).to(dtype)
    assert torch.equal(oracle(costs.to(kernel)).cpu(), on_host(oracle, costs))
    assert len(device_kernels._trusted) == 1


@pytest.mark.parametrize("name", WITH_KERNELS)
def test_a_kernel_ends_on_costs_that_have_overflowed(kernel, name):
    oracle, costs = CASES[name].build(), CASES[name].costs(4).to(kernel)
    oracle(costs)
    costs = costs.where(costs.abs() < 0.5, costs * torch.inf)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        assert oracle.minimize(costs).isfinite().all()


@pytest.mark.parametrize(
    "oracle",
    [
        oracles.Knapsack([0.5, 2, 3], 3),
        oracles.Knapsack([[1, 2, 3], [3, 2, 1]], [3, 3]),
        oracles.Knapsack([1000, 2000, 3000], 3000),
        oracles.Knapsack([1] * 300, 3),
        oracles.Assignment(1, columns=1100),
        oracles.TerrainPath(40, 40),
        oracles.TerrainPath(1, 1),
        oracles.Storage(2, 1),
    ],
    ids=repr,
)
def test_a_problem_that_no_kernel_takes_goes_to_the_host(kernel, monkeypatch, oracle):
    costs = normal(3, oracle.dim or 2000)
    monkeypatch.delattr(device_kernels, "launcher")
    assert torch.equal(oracle(costs.to(kernel)).cpu(), on_host(oracle, costs))


def test_a_batch_of_knapsacks_may_take_several_launches(kernel, monkeypatch):
    monkeypatch.setattr("torch_dfot.oracles.packing.one_limit_cuda._WORK_SPACE", 256)
    oracle, costs = CASES["knapsack"].build(), CASES["knapsack"].costs(10)
    assert torch.equal(oracle(costs.to(kernel)).cpu(), on_host(oracle, costs))


def test_a_path_that_the_sweeps_do_not_finish_goes_to_the_host(kernel, monkeypatch):
    oracle = oracles.TerrainPath(3, 3)
    costs = torch.full((2, 9), 1e308, dtype=torch.float64)
    oracle(normal(1, 9).to(kernel))
    with np.errstate(over="ignore"):
        assert torch.equal(oracle(costs.to(kernel)).cpu(), on_host(oracle, costs))
    monkeypatch.setattr("torch_dfot.oracles.graphs.sweeps_cuda.MOST_SWEEPS", 1)
    assert torch.equal(oracle(normal(2, 9).to(kernel)).cpu(), on_host(oracle, normal(2, 9)))


def wrong_on_ties(launch):
    return lambda costs, *problem: launch(costs + 1e-9 * normal(*costs.shape).to(costs), *problem)


@pytest.mark.parametrize(("fault", "cause"), [(wrong_on_ties, "gave other answers"), (no_compiler, "ptxas is")])
@pytest.mark.parametrize("name", ["vertices", "grid", "knapsack", "assignment", "battery"])
def test_the_host_takes_over_from_a_faulty_kernel_and_says_so_once(kernel, monkeypatch, name, fault, cause):
    oracle, launcher = LARGER[name][0](), device_kernels.launcher
    costs = hard_costs(1, oracle.dim or 24)
    monkeypatch.setattr(device_kernels, "launcher", lambda name: fault(launcher(name)))
    with pytest.warns(RuntimeWarning, match=f"{cause}.* the host takes over") as caught:
        found = [oracle(costs.to(kernel)).cpu() for _ in range(2)]
    assert len(caught) == 1
    assert_close(found, [on_host(oracle, costs)] * 2, rtol=0, atol=0)


@pytest.mark.skipif(HAS_GPU, reason="the real device's waits are counted instead")
@pytest.mark.parametrize("name", ["vertices", "grid", "terrain", "knapsack", "assignment", "storage"])
def test_a_step_waits_once_and_for_sweeps_once_more(kernel, name):
    loss, rows = dfot.DFLoss(CASES[name].build(), minibatch=4), CASES[name].costs(8)
    with Accelerator() as device:
        x, y = rows[:4].to(DEVICE).requires_grad_(), rows[4:].to(DEVICE)
        loss.to(DEVICE)(x, y)  # The kernels' first answers are checked.
        device.waits.clear()
        loss(x, y).backward()
        assert len(device.waits) == (2 if loss.oracle.nonnegative else 1), device.waits


@pytest.mark.skipif(HAS_GPU, reason="needs the stand-in device")
def test_a_problem_that_changes_on_the_device_is_followed(kernel):
    with Accelerator():
        oracle, prices = oracles.Storage(1, 1).to(DEVICE), torch.tensor([1.0, 2.0]).to(DEVICE)
        assert oracle(prices).tolist() == [1, -1]
        oracle.capacity.mul_(0.5)
        assert oracle(prices).tolist() == [0.5, -0.5]
