"""Tell what a cell's text stands for: a number with either decimal mark, a date, a word or a missing value."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# These texts, in lower case, stand for a missing value. The last row holds the error values of spreadsheets.
MISSING = (
    *("", "-", "--", "–", "—", "?", ".", "..", "\\n", "na", "n/a", "n.a.", "<na>", "nan", "nat", "none", "null"),
    *(":", "...", "…", "n/e", "n/d", "n.d.", "k.a."),
    *("#n/a", "#nv", "#div/0!", "#num!", "#ref!", "#value!"),
)
# The patterns in this module serve both Python's `re` and Arrow's RE2.
_DATE_FORMS = (
    r"\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}([^\d]|$)",  # 2024-01-31
    r"\d{4}[-/]\d\d$",  # 2024-01
    r"\d\d?:\d\d",  # 13:00
    r"\d{4}-?[qwsh]\d",  # 2024-Q1
    r"(.*[^a-z])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?[-/ ,]+\d",  # Jan 31
    r"([^\d]+ )?\d\d?\.?[-/ ]?(de )?[^\d ,./-]{3,10}\.?[-/ ]?(de )?\d{4}",  # 31 de enero de 2024
    r"\d{8}[t ]\d",  # 20240131T23
    r"\d{4}m\d\d$",  # 2024M01
    r"\d\d/\d{4}$",  # 01/2024
)
# This matches a cell that starts like a date or a time of day.
DATE = f"(?i)^({'|'.join(_DATE_FORMS)})"
# This matches a number with a unit, such as "12.5 kWh" or "EUR 12.5".
WITH_UNIT = r"^([-+]?\d[\d.,]* ?[^\d\s.,:_-][^\d]{0,11}|[A-Z]{3} [-+]?\d[\d.,]*)$"
# These are trimmed from both ends of a cell. The parser leaves quotes there after a space, and an apostrophe tells a
# spreadsheet that a cell is text.
PADDING = " \t\u00a0\"'"
# These spaces and apostrophes group thousands, whichever the decimal mark is.
_GROUPING_SPACES = " '’\u00a0\u2009\u202f"
# Each pattern is replaced, in this order, before a cell is read as a number.
_REWRITES = (
    (r"[−–]", "-"),
    ("[\\s\u00a0\u202f]*[€$£¥][\\s\u00a0\u202f]*", ""),
    (r"^\((.*)\)$", r"-\1"),  # Accountants write a negative number in brackets.
    (r"^(.*\d)-$", r"-\1"),  # Their software puts the minus sign last.
)
# Beside each decimal mark, the other mark groups thousands.
_THOUSANDS_MARK = {".": ",", ",": "."}
# The decimal mark is first sought in so many rows, which nearly always show it.
_FIRST_ROWS = 1000


def _number_pattern(mark: str) -> str:
    """Return the pattern of a number with this decimal mark, with or without thousands separators."""
    ungrouped = rf"(\d+([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}([{_THOUSANDS_MARK[mark]}{_GROUPING_SPACES}]\d{{3}})+([{mark}]\d*)?"
    return rf"^[-+]?({ungrouped}|{grouped})$"


_NUMBER = f"{_number_pattern('.')}|{_number_pattern(',')}"


def is_number(cell: str) -> bool:
    """Return whether one cell is a number, with either decimal mark."""
    if cell.removeprefix("-").replace(".", "", 1).isdecimal():  # Most are so plain.
        return True
    for pattern, replacement in _REWRITES:
        cell = re.sub(pattern, replacement, cell)
    return re.match(_NUMBER, cell) is not None


def kind_of(cell: str, markers: Sequence[str]) -> Literal["missing", "number", "date", "word"]:
    """Say what one cell holds. `markers` are the user's own texts for a missing value."""
    if is_number(cell):
        return "number"
    if cell.lower() in MISSING or cell.lower() in markers:
        return "missing"
    return "date" if re.match(DATE, cell) else "word"


def is_remark(cells: Sequence[str]) -> bool:
    """Return whether a row's filled cells are words alone, as in "Prices" or "Source:,EEX"."""
    if list(cells) == ["*"]:  # Some exchanges end their files with this mark.
        return True
    are_words = all(sum(map(str.isalpha, cell)) > 2 and cell.casefold() not in MISSING for cell in cells)
    return are_words and (len(cells) == 1 or ":" in cells[0])


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Return a mask of the cells of a text column in which the pattern is found."""
    return np.asarray(pc.match_substring_regex(cells, pattern))


def are_missing(cells: pa.Array, markers: Sequence[str] = ()) -> np.ndarray:
    """Return a mask of the cells of a text column that stand for a missing value."""
    missing_texts = pa.array([*MISSING, *markers])
    return np.asarray(pc.is_in(pc.utf8_lower(cells), missing_texts))


def are_numbers(cells: pa.Array) -> np.ndarray:
    """Return a mask of the cells of a text column that are numbers, with either decimal mark."""
    return matches(_with_plain_signs(cells), _NUMBER)


def numbers_in(cells: pa.Array, mark: str) -> np.ndarray:
    """Convert a column to float64, with NaN for each cell that is not a number with this decimal mark."""
    if not pa.types.is_string(cells.type):
        return np.asarray(pc.cast(cells, pa.float64(), safe=False).fill_null(np.nan))
    if mark == ".":
        # Most columns hold only plain numbers, which Arrow converts at once.
        try:
            return np.asarray(pc.cast(cells, pa.float64()))
        except pa.ArrowInvalid:
            pass

    cells = _with_plain_signs(cells)
    cells = pc.if_else(matches(cells, _number_pattern(mark)), cells, "nan")
    cells = pc.replace_substring_regex(cells, f"[{_THOUSANDS_MARK[mark]}{_GROUPING_SPACES}]", "")
    cells = pc.replace_substring(cells, ",", ".")
    return np.asarray(pc.cast(cells, pa.float64()))


def decimal_mark(columns: Sequence[pa.Array], separator: str | None) -> str:
    """Return the decimal mark of some text columns.

    Each cell that is a number with only one of the marks votes for it. Without any vote the mark is a point, unless a
    cell's value depends on the choice and may be meant either way. That is a `ValueError`, which shows the cell.
    """
    for row_count in (_FIRST_ROWS, None):
        cells = _with_plain_signs(pa.chunked_array([column[:row_count] for column in columns]))
        fits_point = matches(cells, _number_pattern("."))
        fits_comma = matches(cells, _number_pattern(","))
        if (fits_point != fits_comma).any():
            return "," if fits_comma.sum() > fits_point.sum() else "."

    # Three decimals after a point are common. They are in doubt where semicolons suggest decimal commas, and where
    # 12.500 stands beside 987: a writer of decimals would have put 12.5, or 987.000.
    is_mixed = matches(cells, r"\.\d\d0$").any() and matches(cells, r"^[-+]?[1-9]\d{0,2}$").any()
    may_point_group = separator == ";" or is_mixed
    is_in_doubt = matches(cells, r"\d[.,]\d{3}$" if may_point_group else r"\d,\d{3}$")
    if is_in_doubt.any():
        raise ValueError(
            f"{cells[int(is_in_doubt.argmax())].as_py()!r} may have a decimal mark or a thousands separator, and no "
            "other number shows which; set decimal to '.' or ','"
        )
    return "."


def _with_plain_signs(cells: pa.Array) -> pa.Array:
    """Remove currency signs from a text column, and write each negative number with a leading hyphen."""
    if matches(cells, r"[−–€$£¥(]|\d-$").any():
        for pattern, replacement in _REWRITES:
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells
