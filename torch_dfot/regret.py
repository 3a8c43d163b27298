"""The regret of deciding for one cost vector and facing another."""

import numpy as np
import torch
from torch import Tensor

from torch_dfot.checks import ArrayLike, all_finite, as_finite, as_points, check_same_space, result_dtype
from torch_dfot.distinct import distinct_rows
from torch_dfot.kernels import kernel, run_in_chunks, to_numpy
from torch_dfot.measure import best_decisions
from torch_dfot.memory import require_memory
from torch_dfot.oracles.base import Oracle, check_oracle


def spo_loss(x: ArrayLike, y: ArrayLike, oracle: Oracle) -> Tensor:
    """The paired regret `y·w*(x) − y·w*(y)`, negated when maximising (Elmachtoub and Grigas, 2022).

    Args:
        x: the cost vectors that decisions are made for, (..., n, d).
        y: the cost vectors that they face, of a shape that broadcasts with `x`.
        oracle: the decision problem.

    Returns:
        The regrets, (..., n). They are differentiable in `y`; to train `x`, use `SPOPlusLoss`.

    Example:
        >>> from torch_dfot import oracles
        >>> spo_loss([[0.0, 1.0]], [[3.0, 0.0]], oracles.TopK(1, "min"))
        tensor([3.])
    """
    predicted, true = checked_pairs(oracle, x, y)
    regret = (true * (decide(oracle, predicted) - decide(oracle, true))).sum(-1)
    return finite_result(regret, result_dtype(x, y))


def spo_cost(x: ArrayLike, y: ArrayLike, oracle: Oracle) -> Tensor:
    """The regret of every pair: entry (i, j) is that of deciding for `x[i]` and facing `y[j]`.

    Args:
        x: (n, d) or (B, n, d).
        y: (m, d) or (B, m, d).
        oracle: the decision problem.

    Returns:
        The regrets, (..., n, m), differentiable in `y`. `solve` never needs this table.

    Example:
        >>> from torch_dfot import oracles
        >>> spo_cost([[0.0, 1.0], [1.0, 0.0]], [[3.0, 0.0]], oracles.TopK(1, "min"))
        tensor([[3.],
                [0.]])
    """
    sources, targets = as_points(x, "x"), as_points(y, "y")
    _, true = checked_pairs(oracle, sources[..., :1, :], targets)
    n, m = sources.shape[-2], targets.shape[-2]
    size = 24 * n * true[..., 0].numel()
    require_memory(size, f"the {n:,}×{m:,} cost table", "solve() does not need it", targets.device)
    (decisions, choice), (best, best_choice) = best_decisions(oracle, sources), best_decisions(oracle, targets)
    # Coordinates that no decision varies add nothing, but a huge cost on one would round the rest away.
    varying = (torch.cat([decisions, best]) != decisions[0]).any(0)
    costs, made, best = targets.double() * varying, decisions[choice], best[best_choice]
    regret = made @ costs.mT - (costs * best).sum(-1)[..., None, :]
    _, label = distinct_rows(torch.cat([made.flatten(0, -2), best.flatten(0, -2)]))
    own, theirs = label.split([choice.numel(), best_choice.numel()])
    regret.masked_fill_(own.view_as(choice)[..., None] == theirs.view_as(best_choice)[..., None, :], 0.0)
    return finite_result(regret, result_dtype(x, y))


def normalized_regret(x: Tensor, y: Tensor, oracle: Oracle) -> Tensor:
    """The total paired regret over the total of `|y·w*(y)|`; infinite if only the latter is zero."""
    best = decide(oracle, y)
    regret, scale = (y * (decide(oracle, x) - best)).sum(), (y * best).sum(-1).abs().sum()
    return (regret / scale if regret else regret).to(result_dtype(x, y))


def checked_pairs(oracle: Oracle, x: ArrayLike, y: ArrayLike) -> tuple[Tensor, Tensor]:
    """Check paired cost vectors."""
    check_oracle(oracle)
    predicted, true = as_finite(x, "x"), as_finite(y, "y")
    for name, points in (("x", predicted), ("y", true)):
        if points.numel() == 0 or points.ndim == 0:
            raise ValueError(f"{name} must hold at least one cost vector, got shape {tuple(points.shape)}")
    check_same_space(predicted, true)
    oracle.check_dim(predicted, "x and y")
    try:
        np.broadcast_shapes(predicted.shape, true.shape)
    except ValueError:
        raise ValueError(
            f"x and y must have shapes that broadcast, got {tuple(predicted.shape)} and {tuple(true.shape)}"
        ) from None
    return predicted, true


def decide(oracle: Oracle, points: Tensor) -> Tensor:
    """The signed float64 decision of each of `points`, (..., d)."""
    decisions, choice = best_decisions(oracle, points[None])
    return decisions[choice[0]]


def finite_result(value: Tensor, dtype: torch.dtype) -> Tensor:
    """Round a float64 result to the caller's dtype, and refuse one that overflows."""
    rounded = value.to(dtype)
    if not all_finite(rounded):
        raise ValueError(f"x and y hold costs so large that the regret overflows {dtype}; scale them down")
    return rounded


def listed_regrets(costs: Tensor, row: Tensor, made: Tensor, made_row: Tensor, best: Tensor, choice: Tensor) -> Tensor:
    """`costs[j]·(made[k] − best[choice[j]])` for each j of `row` and k of `made_row`; zero if they agree."""
    regrets = np.empty(len(row))
    arrays = map(to_numpy, (costs, row, made, made_row, best, choice))
    run_in_chunks(_listed_regrets, len(row), costs.shape[1], *arrays, regrets)
    return torch.from_numpy(regrets).to(costs.device)


@kernel
def _listed_regrets(
    start: int,
    stop: int,
    costs: np.ndarray,
    row: np.ndarray,
    made: np.ndarray,
    made_row: np.ndarray,
    best: np.ndarray,
    choice: np.ndarray,
    regrets: np.ndarray,
) -> None:
    for e in range(start, stop):
        j, k, total = row[e], made_row[e], 0.0
        ideal = choice[j]
        for c in range(costs.shape[1]):
            total += costs[j, c] * (made[k, c] - best[ideal, c])
        regrets[e] = total
