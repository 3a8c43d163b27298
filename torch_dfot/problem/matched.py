"""The exact distance between equally weighted rows, found and certified without leaving the device."""

import math

import torch
from torch import Tensor

from torch_dfot.problem.sides import Side
from torch_dfot.runtime.device_kernels import has_kernel
from torch_dfot.runtime.distinct import varying_part
from torch_dfot.runtime.transfers import to_host
from torch_dfot.solvers.exact.certificate import GAP_TOLERANCE
from torch_dfot.solvers.matching.dispatch import KERNEL, LARGEST_ASSIGNMENT, assign
from torch_dfot.solvers.settings import Settings

# The tables of one call may take this many entries, which is 1 GB. The host's solvers take larger batches in pieces.
_MOST_ENTRIES = 1 << 27


def matched_values(model: Side, data: Side, settings: Settings, dtype: torch.dtype) -> Tensor | None:
    """Return each problem's distance in float64, with its exact gradient in the data's points.

    The result is None if the matching kernel does not serve such problems, or cannot prove its answer, as where huge
    costs round the others away. The host then solves them, and names any fault of the oracle or an overflow of `dtype`.
    """
    is_exact = settings.eps == 0 and settings.mode != "independent" and settings.max_iter is None
    has_equal_weights = model.weights is None and data.weights is None
    # Repeating the rows of both sides to one number changes neither distribution.
    size = math.lcm(len(model), len(data))
    batch_shape = model.points.shape[:-2]
    fits = size <= LARGEST_ASSIGNMENT and batch_shape.numel() * size**2 <= _MOST_ENTRIES
    if not (is_exact and has_equal_weights and fits and has_kernel(KERNEL, model.points.device)):
        return None

    def repeated(rows: Tensor) -> Tensor:
        return rows.reshape(-1, *rows.shape[-2:]).repeat(1, size // rows.shape[-2], 1)

    decisions = repeated(model.decisions)
    best = repeated(data.decisions)
    costs = repeated(data.points).double()
    sources = settings.sign * varying_part(decisions)
    tables = costs.detach() @ sources.mT
    assignment = assign(tables)
    if assignment is None:
        return None

    # Decisions are subtracted first, so that a pair with one decision has a regret of exactly 0.
    partners = assignment.target[..., None].expand_as(costs)
    partner_costs = costs.gather(1, partners)
    values = (partner_costs * (decisions - best.gather(1, partners))).sum(2).mean(1)

    # This is the certificate of `certificate.py`: the mean that a target would save at its best source.
    with torch.no_grad():
        reduced = tables - assignment.f[:, None]
        paid = reduced.gather(1, assignment.target[:, None])[:, 0]
        gap = (paid - reduced.amin(2).gather(1, assignment.target)).mean(1)
        sizes = (partner_costs * sources).abs().sum(2) + assignment.f.abs()
        rounding = torch.finfo(torch.float64).eps * sizes.mean(1)
        is_optimal = gap + rounding <= GAP_TOLERANCE * values
        if settings.mode == "optimistic":
            is_optimal |= values == 0
        is_one_to_one = (assignment.target.sort().values.diff() == 1).all()
        is_certified = is_optimal.all() & is_one_to_one & (values.sum() <= torch.finfo(dtype).max)
    (holds,) = to_host(is_certified)
    return values.view(batch_shape) if holds else None
