"""Report a table's gaps, which are its missing values, by row and column; or drop them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_dfot.runtime.wording import format_count, format_list
from torch_dfot.tables.options import Missing
from torch_dfot.tables.table import Table, with_notes, with_rows
from torch_dfot.tables.times.zones import ClockSample

# An error explains so many of the first gaps.
_SHOWN_GAPS = 3


class Draft(NamedTuple):
    """A table that may still have gaps, with what is needed to explain them.

    Attributes:
        table: the values, with NaN for each gap.
        explain: a function of a row and a column, which returns a clause that says why there is a gap.
        input_count: how many of the last columns are a model's inputs, and not costs.
        hints: advice on options that may explain the gaps.
        clock_samples: the offsets with which the file wrote its stamps, if the items are times of day.
        is_dated: whether a column holds dates, even if they could not be read as the table's `times`.
        file_order: the rows' positions in the file, if a pivot has sorted them.
    """

    table: Table
    explain: Callable[[int, int], str]
    input_count: int = 0
    hints: tuple[str, ...] = ()
    clock_samples: Sequence[ClockSample] = ()
    is_dated: bool = False
    file_order: np.ndarray | None = None

    def with_rows(self, kept: np.ndarray) -> "Draft":
        """Keep the rows at these positions."""
        return self._replace(
            table=with_rows(self.table, kept), explain=lambda row, column: self.explain(kept[row], column)
        )

    def with_columns(self, kept: Sequence[int]) -> "Draft":
        """Keep the columns at these positions."""

        def explain(row: int, column: int) -> str:
            return self.explain(row, kept[column])

        names = self.table.columns
        if names:
            names = tuple(names[column] for column in kept)
        table = replace(self.table, values=self.table.values[:, kept], columns=names)
        return self._replace(table=table, explain=explain)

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
    masks = [_columns_to_drop(table, missing) for table in tables]

    first_names = set(tables[0].columns or ())
    if all(table.columns and set(table.columns) == first_names for table in tables):
        names_by_table = [np.array(table.columns) for table in tables]
        dropped_names = np.concatenate([names[mask] for names, mask in zip(names_by_table, masks, strict=True)])
        return [np.isin(names, dropped_names) for names in names_by_table]

    widths = {len(mask) for mask in masks}
    if len(widths) == 1:
        is_dropped_anywhere = np.any(masks, 0)
        return [is_dropped_anywhere] * len(masks)
    return masks


def _columns_to_drop(table: Table, missing: Missing) -> np.ndarray:
    """Return a mask of the columns that `missing` drops from one table. With "drop-rows", those are the empty ones."""
    is_gap = np.isnan(table.values)
    if missing == "drop-columns":
        return is_gap.any(0)
    if missing == "drop-rows":
        return is_gap.all(0)
    return np.zeros(is_gap.shape[1], bool)


def without_gaps(draft: Draft, is_dropped: np.ndarray, missing: Missing) -> Table:
    """Return a draft's table without the columns in the mask `is_dropped`, and without the rows that have other gaps.

    Gaps are an error instead if `missing` is "error", or if nothing would be left.
    """
    table = with_notes(draft.table, *draft.hints)
    is_gap = np.isnan(table.values)
    is_gap_in_kept_column = is_gap & ~is_dropped
    is_incomplete = is_gap_in_kept_column.any(1)
    if not is_dropped.any() and not is_incomplete.any():
        return table

    numbered_names = [f"column {column + 1}" for column in range(len(is_dropped))]
    names = np.array(table.columns or numbered_names, object)
    if missing == "error" or is_dropped.all() or is_incomplete.all():
        raise ValueError(_report_of_gaps(draft, is_gap, names, missing))

    notes = []
    if is_dropped.any():
        count = format_count(int(is_dropped.sum()), "column")
        notes.append(f"dropped {count} with missing values: {format_list(names[is_dropped])}")
    if is_incomplete.any():
        count = format_count(int(is_incomplete.sum()), "row")
        row, column = np.argwhere(is_gap_in_kept_column)[0].tolist()
        notes.append(f"dropped {count} with missing values; in the first, {draft.explain(row, column)}")

    kept_names = tuple(names[~is_dropped]) if table.columns else None
    table = replace(table, values=table.values[:, ~is_dropped], columns=kept_names)
    table = with_rows(table, ~is_incomplete)
    return with_notes(table, *notes)


def _report_of_gaps(draft: Draft, is_gap: np.ndarray, names: np.ndarray, missing: Missing) -> str:
    """Return an error message that counts the gaps by column, explains the first few, and says what may help."""
    total = format_count(int(is_gap.sum()), "value")
    gap_counts = is_gap.sum(0)
    by_column = format_list(f"{name} ({count:,})" for name, count in zip(names, gap_counts, strict=True) if count)
    first_gaps = np.argwhere(is_gap)[:_SHOWN_GAPS].tolist()
    explanations = "; ".join(draft.explain(row, column) for row, column in first_gaps)
    sentences = [f"it lacks {total}, in {by_column}: {explanations}"]

    if missing == "error":
        # "drop-rows" first drops the empty columns, so their gaps cost no rows.
        is_empty_column = is_gap.all(0)
        lost_rows = is_gap[:, ~is_empty_column].any(1).sum()
        lost_columns = is_gap.any(0).sum()
        sentences.append(
            f"Fill them, or set missing to drop-rows ({lost_rows:,} of {len(is_gap):,}) or "
            f"drop-columns ({lost_columns:,} of {len(names):,})"
        )
    else:
        sentences.append(f"With {missing}, nothing is left")
    sentences += [hint[0].upper() + hint[1:] for hint in draft.hints]
    return ". ".join(sentences)
