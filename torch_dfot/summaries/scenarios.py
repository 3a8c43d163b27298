"""Scenario reduction: find the k cost vectors whose decisions are best to keep ready."""

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.oracles.vertices import best_among
from torch_dfot.problem.charges import without_common_charges
from torch_dfot.problem.deciding import check_regret, decide
from torch_dfot.problem.inputs import check_observed, checked_sample
from torch_dfot.regret import regret_of
from torch_dfot.runtime.checks import ArrayLike, as_count, as_finite, finite_result, result_dtype
from torch_dfot.runtime.entry import FollowsInputDevice, entry_point
from torch_dfot.runtime.frames import Names
from torch_dfot.runtime.randomness import numpy_generator
from torch_dfot.runtime.wording import describe_decision, format_count, format_figure
from torch_dfot.summaries.sample import Centres, Sample
from torch_dfot.summaries.search import RESTARTS, best_centres


class Menu(FollowsInputDevice):
    """The result of `reduce_scenarios`: k scenarios and their decisions, among which each cost vector takes its best.

    The scenarios are sorted from the heaviest to the lightest. If the data need fewer than k decisions, the spare
    scenarios have no weight. A menu prints as a summary.

    Attributes:
        scenarios: the cost vectors that stand for the data, (k, d).
        weights: the share of the data that each scenario serves, (k,).
        decisions: the scenarios' decisions, (k, d).
        labels: the index of the scenario that serves each row of the data, (n,).
        regret: the mean regret when each row takes the best of `decisions`, as a 0-d tensor. It is the optimistic
            distance from the weighted scenarios to the data.
        rows: with `observed=True`, the index of each scenario among the rows of the data, (k,); otherwise None.
        names: the names of the items, or None if they have none.

    See Also:
        - `reduce_scenarios`: returns it, and gives the formula.
    """

    scenarios: Tensor
    weights: Tensor
    decisions: Tensor
    labels: Tensor
    regret: Tensor
    rows: Tensor | None
    names: Names | None

    def __init__(self, sample: Sample, centres: Centres, observed: bool, names: Names | None) -> None:
        device = sample.like.device
        labels = sample.assign(centres.decisions)
        mass, means, _ = sample.group_means(labels, len(centres.decisions))
        order = np.argsort(-mass, kind="stable")
        sorted_centres = centres.take(order)

        # Ties must break as they did in the search, where each scenario is the mean of its group. So `_signed` keeps
        # the signed decisions in the search's order, and `_place` gives each one's position on the menu.
        self._oracle = sample.oracle
        self._signed = torch.from_numpy(centres.decisions).to(device)
        self._place = torch.from_numpy(np.argsort(order)).to(device)

        if observed:
            rows = _typical_rows(sample, sorted_centres.decisions, means[order])
            self.scenarios = sample.as_tensor(sample.points[rows])
            self.rows = torch.from_numpy(rows).to(device)
        else:
            self.scenarios = sample.as_tensor(sorted_centres.scenarios)
            self.rows = None
        self.weights = sample.as_tensor(mass[order])
        self.labels = self._place[torch.from_numpy(labels).to(device)]
        # Undo the decisions' sign. Adding zero turns −0 into 0.
        self.decisions = sample.oracle.as_costs(sample.as_tensor(sorted_centres.decisions)) + 0
        self.names = names

        regret = sample.weights @ sample.regrets(centres.decisions, labels)
        if regret < 0:
            objective_terms = sample.costs * sample.decisions[sample.choice]
            check_regret(regret, sample.weights @ np.abs(objective_terms).sum(1), sample.oracle)
        self.regret = finite_result(np.array(max(regret, 0.0)), sample.like.dtype, device)

    @entry_point
    def assign(self, new: ArrayLike) -> Tensor:
        """Return the index of the menu's decision that serves each cost vector best. It needs no solve.

        Args:
            new: cost vectors, (..., d).

        Returns:
            Indices into `decisions`, (...).

        Raises:
            ValueError: if `new` is not finite, or if its d is not that of the menu.
        """
        costs = self._checked_costs(new)
        return self._place.to(costs.device)[self._best_index(costs)]

    @entry_point
    def regrets(self, new: ArrayLike) -> Tensor:
        """Return the regret of the menu's best decision for each cost vector.

        The mean over held-out data is a fair score of the menu, whereas `regret` is measured on the data it was fitted
        to. The oracle solves each cost vector, to find the best of all decisions.

        Args:
            new: cost vectors, (..., d).

        Returns:
            The regrets, (...).

        Raises:
            ValueError: if `new` is not finite, if its d is not that of the menu, or if it holds a negative cost that
                the oracle cannot solve for.
        """
        costs = self._checked_costs(new)
        check_observed(self._oracle, costs, "new")
        best_on_menu = self._signed.to(costs.device)[self._best_index(costs)]
        best_overall = decide(self._oracle, costs)
        regrets = regret_of(best_on_menu, best_overall, costs, self._oracle)
        return finite_result(regrets, result_dtype(new))

    def __repr__(self) -> str:
        size = format_count(len(self.weights), "decision")
        regret = format_figure(self.regret.item())
        lines = [f"A menu of {size} leaves a regret of {regret} a row."]
        for index, (weight, decision) in enumerate(zip(self.weights.tolist(), self.decisions, strict=True)):
            description = describe_decision(decision, self.names) if weight > 0 else "not needed"
            lines.append(f"{index:>3} {weight:>6.1%}  {description}")
        return "\n".join(lines)

    def _checked_costs(self, new: ArrayLike) -> Tensor:
        """Check new cost vectors, and return them with their columns in the menu's order."""
        costs = as_finite(new, "new").detach()
        order = self._oracle.new_column_order(self.names, "the menu")
        costs = order.arranged(costs, new, "new")
        dim = self._signed.shape[1]
        if costs.shape[-1:] != (dim,):
            raise ValueError(f"new must have shape (..., {dim}), as the menu's data had, got {tuple(costs.shape)}")
        return costs

    def _best_index(self, costs: Tensor) -> Tensor:
        """Return the index into `_signed` of the best decision for each cost vector."""
        decisions = self._signed.to(costs.device)
        rows = costs.reshape(-1, costs.shape[-1])
        rows = without_common_charges(rows, self._oracle, decisions)
        return best_among(rows, decisions).view(costs.shape[:-1])


@entry_point
@torch.no_grad()
def reduce_scenarios(
    y: ArrayLike,
    oracle: Oracle,
    k: int,
    b: ArrayLike | None = None,
    generator: torch.Generator | None = None,
    *,
    observed: bool = False,
    restarts: int = RESTARTS,
) -> Menu:
    """Reduce `y` to the `k` weighted scenarios whose decisions are the best ones to keep ready.

    Let ℓ(x, y) be the regret of the decision for x under the costs y. The scenarios minimise

        Σ_j b[j]·min_i ℓ(scenarios[i], y[j])

    with `b` scaled to total 1. That is the mean regret when each row takes the best of the `k` decisions, and also the
    optimistic distance from the weighted scenarios to `y`.

    A menu is for choosing among prepared plans once the costs are seen. It is not for risk: its scenarios are averages
    or typical rows, which lack the bad days. To judge or to limit a risk, use all of `y`, or draws from the weights of
    `reweight`, as `torch-dfot reweight --draw` writes them.

    The method is that of k-means: assign each row to the decision that serves it best, average each group, and decide
    for the averages. The oracle sees each row once, and then `k` averages in each iteration. As with k-means, the
    result is the best of several local optima.

    Args:
        y: the cost vectors, (n, d).
        oracle: the decision problem.
        k: how many scenarios to keep.
        b: non-negative weights of the rows, (n,). The default is equal weights.
        generator: the source of randomness for the starts. Without it they are the same in every call.
        observed: whether each scenario must be a row of `y`, so that its decision has been the best at some time.
        restarts: how many starts to try.

    Returns:
        A `Menu`, with the `scenarios`, (k, d), their `weights` and `decisions`, and the `regret` that is left.

    Raises:
        ValueError: if `y` is not finite or does not fit the oracle, if a weight is negative, if `k` or `restarts` is
            not a positive integer, or if `y` has fewer than `k` rows with weight.

    Examples:
        >>> from torch_dfot import oracles
        >>> y = [[9, 0, 2], [0, 9, 8], [0, 1, 9], [1, 0, 7]]
        >>> menu = reduce_scenarios(y, oracles.TopK(1), 2)
        >>> menu.decisions, menu.regret
        (tensor([[0., 0., 1.], [1., 0., 0.]]), tensor(0.2500))
        >>> menu.assign([[1, 3, 2]])
        tensor([0])

    References:
        - Banerjee, Merugu, Dhillon and Ghosh (2005). Clustering with Bregman Divergences. JMLR 6.
        - Arthur and Vassilvitskii (2007). k-means++: The Advantages of Careful Seeding. SODA, for the starts.

    See Also:
        - `plot.menu_regret`: draws the regret against `k`, to choose `k`.
        - `barycenter`: summarises several samples at once.
    """
    k = as_count(k, "k")
    restarts = as_count(restarts, "restarts")
    measure = checked_sample(oracle, y, b, k)
    sample = Sample.of(measure, oracle, result_dtype(y))
    centres = best_centres(sample.without_weightless(), k, restarts, observed, numpy_generator(generator))
    return Menu(sample, centres, observed, measure.names)


def _typical_rows(sample: Sample, decisions: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return, for each decision, the index of the row with that decision that is nearest to its group's mean.

    No row is used twice. A spare scenario whose decision has no row left takes any unused row.
    """
    is_available = sample.weights > 0
    rows = []
    for decision, mean in zip(decisions, means, strict=True):
        has_decision = (sample.decisions == decision).all(1)[sample.choice]
        candidates = np.flatnonzero(has_decision & is_available)
        if len(candidates) > 0:
            distances = np.abs(sample.points[candidates] - mean).sum(1)
            row = candidates[distances.argmin()]
        else:
            row = is_available.argmax()
        rows.append(row)
        is_available[row] = False
    return np.array(rows)
