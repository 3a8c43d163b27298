"""Report a table's gaps, which are its missing values, by row and column; or drop them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_dfot.runtime.wording import format_count, format_list
from torch_dfot.tables.doubts import check_has_no_total
from torch_dfot.tables.options import Missing
from torch_dfot.tables.table import Table, with_notes, with_rows
from torch_dfot.tables.times.zones import ClockSample

# An error explains so many of the first gaps.
_SHOWN_GAPS = 3


class Draft(NamedTuple):
    """A table that may still have gaps, as NaN, with what is needed to explain them."""

    table: Table
    explain: Callable[[int, int], str]  # Given a row and a column, it returns a clause that says why there is a gap.
    input_count: int = 0  # How many of the last columns are a model's inputs, and not costs.
    hints: tuple[str, ...] = ()  # Advice on options that may explain the gaps.
    clock_samples: Sequence[ClockSample] = ()  # The offsets that the file wrote, if the items are times of day.
    is_dated: bool = False  # Whether a column holds dates, even if they could not be read as the table's `times`.
    are_items_named: bool = False  # Whether the user has named the items, and so vouches for each.
    file_order: np.ndarray | None = None  # The rows' positions in the file, if a pivot has sorted them.

    def with_rows(self, kept: np.ndarray) -> "Draft":
        """Keep the rows at these positions."""
        table = with_rows(self.table, kept)
        return self._replace(table=table, explain=lambda row, column: self.explain(kept[row], column))

    def with_columns(self, kept: Sequence[int]) -> "Draft":
        """Keep the columns at these positions."""
        names = self.table.columns and tuple(self.table.columns[column] for column in kept)
        table = replace(self.table, values=self.table.values[:, kept], columns=names)
        return self._replace(table=table, explain=lambda row, column: self.explain(row, kept[column]))

    def with_inputs(self, inputs: "Draft", names: Sequence[str]) -> "Draft":
        """Append the columns of a draft that has the same rows, as inputs with these names."""
        width = self.table.values.shape[1]

        def explain(row: int, column: int) -> str:
            return self.explain(row, column) if column < width else inputs.explain(row, column - width)

        values = np.hstack([self.table.values, inputs.table.values])
        earlier_names = self.table.columns or ()
        table = replace(self.table, values=values, columns=(*earlier_names, *names))
        return self._replace(table=table, explain=explain, input_count=self.input_count + len(names))


def unusable_columns(drafts: Sequence[Draft], missing: Missing) -> list[np.ndarray]:
    """Return, for each table, a mask of the columns to drop.

    Tables that will be compared must lose the same columns. Those are matched by name if all the tables have the same
    names, and otherwise by position if they have the same width.
    """
    tables = [draft.table for draft in drafts]
    gaps = [np.isnan(table.values) for table in tables]
    # "drop-rows" drops the columns that are empty.
    masks = [
        is_gap.any(0) if missing == "drop-columns" else is_gap.all(0) & (missing == "drop-rows") for is_gap in gaps
    ]

    first_names = set(tables[0].columns or ())
    if all(table.columns and set(table.columns) == first_names for table in tables):
        names_by_table = [np.array(table.columns) for table in tables]
        dropped_names = np.concatenate([names[mask] for names, mask in zip(names_by_table, masks, strict=True)])
        return [np.isin(names, dropped_names) for names in names_by_table]

    return [np.any(masks, 0)] * len(masks) if len(set(map(len, masks))) == 1 else masks


def without_gaps(draft: Draft, is_dropped: np.ndarray, missing: Missing) -> Table:
    """Return a draft's table without the columns in the mask `is_dropped`, and without the rows that have other gaps.

    Gaps are an error instead if `missing` is "error", or if nothing would be left.
    """
    table = with_notes(draft.table, *draft.hints)
    is_gap = np.isnan(table.values)
    is_gap_in_kept_column = is_gap & ~is_dropped
    is_incomplete = is_gap_in_kept_column.any(1)
    names = np.array(table.columns or [f"column {column + 1}" for column in range(len(is_dropped))], object)
    if (missing == "error" and is_gap.any()) or is_dropped.all() or is_incomplete.all():
        raise ValueError(_report_of_gaps(draft, is_gap, names, missing))

    if is_dropped.any():
        count = format_count(int(is_dropped.sum()), "column")
        table = with_notes(table, f"dropped {count} with missing values: {format_list(names[is_dropped])}")
        table = replace(table, values=table.values[:, ~is_dropped], columns=table.columns and tuple(names[~is_dropped]))
    if is_incomplete.any():
        count = format_count(int(is_incomplete.sum()), "row")
        row, column = np.argwhere(is_gap_in_kept_column)[0].tolist()
        table = with_notes(table, f"dropped {count} with missing values; in the first, {draft.explain(row, column)}")
        table = with_rows(table, ~is_incomplete)

    cost_count = (~is_dropped[: len(is_dropped) - draft.input_count]).sum()
    if cost_count > 2 and not draft.are_items_named:
        check_has_no_total(names[~is_dropped].tolist(), table.values[:, :cost_count])
    return table


def _report_of_gaps(draft: Draft, is_gap: np.ndarray, names: np.ndarray, missing: Missing) -> str:
    """Return an error message that counts the gaps by column, explains the first few, and says what may help."""
    total = format_count(int(is_gap.sum()), "value")
    gap_counts = is_gap.sum(0)
    by_column = format_list(f"{name} ({count:,})" for name, count in zip(names, gap_counts, strict=True) if count)
    first_gaps = np.argwhere(is_gap)[:_SHOWN_GAPS].tolist()
    explanations = "; ".join(draft.explain(row, column) for row, column in first_gaps)
    sentences = [f"it lacks {total}, in {by_column}: {explanations}"]

    # "drop-rows" first drops the empty columns, so their gaps cost no rows.
    is_empty = is_gap.all(0)
    losses = {"drop-rows": is_gap[:, ~is_empty].any(1) | is_empty.all(), "drop-columns": is_gap.any(0)}
    ways = [
        f"{way} ({lost.sum():,} of {lost.size:,})" for way, lost in losses.items() if way != missing and not lost.all()
    ]
    if missing != "error":
        sentences.append(f"With {missing}, nothing is left")
    sentences.append(f"Fill them, or set missing to {' or '.join(ways)}" if ways else "Fill them")
    sentences += [hint[0].upper() + hint[1:] for hint in draft.hints]
    return ". ".join(sentences)
