"""The regret of deciding for one cost vector when another is the true one."""

from typing import Any

import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.charges import without_common_charges
from torch_dfot.problem.deciding import best_decisions, check_regret, decide, decisions_of
from torch_dfot.problem.inputs import checked_pairs, column_order
from torch_dfot.problem.logs import ORACLE_ROUNDING, CostsOrLog, Decisions, array_of, check_log, check_paired_log
from torch_dfot.problem.sides import Side
from torch_dfot.runtime.checks import ArrayLike, as_points, finite_result, result_dtype
from torch_dfot.runtime.distinct import distinct_rows
from torch_dfot.runtime.entry import entry_point
from torch_dfot.runtime.memory import require_memory

# While `spo_cost` works, it holds about three float64 tables at once. This decides which sizes it refuses.
_BYTES_PER_TABLE_ENTRY = 24


@entry_point
def spo_loss(x: CostsOrLog, y: ArrayLike, oracle: Oracle) -> Tensor:
    """Return the regret of each pair of a predicted and a true cost vector, which is also called the SPO loss.

    With `w*(x)` for the oracle's best decision for the cost vector x, the regret of deciding for x when the true costs
    are y is

        ℓ(x, y) = y·w*(x) − y·w*(y)

    and is negated if the oracle maximises. It is in the units of the objective, and is 0 where x leads to a decision
    that is best for y.

    Args:
        x: the cost vectors that decisions are made for, (..., n, d), or a log of the `Decisions` themselves.
        y: the true cost vectors, in a shape that broadcasts with that of `x`.
        oracle: the decision problem, which gives `w*`.

    Returns:
        The regrets, (..., n). They are differentiable in `y`, and have no gradient in `x`: to train `x`, use
        `SPOPlusLoss`.

    Raises:
        ValueError: if an input is not finite, or its shape does not suit the oracle or the other input; or if a logged
            decision beats the oracle's, which shows that it is not feasible.

    Examples:
        >>> from torch_dfot import oracles, spo_loss
        >>> spo_loss([[0.0, 1.0]], [[3.0, 0.0]], oracles.TopK(1, "min"))
        tensor([3.])

    References:
        - Elmachtoub and Grigas (2022). Smart "Predict, then Optimize". Management Science 68(1).

    See Also:
        - `SPOPlusLoss`: is a convex upper bound on this regret, for training.
        - `spo_cost`: gives the regret of every x against every y.
    """
    predicted, true = checked_pairs(oracle, array_of(x), y)
    regrets, _ = paired_regrets(oracle, x, predicted, true)
    return finite_result(regrets, result_dtype(x, y))


@entry_point
def spo_cost(x: CostsOrLog, y: ArrayLike, oracle: Oracle) -> Tensor:
    """Return the table of the regrets of every x against every y.

    With `w*(x)` for the oracle's best decision for the cost vector x, the entries are

        C[i, j] = y[j]·w*(x[i]) − y[j]·w*(y[j])

    and are negated if the oracle maximises. This is the cost matrix of the transport problem that `solve` solves. Use
    it with another solver, or to look at the regrets. `solve` itself never needs it.

    Args:
        x: the cost vectors that decisions are made for, (n, d), or (B, n, d) for a batch. It may also be a log of the
            `Decisions` themselves.
        y: the true cost vectors, (m, d) or (B, m, d).
        oracle: the decision problem, which gives `w*`.

    Returns:
        The regrets, (n, m) or (B, n, m). They are differentiable in `y`.

    Raises:
        ValueError: if an input is not finite, or its shape does not suit the oracle or the other input; or if a logged
            decision beats the oracle's, which shows that it is not feasible.
        TooLargeError: if the table does not fit in memory.

    Examples:
        >>> from torch_dfot import oracles, spo_cost
        >>> spo_cost([[0.0, 1.0], [1.0, 0.0]], [[3.0, 0.0]], oracles.TopK(1, "min"))
        tensor([[3.],
                [0.]])

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 2.

    See Also:
        - `spo_loss`: gives the regrets of the pairs `(x[i], y[i])` only.
        - `solve`: finds the optimal coupling for these costs.
    """
    order = column_order(oracle)
    x_rows = array_of(x)
    sources = order.arranged(as_points(x_rows, "x"), x_rows, "x")
    targets = order.arranged(as_points(y, "y"), y, "y")
    oracle.check_dim(sources, "x")
    # One row of x broadcasts against all of y, so the check of pairs serves for the rest.
    _, true = checked_pairs(oracle, sources[..., :1, :], targets)

    n = sources.shape[-2]
    m = targets.shape[-2]
    size = _BYTES_PER_TABLE_ENTRY * n * true[..., 0].numel()
    require_memory(size, f"the {n:,}×{m:,} cost table", "solve() does not need it", targets.device)

    y_decisions, y_choice = best_decisions(oracle, targets)
    x_decisions, x_choice = decisions_of(oracle, x, sources, y_decisions)
    decisions = x_decisions[x_choice]
    best = y_decisions[y_choice]
    if isinstance(x, Decisions):
        check_log(oracle, x_decisions, targets.flatten(0, -2), best.flatten(0, -2))

    # A coordinate on which all decisions agree adds no regret, but a huge cost on it would round the rest away.
    listed = torch.cat([x_decisions, y_decisions])
    varies = (listed != listed[0]).any(0)
    costs = without_common_charges(targets, oracle, x_decisions).double() * varies
    best_objectives = (costs * best).sum(-1)
    regrets = decisions @ costs.mT - best_objectives[..., None, :]

    # The two objectives of a pair with one decision may round differently, and its regret must be exactly 0.
    _, labels = distinct_rows(listed)
    x_labels, y_labels = labels.split([len(x_decisions), len(y_decisions)])
    regrets.masked_fill_(x_labels[x_choice][..., None] == y_labels[y_choice][..., None, :], 0.0)
    regrets = _checked_regrets(regrets, costs[..., None, :, :], best[..., None, :, :], oracle)
    return finite_result(regrets, result_dtype(x, y))


def paired_regrets(
    oracle: Oracle, x: CostsOrLog, sources: Tensor, targets: Tensor, pairs: tuple[Any, Any] = (..., ...)
) -> tuple[Tensor, Tensor]:
    """Return the regret of each pair, and the best signed decision for its target.

    `sources` and `targets` are the checked rows of `x` and of y. `pairs` holds an index into each of them, and by
    default pairs the rows in their order.
    """
    x_index, y_index = pairs
    costs = targets[y_index]
    if isinstance(x, Decisions):
        y_decisions, y_choice = best_decisions(oracle, targets)
        x_decisions, x_choice = decisions_of(oracle, x, sources, y_decisions)
        decisions = x_decisions[x_choice[x_index]]
        best = y_decisions[y_choice[y_index]]
        check_paired_log(oracle, decisions, costs, best)
    else:
        best = decide(oracle, targets)[y_index]
        decisions = decide(oracle, sources)[x_index]
    return regret_of(decisions, best, costs, oracle), best


def regret_of(decisions: Tensor, best: Tensor, costs: Tensor, oracle: Oracle) -> Tensor:
    """Return how much more the signed `decisions` cost than the oracle's `best` ones, under `costs` (..., d).

    If they cost less on average, the oracle does not optimise, and this raises.
    """
    regrets = (without_common_charges(costs, oracle, decisions) * (decisions - best)).sum(-1)
    return _checked_regrets(regrets, costs, best, oracle)


@entry_point
def normalized_regret(x: CostsOrLog, y: Tensor, oracle: Oracle) -> Tensor:
    """Return the total regret of the pairs `(x[i], y[i])`, divided by the total of `|y·w*(y)|`.

    The result is 0 if there is no regret, and infinite if only the divisor is 0.
    """
    predicted, true = checked_pairs(oracle, array_of(x), y)
    regrets, best = paired_regrets(oracle, x, predicted, true)
    return _normalized(regrets, best, y).to(result_dtype(x, y))


def normalized_regret_between(model: Side, data: Side, oracle: Oracle) -> Tensor:
    """Return the normalised regret of two sides whose rows are paired, from the decisions that they already hold."""
    best = data.decisions
    regrets = regret_of(model.decisions, best, data.points, oracle)
    return _normalized(regrets, best, data.points)


def _normalized(regrets: Tensor, best: Tensor, costs: Tensor) -> Tensor:
    total_regret = regrets.sum()
    objectives = (costs * best).sum(-1)
    return total_regret if total_regret == 0 else total_regret / objectives.abs().sum()


def _checked_regrets(regrets: Tensor, costs: Tensor, best: Tensor, oracle: Oracle) -> Tensor:
    """Raise if the mean regret is clearly negative, and return the regrets without their negative rounding errors.

    A regret that is below zero only by a solver's tolerance becomes 0, and keeps its gradient.
    """
    values = regrets.detach()
    is_negative = values < 0
    if not is_negative.any():
        return regrets

    sizes = (costs.detach() * best).abs().sum(-1)
    check_regret(values.mean().item(), sizes.mean().item(), oracle)
    is_rounding = is_negative & (values >= -ORACLE_ROUNDING * sizes)
    return regrets - values.where(is_rounding, 0.0)
