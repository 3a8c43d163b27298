"""Find the columns that say when each row is, and read them as the options ask."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch_dfot.runtime.wording import format_list
from torch_dfot.tables.cells import matches
from torch_dfot.tables.grid import Grid
from torch_dfot.tables.labels import count_distinct
from torch_dfot.tables.options import Options, name_key
from torch_dfot.tables.roles import YEAR_AND_MONTH, Role, calendar_part, holds_clocks
from torch_dfot.tables.times.clocks import DAY, clock_of, rounded_to_minutes, start_of
from torch_dfot.tables.times.periods import period_clocks
from torch_dfot.tables.times.stamps import Stamps, read_stamps, undated
from torch_dfot.tables.times.zones import check_name_fits, offset_in_name

# A column of dates is nearly as detailed as another if it has at least this share of its number of distinct values.
_NEARLY_AS_DETAILED = 0.9
# So many rows decide whether a column of numbers holds years or months.
_FIRST_ROWS = 50
_END_IN_NAME = re.compile(r"(?<![a-z])(end|ending|ende|bis|to)(?![a-z])|(interval|hour|period)end|^endtime")


class Timeline:
    """The columns that say when each row of a grid is.

    Attributes:
        date: the first column of dates or timestamps that is nearly as detailed as any, or None.
        clock: the column with the time of day, if the dates have none and repeat. Otherwise it is None.
    """

    def __init__(self, grid: Grid, roles: Sequence[Role], options: Options) -> None:
        self._grid = grid
        self._roles = roles
        self._options = options
        self._stamps_by_column: dict[int, Stamps] = {}

        dates = [column for column, role in enumerate(roles) if role == "dates" and not holds_clocks(grid, column)]
        dates += [column for column, role in enumerate(roles) if role == "ids" and self._holds_years_or_months(column)]
        if len(dates) > 1:
            stamps = {column: self.written_stamps(column) for column in dates}
            dates = [column for column, own in stamps.items() if own.dates is not None or own.is_ambiguous] or dates
        counts = {column: len(grid.labels(column).names) for column in dates}
        enough = _NEARLY_AS_DETAILED * max(counts.values(), default=0)
        self.date = next((column for column in dates if counts[column] >= enough), None)
        self.clock = None if self.date is None else self.clock_beside(self.date)

    def written_stamps(self, column: int) -> Stamps:
        """Return a column's stamps as the file writes them. Ids that only look like years or dates get no dates."""
        if column not in self._stamps_by_column:
            if self._roles[column] in ("dates", "text") or self._holds_years_or_months(column):
                stamps = read_stamps(self._grid.text(column), self._options.dayfirst)
                offsets = np.where(np.isnan(stamps.offsets), offset_in_name(self._grid.name(column)), stamps.offsets)
                self._stamps_by_column[column] = replace(stamps, offsets=offsets)
            else:
                self._stamps_by_column[column] = undated(self._grid.labels(column))
        return self._stamps_by_column[column]

    def clock_beside(self, date: int) -> int | None:
        """Return the column that adds a time of day to these dates, if they repeat and have none of their own."""
        grid = self._grid
        if len(self.written_stamps(date).days.names) == len(grid) or not self._has_one_stamp_a_day(date):
            return None
        # Times of day are preferred to the numbers of hours or periods.
        others = [column for column, role in enumerate(self._roles) if column != date and role != "nothing"]
        clocks = [column for column in others if self._roles[column] != "numbers" and holds_clocks(grid, column)]
        periods = [column for column in others if calendar_part(grid.name(column)) in ("hour", "period")]
        return next(iter(clocks + periods), None)

    def row_stamps(self) -> Stamps | None:
        """Return each row's adjusted stamp, from the columns `date` and `clock`, or None if there are no dates."""
        if self.date is None:
            return None
        with_clock = None if self.clock is None else self.stamps_with_clock(self.date, self.clock)
        return with_clock or self.adjusted_stamps(self.date)

    def adjusted_stamps(self, column: int, is_pivoted: bool = False) -> Stamps:
        """Return a column's stamps, at the start of their intervals and in the zone that the options name.

        `is_pivoted` says that their days will become the rows, so that it matters which day has each midnight.
        """
        return self._in_chosen_zone(self._at_starts(self.written_stamps(column), column, is_pivoted), [column])

    def stamps_with_clock(self, date: int, clock: int, is_pivoted: bool = False) -> Stamps | None:
        """Join dates and times of day, ranges or numbered periods into adjusted stamps. Return None for other text."""
        if not self._has_one_stamp_a_day(date):
            return None
        options = self._options
        stamps = self.written_stamps(date)
        labels = self._grid.labels(clock)
        starts = np.array([start_of(name) for name in labels.names], float)
        part = calendar_part(self._grid.name(clock))
        clocks = None
        if not np.isnan(starts).any():
            clocks = rounded_to_minutes(starts)[labels.codes]
        elif part in ("hour", "period") or options.repair_dst or options.resample:
            clocks = period_clocks(labels, stamps, part == "hour", options.repair_dst, options.zone())
        if clocks is None:
            return None

        offset = offset_in_name(f"{self._grid.name(clock)} {self._grid.name(date)}")
        days = self._grid.labels(date).grouped_by(stamps.days.codes)
        stamps = replace(stamps, days=days, clocks=clocks, offsets=np.full(len(clocks), offset))
        # Ranges and numbered periods have already been read as their starts.
        if all(clock_of(name) is not None for name in labels.names):
            stamps = self._at_starts(stamps, clock, is_pivoted)
        return self._in_chosen_zone(stamps, [date, clock])

    def check_has_one_clock(self, column: int) -> None:
        """Refuse a second column of timestamps whose days start at other rows, as in UTC and in local time."""
        own = self.written_stamps(column)
        day_count = len(own.days.names)
        for other, role in enumerate(self._roles):
            if role == "dates" and other != column and not _END_IN_NAME.search(name_key(self._grid.name(other))):
                stamps = self.written_stamps(other)
                has_days = len(stamps.days.names) > 1 and stamps.clocks.any()
                splits_days = count_distinct(own.days.codes, stamps.days.codes) > day_count > 1
                # The ends of the intervals also start their days at other rows, but they are on the same clock.
                holds_ends = _END_IN_NAME.search(name_key(self._grid.name(column))) and self._options.stamps
                if has_days and splits_days and not holds_ends:
                    names = f"{self._grid.name(column)} or to {self._grid.name(other)}"
                    raise ValueError(f"it has two clocks, whose days differ; set time to {names}")

    def _at_starts(self, stamps: Stamps, column: int, is_pivoted: bool) -> Stamps:
        """Move stamps to the starts of their intervals if they are ends, and refuse those that only may be."""
        options = self._options
        stamps = stamps.with_midnight_last()
        is_midnight = stamps.clocks == 0
        if is_midnight.all():  # A date without a time names its own day.
            return stamps
        # Stamps that run up to 24:00 are ends. They keep their names, unless they must be averaged or converted.
        run_to_hour_24 = stamps.clocks.max() == DAY and not is_midnight.any()
        are_converted = options.timezone and not np.isnan(stamps.offsets).all()
        if options.stamps == "end" or (run_to_hour_24 and (options.resample or are_converted)):
            return stamps.at_starts()

        if options.stamps is None and (options.resample or (is_pivoted and is_midnight.any())):
            name = self._grid.name(column)
            # Stamps that fill whole days in the user's zone are starts, whatever they look like in their own.
            look_like_ends = stamps.signs_of_ends() > 0 and self._in_chosen_zone(stamps, [column]).signs_of_ends() > -2
            if look_like_ends or _END_IN_NAME.search(name_key(name)):
                advice = "" if np.isnan(stamps.offsets).all() else ". Set timezone if its days are another zone's"
                raise ValueError(
                    f"each time in {name} may end its interval, so that 00:00 belongs to the day before; set stamps "
                    f"to end if it does, or to start{advice}"
                )
        return stamps

    def _in_chosen_zone(self, stamps: Stamps, columns: list[int]) -> Stamps:
        zone = self._options.zone()
        if zone is not None and np.isnan(stamps.offsets).all():
            check_name_fits(format_list(map(self._grid.name, columns)), zone, stamps.seconds)
        return stamps if zone is None else stamps.in_zone(zone)

    def _holds_years_or_months(self, column: int) -> bool:
        pattern = r"^\d{4}$" if calendar_part(self._grid.name(column)) == "year" else YEAR_AND_MONTH
        return bool(matches(self._grid.text(column, _FIRST_ROWS), pattern).all())

    def _has_one_stamp_a_day(self, column: int) -> bool:
        stamps = self.written_stamps(column)
        return len(np.unique(stamps.seconds)) == len(stamps.days.names)
