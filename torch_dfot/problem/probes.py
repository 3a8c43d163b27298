"""Decisions for cost vectors that the user never gave, such as the `2x − y` of SPO+.

A program may be unbounded at such a probe though it is bounded at x and y. The probe then gets the best of the known
decisions, and a step in the direction in which its cost falls for ever. A gradient that moves away from that decision
raises the cost of the direction, and so keeps a model where the program is bounded.
"""

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_dfot.errors import ConvergenceError
from torch_dfot.oracles.base import Oracle
from torch_dfot.oracles.programs.errors import UnboundedError
from torch_dfot.oracles.vertices import best_among
from torch_dfot.problem.deciding import array_decisions, decide
from torch_dfot.runtime.arrays import from_numpy, to_numpy
from torch_dfot.runtime.entry import warn

# What solvers raise for a program without an optimum. A wrapper of `linprog` trips over the None that it returns.
_REFUSALS = (ValueError, RuntimeError, TypeError, ArithmeticError)


def probe_decisions(
    oracle: Oracle, probes: np.ndarray, device: torch.device, known: np.ndarray, step: float
) -> np.ndarray:
    """Return the signed decisions of probes (n, d). `known` holds some signed decisions, and `step` is a length."""
    with contextlib.suppress(*_REFUSALS):
        decisions, choice = array_decisions(oracle, probes, device)
        return decisions if choice is None else decisions.take(choice, 0)
    rows = from_numpy(probes, device)
    listed = from_numpy(known, device)
    return to_numpy(_despite_refusals(oracle, rows, listed[best_among(rows.double(), listed)], step))


def _despite_refusals(oracle: Oracle, rows: Tensor, best_known: Tensor, step: float) -> Tensor:
    """Decide for probes of which the oracle refuses some, given the best known decision for each."""
    rays = oracle.as_costs(oracle.improving_rays(oracle.as_costs(rows)))
    decisions = best_known + step * torch.nn.functional.normalize(rays, eps=1e-300)
    _decide_where_possible(oracle, rows, (~rays.any(1)).nonzero()[:, 0], decisions)
    return decisions


def mirrored_decisions(mirrored: Tensor, predicted: Tensor, best: Tensor, oracle: Oracle) -> Tensor:
    """The signed decisions for `2x − y`, or where the oracle has none, ones at least as good as x's and y's."""
    probes, points, ideal = (
        part.expand_as(mirrored).reshape(-1, mirrored.shape[-1]) for part in (mirrored, predicted, best)
    )

    def better(rows: Any, first: Tensor, second: Tensor) -> Tensor:
        return torch.where((probes[rows] * (first - second)).sum(1, keepdim=True) < 0, first, second)

    def better_of_the_pair(rows: Any) -> Tensor:
        return better(rows, decide(oracle, points[rows]), ideal[rows])

    try:
        found = decide(oracle, probes)
    except _REFUSALS:
        found = _despite_refusals(oracle, probes, better_of_the_pair(...), ideal.norm(dim=1).mean().item() or 1.0)
    if oracle.nonnegative and (clipped := (probes < 0).any(1)).any():
        found = found.index_put((clipped,), better(clipped, found[clipped], better_of_the_pair(clipped)))
    return found.reshape(mirrored.shape)


def _decide_where_possible(oracle: Oracle, rows: Tensor, index: Tensor, decisions: Tensor) -> None:
    try:
        decisions[index] = decide(oracle, rows[index])
    except _REFUSALS as error:
        if len(index) > 1:
            for one in index.split(1):
                _decide_where_possible(oracle, rows, one, decisions)
        elif not isinstance(error, UnboundedError):
            cause = "did not converge" if isinstance(error, ConvergenceError) else f"raised {type(error).__name__}"
            warn(
                f"oracle {cause} for a cost vector that the gradient asked about, as when the program is unbounded "
                "there; the best known decision stands in for it",
                RuntimeWarning,
            )
