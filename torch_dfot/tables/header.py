"""Find where the numbers start, and which rows above them hold their names."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_dfot.runtime.frames import Names
from torch_dfot.tables.cells import WITH_UNIT, is_number
from torch_dfot.tables.grid import Levels, skipped_note
from torch_dfot.tables.head import Head
from torch_dfot.tables.options import Options, name_key, tidy_name
from torch_dfot.tables.writing import is_weight_heading

# The header is sought in so many rows: more than any title takes, with enough numbers below it to judge by.
HEAD_ROWS = 100
# So many rows show what a table's numbers are like.
_FEWEST_ROWS_BELOW = 5
# A row is unlike those if its numbers are typically so many times larger or smaller.
_UNLIKE_RATIO = 10


class Header(NamedTuple):
    """What stands above a table's data."""

    names: Names | None
    row: int | None  # The index of the row that has the names.
    start: int  # The index of the first row of data.
    notes: list[str]  # What was skipped.
    levels: Levels


def find_header(rows: list[list[str]], lines: list[int], unit: str, options: Options) -> Header:
    """Find the header among a file's first rows. `lines` has their numbers, and messages call each a `unit`."""
    head = Head(rows, options.markers)
    named_row = _row_with_names(head, options.long_columns or options.columns or ())
    start = _first_row_of_numbers(head, 0 if named_row is None else named_row + 1)
    if start is None:
        if named_row is not None and not any(map(any, rows[named_row + 1 :])):
            raise ValueError("it has a header but no rows")
        if with_units := [cell for cells in rows[1:] for cell in cells if re.match(WITH_UNIT, cell)]:
            raise ValueError(f"it has no plain numbers, only ones with a unit such as {with_units[-1]!r}; remove those")
        raise ValueError("it has no rows of numbers" + "; if it does, set separator or set encoding" * (unit == "line"))

    header_row = None if options.header is False else named_row
    if header_row is None and options.header is not False:
        header_row = _header_above(head, start)
        is_header = _is_header_of_numbers(head, start, header_row is not None)
        if is_header or (header_row is None and options.header):
            header_row = start
        elif is_header is None:
            raise ValueError(f"{unit} {lines[start]} may hold numbers or names, such as years; set header to say which")
    start = _first_record(head, start, header_row)

    name_rows = level_rows = []
    if header_row is not None:
        above = itertools.takewhile(head.is_level.__getitem__, reversed(range(header_row)))
        below = itertools.takewhile(head.is_level.__getitem__, range(header_row + 1, start))
        level_rows = sorted([*above, header_row, *below])
        # Several rows give the names if only together they tell the columns apart.
        varying_rows = [row for row in level_rows if len(set(head.level_words(row))) > 1]
        are_enough = len(varying_rows) > 1 and len(set(head.words_above(varying_rows))) == len(head.numeric)
        name_rows = varying_rows if are_enough and not head.tells_columns_apart(header_row) else [header_row]

    title_lines = [lines[row] for row in range(start) if row not in name_rows and any(rows[row])]
    notes = [skipped_note(unit, title_lines, "above the numbers")] if title_lines else []
    if header_row is None:
        return Header(None, None, start, [*notes, "found no header"], {})
    if all(is_number(cell) for cell in rows[header_row] if cell):
        notes.append(f"took the numbers in {unit} {lines[header_row]} for the header")

    names = _names_in(head, name_rows, start)
    words_by_column = zip(head.numeric, head.words_above(level_rows), strict=True)
    levels = {names[column]: words for column, words in words_by_column if names[column] and len(words) > 1}
    # `Head` pads its rows, but the header is only as wide as the file has it.
    return Header(names[: max(len(rows[row]) for row in name_rows)], header_row, start, notes, levels)


def _row_with_names(head: Head, names: Sequence[str]) -> int | None:
    """Return the first row that holds all these names, and that may be the header of the columns."""
    wanted = set(map(name_key, names))
    # A record may hold names that are numbers too, so those count only down to the first row of numbers.
    are_numbers = all(is_number(str(name)) for name in names)
    stop = (_first_row_of_numbers(head, 0) or 0) + 1 if are_numbers else len(head.rows)
    for row in range(stop):
        if wanted and wanted.issubset(map(name_key, head.rows[row])) and not head.names_only_index(row):
            has_names_below = (head.is_full & head.is_level)[row + 1 : row + 2].any()
            only_groups_those = has_names_below and len(set(head.level_words(row))) < len(head.numeric)
            if not only_groups_those:
                return row
    return None


def _first_row_of_numbers(head: Head, earliest: int) -> int | None:
    """Return the first row of data with numbers. A title may hold a few too, but then a header follows it."""
    start = None
    for row in range(earliest, len(head.rows)):
        if head.is_wordy[row]:
            repeats_header = start is not None and head.rows[row] in head.rows[:start]
            if head.is_full[row] and not repeats_header:
                start = None
        elif head.number_counts[row] and start is None:
            start = None if head.ends_preamble(row) else row
        elif head.number_counts[row] and head.is_full[row]:
            break
    return start


def _header_above(head: Head, start: int) -> int | None:
    """Return the nearest full row of words above `start`. One whose names repeat, or that gives units, comes last."""
    full_rows = [row for row in reversed(range(start)) if head.is_wordy[row] and head.is_full[row]]
    if full_rows:
        return min(full_rows, key=lambda row: (not head.tells_columns_apart(row), head.gives_units[row]))
    # A header that is too short must be reported, and not skipped as a title.
    is_short_header = start > 0 and head.is_wordy[start - 1] and sum(map(bool, head.rows[start - 1])) > 1
    return start - 1 if is_short_header else None


def _is_header_of_numbers(head: Head, start: int, has_header_above: bool) -> bool | None:
    """Return whether the first row of numbers is a header, as `date, 1, 2, 3` is, or None if that is in doubt."""
    has_rows_below = start + 1 < len(head.rows)
    if has_rows_below and (head.kinds[start, head.dated] == "word").any():
        return True
    if has_header_above or not has_rows_below:
        return False
    if is_weight_heading(head.rows[start][0]):
        return True

    rows = []
    is_whole = []
    for row in range(start, len(head.rows)):
        plain = [cell.replace(",", ".") for cell in head.numeric_cells(row) if re.fullmatch(r"-?\d+([.,]\d+)?", cell)]
        rows.append(np.array(plain, float))
        is_whole.append(0 < len(plain) == head.number_counts[row] and "." not in "".join(plain))
    numbers, *below = rows
    has_word = (head.kinds[start, head.numeric] == "word").any()
    sizes = [1 + np.median(abs(own)) for own in (numbers, np.concatenate(below)) if len(own)]
    is_unlike_rest = not any(is_whole[1:]) or max(sizes) > _UNLIKE_RATIO * min(sizes)

    if is_whole[0] and _is_numbering(numbers) and not _is_numbering(below[0]):
        # A few small counts may be in sequence by chance.
        if has_word or is_unlike_rest or (len(numbers) > 3 and _has_even_steps(numbers)):
            return True
        if len(numbers) > 3:
            return None
    if is_whole[0] and has_word and not any(is_whole[1:]):
        return True

    # Two numbers always have an even step, and so count only as 0, 1 and 2023, 2024 do.
    are_two_in_sequence = is_whole[0] and len(numbers) == 2 and numbers[1] - numbers[0] == 1
    may_count = len(numbers) > 2 or (are_two_in_sequence and (numbers[0] in (0, 1) or 1900 < numbers[0] < 2100))
    goes_on_alike = (
        _has_even_steps(below[0]) if len(numbers) > 2 else all((abs(np.diff(own)) <= 1).all() for own in below)
    )
    if may_count and _has_even_steps(numbers) and not goes_on_alike:
        return None
    may_be_codes = is_whole[0] and len(set(numbers)) == len(numbers) > 2
    return None if may_be_codes and (has_word or (is_unlike_rest and len(below) >= _FEWEST_ROWS_BELOW)) else False


def _is_numbering(numbers: np.ndarray) -> bool:
    """Return whether two or more numbers count from 0 or from 1, in any order."""
    return len(numbers) > 1 and numbers.min() in (0, 1) and bool((np.diff(np.sort(numbers)) == 1).all())


def _has_even_steps(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers)
    return len(steps) > 0 and steps[0] != 0 and np.allclose(steps, steps[0], atol=0)


def _first_record(head: Head, first_numbers: int, header_row: int | None) -> int:
    """Return the row at which the data starts. Records that only lack their values may stand above the numbers."""
    if header_row == first_numbers:
        rows = range(header_row + 1, len(head.rows))
        return next((row for row in rows if head.number_counts[row] or not head.annotates_header(row)), len(head.rows))

    start = first_numbers
    for row in reversed(range(0 if header_row is None else header_row + 1, first_numbers)):
        if any(head.rows[row]):
            has_cells = any(head.numeric_cells(row)) or "date" in head.kinds[row]
            may_be_record = has_cells if header_row is None else not head.annotates_header(row)
            is_comment = re.match("#[^A-Z]", head.rows[row][0])
            if head.is_wordy[row] or head.ends_preamble(row) or is_comment or not may_be_record:
                break
            start = row
    return start


def _names_in(head: Head, name_rows: list[int], start: int) -> Names:
    """Return the columns' names. The words of several rows are joined above numbers, and elsewhere the lowest holds."""
    names = [""] * len(head.rows[0])
    for row in name_rows:
        names = [tidy_name(cell) or name for cell, name in zip(head.rows[row], names, strict=True)]
    if len(name_rows) > 1:
        for column, words in zip(head.numeric, head.words_above(name_rows), strict=True):
            names[column] = tidy_name(" ".join(words))

    if start - 1 > name_rows[-1] and head.names_only_index(start - 1):
        for column, cell in enumerate(filter(None, head.rows[start - 1])):
            # An index of numbers holds ids, whatever it is called, and a first column without a name is read so.
            names[column] = "" if column in head.numeric else tidy_name(cell)
    return tuple(names)
