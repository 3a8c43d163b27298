"""Estimate how much of a distance between two samples is more than sampling noise.

The empirical distance has a finite-sample bias, which we call the *floor*. The rest of the distance is the *excess*.

To estimate it, part of y serves as the targets. The rest of y, the *peers*, and an equally large part of x are each
transported to them. The peers' value is a baseline: if both samples have one distribution of decisions, the two values
have the same mean, whatever the scale of the costs. The mean of their difference over many splits is the excess.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.measure import Measure
from torch_dfot.problem.transport import TransportBatch
from torch_dfot.solvers.settings import Settings
from torch_dfot.stats.blocks import block_totals, rows_in_blocks
from torch_dfot.stats.influence import critical_value, influences_on
from torch_dfot.stats.items import regret_by_item

# The excess is averaged over this many shuffles. Each gives two splits, with the halves swapped, and so four solves.
# With eight, the choice of splits adds at most a third to the variance.
_SHUFFLES = 8
# From this many rows in all, there are fewer shuffles, as the solves are slow and the excess is precise anyway.
_LARGE_SAMPLE_ROWS = 5000
_SHUFFLES_IF_LARGE = 4
# A split needs a block to transport, and one to transport it to.
FEWEST_BLOCKS = 2
# Averaging over splits leaves this share of the variance that a value linear in the rows would keep. Simulations
# without a change gave from about 0.5 to 1, and this is near their median.
_VARIANCE_LEFT = 0.75


class Split(NamedTuple):
    """One random split of the two samples, as row indices, with its two solved problems."""

    shuffle: int
    sources: np.ndarray  # These rows of x are transported to the targets.
    peers: np.ndarray  # Equally many rows of y are transported to them too, as a baseline.
    targets: np.ndarray  # These are the other rows of y.
    from_x: TransportBatch
    baseline: TransportBatch


def solved_splits(
    source: Measure, target: Measure, oracle: Oracle, settings: Settings, block: int, seed: int
) -> Iterator[Split]:
    """Yield two splits for each shuffle of the whole blocks. The second transports the blocks that follow the first's.

    `source` and `target` are each a batch of one measure, in which every point must have weight.
    """
    n = source.choice.shape[1]
    m = target.choice.shape[1]
    count = _transported_blocks(n, m, block)
    random = np.random.default_rng(seed)
    for shuffle in range(_SHUFFLES if n + m < _LARGE_SAMPLE_ROWS else _SHUFFLES_IF_LARGE):
        x_order = random.permutation(n // block)
        y_order = random.permutation(m // block)
        for shift in (0, -count):
            x_blocks = np.roll(x_order, shift)
            y_blocks = np.roll(y_order, shift)
            sources = rows_in_blocks(x_blocks[:count], block, n)
            peers = rows_in_blocks(y_blocks[:count], block, m)
            # The short last block of y, if there is one, is always among the targets.
            targets = rows_in_blocks(np.append(y_blocks[count:], m // block), block, m)

            faced = target.subset(targets)
            from_x = TransportBatch.between(source.subset(sources), faced, oracle, settings)
            baseline = TransportBatch.between(target.subset(peers), faced, oracle, settings)
            yield Split(shuffle, sources, peers, targets, from_x, baseline)


def excess_over(splits: Iterator[Split], distance: float) -> float:
    """Return the excess, capped at the `distance` between the whole samples."""
    gaps = [split.from_x.values()[0] - split.baseline.values()[0] for split in splits]
    return min(float(np.mean(gaps)), distance)


def excess_with_interval(
    splits: Iterator[Split], distance: float, n: int, m: int, block: int, level: float
) -> tuple[float, tuple[float, float], np.ndarray]:
    """Return the excess, capped at `distance`, its confidence interval at `level`, and each item's part of it.

    The variance comes from the dual potentials, which give each row's influence on a value.
    """
    gaps = []
    item_gaps = []
    baseline_values = []
    influences_by_shuffle = []
    for _, pair in itertools.groupby(splits, lambda split: split.shuffle):
        x_influences = np.zeros(n)
        y_influences = np.zeros(m)
        for split in pair:
            baseline_values.append(split.baseline.values()[0])
            gaps.append(split.from_x.values()[0] - baseline_values[-1])
            item_gaps.append(regret_by_item(split.from_x[0]) - regret_by_item(split.baseline[0]))

            of_sources, of_targets = influences_on(split.from_x)
            of_peers, of_baseline_targets = influences_on(split.baseline)
            x_influences[split.sources] += of_sources / 2
            y_influences[split.peers] -= of_peers / 2
            y_influences[split.targets] += (of_targets - of_baseline_targets) / 2
        by_block = [block_totals(x_influences, block), block_totals(y_influences, block)]
        influences_by_shuffle.append(np.concatenate(by_block))

    mean_gap = float(np.mean(gaps))
    excess = min(mean_gap, distance)
    by_item = np.mean(item_gaps, 0)
    if mean_gap > distance:
        by_item *= distance / mean_gap  # The parts must add up to the capped excess.

    radius = _radius_from_influences(np.array(influences_by_shuffle), np.array(gaps), level)
    upper_radius = max(radius, _radius_without_change(baseline_values, n, m, block, level))
    return excess, (excess - radius, excess + upper_radius), by_item


def _transported_blocks(n: int, m: int, block: int) -> int:
    return min(n // block, m // block // 2)


def _radius_without_change(baseline_values: list[float], n: int, m: int, block: int, level: float) -> float:
    """Return how far the excess strays if both samples come from y's distribution, judged by y's splits alone.

    Where costs tie or cluster, the distance is flat in some directions. An x that falls there by chance has a low
    excess and potentials near zero, which would put the interval's upper end far too low.
    """
    from scipy.special import ndtri

    unit = max(baseline_values) or 1.0  # In this unit, no square overflows or vanishes.
    deviation = unit * np.std(np.divide(baseline_values, unit), ddof=1)

    count = _transported_blocks(n, m, block)
    share_of_x = count / (n // block)
    share_of_y = count / (m // block)
    from_peers = 1 - share_of_y  # The rest of a baseline value's variance comes from its targets.
    variance_ratio = _VARIANCE_LEFT * from_peers * (share_of_x + share_of_y)
    normal_quantile = ndtri((1 + level) / 2)
    return float(normal_quantile * deviation * np.sqrt(variance_ratio))


def _radius_from_influences(influences: np.ndarray, gaps: np.ndarray, level: float) -> float:
    """Return the half-width of the excess's interval, for the noise of both the rows and the choice of splits.

    `influences` are each block's on each shuffle's mean gap, (shuffles, blocks of x and of y). `gaps` are each split's
    value from x minus its baseline, (2·shuffles,).
    """
    shuffles = len(influences)
    unit = max(np.abs(influences).max(), np.abs(gaps).max()) or 1.0  # In this unit, no square overflows or vanishes.
    gap_by_shuffle = gaps.reshape(shuffles, -1).mean(1) / unit
    scaled_influences = influences / unit
    mean_influences = scaled_influences.mean(0)

    # The influences overstate the noise from the choice of splits. So take it out of them, and measure it on the gaps.
    split_noise_in_influences = scaled_influences.var(0, ddof=1).sum() / shuffles
    variance_from_rows = np.square(mean_influences).sum() - split_noise_in_influences
    variance_from_splits = gap_by_shuffle.var(ddof=1) / shuffles
    variance = max(variance_from_rows, 0.0) + variance_from_splits
    return float(critical_value(mean_influences, level) * unit * np.sqrt(variance))
