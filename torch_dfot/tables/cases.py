"""Read a table as the cases of a forecast: each row's costs, beside what was known before them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypedDict

import numpy as np

from torch_dfot.runtime.frames import how_names_differ, positions_of
from torch_dfot.runtime.wording import format_count, format_list, item_names
from torch_dfot.tables.gaps import Draft, unusable_columns, without_gaps
from torch_dfot.tables.options import Options, name_key
from torch_dfot.tables.reading import Paths, name_of, naming_file_in_errors, read_draft
from torch_dfot.tables.table import Table, time_name, with_rows
from torch_dfot.tables.times.calendar import Calendar, calendar_of, positions_in, time_at

_IGNORE_LABELS = "if the rows already run from oldest to newest, set ignore to leave out those labels"
_LEAST_DATE_IN_DIGITS = 10100  # This is 1 January 2000, written as ddmmyy.


class Layout(TypedDict, total=False):
    """How a file becomes cases, as plain data. The first reading adds what it finds, and holds later ones to that."""

    in_time_order: bool  # Whether the rows are sorted from oldest to newest. They always are with lags.
    counts_rows: bool  # Whether a lag counts rows whatever their labels, as in checkpoints of 0.3.0.
    costs: list[str]  # The names of the columns of costs, in a model's order.
    inputs: list[str]  # Those of its inputs, likewise.
    dropped: list[str]  # Those that were left out for their gaps.
    calendar: Calendar | None  # What a lag counts, or None for rows.


class Cases:
    """A table's costs, and the features from which a model is to predict them.

    The features are the columns named in `inputs` and then, for each of the `lags`, the costs of that many steps
    earlier. Only the first reading stops at a gap: later, a row with a gap is simply not complete.

    Attributes:
        layout: the layout that was given, with what the first reading found.
        notes: what was set aside, dropped or assumed.
    """

    def __init__(
        self,
        path: Paths,
        options: Options,
        inputs: Sequence[str] = (),
        lags: Sequence[int] = (),
        layout: Layout | None = None,
    ) -> None:
        self._name = name_of(path)
        self._lags = lags
        self.layout: Layout = {"in_time_order": False, "counts_rows": False, "calendar": None, **(layout or {})}
        draft = read_draft(path, options, inputs)
        self.notes = list(draft.table.notes)

        with naming_file_in_errors(path):
            order = np.arange(len(draft.table))
            times = None
            if lags or self.layout["in_time_order"]:
                order, times = self._time_order(draft)
            if "costs" not in self.layout:
                self._settle_columns(draft, order, options, bool(inputs))
                if lags and times is not None and not self.layout["counts_rows"]:
                    self._settle_calendar(times)
            columns = self._find_columns(draft)
            positions = self._positions(draft.table, order, times)

        has_place = ~np.isnan(positions)
        if not has_place.all():
            self.notes.append(f"dropped {format_count(int((~has_place).sum()), 'row')} on an unusual weekday or hour")
        self._draft = draft.with_rows(order[has_place]).with_columns(columns)
        self._places = positions[has_place]
        table = self._draft.table
        width = len(self.layout["costs"])
        self._costs = replace(table, values=table.values[:, :width], columns=table.columns and table.columns[:width])
        self._named_inputs = table.values[:, width:]

    def known_costs(self) -> Table:
        """Return the rows that have every cost."""
        return with_rows(self._costs, ~np.isnan(self._costs.values).any(1))

    def complete(self) -> tuple[Table, Table]:
        """Return the costs and the features of the rows that have both. Without inputs or lags, there are none."""
        features = self._features(self._named_inputs, self._places)
        has_no_gap = ~np.isnan(self._draft.table.values).any(1)
        is_kept = has_no_gap & ~np.isnan(features.values).any(1)
        if lost_count := int((has_no_gap & ~is_kept).sum()):
            self.notes.append(f"dropped {format_count(lost_count, 'row')} whose lagged costs are not known")
        return with_rows(self._costs, is_kept), with_rows(features, is_kept)

    def blank(self) -> Table:
        """Return the features of the rows whose costs are yet to come, with a label for each.

        Those are the rows without any cost. If lags are the only features and the file does not end in such a row, the
        step after its end is one too.
        """
        table = self._costs
        is_blank = np.isnan(table.values).all(1)
        rows = np.flatnonzero(is_blank)
        named_inputs = self._named_inputs
        places = self._places
        times = table.times
        labels = list(table.rows or map(str, range(1, len(table) + 1)))

        calendar = self.layout["calendar"]
        if not self.layout["inputs"] and len(table) and not is_blank[-1]:
            rows = np.append(rows, len(table))
            named_inputs = np.empty((len(table) + 1, 0))
            places = np.append(places, places[-1] + self._step())
            if calendar is None or times is None:
                labels.append("the next row" if calendar is None else f"{places[-1]:.0f}")
                times = None
            else:
                times = np.append(times, time_at(calendar, int(places[-1])))
        if len(rows) == 0:
            raise ValueError(f"{self._name} has no row whose costs are blank; add one with the inputs to draw for")
        if times is not None and not np.isnat(times).any():
            labels = list(map(time_name, times))
        else:
            times = None

        features = replace(self._features(named_inputs, places), rows=tuple(labels), times=times)
        lacks_input = np.isnan(features.values).any(1)
        # Old gaps must not be drawn for in place of the row that the user is waiting for.
        awaited = min(np.flatnonzero(~is_blank).max(initial=-1) + 1, rows[-1])
        if lacks_input[awaited]:
            cause = self._why_unknown(awaited, places[awaited], np.isnan(features.values[awaited]).argmax())
            message = f"{self._name} lacks an input for {labels[awaited]}: {cause}"
            raise ValueError("; ".join([message, *self._draft.hints]))
        if left_out := [labels[row] for row in rows if lacks_input[row]]:
            self.notes.append(f"left out {format_list(left_out)}, whose inputs are not all known")
        return with_rows(features, rows[~lacks_input[rows]])

    def _time_order(self, draft: Draft) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the rows' positions from oldest to newest, and their times or numbers in that order if they have any.

        Labels that do not settle the order are an error, since a wrong guess would let a model see the future.
        """
        table = draft.table
        times = table.times if table.times is not None else self._serial_numbers(draft)
        if times is None and not (draft.is_dated or (self._lags and table.rows)):
            self.notes.append("took the rows to be in time order, oldest first, as they have no dates")
            return np.arange(len(table)) if draft.file_order is None else draft.file_order.argsort(), None
        if times is None or np.isnan(times).any():
            labels = format_list(table.rows or (), 3)
            raise ValueError(
                f"its rows must be put in time order, which their labels do not settle: {labels}. Write dates as "
                f"2024-01-31 in every row, or set dayfirst; or {_IGNORE_LABELS}"
            )

        order = times.argsort(kind="stable")
        is_repeat = times[order[1:]] == times[order[:-1]]
        if self._lags and is_repeat.any():
            label = (table.rows or ())[order[is_repeat.argmax()]]
            raise ValueError(f"lags need one row for each time, but several are for {label}")
        return order, times[order]

    def _serial_numbers(self, draft: Draft) -> np.ndarray | None:
        """Return the rows' labels as numbers, if those can be trusted to count time."""
        try:
            numbers = np.array(draft.table.rows or ["none"], float)
        except ValueError:
            return None
        # Ids say nothing about time unless the file is sorted by them, and 31012024 is no later than 01022024.
        steps = np.diff(numbers if draft.file_order is None else numbers[draft.file_order.argsort()])
        is_sorted = (steps >= 0).all() or (steps <= 0).all()
        are_dates = draft.is_dated and numbers.min() >= _LEAST_DATE_IN_DIGITS
        return numbers if self.layout["counts_rows"] or (is_sorted and not are_dates) else None

    def _settle_columns(self, draft: Draft, order: np.ndarray, options: Options, has_inputs: bool) -> None:
        """Report or drop the gaps as the options say, and add the columns that are left to the layout."""
        names = np.array(item_names(draft.table.columns, draft.table.values.shape[1]), object)
        is_cost = np.arange(len(names)) < len(names) - draft.input_count
        if has_inputs or self._lags:
            # Blank rows at the end are no gaps, but wait for a forecast.
            has_cost = ~np.isnan(draft.table.values[np.ix_(order, is_cost)]).all(1)
            draft = draft.with_rows(np.sort(order[: len(order) - has_cost[::-1].argmax()]))

        (is_dropped,) = unusable_columns([draft], options.missing)
        self.notes += without_gaps(draft, is_dropped, options.missing).notes[len(draft.table.notes) :]
        self.layout["costs"] = names[is_cost & ~is_dropped].tolist()
        self.layout["inputs"] = names[~is_cost & ~is_dropped].tolist()
        self.layout["dropped"] = names[is_dropped].tolist()
        if not self.layout["costs"]:
            raise ValueError(f"with {options.missing}, none of its costs is left")
        if has_inputs and not self.layout["inputs"]:
            raise ValueError(f"with {options.missing}, none of its inputs is left")

    def _settle_calendar(self, times: np.ndarray) -> None:
        self.layout["calendar"] = calendar_of(times)
        if self.layout["calendar"] is None and times.dtype.kind == "M":
            raise ValueError(f"lags need evenly spaced dates, which it lacks. To count rows, and {_IGNORE_LABELS}")

    def _positions(self, table: Table, order: np.ndarray, times: np.ndarray | None) -> np.ndarray:
        """Return each sorted row's position in the calendar, or NaN if it has none."""
        calendar = self.layout["calendar"]
        if calendar is None:
            return np.arange(len(table), dtype=float)
        if times is None or (times.dtype.kind == "f") != (calendar["unit"] == "number"):
            kind = "numbers" if calendar["unit"] == "number" else "dates"
            raise ValueError(f"its rows are not labelled by {kind}, as those of the model's table were")
        positions = positions_in(calendar, times)
        is_repeat = np.diff(positions) == 0
        if is_repeat.any():
            label = (table.rows or ())[order[is_repeat.argmax()]]
            raise ValueError(f"lags need one row for each {calendar['unit']}, but several are for that of {label}")
        return positions

    def _find_columns(self, draft: Draft) -> list[int]:
        """Return the positions of the layout's costs and inputs, and refuse a file that has others."""
        names = item_names(draft.table.columns, draft.table.values.shape[1])
        wanted = self.layout["costs"] + self.layout["inputs"]
        kept = [column for column, name in enumerate(names) if name not in self.layout["dropped"]]
        present = [names[column] for column in kept]
        if present == wanted:
            return kept
        positions = positions_of(wanted, present) or positions_of([*map(name_key, wanted)], [*map(name_key, present)])
        if positions is None:
            difference = how_names_differ(wanted, present, ("the model", "the file"))
            advice = "" if set(present) <= set(wanted) else "; set ignore to leave out a column"
            raise ValueError(f"it has other columns than the model's table: {difference}{advice}")
        return [kept[position] for position in positions]

    def _step(self) -> int:
        calendar = self.layout["calendar"]
        return 1 if calendar is None else calendar["step"]

    def _lagged_rows(self, places: np.ndarray, lag: int) -> np.ndarray:
        """Return the row that is `lag` steps before each place, or -1 if the file has none."""
        wanted = places - lag * self._step()
        return np.where(np.isin(wanted, self._places), np.searchsorted(self._places, wanted), -1)

    def _features(self, named_inputs: np.ndarray, places: np.ndarray) -> Table:
        """Return the features of the rows at these places, with NaN for those that are not known."""
        table = self._costs
        names = self.layout["costs"]
        costs = np.vstack([table.values, np.full(len(names), np.nan)])
        lagged_costs = [costs[self._lagged_rows(places, lag)] for lag in self._lags]
        lagged_names = [f"{name}, lag {lag}" for lag in self._lags for name in names]
        values = np.hstack([named_inputs, *lagged_costs])
        return Table(values, (*self.layout["inputs"], *lagged_names), table.rows, times=table.times)

    def _why_unknown(self, row: int, place: float, feature: int) -> str:
        """Return a clause that says why a row lacks this feature."""
        width = len(self.layout["costs"])
        if feature < len(self.layout["inputs"]):
            return self._draft.explain(row, width + feature)
        lag_number, column = divmod(feature - len(self.layout["inputs"]), width)
        lag = self._lags[lag_number]
        (source,) = self._lagged_rows(np.array([place]), lag)
        if source < 0:
            return f"it has no row {format_count(lag, 'step')} earlier"
        return f"for the lag {lag}, {self._draft.explain(source, column)}"
