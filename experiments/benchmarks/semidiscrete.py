"""The time to an L1 mass error of 0.003, against POT's averaged stochastic gradient."""

import time
from collections.abc import Iterator

import numpy as np
import torch
from ot.semidiscrete import solve_semidiscrete

import torch_dfot as dfot
from experiments.benchmarks.harness import Timing, comparison, timed, vertex_workload
from experiments.report import Row

_TOLERANCE, _JUDGING_CHUNKS, _CHUNK = 0.003, 40, 500_000


def rows() -> Iterator[Row]:
    """Both are judged on the same 20 million fresh points. POT's time is that of its first run to pass."""
    x, _, oracle = vertex_workload(20_000)
    law = torch.distributions.Normal(torch.zeros(8), 1.0)
    ours = timed(
        lambda: dfot.solve_semidiscrete(x, law, oracle, tol=_TOLERANCE, generator=torch.Generator().manual_seed(0))
    )
    decisions, mass = ours.answer.decisions, ours.answer.mass

    def mass_error(f: torch.Tensor) -> float:
        generator = torch.Generator().manual_seed(1)
        fresh = (torch.randn(_CHUNK, 8, generator=generator) for _ in range(_JUDGING_CHUNKS))
        counts = torch.stack(
            [(y @ decisions.float().T - f.float()).argmin(1).bincount(minlength=len(f)) for y in fresh]
        )
        return (counts.sum(0) / counts.sum() - mass).abs().sum().item()

    our_error, their_error, iterations = mass_error(ours.answer.potentials), np.inf, 10_000
    if our_error > _TOLERANCE:
        raise AssertionError(f"our mass error is {our_error}")
    while their_error > _TOLERANCE:
        random, start = np.random.default_rng(0), time.perf_counter()
        f = solve_semidiscrete(
            decisions.numpy(),
            lambda count, random=random: random.standard_normal((count, 8)),
            mass.numpy(),
            metric=lambda points, atoms: points @ atoms.T,
            max_iter=iterations,
        )
        theirs, their_error = Timing(time.perf_counter() - start, f), mass_error(torch.tensor(f))
        print(
            f"  POT, {iterations:,} iterations: mass error {their_error:.4f} after {theirs.seconds:.1f} s", flush=True
        )
        iterations *= 2
    errors = {"our error": our_error, "its error": their_error}
    yield comparison("semi-discrete, K = 16", "ot.semidiscrete", ours, theirs, 20) | errors
