"""The `Table` that the reader returns, with functions that select from it and describe it."""

import datetime
import re
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar

import numpy as np

from torch_dfot.runtime.frames import NamedColumns, Names
from torch_dfot.runtime.wording import format_count, format_list

Time: TypeAlias = str | int | datetime.date | np.datetime64
AnyTable = TypeVar("AnyTable", bound="Table")


@dataclass(frozen=True, eq=False, repr=False)
class Table(NamedColumns):
    """Cost vectors, with the names of their items and the times of their rows.

    Each of the n rows is a cost vector, and each of the d columns is an item: one coordinate of the costs, such as an
    hour or a price zone. A table serves wherever an array or a data frame does. `read_table` makes one from a file, and
    the constructor takes the attributes below, in their order.

    Attributes:
        values: the costs, as a float64 array of shape (n, d).
        columns: the d items' names, or None if the file has none.
        rows: each row's date or id as text, or None.
        notes: what the reader set aside, dropped or assumed.
        times: when each row starts, as a `datetime64[s]` array of shape (n,). The times are on the file's own clock, or
            on that of the reader's `timezone`. It is None if the rows have no dates, or if those can be read both day
            first and month first.

    Examples:
        >>> days = np.array(["2023-12-31", "2024-01-01", "2024-01-02"], "datetime64[s]")
        >>> table = Table(np.eye(3), ("a", "b", "c"), times=days)
        >>> len(table.between(2023, 2024))
        1
        >>> before, after = table.split_at("2024-01-02")
        >>> len(before), len(after)
        (2, 1)

    See Also:
        - `tables.read_table`: reads a table from a file.
    """

    values: np.ndarray
    columns: Names | None
    rows: Names | None = None
    notes: tuple[str, ...] = ()
    times: np.ndarray | None = None

    def between(self, start: Time | None = None, stop: Time | None = None) -> "Table":
        """Keep the rows from `start` up to, but not including, `stop`.

        Args:
            start: the earliest time to keep. It is a year such as 2024, text such as "2024-03" or "2024-03-01 12:00",
                or a date. A year or a month stands for its first moment, and None sets no limit.
            stop: the earliest time to leave out, in any of the same forms. None sets no limit.

        Returns:
            A table of the k rows in that span, in their present order, with values of shape (k, d).

        Raises:
            ValueError: if a row has no time, if a limit is malformed or has a UTC offset, or if no row is left.

        See Also:
            - `tables.Table.split_at`: returns the rows on both sides of a time.
        """
        times = self.times
        if times is None:
            labels = f"are labelled {format_list(self.rows, 3)}" if self.rows else "have no dates"
            raise ValueError(
                f"the table cannot be cut by time, as its rows {labels}. If the day and the month could be swapped, "
                "set dayfirst to say which comes first; otherwise write dates as 2024-01-31"
            )
        if np.isnat(times).any():
            raise ValueError(f"the table cannot be cut by time, as its row {np.isnat(times).argmax() + 1} has no date")

        is_kept = np.ones(len(times), bool)
        limits = []
        if start is not None:
            is_kept &= times >= as_time(start)
            limits.append(f"from {start}")
        if stop is not None:
            is_kept &= times < as_time(stop)
            limits.append(f"before {stop}")
        if not is_kept.any():
            raise ValueError(f"the table has no rows {' and '.join(limits)}: they run from {span_name(times)}")
        return with_rows(self, is_kept)

    def split_at(self, time: Time) -> tuple["Table", "Table"]:
        """Split the table into the rows before a time, and the rest.

        Args:
            time: the earliest time of the second table. It is a year such as 2024, text such as "2024-03" or
                "2024-03-01 12:00", or a date. A year or a month stands for its first moment.

        Returns:
            A table of the k rows before `time` and one of the others, with values of shapes (k, d) and (n − k, d).

        Raises:
            ValueError: if a row has no time, if `time` is malformed or has a UTC offset, or if either side is empty.

        See Also:
            - `tables.Table.between`: keeps the rows within two limits.
        """
        return self.between(stop=time), self.between(start=time)

    def __repr__(self) -> str:
        return "\n- ".join([f"Table of {outline(self)}", *self.notes])


def with_rows(table: AnyTable, rows: np.ndarray) -> AnyTable:
    """Select a table's rows by their positions or by a mask, with their labels and times."""
    labels = None if table.rows is None else tuple(np.array(table.rows, object)[rows])
    times = None if table.times is None else table.times[rows]
    return replace(table, values=table.values[rows], rows=labels, times=times)


def with_notes(table: Table, *notes: str) -> Table:
    return replace(table, notes=(*table.notes, *notes))


def outline(table: Table) -> str:
    """Describe a table by its size, its first and last rows, and the first of its items' names."""
    count, width = table.values.shape
    span = f" ({table.rows[0]} to {table.rows[-1]})" if table.rows else ""
    names = f" ({format_list(table.columns, 3)})" if table.columns else ""
    return f"{format_count(count, 'row')}{span} and {format_count(width, 'item')}{names}"


def as_time(time: Time) -> np.datetime64:
    """Convert a year, a month, a date or a timestamp to the moment at which it starts."""
    text = str(time).strip()
    if re.fullmatch(r"\d{4}", text):
        text += "-01-01"
    elif re.fullmatch(r"\d{4}-\d\d", text):
        text += "-01"
    try:
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"a time must be written as 2024, 2024-01-31 or 2024-01-31 12:00, got {time!r}") from None
    if moment.tzinfo is not None:
        raise ValueError(f"a time must have no offset, as a table's times are on its own clock, got {time!r}")
    return np.datetime64(moment)


def time_name(time: np.datetime64) -> str:
    """Write a time as briefly as it allows: 2024-01-31, or 2024-01-31 12:00."""
    return str(np.datetime_as_string(time, "auto")).replace("T", " ")


def span_name(times: np.ndarray) -> str:
    """Write the span of some times, as in "2024-01-01 to 2024-01-31"."""
    return f"{time_name(times.min())} to {time_name(times.max())}"
