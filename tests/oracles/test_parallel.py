"""`Parallel`. Workers take seconds to start, so the tests share them where they can."""

import copy
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import pytest
import torch
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torch_dfot as dfot
from tests.ranks import run_ranks
from tests.reference import normal
from tests.registry import pyepo_model
from torch_dfot import oracles
from torch_dfot.cli.spec import oracle_from

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, signals and /proc")
# A first cost of one of these values tells the solver what to do.
RAISE, RAISE_ODDLY, WARN, DIE, TELL_PID = 101.0, 102.0, 103.0, 104.0, 105.0


@pytest.fixture(scope="module")
def parallel():
    threshold = 0.25

    class OddError(Exception):
        def __init__(self, code, text):
            super().__init__(f"{code}: {text}")

    def solver(costs):
        orders = costs[:, 0].tolist()
        if RAISE in orders:
            raise KeyError("no such depot")
        if RAISE_ODDLY in orders:
            raise OddError(7, "no licence")
        if WARN in orders:
            warnings.warn("near the limit", RuntimeWarning, stacklevel=1)
        if DIE in orders:
            os._exit(1)
        if TELL_PID in orders:
            time.sleep(0.05)
            return torch.full(costs.shape, os.getpid())
        return costs > threshold

    return oracles.Parallel(oracles.Function(lambda costs: solver(costs), "max"), workers=2)


def worker_ids(parallel):
    """Both workers take part once the second has started."""
    orders = torch.tensor([[TELL_PID, row] for row in range(8)])
    found = set()
    while len(found) < 2:
        found |= set(parallel(orders).flatten().long().tolist())
    return found


def has_ended(pid):
    """A process closes its pipes a moment before it ends. The deadline only guards against a hang."""
    deadline = time.monotonic() + 600
    while time.monotonic() < deadline:
        try:
            if "State:\tZ" in Path(f"/proc/{pid}/status").read_text():
                return True
        except (FileNotFoundError, ProcessLookupError):
            return True
        time.sleep(0.05)
    return False


def test_one_pool_serves_closures_cached_losses_and_errors_and_outlives_a_death(parallel):
    costs = normal(3, 50, 4).round(decimals=1)
    for given in (costs, costs.float(), costs[0, 0], costs[:0]):
        assert torch.equal(parallel(given), parallel.oracle(given))
    workers = worker_ids(parallel)
    assert os.getpid() not in workers

    x = costs[0].clone().requires_grad_()
    ours, alone = (dfot.DFLoss(oracle)(x, costs[1]) for oracle in (oracles.Cached(parallel), parallel.oracle))
    assert_close((ours, torch.autograd.grad(ours, x)), (alone, torch.autograd.grad(alone, x)))

    with pytest.raises(KeyError, match="no such depot"):
        parallel([[0.0, 1.0], [RAISE, 0.0]])
    with pytest.raises(RuntimeError, match="OddError: 7: no licence"):
        parallel([RAISE_ODDLY, 0.0])
    with pytest.warns(RuntimeWarning, match="near the limit"):
        parallel([WARN, 0.0])
    assert worker_ids(parallel) == workers

    with pytest.raises(RuntimeError, match="a worker process for the Function oracle died"):
        parallel([DIE, 0.0])
    assert torch.equal(parallel(costs), parallel.oracle(costs))


@on_linux
def test_a_data_loaders_worker_solves_by_itself(parallel):
    def solved(batch):
        with pytest.warns(UserWarning, match="solves on one core here"):
            return parallel(torch.stack(batch))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # Forking a process that has threads.
        (decisions,) = DataLoader(normal(4, 3), 4, num_workers=1, collate_fn=solved, multiprocessing_context="fork")
    assert torch.equal(decisions, parallel.oracle(normal(4, 3)))


def test_a_config_builds_it_and_a_loaded_problem_reaches_the_workers(tmp_path):
    (tmp_path / "oracle.yaml").write_text("""
    class_path: torch_dfot.oracles.Parallel
    init_args:
      workers: 1
      oracle: {class_path: torch_dfot.oracles.Vertices, init_args: {vertices: [[1, 0], [0, 1]]}}
    """)
    parallel = pickle.loads(pickle.dumps(oracle_from(str(tmp_path / "oracle.yaml"))))
    assert parallel([1.0, 2.0]).tolist() == [1, 0]
    parallel.load_state_dict(oracles.Parallel(oracles.Vertices([[3, 0], [0, 1]])).state_dict())
    assert parallel([1.0, 2.0]).tolist() == [0, 1]
    assert copy.deepcopy(parallel).workers == 1


def test_a_pyepo_model_breaks_ties_as_in_one_process():
    oracle = oracles.PyEPO(pyepo_model("shortestPathModel", (3, 3)))
    costs = normal(40, 12).round()
    assert torch.equal(oracles.Parallel(oracle, 2)(costs), oracle(costs))


def test_what_cannot_be_sent_is_named():
    lock = threading.Lock()
    with pytest.raises(ValueError, match=r"the Function oracle cannot be sent to worker processes: .*lock"):
        oracles.Parallel(oracles.Function(lambda costs: lock and costs < 0))([1.0])
    with pytest.raises(ValueError, match="workers must be an integer of at least 1"):
        oracles.Parallel(oracles.TopK(1), 0)


SCRIPT = """
import os, signal, time, torch
from torch_dfot import oracles

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits it as ignored.

def solver(costs):
    if costs[0, 0] > 0:
        print(os.getpid(), flush=True)
        time.sleep(600)
        print("the solve ran to its end", flush=True)
    return costs * 0 + os.getpid()

parallel = oracles.Parallel(oracles.Function(solver), workers=1)
try:
    parallel([1.0])
except KeyboardInterrupt:
    print(int(parallel([0.0])), flush=True)
"""


@on_linux
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"], ids=["ctrl-c", "killed"])
def test_workers_end_with_an_interrupt_and_with_the_process(stop, tmp_path):
    """The script has no guard for `__main__`, as a user's may not."""
    (tmp_path / "script.py").write_text(SCRIPT)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], start_new_session=True, **pipes) as process:
        busy = int(process.stdout.readline())
        # A terminal sends Ctrl-C to the whole group.
        (os.killpg if stop == "SIGINT" else os.kill)(process.pid, signal.Signals[stop])
        # The workers hold the pipes open for as long as they live. The timeout only guards against a hang.
        output, messages = process.communicate(timeout=900)
    assert "the solve ran to its end" not in output
    assert has_ended(busy)
    if stop == "SIGINT":
        assert (process.returncode, messages) == (0, "")
        assert int(output) != busy
        assert has_ended(int(output))


def step_under_ddp(rank, count, folder):
    def gradient_with(oracle):
        torch.manual_seed(0)
        model = DistributedDataParallel(torch.nn.Linear(2, 4).double())
        loss = dfot.DFLoss(oracle, group=torch.distributed.group.WORLD)
        loss(model(normal(8, 2, seed=rank)), normal(8, 4, seed=count + rank)).backward()
        return model.module.weight.grad

    alone = oracles.Function(lambda costs: costs < 0)
    assert_close(gradient_with(oracles.Parallel(alone, workers=1)), gradient_with(alone))


def test_each_rank_has_its_own_workers(tmp_path):
    run_ranks(step_under_ddp, 2, tmp_path)
