"""The SPO+ subgradient (Elmachtoub and Grigas, 2022) along the plan."""

import torch
from torch import Tensor

from torch_dfot.gradients.frame import Frame
from torch_dfot.gradients.pairing import pair_up

# SPO+ proper has 1/2. A smaller margin spends less of a model's capacity on points that already decide well.
_MARGIN = 0.1


def spo_plus(frame: Frame) -> Tensor:
    """`w*(y) − w*(x − margin·y)` for each point x and its partner y, both at spread 1, times y's spread."""
    pairs = pair_up(frame)
    spread = frame.spread(pairs.partners)
    push = (frame.without_forbidden(pairs.partners) / spread).nan_to_num_(0.0, 0.0, 0.0)
    with frame.transport.shards.raising_together():
        rivals, choice = frame.decide(torch.sub(frame.points[pairs.point], push[pairs.partner], alpha=_MARGIN))
    stakes = pairs.share[:, None] * spread[pairs.partner] / frame.target_spread
    steps = pairs.best[pairs.partner].sub_(rivals[choice]).mul_(stakes)
    return torch.zeros_like(frame.points).index_add_(0, pairs.point, steps)
