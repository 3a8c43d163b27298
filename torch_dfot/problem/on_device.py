"""One distance, solved where an accelerator holds the points. They go to the host only if the plan is asked for."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.charges import without_common_charges
from torch_dfot.problem.reduction import Grouping, reduce
from torch_dfot.problem.sides import Side, host_measures
from torch_dfot.problem.transport import TransportBatch
from torch_dfot.runtime.arithmetic import sum_by_index
from torch_dfot.runtime.arrays import from_numpy
from torch_dfot.runtime.frames import Names
from torch_dfot.runtime.shards import ALONE
from torch_dfot.runtime.transfers import to_host
from torch_dfot.solvers.dispatch import solve_in_torch
from torch_dfot.solvers.exact.on_device import has_narrow_band
from torch_dfot.solvers.settings import Settings
from torch_dfot.solvers.solution import TorchSolution
from torch_dfot.solvers.table import CostTable


class DeviceTransport(NamedTuple):
    """A solved problem that is still on its device."""

    model: Side
    data: Side
    oracle: Oracle
    settings: Settings
    solution: TorchSolution

    def on_host(self, names: Names | None) -> TransportBatch:
        """Return the same problem and solution in NumPy. The host numbers the decisions as the device did."""
        source, target = (side.copy(names) for side in host_measures(self.oracle, self.model, self.data, ALONE))
        problem = reduce(source, target, self.oracle, self.settings.sign)
        return TransportBatch(problem, self.oracle, self.settings, self.solution.on_host(), ALONE)


def solve_on_device(
    model: Side, data: Side, oracle: Oracle, settings: Settings
) -> tuple[Tensor, DeviceTransport] | None:
    """Return the float64 distance between two sides from `sides_of`, with its gradient in y, and the solved problem.

    The result is None where the host is needed: for an exact solve whose band would be wide, for a gradient in the
    weights, and to name the cause of a negative value.
    """
    weights = [side.weights for side in (model, data) if side.weights is not None]
    if data.points.is_cpu or (torch.is_grad_enabled() and any(own.requires_grad for own in weights)):
        return None
    is_in_use = model.labels.bincount(minlength=len(model.listed)) > 0
    decisions = model.listed[is_in_use]
    if settings.eps == 0 and settings.mode != "independent" and not has_narrow_band(len(data), len(decisions)):
        return None

    model_shares = model.shares
    a = sum_by_index(model.labels, model_shares, len(model.listed))[is_in_use]
    b = data.shares

    # The solved problem outlives the call, so it must not share memory with the caller's tensors.
    model = dataclasses.replace(model, points=model.points.detach().clone(), weights=model_shares)
    points = data.points.clone()
    data = dataclasses.replace(data, points=points.detach(), weights=b)

    host_decisions, mass = to_host(decisions, a)
    grouping = Grouping(host_decisions, mass, index=np.zeros(0))
    sources = from_numpy(grouping.sources_of(grouping.decisions, settings.sign), b.device)
    shared = from_numpy(grouping.shared, b.device)
    # A row of a log that has no weight may be any padding, and need not be feasible.
    costs = without_common_charges(points, oracle, decisions[a > 0] if model.logged else decisions).double()
    solution = solve_in_torch(CostTable(costs.detach(), sources), a, b, settings)

    # These are the formulas of `transport.py`. For a fixed plan, the regret is linear in the costs.
    if solution.eps == 0:
        source, target, moved = solution.plan.entries()
        differences = decisions[source] - data.listed[data.labels[target]]
        value = moved @ (costs[target] * differences).sum(1)
    else:
        left_out = b[:, None] * (shared - data.decisions)
        dual_value = a @ solution.f.nan_to_num(neginf=0.0) + b @ solution.g
        value = settings.sign * dual_value + (costs * left_out).sum()
        if costs.requires_grad:
            received = solution.plan.sum_by_target(settings.sign * sources)
            value = value + ((costs - costs.detach()) * received).sum()
    if value < 0:
        return None
    return value, DeviceTransport(model, data, oracle, settings, solution)
