"""Training steps on the CPU: against other libraries' losses, against each other, and against release 0.3.0."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from geomloss import SamplesLoss
from torch import Tensor

import torch_dfot as dfot
from experiments.benchmarks.harness import (
    ANNEALINGS,
    KNAPSACK_CAPACITY,
    KNAPSACK_WEIGHTS,
    Workload,
    comparison,
    fastest,
    knapsack_workload,
    program,
    race,
    released_package,
    require_agreement,
    vertex_workload,
)
from experiments.report import Row
from torch_dfot import oracles
from torch_dfot.datasets import GridTask
from torch_dfot.models import MLP


def losses() -> Iterator[Row]:
    """A forward and a backward pass on the 5×5 grid, each on a new batch. Only the two SPO+ losses must agree."""
    from pyepo.func import SPOPlus
    from pyepo.model import shortestPathModel

    data = GridTask()
    model = GridTask(seed=1)
    generator = torch.Generator().manual_seed(0)
    spo_plus = SPOPlus(shortestPathModel((5, 5), backend="ortools"), processes=1)

    def draw() -> tuple[Tensor, Tensor, Tensor, Tensor]:
        best = data.oracle(y := data.sample(256, generator))
        return model.sample(256, generator).requires_grad_(), y, best, (y * best).sum(1, keepdim=True)

    def step(loss: Any, arguments: int = 2) -> Callable[[Any], Tensor]:
        return lambda batch: torch.autograd.grad(loss(*batch[:arguments]), batch[0])[0]

    batch = draw()
    grid_program = oracles.LinearProgram(**program("5×5 grid"))
    sinkhorns = {
        f"GeomLoss, blur {blur}, scaling {scaling}": step(SamplesLoss(blur=blur, scaling=scaling))
        for blur, scaling in ANNEALINGS
    }
    quickest, _ = fastest({name: functools.partial(run, batch) for name, run in sinkhorns.items()})
    steps = {
        "DFLoss": step(dfot.DFLoss(data.oracle)),
        "DFLoss, minibatch=64": step(dfot.DFLoss(data.oracle, minibatch=64)),
        "DFLoss, realism=0": step(dfot.DFLoss(data.oracle, realism=0)),
        "DFLoss, debiased": step(dfot.DFLoss(data.oracle, gradient="debiased")),
        "DFLoss, the grid as a LinearProgram": step(dfot.DFLoss(grid_program)),
        "SPOPlusLoss": step(dfot.SPOPlusLoss(data.oracle)),
        "PyEPO's SPO+": step(spo_plus, 4),
        "GeomLoss's default": step(SamplesLoss()),
        quickest: sinkhorns[quickest],
        "GeomLoss's energy distance": step(SamplesLoss("energy")),
    }
    torch.testing.assert_close(steps["SPOPlusLoss"](batch), steps["PyEPO's SPO+"](batch))
    timings = dict(zip(steps, race(*steps.values(), draw=draw), strict=True))
    for case, peer, target in [
        ("DFLoss", "PyEPO's SPO+", 0),
        ("DFLoss, minibatch=64", "PyEPO's SPO+", 0),
        ("DFLoss, realism=0", "PyEPO's SPO+", 20),
        ("DFLoss, debiased", "PyEPO's SPO+", 20),
        ("SPOPlusLoss", "PyEPO's SPO+", 20),
        ("DFLoss, realism=0", "GeomLoss's default", 5),
        ("DFLoss", "GeomLoss's default", 0),
        ("DFLoss", quickest, 0),
        ("DFLoss", "GeomLoss's energy distance", 0),
        ("DFLoss, the grid as a LinearProgram", "GeomLoss's default", 0),
        ("DFLoss, the grid as a LinearProgram", quickest, 0),
    ]:
        yield comparison(case, peer, timings[case], timings[peer], target)


def overhead() -> Iterator[Row]:
    """The loss's forward and backward pass on the knapsack, over a whole step of the study's sampler with MSE."""
    x, y, oracle = knapsack_workload(4096)
    workload = Workload(x.float(), y.float(), oracle)
    model = MLP(32, 48, [128])
    optimizer = torch.optim.Adam(model.parameters())

    def mse_step(batch: tuple[Tensor, Tensor]) -> None:
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(model(torch.randn(len(batch[1]), 32)), batch[1]).backward()
        optimizer.step()

    cases = [
        ("default", dfot.DFLoss(oracle), 32, None),
        ("default", dfot.DFLoss(oracle), 256, None),
        ("debiased", dfot.DFLoss(oracle, gradient="debiased"), 256, 5),
        ("realism=0", dfot.DFLoss(oracle, realism=0), 256, None),
    ]
    for gradient, loss, size, most in cases:
        ours, plain = race(functools.partial(_step, loss), mse_step, draw=functools.partial(_draw, workload, size))
        ratio = ours.seconds / plain.seconds
        times = {"loss (ms)": 1e3 * ours.seconds, "MSE step (ms)": 1e3 * plain.seconds}
        verdict = {} if most is None else {"at most": most, "met": ratio <= most}
        yield {"gradient": gradient, "batch": size, **times, "ratio": ratio, **verdict}


def realism() -> Iterator[Row]:
    """A forward and a backward pass with realism, over one with the debiased gradient alone."""
    generator = torch.Generator().manual_seed(0)
    workloads = {"knapsack": knapsack_workload(4096), "16 vertices": vertex_workload(4096)}
    for side in (5, 10):
        grid = GridTask(side, side)
        x, y = grid.sample(8192, generator).chunk(2)
        workloads[f"{side}×{side} grid"] = Workload(x, y, grid.oracle)

    for (name, workload), size in itertools.product(workloads.items(), (32, 256, 1024)):
        losses = (dfot.DFLoss(workload.oracle, gradient="debiased", realism=share) for share in (0.5, 0.0))
        steps = (functools.partial(_step, loss) for loss in losses)
        with_realism, without = race(*steps, budget=0.2, draw=functools.partial(_draw, workload, size))
        ratio = with_realism.seconds / without.seconds
        times = {"realism (ms)": 1e3 * with_realism.seconds, "debiased (ms)": 1e3 * without.seconds}
        yield {"case": name, "batch": size, **times, "ratio": ratio, "at most": 1.6, "met": ratio <= 1.6}


def release() -> Iterator[Row]:
    """The default loss on the knapsack, against 0.3.0's with `realism=0.5`, which is taken from git."""
    with released_package("0.3.0") as old:
        old_loss = old.DFLoss(old.oracles.Knapsack(KNAPSACK_WEIGHTS, KNAPSACK_CAPACITY), realism=0.5)
        workload = knapsack_workload(8192, 0.9)
        losses = (old_loss, dfot.DFLoss(workload.oracle), dfot.DFLoss(workload.oracle, minibatch=64))
        steps = [functools.partial(_step, loss) for loss in losses]
        batch = _draw(workload, 256)
        require_agreement(_step(losses[1], batch), _step(old_loss, batch))

        # The margin at 256 is smaller than a shared machine's changes of speed, so the turns are many and short.
        for size, turns, whole_target, parts_target in [(256, 100, 1.5, 0), (4096, 15, 0, 8)]:
            draw = functools.partial(_draw, workload, size)
            theirs, whole, parts = race(*steps, budget=0.05, draw=draw, turns=turns)
            yield comparison(f"batch {size:,}", "0.3.0", whole, theirs, whole_target)
            yield comparison(f"batch {size:,}, minibatch=64", "0.3.0", parts, theirs, parts_target)


def _draw(workload: Workload, size: int) -> tuple[Tensor, Tensor]:
    rows = torch.randperm(len(workload.x))[:size]
    return workload.x[rows].requires_grad_(), workload.y[rows]


def _step(loss: dfot.DFLoss, batch: tuple[Tensor, Tensor]) -> Tensor:
    value = loss(*batch)
    value.backward()
    return value.detach()
