"""The one rule for the huge costs that forbid a choice, which we call *markers*.

A marker says "never choose this", and is not a cost to be learnt. Left in, it would dominate every Euclidean distance.
Oracles and regrets take it as it is.
"""

import torch
from torch import Tensor

from torch_dfot.runtime.arrays import Array
from torch_dfot.runtime.entry import warn
from torch_dfot.runtime.transfers import when

# From this size on, HiGHS and CPLEX take a number for infinite. A rule that looked at the other costs would mistake
# real ones, such as a rare payout.
MARKER = 1e20

# These three decide only who is warned. Costs look like markers if they are at least `_LEAST_LOOKALIKE`, and stand
# above all the others by the first ratio if they are about equal, or by the second if they vary.
_LEAST_LOOKALIKE = 100.0
_EQUAL_GAP = 1e3
_VARYING_GAP = 1e6
_has_warned = False


def is_marker(costs: Array) -> Array:
    return abs(costs) >= MARKER


def markers_in(sample: Tensor) -> Tensor:
    """Return a mask of a sample's markers. One without any ordinary cost, such as a diverged model's, has none."""
    mask = is_marker(sample)
    return mask & ~mask.all()


def in_unit(costs: Tensor, unit: float) -> Tensor:
    """Divide costs by a unit. Markers keep their size, or they would turn into ordinary costs."""
    return costs.where(is_marker(costs), costs / unit)


def without_markers(*samples: Tensor) -> list[Tensor]:
    """Return samples of cost vectors (..., rows, d) that can be compared, with ordinary costs in place of markers.

    A marker takes the cost of the nearest earlier row that has an ordinary one in its column, going round at the start.
    Where one sample has only markers in a column, that column is zero in all. The result is differentiable.
    """
    masks = [markers_in(sample) for sample in samples]
    # On an accelerator, looking would take longer than the work that it saves.
    if all(mask.is_cpu and not mask.any() for mask in masks):
        return list(samples)

    filled = []
    is_unknown = masks[0].new_zeros(())
    for sample, mask in zip(samples, masks, strict=True):
        rows = torch.arange(sample.shape[-2], device=sample.device)[:, None]
        ordinary_rows = torch.where(mask, -1, rows)
        donors = ordinary_rows.cummax(-2).values
        last_donor = donors[..., -1:, :]
        donors = donors.where(donors >= 0, last_donor.clamp(min=0))
        filled.append(sample.gather(-2, donors))
        is_unknown = is_unknown | (last_donor < 0)
    return [sample.masked_fill(is_unknown, 0.0) for sample in filled]


def warn_of_small_markers(costs: Tensor) -> None:
    """Warn, once in a process, if observed costs seem to forbid choices with a number that is too small to count."""
    if _has_warned or costs.numel() == 0:
        return
    sizes = costs.detach().abs()
    sizes.masked_fill_(sizes >= MARKER, 0.0)
    largest = sizes.max()
    is_top = sizes >= largest / _EQUAL_GAP
    least_top = sizes.where(is_top, largest).min()
    largest_other = sizes.masked_fill_(is_top, 0.0).max()

    # A marker that was added to ordinary costs varies as much as they do.
    are_equal = largest - least_top <= 2 * largest_other
    stand_apart = least_top > torch.where(are_equal, _EQUAL_GAP * largest_other, _VARYING_GAP * largest_other)

    def warn_once() -> None:
        global _has_warned
        if not _has_warned:
            _has_warned = True
            warn(
                f"costs of size {float(largest):.3g} stand far above all the others, and count as real costs. If they "
                f"are meant to forbid a choice, use 1e30: only a cost of {MARKER:g} or more in size is such a marker"
            )

    when(stand_apart & (largest_other > 0) & (least_top >= _LEAST_LOOKALIKE), warn_once)
