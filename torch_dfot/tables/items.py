"""Name the items of a long table, and put them in order. Oracles go by position, so times must be in time order."""

import contextlib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from torch_dfot.runtime.frames import Names
from torch_dfot.tables.doubts import TOTALS
from torch_dfot.tables.labels import Labels
from torch_dfot.tables.options import find_columns, positions_named, tidy_name
from torch_dfot.tables.times.clocks import clock_name, clock_of, rounded_to_minutes, start_of
from torch_dfot.tables.times.names import MONTHS, WEEKDAYS, WORD, calendar_numbers
from torch_dfot.tables.times.stamps import read_stamps

# Two letters, as in MO and MI, are more often codes than weekdays, unless there are at least so many of them.
_WORKING_WEEK = 5
# Items are tried as dates only if they hold a full year or a word. Otherwise 1.2.3 would be one.
_MAY_BE_DATE = re.compile(rf"(?<!\d)\d{{4}}(?!\d)|{WORD}")


def items_in_order(items: Labels, dayfirst: bool | None) -> Labels:
    """Sort items by time if they are times, and otherwise by name, with numbers by their size."""
    items = items.renamed(_usual_spellings(items.names))
    names = tuple(name for name in items.names if name.casefold() not in TOTALS)
    keys = _date_keys(names, dayfirst) or _calendar_keys(names) or [_natural_key(name) for name in names]

    # Totals have no place in time, and come last. The name itself breaks ties.
    key_of = dict(zip(names, keys, strict=True))
    sort_keys = [(0, key_of[name], name) if name in key_of else (1, name) for name in items.names]
    return items.sorted_by(sort_keys)


def find_items(wanted: Sequence[str], items: Sequence[str]) -> list[int]:
    """Return the position of each wanted item, which may be spelled as the file has it or in the usual way."""
    spellings = zip(wanted, _usual_spellings(tuple(map(str, wanted))), strict=True)
    return find_columns([name if positions_named(name, items) else usual for name, usual in spellings], items)


def _usual_spellings(names: Names) -> list[str]:
    """Give each item one name, whether a file has 7 AM or 07:00, 7.0 or 7, and an accent as one character or two."""
    spellings = [re.sub(r"^(\d+)[.,]0+$", r"\1", tidy_name(name)) for name in names]
    clocks = np.array([clock_of(name) for name in spellings], float)
    clock_positions = np.flatnonzero(~np.isnan(clocks))
    for position, clock in zip(clock_positions, rounded_to_minutes(clocks[clock_positions]), strict=True):
        spellings[position] = clock_name(clock)
    return spellings


def _date_keys(names: Names, dayfirst: bool | None) -> list[Any]:
    """Return the instant of each name if all are dates, and otherwise an empty list."""
    if not names or not all(map(_MAY_BE_DATE.search, names)):
        return []
    cells = pa.array(names)
    stamps = read_stamps(cells, dayfirst)
    if stamps.is_ambiguous:
        # Dates that read two ways are an error only if the two readings sort them differently.
        if_day_first = read_stamps(cells, dayfirst=True).instants
        if_month_first = read_stamps(cells, dayfirst=False).instants
        if np.array_equal(if_day_first.argsort(), if_month_first.argsort()):
            return if_day_first.tolist()
        stamps.require_dates("the order of its items")
    if stamps.dates is None or np.isnat(stamps.dates).any():
        return []
    return stamps.instants.tolist()


def _calendar_keys(names: Names) -> list[Any]:
    """Return a sort key for each name if all their first words are months or all are weekdays, or else an empty list.

    A key is the number of the month or the weekday, followed by the natural key of the rest of the name.
    """
    word_matches = [re.search(WORD, name) for name in names]
    words = tuple(match[0] for match in word_matches if match)
    if not names or len(words) < len(names):
        return []
    fewest_weekday_letters = 2 if len(set(words)) >= _WORKING_WEEK else 3
    numbers = calendar_numbers(words, MONTHS) or calendar_numbers(words, WEEKDAYS, fewest_weekday_letters)
    if numbers is None:
        return []

    keys = []
    for name, word, number in zip(names, words, numbers, strict=True):
        rest = name.replace(word, "", 1).strip(" .,-")
        keys.append((number, _natural_key(rest)))
    return keys


def _natural_key(name: str) -> list[tuple[float, str]]:
    """Return a key that sorts numbers by their size, also within a name, and ranges of times by their start."""
    with contextlib.suppress(ValueError):
        return [(float(name), "")]
    start = start_of(name)
    if start is not None:
        name = clock_name(start)
    # The name is split into runs of digits and of other characters. Infinity sorts the latter after every number.
    runs = [run for run in re.split(r"(\d+)", name) if run]
    return [(int(run), "") if run.isdecimal() else (np.inf, run) for run in runs]
