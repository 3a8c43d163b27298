"""Name the items of a long table, and put them in order. Oracles go by position, so times must be in time order."""

import contextlib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from torch_dfot.runtime.frames import Names
from torch_dfot.tables.grid import TOTALS
from torch_dfot.tables.labels import Labels
from torch_dfot.tables.options import find_columns, has_column, tidy
from torch_dfot.tables.times.clocks import clock_name, clock_of, rounded, start_of
from torch_dfot.tables.times.names import MONTHS, WEEKDAYS, WORD, numbers_of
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
    key_of = dict(zip(names, keys, strict=True))
    # Totals have no place in time, and come last.
    return items.sorted_by([(0, key_of[name], name) if name in key_of else (1, name) for name in items.names])


def find_items(wanted: Sequence[str], items: Sequence[str]) -> list[int]:
    """Return the position of each wanted item, which may be spelled as the file has it."""
    spellings = zip(wanted, _usual_spellings(tuple(map(str, wanted))), strict=True)
    return find_columns([name if has_column(items, name) else usual for name, usual in spellings], items)


def _usual_spellings(names: Names) -> list[str]:
    """Give an item one name, whether a file has 7 AM or 07:00, 7.0 or 7, and an accent as one character or two."""
    spellings = [re.sub(r"^(\d+)[.,]0+$", r"\1", tidy(name)) for name in names]
    clocks = np.array([clock_of(name) for name in spellings], float)
    places = np.flatnonzero(~np.isnan(clocks))
    for place, clock in zip(places, rounded(clocks[places]), strict=True):
        spellings[place] = clock_name(clock)
    return spellings


def _date_keys(names: Names, dayfirst: bool | None) -> list[Any]:
    """Return the instant of each name, if all are dates."""
    if not names or not all(map(_MAY_BE_DATE.search, names)):
        return []
    cells = pa.array(names)
    stamps = read_stamps(cells, dayfirst)
    if stamps.is_ambiguous:
        if_day_first = read_stamps(cells, dayfirst=True).instants
        if_month_first = read_stamps(cells, dayfirst=False).instants
        if np.array_equal(if_day_first.argsort(), if_month_first.argsort()):
            return if_day_first.tolist()
        stamps.require_dates("the order of its items")
    return [] if stamps.dates is None or np.isnat(stamps.dates).any() else stamps.instants.tolist()


def _calendar_keys(names: Names) -> list[Any]:
    """Return the number of each name's month or weekday, and a key for the rest, if each has such a word."""
    found = [match for name in names if (match := re.search(WORD, name))]
    if not names or len(found) < len(names):
        return []
    words = tuple(match[0] for match in found)
    shortest_weekday = 2 if len(set(words)) >= _WORKING_WEEK else 3
    numbers = numbers_of(words, MONTHS) or numbers_of(words, WEEKDAYS, shortest_weekday)
    if numbers is None:
        return []
    rests = [name.replace(word, "", 1).strip(" .,-") for name, word in zip(names, words, strict=True)]
    return [(number, _natural_key(rest)) for number, rest in zip(numbers, rests, strict=True)]


def _natural_key(name: str) -> list[tuple[float, str]]:
    """Return a key that sorts numbers by their size, also within a name, and ranges of times by their start."""
    with contextlib.suppress(ValueError):
        return [(float(name), "")]
    start = start_of(name)
    if start is not None:
        name = clock_name(start)
    return [(int(part), "") if part.isdecimal() else (np.inf, part) for part in re.split(r"(\d+)", name) if part]
