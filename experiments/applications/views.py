"""The forms in which a decision-blind method may see the costs. Each twin gets the best of them."""

from collections.abc import Callable

from torch import Tensor
from torch.nn.functional import normalize

VIEWS: dict[str, Callable[[Tensor], Tensor]] = {
    "raw": lambda costs: costs,
    "unit length": lambda costs: normalize(costs, dim=-1),
    "centred, unit length": lambda costs: normalize(costs - costs.mean(-1, keepdim=True), dim=-1),
}
