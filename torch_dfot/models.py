"""A small network, for the demo and the Lightning configs."""

import itertools
from collections.abc import Sequence

from torch import Tensor, nn

from torch_dfot.runtime.checks import as_count

__all__ = ["MLP"]


class MLP(nn.Module):
    """A ReLU network from (n, inputs) to (n, outputs), or item by item from (n, items, inputs) to (n, items·outputs).

    Args:
        inputs: the size of the last input dimension.
        outputs: the size of the last layer.
        hidden: the sizes of the layers between. Without any, the map is affine.
        residual: whether to add the input to the output, and start as the identity.

    Examples:
        >>> import torch
        >>> MLP(8, 1, hidden=[16])(torch.zeros(5, 48, 8)).shape
        torch.Size([5, 48])
    """

    def __init__(self, inputs: int, outputs: int, hidden: Sequence[int] = (), residual: bool = False) -> None:
        super().__init__()
        sizes = [
            as_count(inputs, "inputs"),
            *(as_count(size, "hidden") for size in hidden),
            as_count(outputs, "outputs"),
        ]
        if residual and inputs != outputs:
            raise ValueError(f"residual needs as many inputs as outputs, got {inputs} and {outputs}")
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in itertools.pairwise(sizes))
        self.residual = residual
        if residual:
            for parameter in self.layers[-1].parameters():
                nn.init.zeros_(parameter)

    def forward(self, inputs: Tensor) -> Tensor:
        values = inputs
        for depth, layer in enumerate(self.layers):
            values = layer(values.relu() if depth else values)
        return (inputs + values if self.residual else values).flatten(1)
