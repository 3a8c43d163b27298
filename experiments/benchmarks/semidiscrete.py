"""The time to an L1 mass error of 0.003, against POT's averaged stochastic gradient.

POT has no stopping test. So each method's effort grows by steps of √2 until a judge with 20 million fresh points
passes its potentials, and only that last run is timed. The median over the seeds counts.
"""

import functools
import statistics
import time
from collections.abc import Callable, Iterator

import numpy as np
import torch
from ot.semidiscrete import solve_semidiscrete
from torch import Tensor

import torch_dfot as dfot
from experiments.benchmarks.harness import Timing, comparison, vertex_workload
from experiments.report import Row

_TOLERANCE, _JUDGING_POINTS, _SEEDS = 0.003, 20_000_000, 5


def rows() -> Iterator[Row]:
    """At equal accuracy, against POT's default batch and a large one; and at the `tol` that promises it."""
    x, _, oracle = vertex_workload(20_000)
    law = torch.distributions.Normal(torch.zeros(8), 1.0)
    fresh = torch.randn(_JUDGING_POINTS, 8, generator=torch.Generator().manual_seed(_SEEDS)).split(1 << 14)
    warm_up = dfot.solve_semidiscrete(x, law, oracle)
    decisions, mass = warm_up.decisions, warm_up.mass

    def mass_error(f: Tensor) -> float:
        prices = (torch.addmm(-f[:, None].float(), decisions.float(), y.T) for y in fresh)
        counts = torch.stack([(price == price.amin(0)).sum(1) for price in prices]).sum(0)
        return (counts / counts.sum() - mass).abs().sum().item()

    def ours(first_tol: float, effort: float, seed: int) -> Tensor:
        generator = torch.Generator().manual_seed(seed)
        return dfot.solve_semidiscrete(x, law, oracle, tol=first_tol / effort**0.5, generator=generator).potentials

    def pot(batch: int, effort: float, seed: int) -> Tensor:
        random = np.random.default_rng(seed)
        f = solve_semidiscrete(
            decisions.numpy(),
            lambda count: random.standard_normal((count, 8)),
            mass.numpy(),
            metric=lambda points, atoms: points @ atoms.T,
            max_iter=int(effort * 400_000 / batch),
            batch_size=batch,
        )
        return torch.tensor(f)

    def time_to_pass(method: Callable[..., Tensor], option: float) -> Timing:
        runs = (_first_pass(functools.partial(method, option, seed=seed), mass_error) for seed in range(_SEEDS))
        return Timing(*map(statistics.median, zip(*runs, strict=True)))

    equal, promised = time_to_pass(ours, 2.3 * _TOLERANCE), time_to_pass(ours, _TOLERANCE)
    default, large = time_to_pass(pot, 32), time_to_pass(pot, 1024)
    for case, peer, own, theirs, needed in [
        ("first run to pass", "POT", equal, default, 20),
        ("first run to pass", "POT, batch_size=1024", equal, large, 0),
        (f"tol={_TOLERANCE}", "POT", promised, default, 0),
    ]:
        yield comparison(case, peer, own, theirs, needed) | {"our error": own.answer, "its error": theirs.answer}


def _first_pass(run: Callable[[float], Tensor], mass_error: Callable[[Tensor], float]) -> Timing:
    for step in range(20):
        start, f = time.perf_counter(), run(2 ** (step / 2))
        seconds, error = time.perf_counter() - start, mass_error(f)
        if error <= _TOLERANCE:
            return Timing(seconds, error)
    raise AssertionError(f"the mass error is still {error}")
