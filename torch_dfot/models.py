"""A small network for the demo and the Lightning configs, and a way to put any network on the data's scale."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.checks import ArrayLike, as_count, as_points
from torch_dfot.runtime.markers import with_markers_as_nan

__all__ = ["MLP", "Rescaled"]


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
        if inputs.shape[-1] != self.layers[0].in_features:
            raise ValueError(
                f"this MLP has inputs={self.layers[0].in_features}, but got {inputs.shape[-1]}; in a sampler, that is "
                "the size of the noise plus the number of any features"
            )
        values = inputs
        for depth, layer in enumerate(self.layers):
            values = layer(values.relu() if depth else values)
        return (inputs + values if self.residual else values).flatten(1)


class Rescaled(nn.Module):
    """`mean + deviation · model(inputs)`, with the mean and the standard deviation of each column of `data`.

    A new network's outputs are near 1, and an optimiser takes long to bring them to prices in the hundreds. With this
    a sampler starts at the data's scale, and one learning rate suits any units. A constant column is reproduced
    exactly. In any other, the huge costs that mark forbidden choices are left out.

    Args:
        model: any module whose output is (..., d).
        data: cost vectors, (n, d). Only their means and deviations are kept, as buffers.

    Examples:
        >>> import torch
        >>> Rescaled(nn.Identity(), [[10.0, 5.0], [30.0, 5.0]])(torch.ones(2))
        tensor([30.,  5.])
    """

    mean: Tensor
    deviation: Tensor

    def __init__(self, model: nn.Module, data: ArrayLike) -> None:
        super().__init__()
        rows = to_numpy(as_points(data, "data", batched=False))
        ordinary = with_markers_as_nan(rows)
        # Without a single ordinary cost, a column keeps its first marker.
        ordinary = np.where(np.isnan(ordinary).all(0), rows[0], ordinary)
        # Offsets from one of its own values make a constant column's deviation exactly 0.
        lowest = np.nanmin(ordinary, 0)
        offsets = ordinary - lowest
        self.model = model
        self.register_buffer("mean", torch.tensor((lowest + np.nanmean(offsets, 0)).tolist()))
        self.register_buffer("deviation", torch.tensor(np.nanstd(offsets, 0).tolist()))

    def forward(self, *inputs: Any) -> Tensor:
        outputs = self.model(*inputs)
        if outputs.shape[-1:] != self.mean.shape:
            shape = tuple(outputs.shape)
            raise ValueError(f"model must give an output for each of the data's {len(self.mean)} columns, got {shape}")
        return self.mean + self.deviation * outputs
