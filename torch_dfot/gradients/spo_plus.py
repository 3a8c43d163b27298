"""The SPO+ subgradient (Elmachtoub and Grigas, 2022) along the plan."""

import torch
from torch import Tensor

from torch_dfot.gradients.frame import Frame
from torch_dfot.gradients.pairing import pair_up

# SPO+ proper has 1/2. Where decisions repeat, a model can hit them, and a thin margin spares its capacity;
# where all are distinct it cannot, and a wide one averages out the noise.
_MARGIN_IF_REPEATED, _MARGIN_IF_DISTINCT = 0.04, 0.25


def spo_plus(frame: Frame) -> Tensor:
    """`w*(y) − w*(x − margin·y)` for each point x and its partner y, both at spread 1, times y's spread."""
    pairs = pair_up(frame)
    margin = _MARGIN_IF_REPEATED + frame.distinct_share * (_MARGIN_IF_DISTINCT - _MARGIN_IF_REPEATED)
    spread, visible = frame.measure(pairs.partners)
    push = visible.div_(spread).nan_to_num_(0.0).index_select(0, pairs.partner)
    rivals, choice = frame.decide(frame.points.index_select(0, pairs.point).sub_(push, alpha=margin))
    stakes = spread[pairs.partner].mul_(pairs.share[:, None] / ((pairs.mass @ spread).item() or 1.0))
    steps = pairs.best.index_select(0, pairs.partner).sub_(rivals.index_select(0, choice)).mul_(stakes)
    return torch.zeros_like(frame.points).index_add_(0, pairs.point, steps)
