"""The two sides of a loss or a score as tensors on the user's device, and their random parts."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.deciding import decisions_of, listed_decisions
from torch_dfot.problem.inputs import Cloud, checked_local_clouds
from torch_dfot.problem.logs import CostsOrLog, Decisions, check_log
from torch_dfot.problem.measure import Measure, measure_from, measure_of_log, normalised, with_shared_decisions
from torch_dfot.runtime.checks import ArrayLike
from torch_dfot.runtime.distinct import distinct_rows
from torch_dfot.runtime.markers import is_marker
from torch_dfot.runtime.shards import ALONE, Shards
from torch_dfot.runtime.transfers import to_host

# The hash multiplies by these odd numbers in turn. They are those of SplitMix64, as signed integers.
_MULTIPLIERS = (-0x61C8864680B583EB, -0x40A7B892E31B1A47, -0x6B2FB644ECCEEE15)
# A batch's digest reads this many rows, and counts a ratio near 1 in steps of 1/_DIGEST_STEPS. That gives thousands of
# values, and rounding seldom changes one. The number is irrational, so that no simple ratio falls on a step.
_DIGEST_ROWS = 64
_DIGEST_STEPS = 1e4 * math.sqrt(2)
# Parts and folds are taken in groups whose tables have about this many entries, which bounds the work space. The CPU's
# groups stay in its cache. An accelerator's are large, to need few launches and waits.
_CPU_ENTRIES = 1 << 17
_ACCELERATOR_ENTRIES = 1 << 23


@dataclass
class Side:
    """The model's or the data's rows with their decisions, with or without a leading batch dimension."""

    points: Tensor  # (n, d), in the autograd graph. For a log, these are its rows.
    weights: Tensor | None  # (n,), with any positive total, or None if they are equal.
    # The signed decisions, in float64: (n, d) with one for each row, or (V, d) with each row's `choice` among them.
    listed: Tensor
    choice: Tensor | None = None
    logged: bool = False

    @staticmethod
    def of(oracle: Oracle, cloud: Cloud, logged: bool = False) -> "Side":
        """Return the side of checked cost vectors, or of a checked log."""
        points, weights = cloud
        if logged:
            return Side(points, weights, oracle.as_costs(points).double(), logged=True)
        return Side(points, weights, *listed_decisions(oracle, points))

    @property
    def decisions(self) -> Tensor:
        """Each row's signed decision, (n, d)."""
        return self.listed if self.choice is None else self.listed[self.choice]

    @property
    def labels(self) -> Tensor:
        """Each row's index into `listed`, (n,), for one problem."""
        return torch.arange(len(self), device=self.listed.device) if self.choice is None else self.choice

    @property
    def shares(self) -> Tensor:
        """The weights in float64, with a total of 1 and outside the graph."""
        return normalised(self.weights, self.points).detach()

    @property
    def cloud(self) -> Cloud:
        return self.points, self.weights

    def __len__(self) -> int:
        return self.points.shape[-2]

    def __getitem__(self, index: int | Tensor) -> "Side":
        """Index the first dimension. For one problem, a matrix of rows gives a batch of parts."""

        def take(tensor: Tensor) -> Tensor:
            if isinstance(index, int):
                return tensor[index]
            # Unlike plain indexing, this has a backward pass that needs no sort.
            return tensor.index_select(0, index.flatten()).unflatten(0, index.shape)

        weights = None if self.weights is None else take(self.weights)
        if self.choice is None:
            return Side(take(self.points), weights, take(self.listed), logged=self.logged)
        return Side(take(self.points), weights, self.listed, take(self.choice), self.logged)

    def count(self, shards: Shards) -> float:
        """Return the number of rows of one problem that have weight, on all ranks."""
        return shards.total(len(self) if self.weights is None else int(self.weights.count_nonzero()))

    def pooled(self, shards: Shards) -> "Side":
        """Return the rows of one problem that have weight, from all ranks in their order."""
        weights = None if self.weights is None else _gathered(self.weights, shards)
        decisions, _ = shards.gather(self.decisions)
        side = Side(_gathered(self.points, shards), weights, decisions, logged=self.logged)
        return side if weights is None else side[weights.nonzero()[:, 0]]


def checked_sides(
    oracle: Oracle,
    x: CostsOrLog,
    y: CostsOrLog,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    y_may_be_log: bool = False,
) -> tuple[Side, Side]:
    """Check the arguments of one score in one process, and return its sides, as `sides_of` does."""
    x_cloud, y_cloud = checked_local_clouds(oracle, x, y, a, b, ALONE, batched=False, y_may_be_log=y_may_be_log)
    return sides_of(oracle, x, y, x_cloud, y_cloud)


def sides_of(oracle: Oracle, x: CostsOrLog, y: CostsOrLog, x_cloud: Cloud, y_cloud: Cloud) -> tuple[Side, Side]:
    """Return the sides of one problem, each with a list of its distinct decisions, given their checked clouds."""

    def side_of(given: CostsOrLog, cloud: Cloud, other: Side | None, names: tuple[str, str]) -> Side:
        points, weights = cloud
        known = points.new_zeros(0, points.shape[1]) if other is None else other.listed
        decisions, choice = decisions_of(oracle, given, points, known)
        side = Side(points, weights, decisions.double(), choice, isinstance(given, Decisions))
        if side.logged and other is not None and not other.logged:
            in_use, _ = distinct_rows(side.pooled(ALONE).decisions)
            weighted = other.pooled(ALONE)
            check_log(oracle, in_use, weighted.points, weighted.decisions, names)
        return side

    # A log goes last, because its decisions are checked against the other side.
    if isinstance(x, Decisions):
        data = side_of(y, y_cloud, None, ("y", "x"))
        return side_of(x, x_cloud, data, ("x", "y")), data
    model = side_of(x, x_cloud, None, ("x", "y"))
    return model, side_of(y, y_cloud, model, ("y", "x"))


def _gathered(local: Tensor, shards: Shards) -> Tensor:
    """Return all ranks' rows, of which this rank's stay in the autograd graph."""
    if shards.all_here:
        return local
    local = local.double()
    rows, own = shards.gather(local)
    # DistributedDataParallel divides the sum of the ranks' gradients by their number, which this undoes.
    rows[own] += shards.count * (local - local.detach())
    return rows


def shuffled(model: Side, data: Side, seed: Tensor) -> tuple[Side, Side, Tensor]:
    """Return both sides of one problem in a random order, and a uniform number in [0, 1).

    The draws come from a hash that is computed on the device. So they cost no transfer, are the same on every device,
    and leave torch's generators alone.
    """
    # A loss that is built anew for each step always has the same seed, and would never see some rows of a larger y.
    start = (seed << 32) * _MULTIPLIERS[0] + (_digest(model.points) << 32) * _MULTIPLIERS[1]
    keys = start + torch.arange(len(model) + len(data) + 1, device=model.points.device)
    for multiplier in _MULTIPLIERS:
        keys = (keys ^ (keys >> 31)) * multiplier

    model_keys, data_keys, last_key = keys.split([len(model), len(data), 1])
    uniform = last_key.double() / 2.0**64 + 0.5
    return model[model_keys.argsort()], data[data_keys.argsort()], uniform


def _digest(points: Tensor) -> Tensor:
    """Return an integer that changes with the batch, but not with its unit or with a level that a row adds to all."""
    rows = points.detach()[:_DIGEST_ROWS].double()
    rows = rows.masked_fill(is_marker(rows), 0.0)
    least, greatest = (rows - rows.mean(0)).aminmax(dim=1)
    ranges = greatest - least
    return (_DIGEST_STEPS * ranges.max() / ranges.mean()).nan_to_num(0.0, 0.0).long()


def group_length(size: int, device: torch.device) -> int:
    """Return how many parts or folds of `size` rows are worked on at a time."""
    return max(1, (_CPU_ENTRIES if device.type == "cpu" else _ACCELERATOR_ENTRIES) // size**2)


def parts_of(side: Side, count: int, size: int) -> list[Side]:
    """Cut a shuffled side into `count` parts of `size` rows, starting again when its rows run out.

    The parts come in groups, each of which is a batch. Each row of `side` must have its own listed decision.
    """
    length = group_length(size, side.points.device)
    size = min(size, len(side))
    if count * size != len(side):
        side = side[torch.arange(count * size, device=side.points.device) % len(side)]

    def cut(rows: Tensor) -> tuple[Tensor, ...]:
        return rows.unflatten(0, (count, size)).split(length)

    weights = itertools.repeat(None) if side.weights is None else cut(side.weights)
    groups = zip(cut(side.points), weights, cut(side.listed), strict=False)
    return [Side(*group, logged=side.logged) for group in groups]


def host_measures(oracle: Oracle, model: Side, data: Side, shards: Shards) -> list[Measure]:
    """Return the measures of both sides, with shared decisions, for the solvers and the plain gradients."""
    # All that the host needs of both sides travels in one transfer.
    tensors = [tensor for side in (model, data) for tensor in (side.points, side.listed, side.choice)]
    arrays = iter(to_host(*(tensor for tensor in tensors if tensor is not None)))
    measures = []
    for side in (model, data):
        points = next(arrays)
        decisions = next(arrays).reshape(-1, points.shape[-1])
        choice = None if side.choice is None else next(arrays)
        measures.append(measure_from(points, side.weights, decisions, choice, side.points.device, shards))
        measures[-1].logged = side.logged

    # A log that lists no distinct decisions has yet to be checked against the other side, and to lose any rounding.
    source, target = measures
    if model.logged and model.choice is None:
        (target,) = with_shared_decisions([target], shards)
        source = measure_of_log(oracle, *model.cloud, target, shards)
    elif data.logged and data.choice is None:
        (source,) = with_shared_decisions([source], shards)
        target = measure_of_log(oracle, *data.cloud, source, shards, ("y", "x"))
    return with_shared_decisions([source, target], shards)
