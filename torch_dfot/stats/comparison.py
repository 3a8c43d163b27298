"""Report whether a change of costs matters for decisions, by how much, and for which items."""

from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import torch

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import checked_measures
from torch_dfot.problem.logs import CostsOrLog
from torch_dfot.problem.transport import TransportBatch
from torch_dfot.runtime.checks import ArrayLike, as_count, as_number, finite_result, result_dtype
from torch_dfot.runtime.entry import FollowsInputDevice, entry_point, warn
from torch_dfot.runtime.randomness import draw_seed
from torch_dfot.runtime.wording import format_figure, format_list, verdict, without_common_ending
from torch_dfot.solvers.settings import Mode, Settings
from torch_dfot.stats.blocks import checked_block
from torch_dfot.stats.floor import FEWEST_BLOCKS, excess_with_interval, solved_splits
from torch_dfot.stats.items import ItemChanges, changed_items, format_use, item_changes
from torch_dfot.stats.mmd import mean_distances
from torch_dfot.stats.permutations import Permutations
from torch_dfot.stats.reliability import (
    FEWEST_FOR_INTERVALS,
    ReliabilityWarning,
    warn_if_dependent,
    warn_if_times_mislead,
)

# A line of the printed summary names at most this many items.
_NAMED_ITEMS = 5
# `to_dict` copies these attributes of the comparison, and these of its items.
_FIGURES = ("p_value", "drifted", "distance", "floor", "excess", "independent", "robust", "mmd", "objective", "alpha")
_ITEM_FIGURES = ("change", "before", "after", "margin", "regret", "excess")


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(FollowsInputDevice):
    """The result of `compare`, which prints as a summary in plain words.

    Regrets are means per row, in the units of the objective.

    Attributes:
        p_value: the p-value of `drift_test`, for the hypothesis that both samples lead to each decision equally often.
        distance: the optimistic distance, which is the mean regret of x's decisions under y's costs when they are
            paired as favourably as possible.
        floor: the finite-sample bias of `distance`: the part that sampling noise would cause without any change.
        excess: `distance − floor`, which is what the change costs. Its mean is zero if nothing changed, and it is
            negative if x's decisions are safer compromises than y's.
        interval: a confidence interval (low, high) at the level `1 − alpha`, for the mean of the excess at these
            sample sizes.
        independent: the mean regret if decisions and costs are paired at random.
        robust: the mean regret under the worst pairing.
        mmd: the `decision_mmd` of the two samples, which measures how far their decisions differ.
        objective: the mean of the best objective over `y`, as a scale for the regrets.
        items: how each item's use changed. It has the items' `names`; the (d,) tensors `before`, `after`, `change`,
            `margin` (the error bar of the change), `regret` and `excess` (the item's parts of `distance` and of
            `excess`); and the lists `more` and `less`, which name the items whose change exceeds its margin.
        sizes: the numbers of rows of `x` and of `y`.
        block: the number of consecutive rows that were kept together, or None if no block was given.
        alpha: the significance level that was given.
        binary: whether every entry of every decision is 0 or 1, so that an item's use prints as a percentage.

    See Also:
        - `stats.compare`: returns it, and gives the formulas.
        - `plot.item_use`: draws its items.
    """

    p_value: float
    distance: float
    floor: float
    excess: float
    interval: tuple[float, float]
    independent: float
    robust: float
    mmd: float
    objective: float
    items: ItemChanges
    sizes: tuple[int, int]
    block: int | None
    alpha: float
    binary: bool

    @property
    def drifted(self) -> bool:
        """True if the test found that the decisions changed, which is when `p_value` is at most `alpha`."""
        return self.p_value <= self.alpha

    def to_dict(self) -> dict[str, Any]:
        """Return all figures as plain Python values, which can be written as JSON.

        The entry "items" is a list with one dict for each item, from which a data frame can be made.
        """
        figures = {name: getattr(self, name) for name in _FIGURES}
        figures["interval"] = list(self.interval)
        figures["sizes"] = list(self.sizes)
        figures["block"] = self.block

        columns = {key: getattr(self.items, key).tolist() for key in _ITEM_FIGURES}
        changed = set(changed_items(self.items, 1) + changed_items(self.items, -1))
        figures["items"] = []
        for item, name in enumerate(self.items.names):
            own = {key: column[item] for key, column in columns.items()}
            figures["items"].append({"name": name, **own, "changed": item in changed})
        return figures

    def __repr__(self) -> str:
        table = [(name, f"{value:<9}  {meaning}") for name, value, meaning in summary_figures(self)]
        names = without_common_ending(self.items.names)
        before = [format_use(use, self.binary) for use in self.items.before.tolist()]
        after = [format_use(use, self.binary) for use in self.items.after.tolist()]
        for label, sign in (("used more", 1), ("used less", -1)):
            changes = [f"{names[item]} ({before[item]} → {after[item]})" for item in changed_items(self.items, sign)]
            text = format_list(changes, _NAMED_ITEMS) if changes else "no item, beyond its error bar"
            table.append((label, text))

        if self.distance > 0:
            figure, shares = regret_shares_of(self)
            by_share = sorted(range(len(shares)), key=lambda item: -shares[item])
            costliest = [f"{names[item]} ({shares[item]:.0%})" for item in by_share[:_NAMED_ITEMS] if shares[item] > 0]
            table.append(("most regret", f"{format_list(costliest)}, of the {figure}"))

        lines = [f"{label:<13}{text}" for label, text in table]
        return "\n".join([*findings_of(self), "", *lines])


@entry_point
@torch.no_grad()
def compare(
    x: CostsOrLog,
    y: ArrayLike,
    oracle: Oracle,
    block: int | None = None,
    *,
    alpha: float = 0.05,
    permutations: int = 999,
    generator: torch.Generator | None = None,
) -> Comparison:
    """Report whether the change from the costs `x` to the costs `y` matters for decisions, by how much, and where.

    The optimistic distance W between two samples is positive even if they come from one distribution. We call this
    finite-sample bias the *floor*, and the rest of the distance the *excess*. To estimate them, `y` is split at random
    into a part y′ of up to half its rows and the rest y″, and a part x′ as large as y′ is drawn from `x`:

        excess = mean over the splits of W(x′, y″) − W(y′, y″), at most W(x, y)
        floor  = W(x, y) − excess

    Print the result for a summary, or read it in three steps:

    - `drifted` says whether the decisions changed, by the permutation test of `drift_test`.
    - `excess` and its `interval` say how much regret the change costs for each row. The cost is clear if the interval
      lies above zero. Decisions can change and cost nothing, as when costs tie.
    - `items.more` and `items.less` name the items whose use changed by more than its error bar.

    A `ReliabilityWarning` is issued if a sample has fewer than 10 rows or blocks, or if neighbouring rows look
    dependent and no `block` is given. Two `Table`s with times also get one if their times overlap, or if they cover
    different seasons.

    Args:
        x: the old cost vectors, (n, d), or the `Decisions` that were made. A frame's columns name the items.
        y: the new cost vectors, (m, d).
        oracle: the decision problem.
        block: for rows in time order, how many consecutive rows stay together in every permutation and split, such as
            7 for days. Without it, the rows must be independent.
        alpha: the significance level. It is the chance of a false alarm, the chance that the interval misses, and the
            chance that any item's margin does.
        permutations: how many random permutations the test draws. The least p-value is 1/(permutations + 1).
        generator: the source of randomness for the permutations and the splits. Without it they are the same in every
            call.

    Returns:
        A `Comparison`, with the p-value, the distances, the excess and the change in each item.

    Raises:
        ValueError: if a sample is not finite or has fewer than two rows or blocks, if the shapes do not fit each other
            or the oracle, if `alpha` is not in (0, 1), or if `permutations` is too few for a p-value of `alpha`.
        TooLargeError: if the permutations do not fit in memory.

    Examples:
        >>> from torch_dfot import oracles
        >>> generator = torch.Generator().manual_seed(0)
        >>> old, new = torch.randn(2, 500, 4, generator=generator)
        >>> new[:, 0] += 1
        >>> report = compare(old, new, oracles.TopK(2))
        >>> report.drifted, report.interval[0] > 0, report.items.more
        (True, True, ['item 0'])

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 2, for the distances.
        - Westfall and Young (1993). Resampling-Based Multiple Testing. Wiley, for the items' margins.

    See Also:
        - `stats.drift_test`: the test alone, with the decisions that gained and lost.
        - `stats.confidence_interval`: an interval for the distance itself, when that is far from zero.
        - `plot.item_use`: draws the change in each item.
    """
    permutations = as_count(permutations, "permutations")
    alpha = as_number(alpha, "alpha", 0, 1, strict=True)
    if alpha * (permutations + 1) < 1:
        raise ValueError(f"permutations must be at least 1/alpha to reach alpha={alpha:g}, got {permutations}")
    source, target = checked_measures(oracle, x, y)
    n = source.choice.shape[1]
    m = target.choice.shape[1]
    block_length = checked_block(block, {"x": n, "y": m}, FEWEST_BLOCKS)

    fewest = min(n, m) // block_length
    if fewest < FEWEST_FOR_INTERVALS:
        unit = "rows" if block_length == 1 else f"blocks of {block_length}"
        warn(f"a sample has only {fewest} {unit}, so the intervals may miss and the test is weak", ReliabilityWarning)
    if block is None:
        warn_if_dependent({"x": source, "y": target})
    warn_if_times_mislead(x, y)

    solved = {}
    values = {}
    for mode in get_args(Mode):
        solved[mode] = TransportBatch.between(source, target, oracle, Settings(mode))
        values[mode] = finite_result(np.array(solved[mode].values()), torch.float64).item()
    distance = values["optimistic"]

    seed = 0 if generator is None else draw_seed(generator)
    permuted = Permutations(source, target, oracle, block_length, permutations, seed)
    splits = solved_splits(source, target, oracle, Settings(), block_length, seed)
    excess, interval, item_excess = excess_with_interval(splits, distance, n, m, block_length, 1 - alpha)

    best_objectives = oracle.as_costs(target.points * target.chosen()).sum(-1)
    decisions = oracle.as_costs(permuted.decisions)
    is_zero_or_one = (decisions == 0) | (decisions == 1)
    pooled = (permuted.decisions, permuted.label, source.weights[0], target.weights[0])
    return Comparison(
        p_value=permuted.p_value(),
        distance=distance,
        floor=distance - excess,
        excess=excess,
        interval=interval,
        independent=values["independent"],
        robust=values["robust"],
        mmd=mean_distances(*map(source.tensor, pooled)).energy_distance.item(),
        objective=float(best_objectives.mean()),
        items=item_changes(solved["optimistic"][0], permuted, item_excess, block_length, alpha, result_dtype(x, y)),
        sizes=(n, m),
        block=None if block is None else block_length,
        alpha=alpha,
        binary=bool(is_zero_or_one.all()),
    )


def findings_of(comparison: Comparison) -> list[str]:
    """Return the verdict, and what the change costs, in plain words.

    The test asks whether the decisions differ, and the interval what that costs. Either can be clear while the other is
    not, so each later sentence is worded to follow from the verdict.
    """
    findings = [verdict(comparison.p_value, comparison.alpha), _finding_on_cost(comparison)]
    items_stand_out = bool(comparison.items.more or comparison.items.less)
    if items_stand_out and not comparison.drifted:
        findings.append("The evidence is mixed, as single items stand out; more data would settle it.")
    if comparison.drifted and not items_stand_out:
        findings.append("It shows in the decisions as a whole, and not in any single item.")
    return findings


def _finding_on_cost(comparison: Comparison) -> str:
    low, high = comparison.interval
    estimate = _describe_cost(comparison.excess, comparison.objective)
    upper_end = _describe_cost(high, comparison.objective)

    if comparison.drifted:
        if low > 0:
            return f"The change costs {estimate}."
        if high > 0:
            return f"The cost of this change is uncertain: between nothing and {upper_end}."
        return "The change is harmless so far: the old decisions lose no more than sampling noise explains."
    if low > 0:
        return f"The test may have missed one, as the regret is {estimate}."
    if high > 0:
        return f"If there is one, it costs at most {upper_end}."
    return "No cost shows beyond sampling noise."


def _describe_cost(regret: float, objective: float) -> str:
    phrase = f"{format_figure(regret)} a row beyond sampling noise"
    if objective == 0:
        return phrase
    percentage = 100 * regret / abs(objective)
    return f"{phrase}, or {format_figure(percentage)}% of the mean best objective"


def summary_figures(comparison: Comparison) -> list[tuple[str, str, str]]:
    """Return the name, the formatted value and the meaning of each figure in a summary."""
    low, high = map(format_figure, comparison.interval)
    meanings = {
        "distance": "regret of the old decisions under the new costs, paired at best",
        "floor": "what sampling noise alone would give",
        "excess": f"distance less floor; {100 * (1 - comparison.alpha):g}% interval {low} to {high}",
        "independent": "the regret when paired at random",
        "robust": "the regret when paired at worst",
        "mmd": "how far the decisions differ, whatever that costs; 0 if not at all",
    }
    return [(name, format_figure(getattr(comparison, name)), meaning) for name, meaning in meanings.items()]


def regret_shares_of(comparison: Comparison) -> tuple[str, list[float]]:
    """Return the name of the figure that a summary splits among the items, and each item's share of it.

    That figure is the excess if it is clearly positive, and otherwise the distance.
    """
    low, _ = comparison.interval
    if low > 0:
        shares = comparison.items.excess / comparison.excess
        return "excess", shares.tolist()
    shares = comparison.items.regret / (comparison.distance or 1.0)
    return "distance", shares.tolist()
