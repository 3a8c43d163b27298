"""Judge a file's first rows: which are titles, names, units or records."""

import itertools
import re
from collections.abc import Sequence
from fractions import Fraction

from torch_dfot.runtime.frames import Names
from torch_dfot.tables.cells import is_number, kind_of
from torch_dfot.tables.options import plain, tidy
from torch_dfot.tables.writing import is_weight_heading

# A first row of whole numbers is suspect if so many rows follow, of which none is all whole.
_TELLING_ROWS = 5

_UNITS_LABEL = re.compile(r"(?i)\W*(units?|einheit(en)?|unit[eé]s?|unidad(es)?|uom)\W*")
_DASH = re.compile(r"[-–—]*")
_UNIT = re.compile(r"[-–—]+|[\[(].*[\])]|\S*[€$£%°]\S*|(\w+/)?([kMG]Wh?|kg|m3)")
_CURRENCY = re.compile(r"[A-Z]{3}")


class Head:
    """The first rows of a file.

    Attributes:
        rows: their cells, padded to one length.
        numeric: the columns that mostly hold numbers.
        labelling: the other columns.
    """

    def __init__(self, rows: list[list[str]], markers: Names) -> None:
        width = max(map(len, rows), default=0)
        self.rows = [row + [""] * (width - len(row)) for row in rows]
        self._kinds = [[kind_of(cell, markers) for cell in row] for row in self.rows]
        with_numbers = [i for i, kinds in enumerate(self._kinds) if "number" in kinds]
        self.numeric = self._columns_of("number", with_numbers)
        self._dated = self._columns_of("date", with_numbers)
        self.labelling = [j for j in range(width) if j not in self.numeric]
        self._labels = {(j, self.rows[i][j]) for i in with_numbers for j in self.labelling if self.rows[i][j]}

        # Below a header, a row that is labelled as the records are is one of them, whatever its values say.
        self._first_header = next((i for i in range(len(rows)) if self._has_words(i) and self._is_full(i)), len(rows))

    def row_with(self, names: Sequence[str]) -> int | None:
        """Return the first row that holds all these names."""
        wanted = {plain(name) for name in names}
        found = [i for i, row in enumerate(self.rows) if wanted and wanted <= {*map(plain, row)}]
        if all(is_number(str(name)) for name in names):  # A row of data may hold these too.
            found = [i for i in found if i <= (self.first_numbers(0) or 0)]
        return next((i for i in found if not (self.names_index(i) or self._groups_next(i))), None)

    def first_numbers(self, earliest: int) -> int | None:
        """Return the first row of data. Titles may hold a few numbers too, but then a header follows them."""
        start = None
        filled = [i for i in range(earliest, len(self.rows)) if any(self.rows[i])]
        for row in filled:
            if self._is_wordy(row):
                is_repeat = self.rows[row] in self.rows[: start or 0]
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
            return above if above == start - 1 and sum(map(bool, self.rows[above])) > 1 else None
        distinct = [i for i in full if self.are_distinct([i])]
        return min(distinct or full, key=self._is_units)

    def has_names_itself(self, start: int, is_alone: bool) -> bool:
        """Whether the first row of numbers is a header, such as `date, 1, 2, 3`."""
        kinds = self._kinds[start]
        if start + 1 == len(self.rows):
            return False
        if any(kinds[j] == "word" for j in self._dated) or (is_alone and is_weight_heading(self.rows[start][0])):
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
        below = len(self.rows) - start - 1
        if below and self._has_even_steps(start) and not self._has_even_steps(start + 1):
            return True
        is_telling = self._count(start, "word") > 0 or (below >= _TELLING_ROWS and not self._whole_rows_below(start))
        return labels is not None and len(set(labels)) == len(labels) > 2 and is_telling

    def first_record(self, start: int, header: int | None) -> int:
        """Return where the data starts, with the rows above the first numbers that only lack their values."""
        if header == start:
            below = range(start + 1, len(self.rows) - 1)
            return next((i for i in below if self._count(i, "number") or not self._annotates_header(i)), below.stop)
        for row in reversed(range(0 if header is None else header + 1, start)):
            if not any(self.rows[row]):
                continue
            has_cells = any(self.rows[row][j] for j in self.numeric) or "date" in self._kinds[row]
            is_heading = self._is_wordy(row) or self.rows[row][0].startswith("#")
            if is_heading or (not has_cells if header is None else self._annotates_header(row)):
                break
            start = row
        return start

    def words_above(self, rows: list[int]) -> list[Names]:
        """Return what these rows say above each column of numbers."""
        return list(zip(*map(self.level, rows), strict=True))

    def _groups_next(self, row: int) -> bool:
        """Whether a row only groups the names in the next."""
        has_names_below = row + 1 < len(self.rows) and self._is_full(row + 1) and self.is_level(row + 1)
        return has_names_below and len(set(self.level(row))) < len(self.numeric)

    def _columns_of(self, kind: str, rows: list[int]) -> list[int]:
        """Return the columns in which most filled cells of these rows are of this kind."""
        by_column = zip(*(self._kinds[i] for i in rows), strict=True)
        return [j for j, own in enumerate(by_column) if 2 * own.count(kind) >= max(len(own) - own.count("missing"), 1)]

    def _count(self, row: int, kind: str) -> int:
        return sum(self._kinds[row][j] == kind for j in self.numeric)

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
        # A unit above the costs may also be the text of a column of units.
        above_numbers = {self.rows[row][j] for j in self.numeric}
        labels = [(j, self.rows[row][j]) for j in self.labelling if self.rows[row][j] not in above_numbers]
        has_known_label = not self._labels.isdisjoint(labels)
        is_right_below_header = row == self._first_header + 1
        has_decimals = any(is_number(cell) and not cell.isdecimal() for cell in self.rows[row])
        return has_known_label or (is_right_below_header and has_decimals)

    def _is_full(self, row: int) -> bool:
        """Whether a row has a name over every column of numbers, but for one such as an index."""
        blank = [j for j in self.numeric if not self.rows[row][j]]
        if len(self.numeric) > 2:
            return len(blank) <= 1
        return self.numeric[-1] not in blank if self.numeric else False

    def _is_units(self, row: int) -> bool:
        cells = [self.rows[row][j] for j in self.numeric if self.rows[row][j]]
        others = [cell for cell in cells if not _UNIT.fullmatch(cell)]
        are_units = len(others) < len(cells) and all(map(_CURRENCY.fullmatch, others))
        return are_units or _UNITS_LABEL.fullmatch(self.rows[row][0]) is not None

    def _annotates_header(self, row: int) -> bool:
        """Whether a row without numbers, between the header and the data, gives units or names the index."""
        if self._dated:
            return not self._is_labelled_as_record(row)
        has_only_dashes = all(map(_DASH.fullmatch, self.rows[row]))
        return has_only_dashes or _UNITS_LABEL.fullmatch(self.rows[row][0]) is not None or self.names_index(row)

    def names_index(self, row: int) -> bool:
        """Whether a row only names the first columns, as pandas writes one below a header of several rows."""
        filled = [j for j, cell in enumerate(self.rows[row]) if cell]
        are_words = bool(filled) and all(self._kinds[row][j] == "word" for j in filled)
        is_below_two = row >= 2 and self._is_full(row - 1) and self.is_level(row - 2)
        if not (are_words and is_below_two) or self._is_labelled_as_record(row):
            return False
        return filled[-1] == len(filled) - 1 < self.numeric[-1]

    def is_level(self, row: int) -> bool:
        """Whether a row may be one of a header's: it has words over the numbers, and is not a title."""
        is_title = not any(self.rows[row][1:])
        return self._is_wordy(row) and not is_title and not self._is_units(row)

    def level(self, row: int) -> list[str]:
        """Return a row's words over the numbers. A merged cell has its text only in its first column."""
        words = [""]
        for j in self.numeric:
            words.append(tidy(self.rows[row][j]) or words[-1])
        return words[1:]

    def are_distinct(self, rows: list[int]) -> bool:
        if len(rows) == 1:
            return len({self.rows[rows[0]][j] for j in self.numeric}) == len(self.numeric)
        return len(set(self.words_above(rows))) == len(self.numeric)

    def _whole_numbers(self, row: int) -> list[int] | None:
        cells = [self.rows[row][j] for j in self.numeric if self._kinds[row][j] == "number"]
        return list(map(int, cells)) if all(re.fullmatch(r"-?\d+", cell) for cell in cells) else None

    def _has_even_steps(self, row: int) -> bool:
        cells = [self.rows[row][j].replace(",", ".") for j in self.numeric]
        values = [Fraction(cell) for cell in cells if re.fullmatch(r"-?\d+(\.\d+)?", cell)]
        steps = {after - before for before, after in itertools.pairwise(values)}
        return len(values) > 2 and len(steps) == 1 and steps != {0}

    def _whole_rows_below(self, start: int) -> bool:
        return any(self._whole_numbers(row) for row in range(start + 1, len(self.rows)))


def _is_numbering(labels: list[int]) -> bool:
    """Whether they count from 0 or from 1, in any order."""
    return len(labels) > 1 and any(sorted(labels) == [*range(first, first + len(labels))] for first in (0, 1))
