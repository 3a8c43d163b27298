"""Time steps, oracles, solves and matchings on a CUDA device, against its host and against other libraries."""

import functools
import itertools
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from geomloss import SamplesLoss
from torch import Tensor

import torch_dfot as dfot
from experiments.benchmarks.harness import (
    ANNEALINGS,
    KNAPSACK_CAPACITY,
    KNAPSACK_WEIGHTS,
    comparison,
    fastest,
    knapsack_workload,
    race,
    require_agreement,
    vertex_workload,
)
from experiments.report import Row, command_line, write_table
from torch_dfot import oracles
from torch_dfot.runtime.device_kernels import has_triton
from torch_dfot.solvers.matching.dispatch import match

_LARGE_BATCH = 16_384
_SMALL_BATCH = 256

Loss = Callable[[Tensor, Tensor], Tensor]


def steps(device: torch.device, sinkhorns: Mapping[str, Loss], large: int, small: int) -> Iterator[Row]:
    """A forward and a backward pass with `TopK(6)` on 48 correlated values in float32."""
    oracle = oracles.TopK(6)
    x, y, _ = knapsack_workload(large, 0.9)

    def step(loss: Loss, size: int, device: torch.device = device) -> Callable[[], Tensor]:
        return _step(loss, x[:size], y[:size], device)

    host = torch.device("cpu")
    case = f"batch {large:,}, minibatch=64"
    # After `eval()` both losses deal the same parts, so their values must agree.
    on_device, on_host = (step(dfot.DFLoss(oracle, minibatch=64).to(own).eval(), large, own) for own in (device, host))
    name, sinkhorn = fastest({name: step(loss, large) for name, loss in sinkhorns.items()})
    ours, on_cpu, theirs = race(on_device, on_host, sinkhorn)
    require_agreement(ours.answer, on_cpu.answer, 1e-6)
    yield comparison(case, f"the same on {torch.get_num_threads()} CPU threads", ours, on_cpu, 100)
    yield comparison(case, name, ours, theirs, 20)

    case = f"batch {small:,}, exact value"
    on_device, on_host = (step(dfot.DFLoss(oracle).to(own), small, own) for own in (device, host))
    ours, on_cpu, theirs = race(on_device, on_host, step(SamplesLoss(), small))
    require_agreement(ours.answer, on_cpu.answer, 1e-6)
    yield comparison(case, "GeomLoss's default", ours, theirs, 3)
    yield comparison(case, f"the same on {torch.get_num_threads()} CPU threads", ours, on_cpu, 0)


def matchings(device: torch.device, peer: Callable[[Tensor], Tensor], sizes: Mapping[int, int]) -> Iterator[Row]:
    """Batches of tables of distances, whose number is given for each size. `peer` returns each row's column."""
    for size, count in sizes.items():
        x, y, _ = knapsack_workload(count * size, 0.9)
        tables = torch.cdist(y.view(count, size, -1), x.view(count, size, -1)).to(device)
        solvers = (match, lambda tables: match(tables.cpu()), lambda tables: peer(tables.mT))
        ours, *others = race(*(functools.partial(_mean_cost, solver, tables) for solver in solvers))
        for name, theirs in zip(("our host solver", "torch-linear-assignment"), others, strict=True):
            require_agreement(ours.answer, theirs.answer)
            yield comparison(f"{count:,} tables of {size}", name, ours, theirs, 0)


def values(device: torch.device, sizes: tuple[int, ...]) -> Iterator[Row]:
    """The exact value alone, which is one table, against the same call on the CPU."""
    for size in sizes:
        x, y, _ = knapsack_workload(size, 0.9)
        loss = dfot.DFLoss(oracles.TopK(6))
        ours, on_cpu = race(*(functools.partial(_value, loss, x.to(own), y.to(own)) for own in (device, "cpu")))
        require_agreement(ours.answer, on_cpu.answer)
        yield comparison(f"the value of {size:,} rows", "the same on the CPU", ours, on_cpu, 0)


def oracle_forms(device: torch.device, size: int) -> Iterator[Row]:
    """Each oracle with a CUDA form: against its CPU form, and in a step against `TopK` on the same log-normal costs."""
    cases = {
        "Storage, 24 periods": (oracles.Storage(2, 0.5, 0.9), 24),
        "Knapsack, 48 items": (oracles.Knapsack(KNAPSACK_WEIGHTS, KNAPSACK_CAPACITY), 48),
        "GridShortestPath, 5×5": (oracles.GridShortestPath(5, 5), 40),
        "TerrainPath, 12×12": (oracles.TerrainPath(12, 12), 144),
        "Assignment, 8×8": (oracles.Assignment(8), 64),
        "Vertices, 256 of 16": (vertex_workload(1, 256, 16).oracle, 16),
    }
    for name, (oracle, d) in cases.items():
        x, y = _log_normal(size, d)
        ours, on_cpu = race(*(functools.partial(_finished, oracle, x.to(own)) for own in (device, "cpu")))
        require_agreement(ours.answer.cpu(), on_cpu.answer, 0)
        yield comparison(f"{name}, {size:,} rows", "its CPU form", ours, on_cpu, 50)

        losses = (dfot.DFLoss(own, minibatch=64).to(device) for own in (oracle, oracles.TopK(6)))
        ours, with_top_k = race(*(_step(loss, x, y, device) for loss in losses))
        yield comparison(f"{name}, a step with minibatch=64", "the same with TopK", ours, with_top_k, 1 / 1.3)


def spo_plus(device: torch.device, size: int, processes: tuple[int, ...]) -> Iterator[Row]:
    """An SPO+ step on the 5×5 grid. Both sides get the true decisions, and PyEPO its quickest number of processes."""
    from pyepo.func import SPOPlus
    from pyepo.model import shortestPathModel

    oracle = oracles.GridShortestPath(5, 5)
    x, y = _log_normal(size, 40)
    best = oracle(y)
    objectives = (y * best).sum(1, keepdim=True)
    peers = {}
    for count in processes:
        peer = SPOPlus(shortestPathModel((5, 5), backend="ortools"), processes=count)
        loss = functools.partial(peer, true_sol=best, true_obj=objectives)
        peers[f"PyEPO, processes={count}"] = _step(loss, x, y, torch.device("cpu"))
    name, peer_step = fastest(peers)
    ours, theirs = race(_step(functools.partial(dfot.SPOPlusLoss(oracle), w=best.to(device)), x, y, device), peer_step)
    require_agreement(ours.answer, theirs.answer, 1e-5)
    yield comparison(f"SPO+, batch {size:,}", name, ours, theirs, 2000)


def solves(device: torch.device, size: int) -> Iterator[Row]:
    """`solve` with 16 decisions, exact and entropic, against the same call on the CPU."""
    x, y, oracle = vertex_workload(size)
    for name, eps, target in ("exact", 0.0, 20), ("entropic", 0.1, 0):

        def value(x: Tensor, y: Tensor, eps: float = eps) -> Tensor:
            return dfot.solve(x, y, oracle, eps=eps).value

        ours, on_cpu = race(*(functools.partial(_value, value, x.to(own), y.to(own)) for own in (device, "cpu")))
        require_agreement(ours.answer, on_cpu.answer, 1e-7)
        yield comparison(f"{name} solve, {size:,} points", "the same on the CPU", ours, on_cpu, target)


def _log_normal(size: int, d: int) -> Tensor:
    return (0.5 * torch.randn(2, size, d, generator=torch.Generator().manual_seed(0))).exp()


def _step(loss: Loss, x: Tensor, y: Tensor, device: torch.device) -> Callable[[], Tensor]:
    """Return a call that makes a forward and a backward pass in float32."""
    simulated = x.to(device, torch.float32, copy=True).requires_grad_()
    real = y.to(device, torch.float32)

    def run() -> Tensor:
        value = loss(simulated, real)
        torch.autograd.grad(value, simulated)
        return value.detach().cpu()  # This waits for the backward pass too.

    return run


def _finished(oracle: oracles.Oracle, costs: Tensor) -> Tensor:
    decisions = oracle(costs)
    decisions[0, 0].item()  # This waits for the device.
    return decisions


def _mean_cost(solver: Callable[[Tensor], Tensor], tables: Tensor) -> float:
    """Return the mean cost of an assignment, from a solver that gives each column's row."""
    rows = solver(tables).to(tables.device)
    return tables.gather(1, rows[:, None]).mean().item()


def _value(loss: Loss, x: Tensor, y: Tensor) -> float:
    return loss(x, y).item()


def _steps_against_sinkhorn(device: torch.device) -> Iterator[Row]:
    import flash_sinkhorn

    libraries: dict[str, Any] = {
        "GeomLoss": functools.partial(SamplesLoss, backend="tensorized"),
        "FlashSinkhorn": functools.partial(flash_sinkhorn.SamplesLoss, debias=True),
    }
    sinkhorns = {
        f"{name}, blur {blur}, scaling {scaling}": library(blur=blur, scaling=scaling)
        for (name, library), (blur, scaling) in itertools.product(libraries.items(), ANNEALINGS)
    }
    return steps(device, sinkhorns, _LARGE_BATCH, _SMALL_BATCH)


def _matchings_against_peer(device: torch.device) -> Iterator[Row]:
    from torch_linear_assignment import batch_linear_assignment

    return matchings(device, batch_linear_assignment, {64: 1024, 256: 16})


_TABLES: dict[str, Callable[[torch.device], Iterator[Row]]] = {
    "oracles": lambda device: oracle_forms(device, _LARGE_BATCH),
    "solves": lambda device: solves(device, 10**7),
    "values": lambda device: values(device, (256, 1024)),
    "spo_plus": lambda device: spo_plus(device, 4096, (1, os.cpu_count() or 1)),
    "steps": _steps_against_sinkhorn,
    "matchings": _matchings_against_peer,
}


def main() -> None:
    """The command."""
    parser = command_line("benchmarks.gpu", __doc__)
    parser.add_argument("--only", nargs="+", choices=_TABLES, default=list(_TABLES))
    options = parser.parse_args()
    device = torch.device("cuda")
    if not (torch.cuda.is_available() and has_triton(device)):
        parser.error("this needs a CUDA device, and a build of torch that comes with Triton")
    # If a kernel failed its check, the times would be those of the host.
    warnings.filterwarnings("error", "the GPU kernel")
    print(f"{torch.cuda.get_device_name()}, torch {torch.__version__}")

    # Each table imports its own peers, so that one can run where another's are not installed.
    for name in options.only:
        write_table(options.out, name, list(_TABLES[name](device)))


if __name__ == "__main__":
    main()
