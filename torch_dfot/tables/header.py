"""Find where the numbers start, and which rows above them hold their names."""

import itertools
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from torch_dfot.runtime.frames import Names
from torch_dfot.tables.cells import WITH_UNIT, is_number, kind_of
from torch_dfot.tables.grid import Levels, skipped
from torch_dfot.tables.options import Options, plain, tidy
from torch_dfot.tables.writing import is_weight_heading

# The header is sought in so many rows: more than any title takes, with enough numbers below it to judge by.
HEAD_ROWS = 100
# A first row of whole numbers is suspect if so many rows follow, of which none is all whole.
_TELLING_ROWS = 5

_UNITS_LABEL = re.compile(r"(?i)\W*(units?|einheit(en)?|unit[eé]s?|unidad(es)?|uom)\W*")
_DASH = re.compile(r"[-–—]*")
_UNIT = re.compile(r"[-–—]+|[\[(].*[\])]|\S*[€$£%°]\S*|(\w+/)?([kMG]Wh?|kg|m3)")
_CURRENCY = re.compile(r"[A-Z]{3}")


class Header(NamedTuple):
    """The columns' names, if there are any; the index of the first row of data; and what was assumed."""

    names: Names | None
    start: int
    notes: list[str]
    levels: Levels


def find_header(rows: list[list[str]], lines: list[int], unit: str, options: Options) -> Header:
    """Find the header among a file's first rows, which may differ in length. `lines` and `unit` say where each is."""
    head = _Head(rows, options.markers)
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

    used_rows = [] if at is None else head.rows_of_names(at, start)
    titles = [lines[i] for i in range(start) if i not in used_rows and any(rows[i])]
    notes = [skipped(unit, titles, "above the numbers")] if titles else []
    if at is None:
        return Header(None, start, [*notes, "found no header"], {})
    if all(is_number(cell) for cell in rows[at] if cell):
        notes.append(f"took the numbers in {unit} {lines[at]} for the header")
    names, levels = head.names_in(used_rows, start)
    return Header(names[: max(len(rows[i]) for i in used_rows)], start, notes, levels)


def _why_no_numbers(rows: list[list[str]], header: int | None, unit: str) -> str:
    if header is not None and not any(map(any, rows[header + 1 :])):
        return "it has a header but no rows"
    if with_units := [cell for row in rows[1:] for cell in row if re.match(WITH_UNIT, cell)]:
        return f"it has no plain numbers, only ones with a unit such as {with_units[-1]!r}; remove the units"
    return "it has no rows of numbers" + "; if it does, set separator" * (unit == "line")


class _Head:
    """The kind of each cell in the first rows: "number", "date", "word" or "missing"."""

    def __init__(self, rows: list[list[str]], markers: Names) -> None:
        width = max(map(len, rows), default=0)
        self._rows = [row + [""] * (width - len(row)) for row in rows]
        self._kinds = [[kind_of(cell, markers) for cell in row] for row in self._rows]
        with_numbers = [i for i, kinds in enumerate(self._kinds) if "number" in kinds]
        self._numeric = self._columns_of("number", with_numbers)
        self._dated = self._columns_of("date", with_numbers)
        self._labelling = [j for j in range(width) if j not in self._numeric]
        self._labels = {(j, self._rows[i][j]) for i in with_numbers for j in self._labelling if self._rows[i][j]}

        # Below a header, a row that is labelled as the records are is one of them, whatever its values say.
        self._first_header = next((i for i in range(len(rows)) if self._has_words(i) and self._is_full(i)), len(rows))

    def row_with(self, names: Sequence[str]) -> int | None:
        """Return the first row that holds all these names."""
        wanted = {plain(name) for name in names}
        found = [i for i, row in enumerate(self._rows) if wanted and wanted <= {*map(plain, row)}]
        if all(is_number(str(name)) for name in names):  # A row of data may hold these too.
            found = [i for i in found if i <= (self.first_numbers(0) or 0)]
        return next((i for i in found if not (self._names_index(i) or self._groups_next(i))), None)

    def first_numbers(self, earliest: int) -> int | None:
        """Return the first row of data. Titles may hold a few numbers too, but then a header follows them."""
        start = None
        filled = [i for i in range(earliest, len(self._rows)) if any(self._rows[i])]
        for row in filled:
            if self._is_wordy(row):
                is_repeat = self._rows[row] in self._rows[: start or 0]
                start = None if self._is_full(row) and not is_repeat else start
            elif self._count(row, "number"):
                if start is not None and self._is_full(row):
                    break
                start = row if start is None else start
        return start

    def names_above(self, start: int) -> int | None:
        """Return the nearest full row of words. One of units, or whose names repeat, yields to the one above."""
        full = [i for i in reversed(range(start)) if self._is_full(i) and self._is_wordy(i)]
        if not full:  # A header that is too short must be reported, and not skipped as a title.
            above = next((i for i in reversed(range(start)) if self._is_wordy(i)), None)
            return above if above == start - 1 and sum(map(bool, self._rows[above])) > 1 else None
        distinct = [i for i in full if self._are_distinct([i])]
        return min(distinct or full, key=self._is_units)

    def has_names_itself(self, start: int, is_alone: bool) -> bool:
        """Whether the first row of numbers is a header, such as `date, 1, 2, 3`."""
        kinds = self._kinds[start]
        if start + 1 == len(self._rows):
            return False
        if any(kinds[j] == "word" for j in self._dated) or (is_alone and is_weight_heading(self._rows[start][0])):
            return True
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
        labels = self._whole_numbers(start)
        below = len(self._rows) - start - 1
        if below and self._has_even_steps(start) and not self._has_even_steps(start + 1):
            return True
        is_telling = self._count(start, "word") > 0 or (below >= _TELLING_ROWS and not self._whole_rows_below(start))
        return labels is not None and len(set(labels)) == len(labels) > 2 and is_telling

    def first_record(self, start: int, header: int | None) -> int:
        """Return where the data starts, with the rows above the first numbers that only lack their values."""
        if header == start:
            has_index_row = start + 2 < len(self._rows) and self._names_index(start + 1)
            return start + 1 + has_index_row
        for row in reversed(range(0 if header is None else header + 1, start)):
            if not any(self._rows[row]):
                continue
            has_cells = any(self._rows[row][j] for j in self._numeric) or "date" in self._kinds[row]
            is_heading = self._is_wordy(row) or self._rows[row][0].startswith("#")
            if is_heading or (not has_cells if header is None else self._annotates_header(row)):
                break
            start = row
        return start

    def rows_of_names(self, at: int, start: int) -> list[int]:
        """Return the row `at`, or all the rows of its header if only they together tell the columns apart."""
        varying = [i for i in self._block(at, start) if len(set(self._level(i))) > 1]
        is_needed = not self._are_distinct([at]) and len(varying) > 1 and self._are_distinct(varying)
        return varying if is_needed else [at]

    def names_in(self, used_rows: list[int], start: int) -> tuple[Names, Levels]:
        """Return the columns' names. If the header has several rows, also return what each says above each name."""
        last = used_rows[-1]
        names = [tidy(cell) for cell in self._rows[last]]
        if len(used_rows) > 1:
            for j, words in zip(self._numeric, self._words_above(used_rows), strict=True):
                names[j] = tidy(" ".join(words))
            for j in self._labelling:
                names[j] = next((tidy(self._rows[i][j]) for i in reversed(used_rows) if self._rows[i][j]), "")
        if start - 1 > last and self._names_index(start - 1):
            for j, cell in enumerate(self._rows[start - 1]):
                if cell:
                    # An index of numbers holds ids, whatever it is called, and a column without a name is read so.
                    names[j] = tidy(cell) if j in self._labelling else ""

        block = self._block(last, start)
        above = zip(self._numeric, self._words_above(block), strict=True) if len(block) > 1 else ()
        return tuple(names), {names[j]: words for j, words in above if names[j]}

    def _block(self, row: int, start: int) -> list[int]:
        """Return a row of the header, with the others that adjoin it."""
        above = itertools.takewhile(self._is_level, reversed(range(row)))
        below = itertools.takewhile(self._is_level, range(row + 1, start))
        return sorted([*above, row, *below])

    def _words_above(self, rows: list[int]) -> list[Names]:
        """Return what these rows say above each column of numbers."""
        return list(zip(*map(self._level, rows), strict=True))

    def _groups_next(self, row: int) -> bool:
        """Whether a row only groups the names in the next."""
        has_names_below = row + 1 < len(self._rows) and self._is_full(row + 1) and self._is_level(row + 1)
        return has_names_below and len(set(self._level(row))) < len(self._numeric)

    def _columns_of(self, kind: str, rows: list[int]) -> list[int]:
        """Return the columns in which most filled cells of these rows are of this kind."""
        by_column = zip(*(self._kinds[i] for i in rows), strict=True)
        return [j for j, own in enumerate(by_column) if 2 * own.count(kind) >= max(len(own) - own.count("missing"), 1)]

    def _count(self, row: int, kind: str) -> int:
        return sum(self._kinds[row][j] == kind for j in self._numeric)

    def _has_words(self, row: int) -> bool:
        return self._count(row, "word") + self._count(row, "date") > self._count(row, "number")

    def _is_wordy(self, row: int) -> bool:
        """Whether a row has words where the records have numbers, and is no record itself."""
        if row <= self._first_header:
            return self._has_words(row)
        return self._has_words(row) and not self._is_labelled_as_record(row)

    def _is_labelled_as_record(self, row: int) -> bool:
        if self._dated:
            return any(self._kinds[row][j] == "date" for j in self._dated)
        has_known_label = any((j, self._rows[row][j]) in self._labels for j in self._labelling)
        is_right_below_header = row == self._first_header + 1
        has_decimals = any(is_number(cell) and not cell.isdecimal() for cell in self._rows[row])
        return has_known_label or (is_right_below_header and has_decimals)

    def _is_full(self, row: int) -> bool:
        """Whether a row has a name over every column of numbers, but for one such as an index."""
        blank = [j for j in self._numeric if not self._rows[row][j]]
        if len(self._numeric) > 2:
            return len(blank) <= 1
        return self._numeric[-1] not in blank if self._numeric else False

    def _is_units(self, row: int) -> bool:
        cells = [self._rows[row][j] for j in self._numeric if self._rows[row][j]]
        others = [cell for cell in cells if not _UNIT.fullmatch(cell)]
        are_units = len(others) < len(cells) and all(map(_CURRENCY.fullmatch, others))
        return are_units or _UNITS_LABEL.fullmatch(self._rows[row][0]) is not None

    def _annotates_header(self, row: int) -> bool:
        """Whether a row without numbers, between the header and the data, gives units or names the index."""
        if self._dated:
            return not self._is_labelled_as_record(row)
        has_only_dashes = all(map(_DASH.fullmatch, self._rows[row]))
        return has_only_dashes or _UNITS_LABEL.fullmatch(self._rows[row][0]) is not None or self._names_index(row)

    def _names_index(self, row: int) -> bool:
        """Whether a row only names the first columns, as pandas writes one below a header of several rows."""
        filled = [j for j, cell in enumerate(self._rows[row]) if cell]
        are_words = bool(filled) and all(self._kinds[row][j] == "word" for j in filled)
        is_below_two = row >= 2 and self._is_full(row - 1) and self._is_level(row - 2)
        if not (are_words and is_below_two) or self._is_labelled_as_record(row):
            return False
        return filled[-1] == len(filled) - 1 < self._numeric[-1]

    def _is_level(self, row: int) -> bool:
        """Whether a row may be one of a header's: it has words over the numbers, and is not a title."""
        is_title = not any(self._rows[row][1:])
        return self._is_wordy(row) and not is_title and not self._is_units(row)

    def _level(self, row: int) -> list[str]:
        """Return a row's words over the numbers. A merged cell has its text only in its first column."""
        words = [""]
        for j in self._numeric:
            words.append(tidy(self._rows[row][j]) or words[-1])
        return words[1:]

    def _are_distinct(self, rows: list[int]) -> bool:
        if len(rows) == 1:
            return len({self._rows[rows[0]][j] for j in self._numeric}) == len(self._numeric)
        return len(set(self._words_above(rows))) == len(self._numeric)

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
