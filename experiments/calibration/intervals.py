"""How often 95% intervals from `confidence_interval` cover the distance between two distributions."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy.stats import norm
from torch import Tensor
from tqdm import tqdm

import torch_dfot as dfot
from experiments.report import Row
from torch_dfot.oracles import Function, Oracle, TopK, Vertices
from torch_dfot.solvers.settings import Mode

_DIM = 8
# An interval from the first number of points should cover the distance on the second, which counts as the truth.
_SIZE = 1000
_REFERENCE_SIZE = 4_000_000
_SOLVERS: list[tuple[Mode, float]] = [
    ("optimistic", 0),
    ("independent", 0),
    ("robust", 0),
    ("optimistic", 0.1),
    ("robust", 0.1),
]


def coverage(trials: int) -> Iterator[Row]:
    """With 16 decisions, in every mode. Y is standard normal, and X is shifted in every coordinate."""
    oracle = Vertices(torch.nn.functional.normalize(torch.randn(16, _DIM)))
    for size, (mode, eps) in tqdm([*itertools.product((0.5, 0.25), _SOLVERS), (0.0, _SOLVERS[0])], "coverage"):
        shift = torch.full((_DIM,), size)
        truth = _reference(oracle, shift, _REFERENCE_SIZE, mode, eps) if size else 0.0
        yield {"shift": size, "mode": mode, "ε": eps, **_outcomes(oracle, shift, truth, trials, mode, eps)}


def variety(trials: int) -> Iterator[Row]:
    """From 16 decisions to all distinct, in the optimistic mode.

    Taking each item whose cost is negative is one problem for each item, so its distance has a closed form.
    """
    box = Function(lambda costs: costs < 0)
    size = 0.5
    problems: list[tuple[str, Oracle, Tensor]] = [
        (f"any of {d} items", box, torch.full((d,), size)) for d in (4, 6, 8, 10, 12, 30)
    ]
    problems.insert(3, ("best 4 of 12", TopK(4), torch.linspace(0, 2, 12)))
    for name, oracle, shift in tqdm(problems, "variety"):
        closed_form = len(shift) * (norm.pdf(0) - norm.pdf(size))
        truth = closed_form if oracle is box else _reference(oracle, shift, _REFERENCE_SIZE // 4)
        distinct = len(oracle(torch.randn(_SIZE, len(shift)) + shift).unique(dim=0))
        yield {"problem": name, "distinct": distinct, **_outcomes(oracle, shift, truth, trials)}


def _reference(oracle: Oracle, shift: Tensor, size: int, mode: Mode = "optimistic", eps: float = 0.0) -> float:
    x, y = torch.randn(2, size, len(shift))
    return dfot.solve(x + shift, y, oracle, mode=mode, eps=eps).value.item()


def _outcomes(
    oracle: Oracle, shift: Tensor, truth: float, trials: int, mode: Mode = "optimistic", eps: float = 0.0
) -> Row:
    def interval() -> dfot.stats.Interval:
        x, y = torch.randn(2, _SIZE, len(shift))
        return dfot.stats.confidence_interval(x + shift, y, oracle, mode=mode, eps=eps)

    return shares_of_outcomes(interval, truth, trials)


def shares_of_outcomes(new_interval: Callable[[], dfot.stats.Interval], truth: float, trials: int) -> Row:
    """How often an interval from fresh samples is refused; and if not, how often it covers, warns, or does neither."""
    outcomes = []
    for _ in range(trials):
        with warnings.catch_warnings(record=True, action="always") as caught, contextlib.suppress(ValueError):
            interval = new_interval()
            covered = bool(interval.low <= truth <= interval.high)
            outcomes.append((covered, bool(caught), not (covered or caught)))
    names = ("covered", "warned", "missed in silence")
    shares = np.mean(outcomes, 0).tolist() if outcomes else [math.nan] * len(names)
    return {"distance": float(truth), "refused": 1 - len(outcomes) / trials, **dict(zip(names, shares, strict=True))}
