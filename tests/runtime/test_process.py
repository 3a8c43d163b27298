"""How the package behaves in a process: imports, threads, forks, interrupts and memory caps."""

import os
import re
import shutil
import signal
import subprocess
import sys
import textwrap
import threading
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

import torch_dfot as dfot
from tests.reference import normal
from torch_dfot.runtime.kernels import run_in_chunks, run_interruptibly

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, signals and RLIMIT_AS")


def run(program, folder=None, **environment):
    """What a program prints in a new interpreter, which has `torch` and `dfot`."""
    command = [sys.executable, "-c", "import torch, torch_dfot as dfot\n" + textwrap.dedent(program)]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_importing_loads_nothing_heavy():
    loaded = run("import sys; dfot.solve; print(*sys.modules, sep='\\n')")
    heavy = {"numba", "scipy", "ot", "geomloss", "highspy", "cvxpy", "lightning", "matplotlib", "pyepo"}
    heavy |= {"pandas", "polars", "pyarrow", "yaml"}
    assert not heavy & set(loaded)


def test_one_line_says_that_kernels_are_being_compiled(tmp_path):
    program = """
        import sys
        sys.stderr = sys.stdout
        print(dfot.oracles.Vertices(torch.eye(2))([[0, 1]]).argmax().item())
    """
    first, second = (run(program, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert first[0].startswith("torch_dfot is compiling")
    assert first[1:] == second == ["0"]


def test_kernels_run_where_nothing_can_be_cached(tmp_path):
    # Files in the folders' places stop even root from writing there.
    install = shutil.copytree(
        Path(dfot.__file__).parent, tmp_path / "torch_dfot", ignore=shutil.ignore_patterns("__pycache__")
    )
    for package in list(install.rglob("__init__.py")):
        (package.parent / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    program = "print(dfot.__file__); print(dfot.solve([[0, 1]], [[3, 0]], dfot.oracles.Vertices(torch.eye(2))).value)"
    output = run(program, tmp_path, HOME=str(home), XDG_CACHE_HOME=str(home), NUMBA_CACHE_DIR="")
    assert output == [str(install / "__init__.py"), "tensor(3.)"]
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.parametrize("count", [1, 3])
def test_kernels_follow_torchs_thread_count(count):
    before, together, spans = torch.get_num_threads(), threading.Barrier(count, timeout=60), {}

    def task(start, stop):
        together.wait()
        spans[threading.get_ident()] = range(start, stop)

    torch.set_num_threads(count)
    try:
        run_in_chunks(task, 30, 1e6)
    finally:
        torch.set_num_threads(before)
    assert len(spans) == count
    assert sorted(item for span in spans.values() for item in span) == list(range(30))


@on_linux
def test_forked_workers_solve_after_the_parent_has():
    oracle = dfot.oracles.Vertices(normal(16, 8))

    def value(seed):
        return dfot.solve(normal(100_000, 8) + 0.3, normal(100_000, 8, seed=seed), oracle).value

    expected = [value(seed) for seed in range(2)]
    loader = DataLoader(range(2), None, num_workers=2, collate_fn=value, multiprocessing_context="fork", timeout=120)
    torch.testing.assert_close(list(loader), expected)


def test_ctrl_c_stops_chunked_work_after_the_chunk_under_way():
    started = []

    def task(start, stop):
        started.append((start, stop))
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_in_chunks(task, 1000, 1e7, threaded=False)
    ((start, stop),) = started
    assert (stop - start) * 1e7 <= 1e8  # By its caller's estimate, a chunk takes at most a tenth of a second.


@pytest.mark.parametrize("can_cancel", [False, True])
def test_ctrl_c_ends_the_wait_for_a_call_that_cannot_be_cut_up(can_cancel):
    release, threads = threading.Event(), []

    def task():
        threads.append(threading.current_thread())
        release.wait(0.5)  # The caller begins to wait.
        signal.raise_signal(signal.SIGINT)
        release.wait(600)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_interruptibly(1e9, task, cancel=release.set if can_cancel else None)
        assert threads[0] is not threading.current_thread()
        assert release.is_set() if can_cancel else threads[0].is_alive()
    finally:
        release.set()
        signal.signal(signal.SIGINT, before)


@on_linux
def test_ctrl_c_ends_a_long_call_and_the_next_one_works():
    # Neither the simplex nor the program would end by itself, so a call that ignored the signal would hang.
    output = run("""
        import os, ot, signal, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)
        torch.manual_seed(0)
        knapsack, rows = dfot.oracles.Knapsack([3, 5, 7] * 16, 120), 1 + torch.rand(30, 200)
        hard = dfot.oracles.LinearProgram(rows, rows.sum(1) / 2, bounds=(0, 1), integrality=1, sense="max")

        def endless_simplex(*args, **kwargs):
            os.kill(os.getpid(), signal.SIGINT)
            while True:  # Like compiled code, it is deaf to the signal.
                try:
                    threading.Event().wait()
                except KeyboardInterrupt:
                    pass

        calls = {
            "exact": lambda n: dfot.solve(torch.rand(n, 48), torch.rand(n, 48), knapsack, b=torch.rand(n)),
            "entropic": lambda n: dfot.solve(torch.rand(n, 48), torch.rand(n, 48), knapsack, eps=0.1),
            "program": lambda n: hard(rows.sum(0) + torch.rand(2, 200) if n > 600 else -rows),
        }
        for name, call in calls.items():
            call(600)
            if name == "exact":
                ot.emd = endless_simplex
            else:
                threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
            try:
                call(6000 if name == "exact" else 40_000)
            except KeyboardInterrupt:
                print(name)
        print(dfot.solve([[0, 1]], [[3, 0]], dfot.oracles.TopK(1, "min")).value)
    """)
    assert output == ["exact", "entropic", "program", "tensor(3.)"]


@on_linux
def test_under_a_memory_cap_what_cannot_fit_is_refused_with_its_size_and_an_alternative():
    output = run("""
        import resource
        torch.manual_seed(0)
        few, many = dfot.oracles.TopK(1), dfot.oracles.TopK(20)
        x, y = torch.randn(2, 40_000, 40)
        exact, entropic = (dfot.solve(x, y, few, eps=eps).coupling for eps in (0, 1))
        dfot.solve(x[:300], y[:300], many, b=torch.rand(300))
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 10**9, resource.RLIM_INFINITY))
        for request in (
            exact.to_dense,
            exact.to_sparse,
            entropic.to_sparse,
            lambda: exact.interpolate(0.5),
            lambda: exact.conditional(x),
            lambda: exact.sample(10**8),
            lambda: dfot.spo_cost(x, y, few),
            lambda: dfot.solve(x[:2500], torch.randn(450_000, 40), many),
            lambda: dfot.DFLoss(many)(x[:2500], torch.randn(450_000, 40)),
            lambda: dfot.solve(x, y, many, eps=1, backend="geomloss"),
            lambda: dfot.solve(x, y, many, mode="independent").coupling.flows(),
            lambda: dfot.w2_coupling(x[:2500], torch.randn(450_000, 40)),
            lambda: dfot.bounds.w1_bound(x, y, few),
            lambda: dfot.stats.drift_test(x, y, few, permutations=10**7),
        ):
            try:
                request()
                print("done")
            except dfot.TooLargeError as error:
                print(error)
    """)
    assert len(output) == 14
    for message in output:
        assert re.fullmatch(r".+ needs [\d,.]+ GB of memory, but [01]\.\d GB is free; .+", message)


@on_linux
def test_an_exact_solve_and_its_potentials_need_less_memory_than_their_table():
    output = run("""
        import resource
        torch.manual_seed(0)
        (x, y), many = torch.randn(2, 7000, 40), dfot.oracles.TopK(20)
        dfot.solve(x[:2100], y[:2100], many).source_potentials
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 8 * 7000**2, resource.RLIM_INFINITY))
        result = dfot.solve(x, y, many)
        print(torch.isclose(result.source_potentials.mean() + result.target_potentials.mean(), result.value))
    """)
    assert output == ["tensor(True)"]


@on_linux
def test_running_out_of_memory_in_any_step_is_a_too_large_error():
    output = run("""
        import resource
        torch.manual_seed(0)
        oracle = dfot.oracles.TopK(2)
        requests = [
            lambda x, y: dfot.solve(x, y, oracle),
            lambda x, y: dfot.reduce_scenarios(y, oracle, 3),
            lambda x, y: dfot.DFLoss(oracle, gradient="debiased")(x.detach().requires_grad_(), y),
            lambda x, y: dfot.SPOPlusLoss(oracle)(x, y),
            lambda x, y: dfot.stats.decision_mmd(x, y, oracle),
        ]
        x, y = torch.randn(2, 5_000_000, 8)
        for request in requests:
            request(x[:3000], y[:3000])
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 300 * 10**6, resource.RLIM_INFINITY))
        for request in requests:
            try:
                request(x, y)
            except dfot.TooLargeError as error:
                print(str(error).splitlines()[0])
        print(dfot.solve([[0, 1]], [[3, 0]], dfot.oracles.TopK(1, "min")).value)
    """)
    assert output[5:] == ["tensor(3.)"]
    assert all("ran out of memory; use fewer points" in message for message in output[:5])


def test_a_step_runs_without_the_private_parts_of_torch_and_numba():
    program = """
        import sys, numba
        numba.njit(lambda: 0)()  # Numba's own modules must find its events first.
        sys.modules["numba.core.event"] = None
        del torch._C._current_graph_task_id, numba.core.event
        x, y = torch.eye(3).requires_grad_(), torch.eye(3)[[1, 1]]
        loss = dfot.DFLoss(dfot.oracles.TopK(1), gradient="perturbed")
        loss(x, y).backward()
        del torch._C._are_functorch_transforms_active  # torch's own autograd functions need this one.
        print(x.grad.any(), loss(x.detach(), y))
    """
    assert run(program) == ["tensor(True) tensor(0.6667)"]
