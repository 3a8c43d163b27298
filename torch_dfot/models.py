"""A small network for the demo and the Lightning configs, and a way to put any network on the data's scale."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.checks import ArrayLike, as_count, as_points
from torch_dfot.runtime.markers import is_marker, warn_of_small_markers

__all__ = ["MLP", "Rescaled"]


class MLP(nn.Module):
    """A multilayer perceptron: linear layers with a ReLU between each two.

    It maps (n, inputs) to (n, outputs). Given the features of several items, (n, items, inputs), it applies the same
    layers to each item, and joins the results into (n, items·outputs). So with `outputs=1` it predicts one cost for
    each item.

    Args:
        inputs: the size of the input's last dimension.
        outputs: the size of the last layer.
        hidden: the sizes of the layers in between. Without any, the network is an affine map.
        residual: whether to add the input to the output. The last layer then starts at zero, so that the network starts
            as the identity.

    Raises:
        ValueError: if a size is not a positive integer, or if `residual` is set and `inputs` differs from `outputs`.

    Examples:
        >>> import torch
        >>> MLP(8, 1, hidden=[16])(torch.zeros(5, 48, 8)).shape
        torch.Size([5, 48])

    See Also:
        - `models.Rescaled`: puts a network's outputs on the scale of the data.
    """

    def __init__(self, inputs: int, outputs: int, hidden: Sequence[int] = (), residual: bool = False) -> None:
        super().__init__()
        sizes = [as_count(inputs, "inputs")]
        sizes += [as_count(size, "hidden") for size in hidden]
        sizes.append(as_count(outputs, "outputs"))
        if residual and inputs != outputs:
            raise ValueError(f"residual needs as many inputs as outputs, got {inputs} and {outputs}")

        self.layers = nn.ModuleList(nn.Linear(fan_in, fan_out) for fan_in, fan_out in itertools.pairwise(sizes))
        self.residual = residual
        if residual:
            for parameter in self.layers[-1].parameters():
                nn.init.zeros_(parameter)

    def forward(self, inputs: Tensor) -> Tensor:
        """Map `inputs` from (n, inputs) to (n, outputs), or from (n, items, inputs) to (n, items·outputs)."""
        first_layer, *later_layers = self.layers
        if inputs.shape[-1] != first_layer.in_features:
            raise ValueError(
                f"this MLP has inputs={first_layer.in_features}, but got {inputs.shape[-1]}; in a sampler, that is "
                "the size of the noise plus the number of any features"
            )

        values = first_layer(inputs)
        for layer in later_layers:
            values = layer(values.relu())
        if self.residual:
            values = inputs + values
        return values.flatten(1)


class Rescaled(nn.Module):
    """A model whose outputs are shifted and scaled to the size of some data.

    With the mean and the standard deviation of each column of `data`, it computes

        mean + deviation · model(inputs)

    A new network's outputs are near 1, and an optimiser takes long to bring them to prices in the hundreds. A rescaled
    sampler starts at the data's scale, so one learning rate suits any units.

    A constant column is reproduced exactly. In any other column, markers of forbidden choices, which are costs of 1e20
    or more in size, are left out of the mean and the deviation.

    Args:
        model: any module whose output is (..., d).
        data: cost vectors, (n, d). Only their means and deviations are kept.

    Attributes:
        model: the module that was given.
        mean: the mean of each column, (d,), as a buffer.
        deviation: the standard deviation of each column, (d,), as a buffer.

    Raises:
        ValueError: if `data` is empty, is not finite, or does not have the shape (n, d).

    Examples:
        >>> import torch
        >>> data = [[10.0, 5.0], [30.0, 5.0]]
        >>> Rescaled(torch.nn.Identity(), data)(torch.ones(2))
        tensor([30.,  5.])

    See Also:
        - `DFLoss`: needs a model on the data's scale if its `realism` is above 0.
        - `models.MLP`: is a small network to rescale.
    """

    mean: Tensor
    deviation: Tensor

    def __init__(self, model: nn.Module, data: ArrayLike) -> None:
        super().__init__()
        points = as_points(data, "data", batched=False)
        warn_of_small_markers(points)
        rows = to_numpy(points)
        ordinary = np.where(is_marker(rows), np.nan, rows)
        # A column that holds nothing but markers keeps its first one.
        has_only_markers = np.isnan(ordinary).all(0)
        ordinary = np.where(has_only_markers, rows[0], ordinary)

        # Measuring from one of a column's own values makes the deviation of a constant column exactly 0.
        lowest = np.nanmin(ordinary, 0)
        offsets = ordinary - lowest
        mean = lowest + np.nanmean(offsets, 0)
        deviation = np.nanstd(offsets, 0)

        self.model = model
        # Tensors made from lists get torch's default dtype, as a new model's parameters do.
        self.register_buffer("mean", torch.tensor(mean.tolist()))
        self.register_buffer("deviation", torch.tensor(deviation.tolist()))

    def forward(self, *inputs: Any) -> Tensor:
        """Call the model on `inputs`, and return its outputs (..., d) on the scale of the data."""
        outputs = self.model(*inputs)
        if outputs.shape[-1:] != self.mean.shape:
            shape = tuple(outputs.shape)
            raise ValueError(f"model must give an output for each of the data's {len(self.mean)} columns, got {shape}")
        return self.mean + self.deviation * outputs
