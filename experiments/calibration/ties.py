"""How often 95% intervals cover on counts, on sparse and rounded costs, and with uneven weights."""

import warnings
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from tqdm import tqdm

import torch_dfot as dfot
from experiments.calibration.intervals import shares_of_outcomes
from experiments.report import Row
from torch_dfot.oracles import TopK

Draw = Callable[[int], Tensor]

_ORACLE = TopK(2)
_RATES = torch.tensor([0.3, 0.5, 0.2, 0.4, 0.1])
_CENTRES = torch.randn(5, 5, generator=torch.Generator().manual_seed(0))
# Each kind of data draws a number of rows of five costs.
_KINDS: dict[str, Draw] = {
    "counts": lambda n: torch.poisson(_RATES.expand(n, -1)),
    "sparse counts": lambda n: torch.poisson(_RATES.expand(n, -1) / 5),
    "mostly zeros, else log-normal": lambda n: torch.randn(n, 5).exp() * (torch.rand(n, 5) < _RATES),
    "rounded prices": lambda n: (3 * _RATES + torch.randn(n, 5)).round(),
    "five tight clusters": lambda n: _CENTRES[torch.randint(5, (n,))] + torch.randn(n, 5) / 10,
    "Gaussian": lambda n: 3 * _RATES + torch.randn(n, 5),
}
# The distance between samples of this size stands in for that between the distributions.
_REFERENCE_SIZE = 1_000_000


def ties(trials: int) -> Iterator[Row]:
    """`compare` on 100 rows a side, without and with a change; and `confidence_interval` on 500, with one."""
    for name, draw in tqdm(_KINDS.items(), "ties"):
        steady = [_compared(draw(100), draw(100)) for _ in range(trials)]
        drifted = [_compared(_changed(draw, 100), draw(100)) for _ in range(trials)]
        mean_excess = sum(found.excess for found in drifted) / trials
        yield {
            "data": name,
            "compare: false alarms": sum(found.drifted for found in steady) / trials,
            "covers 0": _share_covering(steady, 0.0),
            "covers the mean excess of a change": _share_covering(drifted, mean_excess),
            **_interval_outcomes(draw, 500, 0.0, trials),
        }


def weights(trials: int) -> Iterator[Row]:
    """`confidence_interval` on Gaussian costs, with the weights `exp(σ·Z)` on both sides."""
    for rows, sigma in tqdm([(500, 1.0), (500, 1.25), (500, 1.5), (500, 2.0), (5000, 2.0), (100, 1.0)], "weights"):
        yield {"rows": rows, "σ": sigma, **_interval_outcomes(_KINDS["Gaussian"], rows, sigma, trials)}


def _changed(draw: Draw, count: int) -> Tensor:
    """The last item is worth 2 more, which keeps whole numbers whole."""
    return draw(count) + torch.tensor([0, 0, 0, 0, 2])


def _compared(x: Tensor, y: Tensor) -> dfot.stats.Comparison:
    with warnings.catch_warnings(action="ignore", category=dfot.stats.ReliabilityWarning):
        return dfot.stats.compare(x, y, _ORACLE, permutations=199, generator=torch.default_generator)


def _share_covering(comparisons: list[dfot.stats.Comparison], truth: float) -> float:
    return sum(found.interval[0] <= truth <= found.interval[1] for found in comparisons) / len(comparisons)


def _interval_outcomes(draw: Draw, rows: int, sigma: float, trials: int) -> Row:
    truth = dfot.solve(_changed(draw, _REFERENCE_SIZE), draw(_REFERENCE_SIZE), _ORACLE).value.item()

    def interval() -> dfot.stats.Interval:
        a, b = (sigma * torch.randn(2, rows)).exp()
        return dfot.stats.confidence_interval(_changed(draw, rows), draw(rows), _ORACLE, a, b)

    return shares_of_outcomes(interval, truth, trials)
