"""Shrink a problem to the band of targets near a boundary between sources, given nearly optimal potentials.

Potentials divide the targets into cells: each target belongs to the source that minimises `C[j, k] − f[k]`. If each
potential is within `radius[k]` of its optimal value, then a target deep inside a cell stays there in the optimal plan.
Only the band of targets near a boundary is still in doubt.

So a target's reduced costs, which are 0 at its best source k, are capped at `radius[k] + radius[l]` at source l.
Targets with equal rows are then merged. Those far from every boundary make one row for each source, and tied ones merge
too. Capping only lowers costs, so a plan that is optimal for the small problem, and uses no capped entry, is optimal
for the whole. A radius that is too small therefore costs time, but never gives a wrong answer.
"""

from dataclasses import dataclass

import numpy as np

from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.distinct import label_rows
from torch_dfot.runtime.kernels import kernel
from torch_dfot.runtime.memory import require_memory
from torch_dfot.solvers.exact.scan import scan
from torch_dfot.solvers.merging import Merged
from torch_dfot.solvers.table import CostTable

# A radius is measured on a probe of this many times √(targets·sources) targets, which puts a few dozen within it. The
# `tuning` benchmark times it.
_PROBE_SIZE = 6
# The probe's table has at most this many entries, which take 64 MB.
_PROBE_ENTRIES = 1 << 23
# A margin below this share of the costs is taken for a tie. It is far above rounding, and far below any radius.
_TIE_SHARE = 1e-9
# The memory that a dense solve takes, counted from its arrays: the rows, their merged copy and the solver's work space.
_BYTES_PER_ENTRY = 32


@dataclass(frozen=True)
class Band:
    """The small problem that is left once reduced costs are capped and equal rows are merged."""

    cost: np.ndarray  # The reduced costs, with a row for each set of merged targets.
    capped: np.ndarray  # True where a cost is lower than the true one.
    merged: Merged  # The row of each original target, and the mass of each row.


def sampling_radius(sample: CostTable, f: np.ndarray, deviations: float) -> np.ndarray:
    """Return how far each potential may be from its true value, if `f` is optimal for this sample of the targets.

    A source with n sampled targets has about √n too many or too few. So its radius is the distance from its boundary
    within which `deviations`·√n sampled targets lie. The radius is infinite if there are not that many.
    """
    sample_size, k = sample.shape
    probe_size = min(sample_size, int(_PROBE_SIZE * (sample_size * k) ** 0.5), _PROBE_ENTRIES // k)
    if probe_size == 0:
        return np.full(k, np.inf)

    # The stride is odd, so that the probe does not lock on to input that alternates.
    stride = (sample_size // probe_size - 1) | 1
    probe = to_numpy(sample.with_targets(slice(0, None, stride)).dense())
    distances, cell_sizes = _boundary_distances(np.ascontiguousarray(probe), f)

    # A cell's noise of √n sampled targets is √(n·share²) probed ones, and n·share is the cell's size in the probe.
    probed_share = len(probe) / sample_size
    noise = np.sqrt((cell_sizes + 1) * probed_share)
    positions = (deviations * noise).astype(np.int64).clip(1, len(probe))

    radius = np.empty(k)
    for source, position in enumerate(positions):
        radius[source] = np.partition(distances[source], position)[position]
    return radius


def build_band(table: CostTable, b: np.ndarray, f: np.ndarray, radius: np.ndarray) -> Band:
    """Build the band around the potentials `f`, in one pass over the table."""
    m, k = table.shape
    # Until the end, a capped cost is marked by a minus sign. Row k stands for all the targets deep inside cell k.
    far_rows = -(radius[:, None] + radius)
    np.fill_diagonal(far_rows, 0.0)
    parts = [far_rows]
    row_count = k
    row_of_target = np.empty(m, np.int64)  # It is −1 for a target without mass.
    has_ties = False

    def find_near_rows(rows: slice, cost: np.ndarray) -> tuple[slice, np.ndarray, np.ndarray, np.ndarray]:
        """Return a block's span, its near targets, each one's index among their distinct rows, and those rows."""
        near = _reduce_near_rows(cost, b[rows], f, radius, row_of_target[rows])
        first, label = label_rows(cost[: len(near)])
        return rows, near, label, cost.take(first, 0)

    for rows, near, label, distinct in scan(table, find_near_rows):
        row_of_target[rows][near] = row_count + label
        parts.append(distinct)
        row_count += len(distinct)
        if len(distinct) < len(near):
            has_ties = True
        # Refuse early if even half of what the remaining blocks seem set to add will not fit.
        expected_rows = (row_count - k) * (m / rows.stop - 1)
        require_table_memory(row_count, k, more_to_come=expected_rows / 2)

    signed_cost = np.concatenate(parts)
    if has_ties:
        # Rows that repeat within a block are likely to repeat between blocks too.
        first, label = label_rows(signed_cost)
        signed_cost = signed_cost.take(first, 0)
        row_of_target = np.append(label, -1)[row_of_target]  # The appended entry keeps −1 at −1.

    merged = Merged.of(row_of_target, b, len(signed_cost))
    # A row without mass may hold infinite caps, and no solver reads it.
    signed_cost[merged.mass == 0] = 0.0
    capped = signed_cost < 0
    cost = np.abs(signed_cost, out=signed_cost)
    return Band(cost, capped, merged)


def table_bytes(m: float, k: int) -> float:
    """Return the memory that shortest paths take on a stored m×K table."""
    return _BYTES_PER_ENTRY * k * (m + k / 2)


def require_table_memory(m: int, k: int, more_to_come: float = 0.0) -> None:
    """Raise `TooLargeError` if a stored table of m rows, and `more_to_come` further ones, would not fit in memory."""
    row_count = m + more_to_come
    require_memory(
        table_bytes(row_count, k),
        f"an exact solve with {k:,} distinct decisions and {int(row_count):,} contested targets",
        "pass eps > 0, which streams over the targets, or use fewer points",
    )


@kernel
def _boundary_distances(cost: np.ndarray, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far `f[k]` must move for target j to join or leave cell k, and the number of targets in each cell.

    The distances have the shape (K, m + 1). Their last column is infinite, so that an m-th smallest always exists.
    """
    m, source_count = cost.shape
    distances = np.empty((source_count, m + 1))
    cell_sizes = np.zeros(source_count)
    for j in range(m):
        cheapest = 0
        least = np.inf
        second_least = np.inf
        for k in range(source_count):
            net_cost = cost[j, k] - f[k]
            cheapest = k if net_cost < least else cheapest
            second_least = min(second_least, max(net_cost, least))
            least = min(net_cost, least)
        cell_sizes[cheapest] += 1

        # Tied targets merge into one row and do not enlarge the band, so they do not count.
        tie_width = _TIE_SHARE * (abs(cost[j, cheapest]) + abs(f[cheapest]))
        for k in range(source_count):
            rival_cost = second_least if k == cheapest else cost[j, k] - f[k]
            margin = rival_cost - least
            distances[k, j] = margin if margin > tie_width else np.inf

    for k in range(source_count):
        distances[k, m] = np.inf
    return distances, cell_sizes


@kernel
def _reduce_near_rows(
    cost: np.ndarray, b: np.ndarray, f: np.ndarray, radius: np.ndarray, cell: np.ndarray
) -> np.ndarray:
    """Return the targets of a block that lie near a boundary, and write their reduced costs over its first rows.

    A capped cost is written with a minus sign. `cell` receives each target's best source, or −1 if it has no mass.
    """
    near = np.empty(len(b), np.int64)
    near_count = 0
    for j in range(len(b)):
        cheapest = 0
        least = np.inf
        for k in range(len(f)):
            net_cost = cost[j, k] - f[k]
            cheapest = k if net_cost < least else cheapest
            least = min(net_cost, least)
        cell[j] = cheapest if b[j] > 0 else -1

        # Count the sources whose reduced cost is below its cap. The best source is normally one of them.
        best_cost = cost[j, cheapest]
        best_potential = f[cheapest]
        best_radius = radius[cheapest]
        candidates = 0
        for k in range(len(f)):
            reduced = (cost[j, k] - best_cost) - (f[k] - best_potential)
            candidates += 1 if reduced < best_radius + radius[k] else 0

        if candidates > 1 and b[j] > 0:
            for k in range(len(f)):
                reduced = max(0.0, (cost[j, k] - best_cost) - (f[k] - best_potential))
                cap = best_radius + radius[k]
                cost[near_count, k] = reduced if reduced < cap else -cap
            near[near_count] = j
            near_count += 1
    return near[:near_count]
