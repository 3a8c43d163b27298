"""The decision-focused distance from weighted points to a distribution that can only be sampled.

The K source potentials alone say where any target point goes. They are fitted to a growing sample of the target
(`estimator.py`). After each round, fresh points check that every decision gets its mass, and estimate the value.

The dual is that of Genevay, Cuturi, Peyré and Bach (2016), Stochastic optimization for large-scale optimal transport.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_dfot.errors import ConvergenceError
from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.charges import without_common_charges
from torch_dfot.problem.inputs import check_observed, checked_cloud, column_order
from torch_dfot.problem.logs import CostsOrLog, Decisions, array_of, check_log
from torch_dfot.problem.measure import measure_of, measure_of_log
from torch_dfot.problem.reduction import Grouping, group_by_decision
from torch_dfot.runtime.arrays import from_numpy, to_numpy
from torch_dfot.runtime.checks import ArrayLike, as_count, as_number, as_points, finite_result, result_dtype
from torch_dfot.runtime.devices import on_float64_device
from torch_dfot.runtime.entry import FollowsInputDevice, entry_point
from torch_dfot.runtime.frames import ColumnOrder, Names
from torch_dfot.runtime.shards import ALONE
from torch_dfot.runtime.stored import Stored
from torch_dfot.semidiscrete.estimator import Estimator
from torch_dfot.semidiscrete.target import Draws, StreamEnded, Target
from torch_dfot.solvers.settings import Mode, Settings

# The first round draws `_FIRST_SAMPLE` points, and the sample grows by the factor `_EARLY_GROWTH` up to its planned
# size. These round figures keep the early rounds cheap, and leave a checked answer in hand if a stream ends.
_FIRST_SAMPLE = 1 << 10
_EARLY_GROWTH = 4
# At most this many draws check an early round. It cannot end the solve, so a rough check will do.
_EARLY_CHECK = 1 << 14
# Points are drawn in chunks of this many costs, which take 8 MB.
_CHUNK_ENTRIES = 1 << 20
# This many chunks are kept for one solve, which bounds the memory.
_CHUNKS_PER_RESERVOIR = 4
# This is the normal distribution's 99% quantile, so a sample of the planned size is within `tol` 99 times in 100.
_STANDARD_DEVIATIONS = 2.33
# A sample's own problem is solved to this share of `tol`, which is negligible beside the sampling noise.
_SOLVER_SHARE_OF_TOL = 1 / 20


@dataclass(frozen=True)
class SemiDiscreteResult(Stored, FollowsInputDevice):
    """The result of `solve_semidiscrete`: an estimate of the distance, and the plan that goes with it.

    The plan is held as one dual potential for each decision, from which `assign` finds the decision for any target
    point. Nothing here is differentiable.

    Attributes:
        value: the estimate of the distance, as a scalar tensor. It is the dual objective on fresh draws, so its
            expectation is just below the true value.
        stderr: the standard error of `value`, as a scalar tensor.
        converged: whether the sample was large enough for the tolerance, and `mass_error` met it.
        mass_error: an estimate of the L1 distance between `mass` and what the plan gives each decision. It is the error
            on the fresh draws, less their own noise, and is never below what a fit to so many points leaves on average.
        sample_count: the number of points that were drawn in all.
        decisions: the distinct decisions of `x` that have weight, (K, d).
        mass: the weights of those decisions, (K,).
        potentials: the dual potentials of those decisions, (K,).

    See Also:
        - `solve_semidiscrete`: makes this result.
    """

    value: Tensor
    stderr: Tensor
    converged: bool
    mass_error: float
    sample_count: int
    decisions: Tensor = field(repr=False)
    mass: Tensor = field(repr=False)
    potentials: Tensor = field(repr=False)
    _estimator: Estimator = field(repr=False)
    # The last three put a data frame's columns in order: the solve's names, and the oracle's variables and objective.
    _names: Names | None = field(default=None, repr=False)
    _variables: list[str] | None = field(default=None, repr=False)
    _objective: Tensor | None = field(default=None, repr=False)

    @entry_point
    def assign(self, y: ArrayLike, generator: torch.Generator | None = None) -> Tensor:
        """Return the decision that the plan pairs with each of any target points.

        Where the plan splits a point among several decisions, as it does at a tie or with `eps > 0`, one is drawn.

        Args:
            y: the target points, (m, d).
            generator: makes those draws repeatable. Without it they come from torch's global generator.

        Returns:
            One row of `decisions` for each point, (m, d).

        Raises:
            ValueError: if `y` is not finite, or does not have the shape (m, d).
        """
        decisions = on_float64_device(self.decisions)
        points = as_points(y, "y", batched=False).detach().to(decisions.device, torch.float64)
        order = ColumnOrder(self._variables, self._names, objective=self._objective)
        points = order.arranged(points, y, "y")
        if points.shape[1] != self.decisions.shape[1]:
            raise ValueError(f"y must have d = {self.decisions.shape[1]}, as x has, got {points.shape[1]}")

        all_points = torch.arange(len(points), device=points.device)
        chosen = self._estimator.plan(points).sources_for(all_points, generator)
        return decisions[chosen]


class _Fit(NamedTuple):
    """An estimator, and what its check on fresh points showed."""

    estimator: Estimator
    sample_size: int  # The number of points that it was fitted to.
    value: Tensor
    stderr: Tensor
    mass_error: float
    variances: Tensor  # The variance of each decision's share of a fresh point.

    def meets(self, tol: float, planned_size: int) -> bool:
        """Apply the stopping rule: the fit's noise is within `tol` 99 times in 100, and the fresh points agree."""
        needed_size = min(planned_size, _sufficient_size(self.variances, tol))
        return self.mass_error <= tol and self.sample_size >= needed_size


@dataclass
class _Sampler:
    """The supply of target points for one solve. It checks and counts them, and judges a fit on fresh ones."""

    draws: Draws
    oracle: Oracle
    order: ColumnOrder
    source_points: Tensor  # The target points take their columns and their device from these.
    source_decisions: Tensor
    source_is_log: bool
    grouping: Grouping
    sign: float
    chunk_size: int
    progress_bar: Any
    drawn: int = 0

    def chunks(self, count: int) -> Iterator[Tensor]:
        """Yield `count` new points in chunks, less any huge charge that all the decisions pay alike."""
        for start in range(0, count, self.chunk_size):
            size = min(self.chunk_size, count - start)
            points = self.draws.take(size, self.source_points, self.order)
            self.drawn += len(points)
            self.progress_bar.update(len(points))
            check_observed(self.oracle, points, "each sample of target")
            yield without_common_charges(points, self.oracle, self.source_decisions)

    def check_fit(self, estimator: Estimator, sample_size: int, check_size: int) -> _Fit:
        """Estimate, from `check_size` fresh points, the value and the mass error of a fit to `sample_size` points."""
        mass = from_numpy(self.grouping.mass, estimator.f.device)
        share_sums = mass.new_zeros(2, len(mass))  # Each decision's shares of the points, and their squares.
        value_sums = mass.new_zeros(2)  # The points' terms of the dual objective, and their squares.
        centre = 0.0
        for chunk_number, points in enumerate(self.chunks(check_size)):
            float64_points = points.double()
            measure = measure_of(self.oracle, points)[0]
            if self.source_is_log:
                check_log(self.oracle, self.source_decisions, points, measure.tensor(measure.chosen()))

            # The offsets are the part of each point's regret that the cost table leaves out.
            offsets = measure.tensor(self.grouping.offsets(measure, to_numpy(measure.points)))
            values = self.sign * estimator.g(float64_points) + offsets

            # Squares are summed about the first chunk's mean, or large costs would cancel the variance away.
            if chunk_number == 0:
                centre = values.mean().item()
            values -= centre
            value_sums += torch.stack([values.sum(), values @ values])
            share_sums += estimator.tally(float64_points)

        mean, mean_square = value_sums / check_size
        value = self.sign * (mass @ estimator.f) + centre + mean
        variance = (mean_square - mean**2).clamp(min=0)
        stderr = (variance / (check_size - 1)).sqrt()

        mean_shares, mean_square_shares = share_sums / check_size
        share_variances = mean_square_shares - mean_shares**2
        observed_error = (mean_shares - mass).abs().sum().item()
        noise = _mean_noise(share_variances)
        # Take out the fresh points' own noise, but claim no less than the noise of the fit.
        squared_error = max(observed_error**2 - noise**2 / check_size, noise**2 / sample_size)
        return _Fit(estimator, sample_size, value.clamp(min=0), stderr, squared_error**0.5, share_variances)


@entry_point
@torch.no_grad()
def solve_semidiscrete(
    x: CostsOrLog,
    target: Target,
    oracle: Oracle,
    a: ArrayLike | None = None,
    mode: Mode = "optimistic",
    eps: float = 0.0,
    tol: float = 0.01,
    generator: torch.Generator | None = None,
    *,
    max_samples: int = 100_000_000,
    strict: bool = True,
    progress: bool = False,
) -> SemiDiscreteResult:
    """Estimate the decision-focused distance from the points `x` to a distribution that can only be sampled.

    The objective is that of `solve`. The points of `x` lead to K distinct decisions `w[k]`, with masses `p[k]`, so its
    dual has only K variables, the potentials f. In the optimistic mode at `eps=0`, it is

        max_f  Σ_k p[k]·f[k] + E[min_k (Y·w[k] − Y·w*(Y) − f[k])]

    The potentials are fitted to a sample so large that its noise is within `tol` 99 times in 100. Fresh points then
    check that each decision gets its mass, and the sample grows if they disagree. That takes about `2·K/tol²` draws,
    in bounded memory.

    Args:
        x: the cost vectors that decisions are made for, (n, d), or a log of the `Decisions` themselves.
        target: a torch `Distribution` whose samples are vectors of d costs; a function from a count to (count, d)
            points; or an iterable of batches, each (any, d), in random order. An iterable is read once.
        oracle: the decision problem, which gives `w*`.
        a: the non-negative weights of `x`, (n,). They are normalised to a total of 1. The default is equal weights.
        mode: which coupling is used. "optimistic" takes the one with the least regret, "robust" the one with the most,
            and "independent" pairs every x with every target point.
        eps: the strength of the KL term, in units of regret. At 0 there is none.
        tol: the L1 error in the decisions' masses at which to stop.
        generator: makes the draws from a distribution, or from a sampler that uses torch, repeatable. Without it they
            come from torch's global generator.
        max_samples: the most points that may be drawn, which must be at least 4.
        strict: whether running out of draws raises `ConvergenceError`. If False, read the result's `converged`.
        progress: whether to show a progress bar.

    Returns:
        A `SemiDiscreteResult`, with the estimate, its standard error and the K potentials. It is not differentiable.

    Raises:
        ValueError: if `x` or a draw is not finite or has the wrong shape; if `target` is an array, or none of the three
            kinds; if an argument is out of its range; or if a stream ends before the first round is checked.
        ConvergenceError: if `strict` is set, and `max_samples` or the stream's length is too small for `tol`.

    Examples:
        The true value in this example is 1/√π.

        >>> from torch_dfot import oracles
        >>> target = torch.distributions.Normal(torch.zeros(2), 1.0)
        >>> oracle = oracles.TopK(1, "min")
        >>> generator = torch.Generator()
        >>> x = [[0.0, 1.0]]
        >>> result = solve_semidiscrete(x, target, oracle, generator=generator)
        >>> bool(abs(result.value - torch.pi**-0.5) < 3 * result.stderr)
        True

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 4.
        - Genevay, Cuturi, Peyré and Bach (2016). Stochastic Optimization for Large-scale Optimal Transport. Advances in
          Neural Information Processing Systems 29.

    See Also:
        - `solve`: the distance to an array of target points.
        - `SemiDiscreteDFLoss`: trains against such a target.
    """
    from tqdm import tqdm

    settings = Settings(mode, eps)
    tol = as_number(tol, "tol", strict=True)
    max_samples = as_count(max_samples, "max_samples", 4)
    draws = Draws(target, generator)
    order = column_order(oracle)
    points, weights = checked_cloud(oracle, array_of(x), a, order=order)

    # Reduce the source to its distinct decisions.
    is_log = isinstance(x, Decisions)
    source = measure_of_log(oracle, points, weights, None, ALONE) if is_log else measure_of(oracle, points, weights)
    grouping = group_by_decision(source)[0].without_massless()
    decisions = source.tensor(grouping.decisions)
    mass = source.tensor(grouping.mass)

    # Plan the sample for the noisiest case, in which each point goes whole to one decision.
    planned_size = _sufficient_size(mass * (1 - mass), tol)
    expected_draws = planned_size + _check_size(planned_size)
    if strict and planned_size > 2 * max_samples:
        raise ConvergenceError(
            f"tol={tol:g} takes about {expected_draws:.2g} draws with {len(grouping.mass):,} decisions, but "
            f"max_samples is {max_samples:.2g}; raise either, or pass strict=False and read `converged`"
        )

    chunk_size = max(_FIRST_SAMPLE, _CHUNK_ENTRIES // points.shape[1])
    new_estimator = functools.partial(
        Estimator,
        sources=source.tensor(grouping.sources_of(grouping.decisions, settings.sign)),
        mass=mass,
        eps=math.inf if mode == "independent" else settings.eps,
        tol=_SOLVER_SHARE_OF_TOL * tol,
        capacity=_CHUNKS_PER_RESERVOIR * chunk_size,
    )
    bar_total = min(expected_draws, max_samples)
    with tqdm(desc="semi-discrete", total=bar_total, unit="draw", unit_scale=True, disable=not progress) as bar:
        sampler = _Sampler(draws, oracle, order, points, decisions, is_log, grouping, settings.sign, chunk_size, bar)
        fit, shortage = _fit_in_rounds(new_estimator, sampler, tol, planned_size, max_samples)

    if fit is None:
        fewest = _FIRST_SAMPLE + _check_size(_FIRST_SAMPLE)
        raise ValueError(f"target must yield at least {fewest:,} points; for so few, use solve")
    converged = fit.meets(tol, planned_size)
    if strict and not converged:
        raise ConvergenceError(
            f"{shortage}, with a mass error of {fit.mass_error:.2g}; to be sure of tol={tol:g} takes about "
            f"{expected_draws:,} draws, so raise tol, or pass strict=False and read `converged`"
        )

    dtype = result_dtype(x)
    return SemiDiscreteResult(
        value=finite_result(fit.value, dtype),
        stderr=finite_result(fit.stderr, dtype),
        converged=converged,
        mass_error=fit.mass_error,
        sample_count=sampler.drawn,
        decisions=finite_result(oracle.as_costs(decisions), dtype),
        mass=finite_result(mass, dtype),
        potentials=finite_result(settings.sign * fit.estimator.f, dtype),
        _estimator=fit.estimator,
        _names=order.names,
        _variables=oracle.variable_names,
        _objective=oracle.stated_objective,
    )


def _fit_in_rounds(
    new_estimator: Callable[..., Estimator], sampler: _Sampler, tol: float, planned_size: int, max_samples: int
) -> tuple[_Fit | None, str]:
    """Grow the sample and check the fit in turns, until the fit meets `tol` or the draws run out.

    Return the last fit that was checked, if there is one, and the words that say what ran out if it falls short.
    """
    estimator = new_estimator(newton=True)
    sample_size = 0
    fit = None
    try:
        while True:
            # Half of the draws that are left are kept for the check.
            available = (max_samples - sampler.drawn) // 2
            if available <= 1:
                break
            if sample_size > 2 * planned_size and estimator.takes_newton_steps:
                # So many draws should have been enough. Newton's steps assume that no mass lies right on a boundary,
                # and some probably does, so start again without them.
                estimator = new_estimator(newton=False)
                sample_size = 0

            largest_size = sample_size + available
            next_size = min(_next_sample_size(sample_size, planned_size), largest_size)
            estimator = estimator.extended(sampler.chunks(next_size - sample_size))
            sample_size = next_size

            is_early = sample_size < min(planned_size, largest_size)
            check_size = min(_check_size(sample_size), max_samples - sampler.drawn)
            if is_early:
                check_size = min(check_size, _EARLY_CHECK)
            fit = sampler.check_fit(estimator, sample_size, check_size)
            if not is_early and fit.meets(tol, planned_size):
                break
    except StreamEnded:
        return fit, f"the stream ended after about {sampler.drawn:,} points"
    return fit, f"max_samples={max_samples:,} was reached"


def _sufficient_size(variances: Tensor, tol: float) -> int:
    """Return the number of draws at which the L1 error of the decisions' masses is within `tol` 99 times in 100.

    `variances` are those of each decision's share of one draw. After N draws, each mass has a nearly normal error, so
    the L1 error is a sum of half-normal variables, over √N. Its quantile is estimated from its first three moments.
    """
    variances = variances.clamp(min=0)
    total_variance = variances.sum().item()
    # The errors add up to zero, so they are dependent. With two decisions they are one and the same, which doubles the
    # variance of their sum.
    dependence = 1 + 1 / max(len(variances) - 1, 1)
    deviation = math.sqrt((1 - 2 / math.pi) * total_variance * dependence)

    # A sum of few absolute errors has a long upper tail, which Cornish and Fisher's correction allows for.
    variance_shares = variances / total_variance if total_variance != 0 else variances
    skewness = math.sqrt(dependence) * variance_shares.pow(1.5).sum().item()
    quantile = _STANDARD_DEVIATIONS + (_STANDARD_DEVIATIONS**2 - 1) / 6 * skewness
    noise = _mean_noise(variances) + quantile * deviation

    # A single decision has no noise in its mass, but its value has, so the noise counts as at least 1. The other two
    # limits keep the size finite.
    size = (max(noise, 1.0) / max(tol, 1e-100)) ** 2
    return math.ceil(min(size, 1e18)) + 2


def _next_sample_size(sample_size: int, planned_size: int) -> int:
    """Return the next round's size. It grows quickly up to the planned size, and doubles if that was not enough."""
    if sample_size >= planned_size:
        return 2 * sample_size
    if sample_size == 0:
        return min(planned_size, _FIRST_SAMPLE)
    return min(planned_size, _EARLY_GROWTH * sample_size)


def _check_size(sample_size: int) -> int:
    """Return the number of fresh draws that check a fit to this many points. A standard error needs at least two."""
    return max(sample_size // 2, 2)


def _mean_noise(variances: Tensor) -> float:
    """Return √N times the expected L1 error of the mean of N draws whose coordinates have these variances."""
    mean_absolute_errors = (2 / math.pi * variances).clamp(min=0).sqrt()
    return mean_absolute_errors.sum().item()
