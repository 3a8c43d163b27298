"""Workloads, timing and the check that two answers agree."""

import contextlib
import ctypes
import importlib
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dfot import oracles

THREADS = 2  # For both sides of every race.
_ROUNDS = 5  # Turns in a race. Their median is not moved by two outliers.
_SLOW = 1.0  # A peer's call of so many seconds needs no warm-up, and one run tells its time well enough to choose it.
_RELEASES = {"0.2.0": "bee54e6", "0.3.0": "75736ac"}
# The size of the energy knapsack.
KNAPSACK_WEIGHTS = [3, 5, 7] * 16
KNAPSACK_CAPACITY = 120
# The blurs and scalings at which a peer's Sinkhorn loss is tried. The quickest counts.
ANNEALINGS = ((0.05, 0.5), (0.05, 0.2), (0.5, 0.5), (0.5, 0.2))


class Workload(NamedTuple):
    """The first arguments of `solve`."""

    x: Tensor
    y: Tensor
    oracle: oracles.Oracle


class Timing(NamedTuple):
    """The median time of a call, and what it returned."""

    seconds: float
    answer: Any


def vertex_workload(n: int, k: int = 16, d: int = 8, batch: tuple[int, ...] = ()) -> Workload:
    """K Gaussian vertices of unit length, x ~ N(0.3, I) and y ~ N(0, I), in float64."""
    generator = torch.Generator().manual_seed(0)
    vertices = torch.nn.functional.normalize(torch.randn(k, d, dtype=torch.float64, generator=generator))
    x, y = torch.randn(2, *batch, n, d, dtype=torch.float64, generator=generator)
    return Workload(x.add_(0.3), y, oracles.Vertices(vertices))


def knapsack_workload(n: int, correlation: float = 0.0) -> Workload:
    """48 items with log-normal values, so that nearly every decision is distinct.

    `correlation` is that of the logarithms of neighbouring items. It is near 0.9 for real half-hourly prices.
    """
    noise = torch.randn(2, n, 48, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    items = torch.arange(48, dtype=torch.float64)
    x, y = noise @ torch.linalg.cholesky(correlation ** (items[:, None] - items).abs()).T
    return Workload(
        (0.5 * x + torch.linspace(0, 0.3, 48)).exp(),
        (0.5 * y).exp(),
        oracles.Knapsack(KNAPSACK_WEIGHTS, KNAPSACK_CAPACITY),
    )


def program(name: str) -> dict[str, Any]:
    """Return the arguments of `linprog` for one of three programs.

    With log-normal costs, the grid's decisions often repeat, and the dense program's sometimes do.
    """
    random = np.random.default_rng(0)
    totals = np.tril(np.ones((24, 24)))
    flows = oracles.GridShortestPath(5, 5).relaxation(40)
    programs: dict[str, dict[str, Any]] = {
        "5×5 grid": {"A_eq": flows.matrix.toarray(), "b_eq": flows.row_upper},
        "dense 10×20": {"A_ub": -random.uniform(size=(10, 20)), "b_ub": random.uniform(1, 2, 10), "bounds": (None, 0)},
        "battery": {"A_ub": np.r_[totals, -totals], "b_ub": np.repeat([2.0, 0.0], 24), "bounds": (-0.5, 0.5)},
    }
    return programs[name]


def timed(call: Callable[[], Any], budget: float = 1.5) -> Timing:
    """Repeat a call for `budget` seconds, after one run that loads its kernels and fills its caches."""
    call()
    return _repeated(call, budget)


def race(
    *calls: Callable[..., Any], budget: float = 0.4, draw: Callable[[], Any] | None = None, turns: int = _ROUNDS
) -> list[Timing]:
    """Like `timed`, for several calls in turns, so that a machine whose speed wanders treats them alike.

    With `draw`, each call gets a new argument from it, which is not timed.
    """
    for call in calls:
        _repeated(call, 0, draw)
    rounds = [[_repeated(call, budget, draw) for call in calls] for _ in range(turns)]
    return [Timing(statistics.median(t.seconds for t in own), own[0].answer) for own in zip(*rounds, strict=True)]


def fastest(calls: Mapping[str, Callable[[], Any]]) -> tuple[str, Callable[[], Any]]:
    """The name and the call that is quickest, of several settings for one job."""

    def seconds(name: str) -> float:
        first = _repeated(calls[name], 0).seconds
        return first if first > _SLOW else _repeated(calls[name], 0.3).seconds

    best = min(calls, key=seconds)
    return best, calls[best]


def _repeated(call: Callable[..., Any], budget: float, draw: Callable[[], Any] | None = None) -> Timing:
    times: list[float] = []
    while not times or sum(times) < budget:
        arguments = () if draw is None else (draw(),)
        start = time.perf_counter()
        answer = call(*arguments)
        times.append(time.perf_counter() - start)
    return Timing(statistics.median(times), answer)


def require_agreement(ours: Any, theirs: Any, tolerance: float = 1e-9) -> None:
    """A time counts only if its answer is right."""
    ours, theirs = (torch.as_tensor(answer, dtype=torch.float64) for answer in (ours, theirs))
    torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=0)


def comparison(case: str, peer: str, ours: Timing, theirs: Timing, target: float) -> dict[str, Any]:
    """Return a row of a table. `target` is the speed-up that we aim for, as README.md here lists it, or 0 for none."""
    speed_up = theirs.seconds / ours.seconds
    times = {"ours (ms)": 1e3 * ours.seconds, "peer (ms)": 1e3 * theirs.seconds}
    verdict = {"target": float(target), "met": speed_up >= target} if target else {}
    return {"case": case, "peer": peer, **times, "speed-up": speed_up, **verdict}


def reset_peak() -> float:
    """The memory from which to count a rise in the peak. On Linux it is that held now, and elsewhere the old peak."""
    if sys.platform == "linux":
        ctypes.CDLL(None).malloc_trim(0)  # A small call could otherwise hide in memory that was freed earlier.
        Path("/proc/self/clear_refs").write_text("5")
    return peak_megabytes()


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    if sys.platform == "linux":  # There, getrusage starts from the parent's peak.
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_new_process(function: Callable[..., Any], *arguments: Any, environment: dict[str, str] | None = None) -> Any:
    """Call a function of a module in a new interpreter. Arguments and result travel as JSON."""
    program = f"import json, {function.__module__} as m; print(json.dumps(m.{function.__name__}(*{arguments!r})))"
    run = subprocess.run([sys.executable, "-c", program], stdout=subprocess.PIPE, check=True, env=environment)
    return json.loads(run.stdout.splitlines()[-1])


@contextlib.contextmanager
def released_package(version: str) -> Iterator[Any]:
    """A release from git, under another name, so that one process can hold it beside the present package."""
    name = f"dfot_{version.replace('.', '_')}"
    repository = Path(__file__).parents[2]
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.zip")
        tree = f"{_RELEASES[version]}:torch_dfot"
        subprocess.run(["git", "archive", "-o", archive, tree], cwd=repository, check=True)
        shutil.unpack_archive(archive, Path(folder, name))
        for file in Path(folder).rglob("*.py"):
            file.write_bytes(file.read_bytes().replace(b"torch_dfot", name.encode()))
        sys.path.append(folder)
        yield importlib.import_module(name)
