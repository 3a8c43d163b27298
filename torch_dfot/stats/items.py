"""Measure what changed for each item: each hour, arc or product that a decision is made of."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dfot.problem.measure import Measure
from torch_dfot.problem.transport import Transport
from torch_dfot.runtime.arithmetic import divide_or_zero
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.frames import Names
from torch_dfot.runtime.wording import format_figure, item_names
from torch_dfot.stats.blocks import block_totals
from torch_dfot.stats.permutations import Permutations


class ItemChanges(NamedTuple):
    """How the d items are used by the decisions of two samples. Each tensor has shape (d,).

    Attributes:
        names: the columns' names, or else the oracle's names for the items, or else the items' indices.
        before: the mean decision of `x`. For a choice of yes or no, it is how often the item is chosen.
        after: the mean decision of `y`.
        margin: the error bar of `change`. All d of them hold at once, at the level of the comparison.
        regret: the item's part of the optimistic distance. The regret of each matched pair is split among the items
            on which its two decisions differ.
        excess: the item's part of the excess, which is the distance without its finite-sample bias. It has no error
            bar, and may be negative.
    """

    names: Names
    before: Tensor
    after: Tensor
    margin: Tensor
    regret: Tensor
    excess: Tensor

    @property
    def change(self) -> Tensor:
        """The change in each item's mean use, `after − before`, (d,)."""
        return self.after - self.before

    @property
    def more(self) -> list[str]:
        """The names of the items whose use rose by more than its margin, from the greatest rise down."""
        return [self.names[item] for item in changed_items(self, 1)]

    @property
    def less(self) -> list[str]:
        """The names of the items whose use fell by more than its margin, from the greatest fall down."""
        return [self.names[item] for item in changed_items(self, -1)]


def changed_items(items: ItemChanges, sign: int) -> list[int]:
    """Return the indices of the items whose change has this sign and exceeds its margin, from the greatest down."""
    change = to_numpy(sign * items.change)
    margin = to_numpy(items.margin)
    greatest_first = np.argsort(-change, kind="stable").tolist()
    return [item for item in greatest_first if change[item] > margin[item]]


def format_use(value: float, is_share: bool) -> str:
    """Format an item's mean use, as a percentage if it is a share because every decision is a yes or a no."""
    return f"{value:z.0%}" if is_share else format_figure(value)


def item_changes(
    transport: Transport, permuted: Permutations, excess: np.ndarray, block: int, alpha: float, dtype: torch.dtype
) -> ItemChanges:
    """Return the items' changes, given the optimistic `transport` between the samples and their parts of `excess`."""
    source = transport.problem.source
    target = transport.problem.target
    # Means that are taken about one of the decisions are exact for an item that never varies.
    reference = target.decisions[target.choice[0]]
    x_mean, x_variance = _mean_and_variance(source, reference, block)
    y_mean, y_variance = _mean_and_variance(target, reference, block)
    # Undo the decisions' sign. Adding zero turns −0 into 0.
    before = transport.oracle.as_costs(reference + x_mean) + 0.0
    after = transport.oracle.as_costs(reference + y_mean) + 0.0

    # The first error is exact if nothing changed. The second is right where the samples differ in size and spread.
    errors = np.maximum(permuted.item_errors, np.sqrt(x_variance + y_variance))
    margin = permuted.item_threshold(alpha) * errors

    figures = {
        "before": before,
        "after": after,
        "margin": margin,
        "regret": regret_by_item(transport),
        "excess": excess,
    }
    tensors = {name: target.tensor(values).to(dtype) for name, values in figures.items()}
    return ItemChanges(item_names(target.names, len(reference)), **tensors)


def regret_by_item(transport: Transport) -> np.ndarray:
    """Return each item's part of the value of an exact transport, (d,).

    The regret of a matched pair goes to the items on which its two decisions differ. An item's share is proportional
    to that difference, relative to the item's largest difference in any pair. Items that never cost anything get none.
    The sizes of the costs play no other part, since a price level that all decisions pay alike would then move the
    shares.
    """
    problem = transport.problem
    targets = problem.target
    target_index, source_index, mass = transport.entries
    differences = problem.grouping.decisions[source_index] - targets.decisions[targets.choice[target_index]]
    regrets = np.einsum("ed,ed->e", differences, problem.target_points[target_index]).clip(min=0)

    shares = np.abs(differences, out=differences)
    item_has_cost = targets.points.any(0)
    shares *= divide_or_zero(item_has_cost, shares.max(0))
    regret_per_share = divide_or_zero(mass * regrets, shares.sum(1))
    return np.einsum("e,ed->d", regret_per_share, shares)


def _mean_and_variance(measure: Measure, reference: np.ndarray, block: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of the decisions minus `reference`, and the variance of that mean, each (d,)."""
    decisions = measure.chosen() - reference
    mean = decisions.mean(0)
    influences = block_totals(decisions - mean, block) / len(decisions)
    variance = np.einsum("ij,ij->j", influences, influences)
    return mean, variance
