"""Time training steps and the matching kernel on a CUDA device, against its host and against other libraries."""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from geomloss import SamplesLoss
from torch import Tensor

import torch_dfot as dfot
from experiments.benchmarks.harness import ANNEALINGS, comparison, fastest, knapsack_workload, race, require_agreement
from experiments.report import Row, command_line, write_table
from torch_dfot.runtime.device_kernels import has_triton
from torch_dfot.solvers.matching.dispatch import match

_LARGE_BATCH = 16_384
_SMALL_BATCH = 256

Loss = Callable[[Tensor, Tensor], Tensor]


def steps(device: torch.device, sinkhorns: Mapping[str, Loss], large: int, small: int) -> Iterator[Row]:
    """A forward and a backward pass with `TopK(6)` on 48 correlated values in float32."""
    oracle = dfot.oracles.TopK(6)
    x, y, _ = knapsack_workload(large, 0.9)

    def step(loss: Loss, size: int, device: torch.device = device) -> Callable[[], Tensor]:
        simulated = x[:size].to(device, torch.float32).requires_grad_()
        real = y[:size].to(device, torch.float32)

        def run() -> Tensor:
            value = loss(simulated, real)
            torch.autograd.grad(value, simulated)
            return value.detach().cpu()  # This waits for the backward pass too.

        return run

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
        loss = dfot.DFLoss(dfot.oracles.TopK(6))
        ours, on_cpu = race(*(functools.partial(_value, loss, x.to(own), y.to(own)) for own in (device, "cpu")))
        require_agreement(ours.answer, on_cpu.answer)
        yield comparison(f"the value of {size:,} rows", "the same on the CPU", ours, on_cpu, 0)


def _mean_cost(solver: Callable[[Tensor], Tensor], tables: Tensor) -> float:
    """Return the mean cost of an assignment, from a solver that gives each column's row."""
    rows = solver(tables).to(tables.device)
    return tables.gather(1, rows[:, None]).mean().item()


def _value(loss: Loss, x: Tensor, y: Tensor) -> float:
    return loss(x, y).item()


def main() -> None:
    """The command."""
    parser = command_line("benchmarks.gpu", __doc__)
    options = parser.parse_args()
    device = torch.device("cuda")
    if not (torch.cuda.is_available() and has_triton(device)):
        parser.error("this needs a CUDA device, and a build of torch that comes with Triton")
    # If a kernel failed its check, the times would be those of the host.
    warnings.filterwarnings("error", "the GPU kernel")
    import flash_sinkhorn
    from torch_linear_assignment import batch_linear_assignment

    libraries: dict[str, Any] = {
        "GeomLoss": functools.partial(SamplesLoss, backend="tensorized"),
        "FlashSinkhorn": functools.partial(flash_sinkhorn.SamplesLoss, debias=True),
    }
    sinkhorns = {
        f"{name}, blur {blur}, scaling {scaling}": library(blur=blur, scaling=scaling)
        for (name, library), (blur, scaling) in itertools.product(libraries.items(), ANNEALINGS)
    }
    print(f"{torch.cuda.get_device_name()}, torch {torch.__version__}")
    write_table(options.out, "steps", list(steps(device, sinkhorns, _LARGE_BATCH, _SMALL_BATCH)))
    write_table(options.out, "matchings", list(matchings(device, batch_linear_assignment, {64: 1024, 256: 16})))
    write_table(options.out, "values", list(values(device, (256, 1024))))


if __name__ == "__main__":
    main()
