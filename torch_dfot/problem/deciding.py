"""Ask an oracle for signed decisions.

A maximising oracle's decisions are negated, so that the best one always minimises `points·decision`, and nothing
downstream needs the sense.
"""

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.logs import ORACLE_ROUNDING, Decisions, Source, logged_decisions
from torch_dfot.runtime.arrays import Array, as_stored, from_numpy, to_numpy
from torch_dfot.runtime.distinct import distinct_rows


def array_decisions(
    oracle: Oracle, rows: np.ndarray, device: torch.device, given: Tensor | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the signed decisions of rows (n, d) in NumPy: one for each, or distinct ones and an index into them.

    An oracle that works in torch gets the rows on `device`, where they may be `given` already.
    """
    if oracle.takes_arrays(device):
        return _listed(oracle, rows)
    decisions, choice = _listed(oracle, from_numpy(rows, device) if given is None else _as_rows(given))
    return to_numpy(decisions).astype(np.float64, copy=False), None if choice is None else as_stored(choice)


def decide(oracle: Oracle, points: Tensor) -> Tensor:
    """Return the signed float64 decision of each of `points`, (..., d)."""
    decisions, choice = _listed(oracle, _as_rows(points))
    decisions = decisions.to(points.device, torch.float64)
    if choice is not None:
        decisions = decisions.index_select(0, choice.to(points.device))
    return decisions.reshape(points.shape)


def best_decisions(oracle: Oracle, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return distinct signed decisions (V, d), maybe not all in use, and the index into them of each of `points`."""
    decisions, choice = _listed(oracle, _as_rows(points))
    if choice is None:
        decisions, choice = distinct_rows(decisions)
    return decisions.to(points.device), choice.to(points.device).view(points.shape[:-1])


def decisions_of(oracle: Oracle, x: Source, points: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """As `best_decisions`, where `points` are the checked rows of an `x` that may be a log. `known` are those of y."""
    return logged_decisions(oracle, points, known) if isinstance(x, Decisions) else best_decisions(oracle, points)


def check_regret(regret: float, size: float, oracle: Oracle) -> None:
    """Refuse a mean regret that is below zero by more than the rounding of objectives with terms of this size."""
    if oracle.always_optimal and regret < -ORACLE_ROUNDING * size:
        raise ValueError(
            f"oracle returned decisions that are not optimal, since the regret is {regret:.3g}; "
            f"check its sense, which is {oracle.sense!r}"
        )


def _as_rows(points: Tensor) -> Tensor:
    return points.detach().reshape(-1, points.shape[-1])


def _listed(oracle: Oracle, rows: Array) -> tuple[Array, Array | None]:
    if rows.shape[0] == 0:  # A rank may have no points, and an oracle need not take that.
        return rows, None
    decisions, choice = oracle.listed_minimizers(oracle.as_costs(oracle.clipped(rows)))
    return oracle.as_costs(decisions), choice
