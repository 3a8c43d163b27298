"""Find where the numbers start, and which rows above them hold their names."""

import itertools
import re
from typing import NamedTuple

from torch_dfot.runtime.frames import Names
from torch_dfot.tables.cells import WITH_UNIT, is_number
from torch_dfot.tables.grid import Levels, skipped
from torch_dfot.tables.head import Head
from torch_dfot.tables.options import Options, tidy

# The header is sought in so many rows: more than any title takes, with enough numbers below it to judge by.
HEAD_ROWS = 100


class Header(NamedTuple):
    """The columns' names, if there are any; the index of the first row of data; and what was assumed."""

    names: Names | None
    start: int
    notes: list[str]
    levels: Levels


def find_header(rows: list[list[str]], lines: list[int], unit: str, options: Options) -> Header:
    """Find the header among a file's first rows, which may differ in length. `lines` and `unit` say where each is."""
    head = Head(rows, options.markers)
    named = head.row_with(options.long_columns or options.columns or ())
    start = head.first_numbers(0 if named is None else named + 1)
    if start is None:
        raise ValueError(_why_no_numbers(rows, named, unit))

    if options.header is False:
        at = None
    elif named is not None:
        at = named
    else:
        at = head.names_above(start)
        if head.has_names_itself(start, is_alone=at is None) or (at is None and options.header):
            at = start
        elif at is None and head.may_be_names(start):
            raise ValueError(f"{unit} {lines[start]} may hold numbers or names, such as years; set header to say which")
    start = head.first_record(start, at)

    used_rows = [] if at is None else _rows_of_names(head, at, start)
    titles = [lines[i] for i in range(start) if i not in used_rows and any(rows[i])]
    notes = [skipped(unit, titles, "above the numbers")] if titles else []
    if at is None:
        return Header(None, start, [*notes, "found no header"], {})
    if all(is_number(cell) for cell in rows[at] if cell):
        notes.append(f"took the numbers in {unit} {lines[at]} for the header")
    names, levels = _names_in(head, used_rows, start)
    return Header(names[: max(len(rows[i]) for i in used_rows)], start, notes, levels)


def _why_no_numbers(rows: list[list[str]], header: int | None, unit: str) -> str:
    if header is not None and not any(map(any, rows[header + 1 :])):
        return "it has a header but no rows"
    if with_units := [cell for row in rows[1:] for cell in row if re.match(WITH_UNIT, cell)]:
        return f"it has no plain numbers, only ones with a unit such as {with_units[-1]!r}; remove the units"
    return "it has no rows of numbers" + "; if it does, set separator" * (unit == "line")


def _rows_of_names(head: Head, at: int, start: int) -> list[int]:
    """Return the row `at`, or all the rows of its header if only they together tell the columns apart."""
    varying = [i for i in _block(head, at, start) if len(set(head.level(i))) > 1]
    is_needed = not head.are_distinct([at]) and len(varying) > 1 and head.are_distinct(varying)
    return varying if is_needed else [at]


def _names_in(head: Head, used_rows: list[int], start: int) -> tuple[Names, Levels]:
    """Return the columns' names. If the header has several rows, also return what each says above each name."""
    last = used_rows[-1]
    names = [tidy(cell) for cell in head.rows[last]]
    if len(used_rows) > 1:
        for j, words in zip(head.numeric, head.words_above(used_rows), strict=True):
            names[j] = tidy(" ".join(words))
        for j in head.labelling:
            names[j] = next((tidy(head.rows[i][j]) for i in reversed(used_rows) if head.rows[i][j]), "")
    if start - 1 > last and head.names_index(start - 1):
        for j, cell in enumerate(head.rows[start - 1]):
            if cell:
                # An index of numbers holds ids, whatever it is called, and a column without a name is read so.
                names[j] = tidy(cell) if j in head.labelling else ""

    block = _block(head, last, start)
    above = zip(head.numeric, head.words_above(block), strict=True) if len(block) > 1 else ()
    return tuple(names), {names[j]: words for j, words in above if names[j]}


def _block(head: Head, row: int, start: int) -> list[int]:
    """Return a row of the header, with the others that adjoin it."""
    above = itertools.takewhile(head.is_level, reversed(range(row)))
    below = itertools.takewhile(head.is_level, range(row + 1, start))
    return sorted([*above, row, *below])
