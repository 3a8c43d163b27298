"""Ask an oracle for signed decisions.

A *signed* decision is the oracle's own if it minimises, and its negative if it maximises. So the best signed decision
for a cost vector x always minimises `x·decision`, and no later step needs to know the oracle's sense.
"""

import contextlib

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.logs import ORACLE_ROUNDING, CostsOrLog, Decisions, logged_decisions
from torch_dfot.runtime.arrays import Array, from_numpy, to_numpy, to_numpy_same_dtype
from torch_dfot.runtime.device_kernels import has_triton
from torch_dfot.runtime.distinct import distinct_rows
from torch_dfot.runtime.full_precision import full_precision


def array_decisions(
    oracle: Oracle, rows: np.ndarray, device: torch.device, tensor: Tensor | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the signed decisions for the cost vectors `rows` (n, d), in NumPy.

    The result is either one decision for each row and None, or some distinct decisions and each row's index into them.
    An oracle that works in torch gets the rows on `device`. If they are there already, pass them as `tensor`. That
    saves a transfer, and lets an oracle use its CUDA form.
    """
    if oracle.takes_arrays and (tensor is None or not has_triton(device)):
        return _ask_oracle(oracle, rows)

    costs = from_numpy(rows, device) if tensor is None else tensor.detach().reshape(rows.shape)
    listed, choice = _ask_oracle(oracle, costs)
    decisions = to_numpy(listed).astype(np.float64, copy=False)
    if choice is None:
        return decisions, None
    return decisions, to_numpy_same_dtype(choice)


def listed_decisions(oracle: Oracle, points: Tensor) -> tuple[Tensor, Tensor | None]:
    """Return the signed decisions for `points` (..., d), in float64 and on their device.

    The result is either one decision for each point and None, or some decisions (V, d) and each point's index (...).
    """
    decisions, choice = _ask_oracle(oracle, points.detach().reshape(-1, points.shape[-1]))
    decisions = decisions.to(points.device, torch.float64)
    if choice is None:
        return decisions.reshape(points.shape), None
    return decisions, choice.to(points.device).view(points.shape[:-1])


def decide(oracle: Oracle, points: Tensor) -> Tensor:
    """Return the signed decision for each of `points` (..., d), in float64 and in the same shape."""
    decisions, choice = listed_decisions(oracle, points)
    return decisions if choice is None else decisions.index_select(0, choice.flatten()).view(points.shape)


def best_decisions(oracle: Oracle, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return distinct signed decisions (V, d), and for each of `points` (..., d) the index of its best one.

    Some of the decisions may be the best for no point.
    """
    decisions, choice = listed_decisions(oracle, points)
    if choice is None:
        decisions, choice = distinct_rows(decisions.reshape(-1, points.shape[-1]))
    return decisions, choice.view(points.shape[:-1])


def decisions_of(oracle: Oracle, x: CostsOrLog, points: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distinct signed decisions of an `x` that may be a log, and each row's index into them.

    `points` holds the checked rows of `x`. A logged decision that differs only by rounding from one of the signed
    decisions `known`, which are usually those of y, is replaced by it.
    """
    if isinstance(x, Decisions):
        return logged_decisions(oracle, points, known)
    return best_decisions(oracle, points)


def check_regret(regret: float, size: float, oracle: Oracle) -> None:
    """Raise if a mean regret is further below zero than rounding explains. `size` is that of the objectives' terms."""
    if oracle.always_optimal and regret < -ORACLE_ROUNDING * size:
        raise ValueError(
            f"oracle returned decisions that are not optimal, since the regret is {regret:.3g}; "
            f"check its sense, which is {oracle.sense!r}"
        )


def _ask_oracle(oracle: Oracle, rows: Array) -> tuple[Array, Array | None]:
    """Return the signed decisions for `rows`, and each row's index into them, or None if each row has its own."""
    if rows.shape[0] == 0:  # A rank may have no points, and an oracle need not accept an empty batch.
        return rows, None
    costs = oracle.as_costs(oracle.clipped(rows))
    with full_precision(costs.device) if isinstance(costs, Tensor) else contextlib.nullcontext():
        decisions, choice = oracle.listed_minimizers(costs)
    return oracle.as_costs(decisions), choice
