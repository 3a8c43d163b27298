"""Split delimited text into rows of cells, as spreadsheets and editors save it."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_dfot.runtime.files import decoded
from torch_dfot.tables.cells import PADDING, is_number
from torch_dfot.tables.grid import Grid, Part
from torch_dfot.tables.header import HEAD_ROWS
from torch_dfot.tables.options import Options
from torch_dfot.tables.sheets import ROWS, grid_of_rows

# The separators are tried in this order, since a file with any of the first three may also have decimal commas.
_SEPARATORS = "\t;|, "
# So many rows at a time are handed to Arrow, where a cell takes far less memory than in Python.
_BATCH_ROWS = 500
# So many numbers show how many decimals a column has.
_FEWEST_ALIKE = 10
_NOT_TABLES = {
    r"[^\0]*\0": "it holds NUL bytes, so it is neither text nor an Excel, Parquet or NumPy file",
    r"(?i)\s*<(!doctype|\?xml|[a-z][a-z0-9]*[ >][^\n]*<|html|head|body|table)": "it is an HTML or XML page",
    r'\s*(\[\s*[\[{]|\{\s*")': "it is JSON; save it as CSV",
    r"\s*\Z": "it is empty",
}


def grid_of_text(content: bytes, options: Options) -> Grid:
    """Read the cells of a CSV or TSV file, or of one with columns between spaces."""
    try:
        text, encoding = decoded(content, options.encoding)
    except UnicodeError as error:
        cause = f"it is not text in {options.encoding} ({error})" if options.encoding else error
        raise ValueError(f"{cause}; if it is no Excel, Parquet or NumPy file either, set encoding") from None
    for pattern, message in _NOT_TABLES.items():
        if re.match(pattern, text):
            raise ValueError(message)

    separator = options.separator
    # Excel lets a first line such as "sep=;" declare the separator. Its line break stays, to keep the lines' numbers.
    if declared := re.match(r'"?sep=(.)"?(?=\n)', text):
        separator = separator or declared[1]
        text = text[declared.end() :]
    separator = separator or _separator_of(text)

    lines: list[int] = []
    rows = _split((line[0] for line in re.finditer(r".*\n|.+", text)), separator, lines)
    batches = iter(lambda: list(itertools.islice(rows, _BATCH_ROWS)), [])
    padded = pa.concat_arrays([pa.array(batch, ROWS) for batch in batches])
    trimmed = pa.LargeListArray.from_arrays(padded.offsets, pc.utf8_trim(padded.values, PADDING))
    ends_within_line = not text.endswith("\n")
    del text, padded  # Each is as large as the file.

    grid = grid_of_rows(trimmed, np.array(lines), Part("line", separator), options)
    if ends_within_line and grid.lines[-1] == lines[-1]:
        _check_last_number_is_whole(grid)
    if encoding == "cp1252" and options.encoding is None:
        grid.notes.insert(0, "took it for cp1252; if names look wrong, set encoding")
    return grid


def _check_last_number_is_whole(grid: Grid) -> None:
    """Refuse a last number that is short of the decimals which its column always has, even where they are zeros."""
    cells = grid.columns[-1][-HEAD_ROWS:].to_pylist()
    *earlier, last = ("".join(re.findall(r"(?<=[.,])\d+$", cell)) for cell in cells)
    are_padded = len(set(map(len, earlier))) == 1 and any(re.fullmatch(r"\d+0", own) for own in earlier)
    if are_padded and len(earlier) >= _FEWEST_ALIKE and len(last) < len(earlier[0]):
        cell = grid.cell(len(grid) - 1, len(grid.columns) - 1)
        raise ValueError(f"it may be cut off, as {cell}; if that is whole, end the file with a line break")


def _split(text_lines: Iterable[str], separator: str, starts: list[int]) -> Iterator[list[str]]:
    """Yield each row's cells, and append to `starts` the line on which it starts, counted from 1."""
    if separator == " ":
        text_lines = (" ".join(re.findall(r"[^ \t\n]+", line)) + "\n" for line in text_lines)
    reader = csv.reader(text_lines, delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            # An open quote swallows the lines up to the next quote, and the row may still have the right length.
            if reader.line_num > start and any(_holds_record(cell, separator, len(row)) for cell in row):
                raise csv.Error("it takes in the lines after it")
            starts.append(start)
            start = reader.line_num + 1
            yield row
    except csv.Error as error:
        raise ValueError(f"line {start} is not valid CSV, and may have an open quote: {error}") from None


def _holds_record(cell: str, separator: str, width: int) -> bool:
    _, _, later_lines = cell.partition("\n")
    fields = later_lines.split(separator)
    return len(fields) >= width > 1 and any(map(is_number, fields))


def _separator_of(text: str) -> str:
    """Return the first separator that splits at least half of the first lines into records, or else a comma."""
    lines = [line[0] for line in itertools.islice(re.finditer(r".*\S.*", text), HEAD_ROWS)]
    with_digits = [line for line in lines if re.search(r"\d", line)]
    body = with_digits[len(with_digits) // 3 :]  # The first third may hold titles.

    # A comma is a decimal mark between numbers that stand apart, and also beside labels if the header has none.
    rows = [[word.strip(PADDING) for word in line.split()] for line in body]
    headers = [line for line in lines if not any(is_number(word.strip(PADDING)) for word in line.split())]
    may_have_labels = headers and "," not in "".join(headers)
    must_be_numbers = [word for words in rows for word in words if "," in word or not may_have_labels]
    are_spaced = all(len(words) > 1 for words in rows) and all(map(is_number, must_be_numbers))

    for separator in _SEPARATORS.replace(",", "") if are_spaced else _SEPARATORS:
        widths: Counter[int] = Counter()
        for line in body:
            row = next(_split([line], separator, [])) if separator in line else []
            number_count = sum(is_number(cell.strip(PADDING)) for cell in row)
            # Spaces split any sentence, so with them a fair share of the fields must be numbers.
            if len(row) > 1 and number_count >= (len(row) / 3 if separator == " " else 1):
                widths[len(row)] += 1
        # Commas and spaces also occur within cells, so only the lines that they split equally often count for them.
        record_count = max(widths.values(), default=0) if separator in ", " else widths.total()
        if widths and 2 * record_count >= len(body):
            return separator
    return ","
