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
    spread = frame.spread(pairs.partners)
    push = (frame.without_forbidden(pairs.partners) / spread).nan_to_num_(0.0, 0.0, 0.0)
    with frame.transport.shards.raising_together():
        rivals, choice = frame.decide(torch.sub(frame.points[pairs.point], push[pairs.partner], alpha=margin))
    stakes = pairs.share[:, None] * spread[pairs.partner] / frame.target_spread
    steps = pairs.best[pairs.partner].sub_(rivals[choice]).mul_(stakes)
    return torch.zeros_like(frame.points).index_add_(0, pairs.point, steps)
