"""Find where the numbers start, and which row above them holds their names."""

import itertools
import re
from fractions import Fraction
from typing import NamedTuple
from unicodedata import normalize

from torch_dfot.runtime.frames import Names
from torch_dfot.tables.cells import DATE, MISSING, WITH_UNIT, is_number
from torch_dfot.tables.grid import skipped
from torch_dfot.tables.options import Options, plain

# The header is sought in so many rows: more than any title takes, with enough numbers below it to judge by.
HEAD_ROWS = 100
# A first row of whole numbers is suspect if so many rows follow, of which none is all whole.
_TELLING_ROWS = 5


class Header(NamedTuple):
    """The columns' names, if there are any; the index of the first row of data; and what was assumed."""

    names: Names | None
    start: int
    notes: list[str]


def find_header(rows: list[list[str]], lines: list[int], unit: str, options: Options) -> Header:
    """From a file's first rows, which may differ in length. `lines` and `unit` say where each stands."""
    head = _Head(rows)
    wanted = options.long_columns or options.columns or ()
    named = [i for i, row in enumerate(rows) if wanted and {*map(plain, wanted)} <= {*map(plain, row)}]
    if all(map(is_number, map(str, wanted))):  # A row of data may hold these too.
        named = [i for i in named if i <= (head.first_numbers(0) or 0)]
    start = head.first_numbers(named[0] + 1 if named else 0)
    if start is None:
        if named and not any(map(any, rows[named[0] + 1 :])):
            raise ValueError("it has a header but no rows")
        if with_units := [cell for row in rows[1:] for cell in row if re.match(WITH_UNIT, cell)]:
            raise ValueError(
                f"it has no plain numbers, only ones with a unit such as {with_units[-1]!r}; remove the units"
            )
        raise ValueError("it has no rows of numbers" + "; if it does, set separator" * (unit == "line"))
    if options.header is False:
        at = None
    elif named:
        at = named[0]
    else:
        at = head.names_above(start)
        if head.has_names_itself(start, is_alone=at is None) or (at is None and options.header):
            at = start
        elif at is None and head.may_be_names(start):
            raise ValueError(f"{unit} {lines[start]} may hold numbers or names, such as years; set header to say which")
    start = start + 1 if at == start else head.with_blank_records(start, -1 if at is None else at)
    titles = [lines[i] for i in range(start) if i != at and any(rows[i])]
    notes = [skipped(unit, titles, "above the numbers")] if titles else []
    if at is None:
        return Header(None, start, [*notes, "found no header"])
    if all(is_number(cell) for cell in rows[at] if cell):
        notes.append(f"took the numbers in {unit} {lines[at]} for the header")
    return Header(tuple(normalize("NFC", " ".join(cell.split())) for cell in rows[at]), start, notes)


class _Head:
    """The kind of each cell in the first rows: "number", "date", "word" or "missing"."""

    def __init__(self, rows: list[list[str]]) -> None:
        width = max(map(len, rows), default=0)
        self._rows = [row + [""] * (width - len(row)) for row in rows]
        self._kinds = [[_kind(cell) for cell in row] for row in self._rows]
        by_column = list(zip(*(kinds for kinds in self._kinds if "number" in kinds), strict=True))
        self._numeric, self._dated = (
            [j for j, own in enumerate(by_column) if 2 * own.count(kind) >= max(len(own) - own.count("missing"), 1)]
            for kind in ("number", "date")
        )

    def first_numbers(self, earliest: int) -> int | None:
        """The first row of data. Titles may hold a few numbers too, but then a header follows them."""
        start = None
        filled = [i for i in range(earliest, len(self._rows)) if any(self._rows[i])]
        for row in filled:
            if self._is_wordy(row):
                start = None if self._is_full(row) else start
            elif self._count(row, "number"):
                if start is not None and self._is_full(row):
                    break
                start = row if start is None else start
        return start

    def names_above(self, start: int) -> int | None:
        """The nearest full row of words. One whose names repeat, as a row of units does, yields to the one above."""
        full = [i for i in reversed(range(start)) if self._is_full(i) and self._is_wordy(i)]
        distinct = [i for i in full if len({self._rows[i][j] for j in self._numeric}) == len(self._numeric)]
        chosen = next(iter(distinct or full), None)
        if chosen is None:  # A header that is too short must be reported, and not skipped as a title.
            above = next((i for i in reversed(range(start)) if self._is_wordy(i)), None)
            return above if above == start - 1 and sum(map(bool, self._rows[above])) > 1 else None
        return chosen

    def has_names_itself(self, start: int, is_alone: bool) -> bool:
        """Whether the first row of numbers is a header, such as `date, 1, 2, 3`."""
        kinds, below = self._kinds[start], self._kinds[start + 1 :]
        if not below or any(kinds[j] == "word" for j in self._dated):
            return bool(below)
        labels = self._whole_numbers(start)
        if labels is None or not is_alone:
            return False
        is_unlike_rest = not self._whole_rows_below(start)
        if _is_numbering(labels) and not _is_numbering(self._whole_numbers(start + 1) or []):
            # A few small counts may be in sequence by chance.
            return "word" in kinds or is_unlike_rest or len(labels) > 3
        return is_unlike_rest and self._count(start, "word") > 0

    def may_be_names(self, start: int) -> bool:
        """Whether the first row of numbers looks like years or product codes, unlike the rows below it."""
        labels, below = self._whole_numbers(start), len(self._rows) - start - 1
        if below and self._has_even_steps(start) and not self._has_even_steps(start + 1):
            return True
        is_telling = self._count(start, "word") > 0 or (below >= _TELLING_ROWS and not self._whole_rows_below(start))
        return labels is not None and len(set(labels)) == len(labels) > 2 and is_telling

    def with_blank_records(self, start: int, header: int) -> int:
        """The start of the data, with the rows above the first numbers that only lack their values."""
        for row in reversed(range(header + 1, start)):
            is_record = any(self._rows[row][j] for j in self._numeric) or "date" in self._kinds[row] or header >= 0
            if self._is_wordy(row) or (any(self._rows[row]) and (not is_record or self._rows[row][0][:1] == "#")):
                break
            start = row if any(self._rows[row]) else start
        return start

    def _count(self, row: int, kind: str) -> int:
        return sum(self._kinds[row][j] == kind for j in self._numeric)

    def _is_wordy(self, row: int) -> bool:
        return self._count(row, "word") + self._count(row, "date") > self._count(row, "number")

    def _is_full(self, row: int) -> bool:
        """With a name over every column of numbers, but for one such as an index."""
        blank = [j for j in self._numeric if not self._rows[row][j]]
        if len(self._numeric) > 2:
            return len(blank) <= 1
        return self._numeric[-1] not in blank if self._numeric else False

    def _whole_numbers(self, row: int) -> list[int] | None:
        cells = [self._rows[row][j] for j in self._numeric if self._kinds[row][j] == "number"]
        return list(map(int, cells)) if all(re.fullmatch(r"-?\d+", cell) for cell in cells) else None

    def _has_even_steps(self, row: int) -> bool:
        cells = [self._rows[row][j].replace(",", ".") for j in self._numeric]
        values = [Fraction(cell) for cell in cells if re.fullmatch(r"-?\d+(\.\d+)?", cell)]
        steps = {after - before for before, after in itertools.pairwise(values)}
        return len(values) > 2 and len(steps) == 1 and steps != {0}

    def _whole_rows_below(self, start: int) -> bool:
        return any(self._whole_numbers(row) for row in range(start + 1, len(self._rows)))


def _is_numbering(labels: list[int]) -> bool:
    """Whether they count from 0 or from 1, in any order."""
    return len(labels) > 1 and any(sorted(labels) == [*range(first, first + len(labels))] for first in (0, 1))


def _kind(cell: str) -> str:
    if cell.casefold() in MISSING:
        return "missing"
    return "number" if is_number(cell) else "date" if re.match(DATE, cell) else "word"
