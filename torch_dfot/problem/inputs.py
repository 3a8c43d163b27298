"""Check the arguments of a distance against each other and against the oracle."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle, check_oracle
from torch_dfot.problem.logs import CostsOrLog, Decisions, array_of
from torch_dfot.problem.measure import Measure, measure_of, measure_of_log
from torch_dfot.runtime.checks import FLATTEN_IMAGES, ArrayLike, as_finite, as_points, as_weights, check_same_space
from torch_dfot.runtime.frames import ColumnOrder, NamedColumns, is_frame
from torch_dfot.runtime.shards import ALONE, Shards
from torch_dfot.runtime.transfers import when

# A cloud is a tensor of checked points with their weights, which are None if they are all equal.
Cloud = tuple[Tensor, Tensor | None]


def column_order(oracle: Oracle) -> ColumnOrder:
    """Check the oracle, and return a new `ColumnOrder`, which matches the columns of one call's data frames by name."""
    check_oracle(oracle)
    return oracle.new_column_order()


def checked_pairs(
    oracle: Oracle, x: ArrayLike, y: ArrayLike, order: ColumnOrder | None = None
) -> tuple[Tensor, Tensor]:
    """Check the predicted cost vectors `x` and the true ones `y`, whose shapes must broadcast. Return their tensors."""
    order = order or column_order(oracle)
    predicted = as_finite(x, "x")
    true = as_finite(y, "y")
    for name, points in (("x", predicted), ("y", true)):
        if points.numel() == 0 or points.ndim == 0:
            raise ValueError(f"{name} must hold at least one cost vector, got shape {tuple(points.shape)}")

    predicted = order.arranged(predicted, x, "x")
    oracle.check_dim(predicted, "x")
    true = order.arranged(true, y, "y")
    oracle.check_dim(true, "y")

    check_same_space(predicted, true)
    check_observed(oracle, true, "y")
    try:
        np.broadcast_shapes(predicted.shape, true.shape)
    except ValueError:
        raise ValueError(
            f"x and y must have shapes that broadcast, got {tuple(predicted.shape)} and {tuple(true.shape)}"
        ) from None
    return predicted, true


def check_observed(oracle: Oracle, costs: Tensor, name: str, weights: Tensor | None = None) -> None:
    """Raise if the oracle needs non-negative costs, and an observed cost vector with weight has a negative one."""
    if not oracle.nonnegative:
        return
    is_negative = costs < 0
    if weights is not None:
        is_negative = is_negative & (weights > 0)[..., None]

    def refuse() -> None:
        where = tuple(is_negative.nonzero()[0].tolist())
        raise ValueError(
            f"{name} must be non-negative for this {type(oracle).__name__} oracle, got the negative cost "
            f"{costs[where].item():g} at index {where}. Only x is clipped at zero, as regret under a changed cost "
            "would be wrong; pass observed costs in their own units, not standardised"
        )

    when(is_negative.any(), refuse)


def checked_cloud(
    oracle: Oracle,
    points: ArrayLike,
    weights: ArrayLike | None,
    names: tuple[str, str] = ("x", "a"),
    *,
    batched: bool = False,
    empty: bool = False,
    order: ColumnOrder | None = None,
) -> Cloud:
    """Check cost vectors against the oracle, and their weights against them. Return both as tensors.

    `names` are what messages call the points and the weights. `batched` allows a leading batch dimension, and `empty`
    allows a sample without points.
    """
    points_name, weights_name = names
    order = order or column_order(oracle)
    checked = as_points(points, points_name, batched=batched, empty=empty)
    checked = order.arranged(checked, points, points_name)
    oracle.check_dim(checked, points_name)
    if weights is None:
        return checked, None
    return checked, as_weights(weights, weights_name, checked, empty=empty)


def checked_sample(oracle: Oracle, y: ArrayLike, b: ArrayLike | None, k: int = 1) -> Measure:
    """Check a sample of observed cost vectors, of which at least `k` must have weight, and return its measure."""
    order = column_order(oracle)
    points, weights = checked_cloud(oracle, y, b, ("y", "b"), order=order)
    check_observed(oracle, points, "y", weights)

    count = len(points) if weights is None else int(weights.count_nonzero())
    if k > count:
        kind = "rows" if count == len(points) else "rows with weight"
        raise ValueError(f"k must be at most the number of {kind}, {count:,}, got {k:,}")
    return replace(measure_of(oracle, points, weights), names=order.names)


def checked_samples(
    oracle: Oracle,
    samples: Sequence[ArrayLike],
    weights: Sequence[ArrayLike | None] | None,
    names: tuple[str, str],
) -> list[Measure]:
    """Check a list of samples of observed cost vectors, and return their measures, which carry no gradient.

    `names` are what messages call the list of samples and the list of their weights.
    """
    samples_name, weights_name = names
    if not isinstance(samples, Sized) or is_frame(samples) or isinstance(samples, NamedColumns):
        raise ValueError(
            f"{samples_name} must be a list of samples, each of shape (any, d), got {type(samples).__name__}"
        )
    if weights is None:
        weights = [None] * len(samples)
    if len(samples) == 0 or len(weights) != len(samples):
        counts = f"{len(samples)} and {len(weights)}"
        raise ValueError(f"{samples_name} must not be empty, and {weights_name} must match it, got {counts}")

    by_names = {}
    for i in range(len(samples)):
        by_names[f"{samples_name}[{i}]", f"{weights_name}[{i}]"] = (samples[i], weights[i])
    return checked_named_samples(oracle, by_names, samples_name)


def checked_named_samples(
    oracle: Oracle, samples: Mapping[tuple[str, str], tuple[ArrayLike, ArrayLike | None]], together: str
) -> list[Measure]:
    """Check several samples of observed cost vectors, and return their measures, which carry no gradient.

    `samples` maps the names of a sample's points and weights to their values. `together` is what a message calls all
    the samples at once.
    """
    order = column_order(oracle)
    clouds = {}
    for names, (points, weights) in samples.items():
        points_name, _ = names
        clouds[points_name] = checked_cloud(oracle, points, weights, names, order=order)

    dimensions = {points.shape[1] for points, _ in clouds.values()}
    if len(dimensions) > 1:
        raise ValueError(f"{together} must all have the same d, got {sorted(dimensions)}")
    devices = {str(points.device) for points, _ in clouds.values()}
    if len(devices) > 1:
        raise ValueError(f"{together} must all have the same device, got {sorted(devices)}")
    for name, (points, weights) in clouds.items():
        check_observed(oracle, points, name, weights)

    return [replace(measure_of(oracle, points, weights), names=order.names) for points, weights in clouds.values()]


def checked_clouds(
    oracle: Oracle,
    x: ArrayLike,
    y: CostsOrLog,
    a: ArrayLike | None,
    b: ArrayLike | None,
    *,
    batched: bool,
    empty: bool = False,
    order: ColumnOrder | None = None,
    y_may_be_log: bool = False,
) -> tuple[Cloud, Cloud]:
    """Check the source and the target of a distance, each by itself and against the other, and return their clouds."""
    order = order or column_order(oracle)
    x_points, x_weights = checked_cloud(oracle, x, a, batched=batched, empty=empty, order=order)
    y_rows = array_of(y) if y_may_be_log else y
    y_points, y_weights = checked_cloud(oracle, y_rows, b, ("y", "b"), batched=batched, empty=empty, order=order)

    check_same_space(x_points, y_points)
    if x_points.shape[:-2] != y_points.shape[:-2]:
        shapes = f"{tuple(x_points.shape)} and {tuple(y_points.shape)}"
        look_like_images = x_points.shape[1:] == y_points.shape[1:]
        advice = f"; {FLATTEN_IMAGES}" if look_like_images else ""
        raise ValueError(f"x and y must have the same batch size, or none, got shapes {shapes}{advice}")
    if not isinstance(y, Decisions):
        check_observed(oracle, y_points, "y", y_weights)
    return (x_points, x_weights), (y_points, y_weights)


def checked_measures(
    oracle: Oracle, x: CostsOrLog, y: ArrayLike, a: ArrayLike | None = None, b: ArrayLike | None = None
) -> tuple[Measure, Measure]:
    """Check the arguments of one distance in one process, and return its source and its target, as batches of one."""
    order = column_order(oracle)
    x_cloud, y_cloud = checked_local_clouds(oracle, x, y, a, b, ALONE, batched=False, order=order)
    source, target = measures_of(oracle, x, x_cloud, y_cloud, ALONE)
    return replace(source, names=order.names), replace(target, names=order.names)


def measures_of(
    oracle: Oracle, x: CostsOrLog, x_cloud: Cloud, y_cloud: Cloud, shards: Shards
) -> tuple[Measure, Measure]:
    """Return the measures of `x` and of y, given their checked clouds. A log is checked against the costs of y."""
    source = None if isinstance(x, Decisions) else measure_of(oracle, *x_cloud, shards)
    target = measure_of(oracle, *y_cloud, shards)
    return source or measure_of_log(oracle, *x_cloud, target, shards), target


def checked_local_clouds(
    oracle: Oracle,
    x: CostsOrLog,
    y: CostsOrLog,
    a: ArrayLike | None,
    b: ArrayLike | None,
    shards: Shards,
    *,
    batched: bool,
    order: ColumnOrder | None = None,
    y_may_be_log: bool = False,
) -> tuple[Cloud, Cloud]:
    """Check this rank's rows of the source and of the target, and return their clouds. One process has all the rows."""
    with shards.raising_together():
        check_oracle(oracle)
        # Among several ranks, the rows of one rank belong to a single problem, and there may be none.
        batched = batched and shards.all_here
        empty = not shards.all_here
        x_cloud, y_cloud = checked_clouds(
            oracle, array_of(x), y, a, b, batched=batched, empty=empty, order=order, y_may_be_log=y_may_be_log
        )
    if shards.all_here:
        return x_cloud, y_cloud

    x_points, _ = x_cloud
    logged = (isinstance(x, Decisions), isinstance(y, Decisions))
    check_same_problem(oracle, shards, d=x_points.shape[-1], sense=oracle.sense, logged=logged)
    x_cloud = _checked_across_ranks(x_cloud, ("x", "a"), shards)
    y_cloud = _checked_across_ranks(y_cloud, ("y", "b"), shards)
    return x_cloud, y_cloud


def check_same_problem(oracle: Oracle, shards: Shards, **others: object) -> None:
    """Raise unless the ranks that pool their points have the same decision problem, and agree on the `others`."""
    if not shards.all_here:
        shards.require_same(**others, oracle=oracle.problem_fingerprint())


def _checked_across_ranks(cloud: Cloud, names: tuple[str, str], shards: Shards) -> Cloud:
    """Make the checks of a cloud that no rank can make from its own rows, and return the cloud.

    A rank that has neither points nor weights gets an empty tensor of weights if the other ranks have weights.
    """
    points, weights = cloud
    points_name, weights_name = names
    if shards.total(len(points)) == 0:
        raise ValueError(f"{points_name} must hold at least one point on some rank, got none")

    ranks_with_weights = shards.total(weights is not None)
    if ranks_with_weights == 0:
        return cloud
    ranks_lacking_weights = shards.total(weights is None and len(points) > 0)
    if ranks_lacking_weights > 0:
        raise ValueError(f"{weights_name} must be given on every rank that holds points of {points_name}, or on none")

    if weights is None:
        weights = points.new_zeros(0, dtype=torch.float64)
    ranks_with_mass = shards.total(bool(weights.any()))
    if ranks_with_mass == 0:
        raise ValueError(f"{weights_name} must have a positive total, got all zeros on every rank")
    return points, weights
