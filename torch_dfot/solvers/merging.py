"""Merge the targets that a solver cannot tell apart, and solve them as one. Ties would otherwise slow every method."""

from dataclasses import dataclass

import numpy as np

from torch_dfot.runtime.arithmetic import sum_by_index
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.distinct import label_rows
from torch_dfot.runtime.kernels import kernel
from torch_dfot.solvers.plans import Entries
from torch_dfot.solvers.table import CostTable

# Targets are merged if less than `_DISTINCT_SHARE` of a probe of `_PROBE_ROWS` are distinct. The probe spares data
# without repeats a pass over every row. It finds repeats once there are under about 4,000 distinct targets, or if a few
# are very common.
_PROBE_ROWS = 400
_DISTINCT_SHARE = 0.95
# A part of a target below this share of it, about fifty roundings, is left over from subtraction and makes no entry.
_LEFT_OVER_SHARE = 1e-14


@dataclass(frozen=True)
class Merged:
    """The map from the original targets to the rows of a smaller problem."""

    row: np.ndarray  # The row of each original target, or −1 if it has none.
    mass: np.ndarray  # The total mass of each row.

    @staticmethod
    def of(row: np.ndarray, b: np.ndarray, row_count: int) -> "Merged":
        """Return the map that puts each target in its `row`, with the masses `b` added up for each row."""
        # The shift by one collects the targets without a row in a first total, which is dropped.
        totals = sum_by_index(row + 1, b, row_count + 1)
        return Merged(row, totals[1:])

    def expand(self, plan: Entries, b: np.ndarray) -> Entries:
        """Turn a plan for the merged rows into one for the original targets, whose masses are `b`."""
        starts = np.searchsorted(plan.target, np.arange(len(self.mass) + 1))
        capacity = len(b) + len(plan.mass)
        expanded = Entries(np.empty(capacity, np.int64), np.empty(capacity, np.int64), np.empty(capacity))

        scratch_plan = plan._replace(mass=plan.mass.copy())  # The kernel uses up its masses.
        count = _expand(self.row, b, starts, scratch_plan, expanded)
        return Entries(expanded.target[:count], expanded.source[:count], expanded.mass[:count])


def merge_duplicates(table: CostTable, b: np.ndarray) -> tuple[CostTable, Merged | None]:
    """Return the table of the distinct targets and the map to its rows. With too few repeats, there is no map."""
    stride = len(b) // _PROBE_ROWS + 1
    probe = np.ascontiguousarray(to_numpy(table.targets[::stride]))
    distinct_in_probe, _ = label_rows(probe)
    if len(distinct_in_probe) >= _DISTINCT_SHARE * len(probe):
        return table, None

    first, row = label_rows(to_numpy(table.targets))
    return CostTable(table.targets[first], table.sources), Merged.of(row, b, len(first))


@kernel
def _expand(row: np.ndarray, b: np.ndarray, starts: np.ndarray, plan: Entries, expanded: Entries) -> int:
    """Share out each row's entries among its targets, write them into `expanded`, and return their number.

    Row r has the plan's entries from `starts[r]` to `starts[r + 1]`. Its targets take their mass from those entries in
    turn, and `plan.mass` is used up as they do.
    """
    _, source, remaining = plan
    new_target, new_source, new_mass = expanded
    count = 0
    next_entry = starts.copy()
    compensation = np.zeros(len(remaining))
    for j in range(len(row)):
        r = row[j]
        needed = b[j]
        while r >= 0 and needed > 0 and next_entry[r] < starts[r + 1]:
            entry = next_entry[r]
            # A row's last entry never runs out, so it absorbs whatever rounding has left over.
            runs_out = entry + 1 < starts[r + 1] and remaining[entry] < needed * (1 - _LEFT_OVER_SHARE)
            taken = remaining[entry] if runs_out else needed
            if taken > _LEFT_OVER_SHARE * b[j]:
                new_target[count] = j
                new_source[count] = source[entry]
                new_mass[count] = taken
                count += 1
            needed -= max(taken, 0.0)
            if runs_out:
                next_entry[r] += 1

            # Subtract by Kahan's summation, since very many targets may take from one entry.
            term = -taken - compensation[entry]
            total = remaining[entry] + term
            compensation[entry] = (total - remaining[entry]) - term
            remaining[entry] = total
    return count
