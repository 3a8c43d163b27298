"""A plot of the regret of a menu of decisions against its size."""

from typing import TYPE_CHECKING

import torch

from torch_dfot.oracles.base import Oracle
from torch_dfot.plot.axes import axes_or_new
from torch_dfot.problem.inputs import checked_named_samples
from torch_dfot.runtime.checks import ArrayLike, as_count, result_dtype
from torch_dfot.runtime.entry import entry_point
from torch_dfot.runtime.randomness import numpy_generator
from torch_dfot.summaries.sample import Sample
from torch_dfot.summaries.search import RESTARTS, best_centres

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@entry_point
@torch.no_grad()
def menu_regret(
    y: ArrayLike,
    oracle: Oracle,
    up_to: int = 16,
    b: ArrayLike | None = None,
    generator: torch.Generator | None = None,
    *,
    held_out: ArrayLike | None = None,
    held_out_weights: ArrayLike | None = None,
    observed: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the regret that `reduce_scenarios` leaves against the number k of scenarios.

    The k scenarios' decisions form a *menu*, from which each cost vector takes its best. Choose k where the curve of
    the mean regret levels off.

    Args:
        y: the cost vectors that the menus are made from, (n, d).
        oracle: the decision problem. It sees each row once, for all k together.
        up_to: the largest k. The curve ends sooner if no regret is left.
        b: non-negative weights of the rows of `y`, (n,). The default is equal weights.
        generator: the source of randomness for the starts. Without it they are the same in every call.
        held_out: other cost vectors, (m, d), for a second curve. On its own data, a large menu looks better than it is.
        held_out_weights: non-negative weights of the rows of `held_out`, (m,). The default is equal weights.
        observed: whether each scenario must be a row of `y`, so that its decision has been the best at some time.
        ax: the axes to draw on. The default is those of a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: if a sample is empty or not finite, if the shapes do not fit each other or the oracle, if a weight
            is negative, or if `up_to` is not a positive integer.
        ImportError: if Matplotlib is not installed.

    Examples:
        >>> from torch_dfot import oracles
        >>> y, test = torch.randn(2, 200, 6)
        >>> ax = menu_regret(y, oracles.TopK(2), 8, held_out=test)  # doctest: +SKIP

    See Also:
        - `reduce_scenarios`: returns the menu for one k.
    """
    up_to = as_count(up_to, "up_to")
    arguments = {("y", "b"): (y, b)}
    if held_out is not None:
        arguments["held_out", "held_out_weights"] = (held_out, held_out_weights)
    measures = checked_named_samples(oracle, arguments, "y and held_out")
    samples = [Sample.of(measure, oracle, result_dtype(y)) for measure in measures]

    training = samples[0].without_weightless()
    decision_count = len(set(training.choice.tolist()))
    sizes = range(1, min(up_to, decision_count) + 1)
    menus = [best_centres(training, k, RESTARTS, observed, numpy_generator(generator)) for k in sizes]

    ax = axes_or_new(ax)
    for sample, label in zip(samples, ("on its own data", "on held-out data"), strict=False):
        regrets = [sample.mean_regret(menu) for menu in menus]
        ax.plot(sizes, regrets, marker="o", markersize=4, label=label)
    ax.set(xlabel="decisions on the menu, k", ylabel="mean regret of the best of them", ylim=(0, None))
    ax.locator_params("x", integer=True, min_n_ticks=1)
    ax.legend(fontsize="small")
    return ax
