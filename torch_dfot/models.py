"""A small network for the demo and the Lightning configs, and a way to put any network on the data's scale."""

import itertools
import math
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

    A size that is left out follows from the training data of a `DistributionMatcher`, or from a state dict.

    Args:
        inputs: the size of the input's last dimension.
        outputs: the size of the last layer. If it is left out, `DistributionMatcher` also wraps the network in
            `Rescaled`, unless it is residual.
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

    stated_sizes: tuple[int | None, ...] = ()  # This default serves networks that were pickled without it.

    def __init__(
        self, inputs: int | None = None, outputs: int | None = None, hidden: Sequence[int] = (), residual: bool = False
    ) -> None:
        super().__init__()
        self.stated_sizes = (
            None if inputs is None else as_count(inputs, "inputs"),
            *(as_count(size, "hidden") for size in hidden),
            None if outputs is None else as_count(outputs, "outputs"),
        )
        self.residual = residual
        self.layers = nn.ModuleList()
        if inputs is not None and outputs is not None:
            self._build(inputs, outputs)

    def _build(self, inputs: int, outputs: int) -> None:
        """Make new layers. These sizes stand in for any that were left out."""
        first, *hidden, last = self.stated_sizes
        sizes: list[Any] = [first or inputs, *hidden, last or outputs]
        if self.residual and sizes[0] != sizes[-1]:
            raise ValueError(f"residual needs as many inputs as outputs, got {sizes[0]} and {sizes[-1]}")
        self.layers = nn.ModuleList(nn.Linear(fan_in, fan_out) for fan_in, fan_out in itertools.pairwise(sizes))
        if self.residual:
            for parameter in self.layers[-1].parameters():
                nn.init.zeros_(parameter)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        weights = [state_dict.get(f"{prefix}layers.{layer}.weight") for layer in range(len(self.stated_sizes) - 1)]
        shapes = [weight.shape for weight in weights if weight is not None]
        if None in self.stated_sizes and shapes and shapes != [layer.weight.shape for layer in self.layers]:
            self._build(shapes[0][1], shapes[-1][0])
            self.to(weights[0])
        super()._load_from_state_dict(state_dict, prefix, *others)

    def forward(self, inputs: Tensor) -> Tensor:
        """Map `inputs` from (n, inputs) to (n, outputs), or from (n, items, inputs) to (n, items·outputs)."""
        if not self.layers:
            raise ValueError("this MLP has no sizes yet; give it inputs and outputs, or fit it in DistributionMatcher")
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
        data: cost vectors, (n, d). Only their means and deviations are kept. If it is left out, they follow from the
            training data of a `DistributionMatcher`, or from a state dict.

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
    _was_given_data = True  # This default serves models that were pickled without it.

    def __init__(self, model: nn.Module, data: ArrayLike | None = None) -> None:
        super().__init__()
        self.model = model
        self._was_given_data = data is not None
        self.register_buffer("mean", torch.zeros(0))
        self.register_buffer("deviation", torch.zeros(0))
        if data is not None:
            self._measure(data)

    def _measure(self, data: ArrayLike) -> None:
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

        # Tensors made from lists get torch's default dtype, as a new model's parameters do.
        self.mean = torch.tensor(mean.tolist())
        self.deviation = torch.tensor(deviation.tolist())

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        stored = state_dict.get(f"{prefix}mean")
        if not self._was_given_data and stored is not None and stored.shape != self.mean.shape:
            self.mean = torch.zeros_like(stored)
            self.deviation = torch.zeros_like(stored)
        super()._load_from_state_dict(state_dict, prefix, *others)

    def forward(self, *inputs: Any) -> Tensor:
        """Call the model on `inputs`, and return its outputs (..., d) on the scale of the data."""
        outputs = self.model(*inputs)
        if len(self.mean) == 0:
            raise ValueError("this Rescaled has no scale yet; give it data, or fit it in DistributionMatcher")
        if outputs.shape[-1:] != self.mean.shape:
            shape = tuple(outputs.shape)
            raise ValueError(f"model must give an output for each of the data's {len(self.mean)} columns, got {shape}")
        return self.mean + self.deviation * outputs


def needs_data(model: nn.Module) -> bool:
    """Return whether a network, or the one that it rescales, still lacks its sizes or its scale."""
    if isinstance(model, Rescaled):
        return len(model.mean) == 0 or needs_data(model.model)
    return isinstance(model, MLP) and not model.layers


def take_from_data(model: nn.Module, inputs: Sequence[int], costs: Tensor) -> None:
    """Give a network what it lacks, from the shape of its input for one row and from the training costs (n, d)."""
    if isinstance(model, Rescaled):
        if len(model.mean) == 0:
            model._measure(costs)
        model = model.model
    if isinstance(model, MLP) and not model.layers:
        *items, features = inputs
        model._build(features, costs.shape[-1] // math.prod(items))
