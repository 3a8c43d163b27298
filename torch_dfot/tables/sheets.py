"""Make a grid of the rows of a text file or a sheet, without the titles, comments and totals around its records."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_dfot.runtime.frames import Names
from torch_dfot.tables.cells import DATE, is_number, is_remark, kind_of, matches
from torch_dfot.tables.doubts import TOTALS, declared_codes
from torch_dfot.tables.grid import Grid, Part, skipped_note
from torch_dfot.tables.header import HEAD_ROWS, find_header
from torch_dfot.tables.options import Options
from torch_dfot.tables.sections import chosen_sections, parts_of
from torch_dfot.tables.times.stamps import read_stamps

# This is the type of the rows, which may differ in length.
ROWS = pa.large_list(pa.large_string())
# Totals and remarks are sought among so many of the last rows.
_FOOTER_ROWS = 20
# A trailer, such as `"C","END OF REPORT",288`, fills at most so many cells.
_LONGEST_TRAILER = 3


def grid_of_rows(rows: pa.Array, lines: np.ndarray, part: Part, options: Options) -> Grid:
    """Find the header and the records among rows of trimmed cells. `lines` has each row's number in its file."""
    texts = pc.binary_join(rows, pa.scalar("\t", pa.large_string()))
    sections, is_prose = chosen_sections(rows, texts, lines, part.unit, options)
    top = sections[0].start
    stop = sections[-1].stop
    head = rows[top : min(top + HEAD_ROWS, stop)].to_pylist()
    header = find_header(head, lines[top : top + len(head)].tolist(), part.unit, options)
    start = top + header.start

    # The table is as wide as most of its first records.
    first_records = [cells for cells in head[header.start :] if any(map(is_number, cells))]
    if not first_records:
        raise ValueError("it has a header but no rows")
    ((width, _),) = Counter(map(len, first_records)).most_common(1)
    names = header.names and _names_fitted_to(first_records, header.names, width)

    body = rows[start:stop]
    lengths = np.asarray(body.value_lengths())
    columns = []
    for column in range(len(names) if names else width):
        places = pa.array(np.asarray(body.offsets)[:-1] + column, mask=lengths <= column)
        columns.append(body.values.take(places).fill_null("").cast(pa.string()))
    parts, part_numbers = parts_of(sections, np.arange(start, stop), part, lines, options)
    grid = Grid(names, columns, lines[start:stop], parts, part_numbers, header.notes, header.levels)

    is_filled = matches(texts[start:stop], r"[^\t]")
    is_kept = is_filled.copy()

    def skip(rows: np.ndarray, reason: str) -> None:
        skipped = rows[is_kept[rows]]
        is_kept[skipped] = False
        if len(skipped):
            grid.notes.append(skipped_note(part.unit, grid.lines[skipped], reason))

    # A heading with numbers may be a record after all, unless it repeats the header.
    headings = [row for section in sections if section.start > start for row in section.heading_rows]
    headings = [row - start for row in headings if not any(map(is_number, rows[row].as_py()[1:]))]
    skip(_comments(grid, texts[start:stop], lengths != width), "comment")
    skip(np.union1d(np.array(headings, int), _repeated_headers(grid, options)), "a heading")
    skip(_headings_of_days(grid, options), "the heading of a day")
    skip(_footer(body, np.flatnonzero(is_kept), width, part.separator), "a total or a remark")
    if not is_kept.any():
        raise ValueError("it has no rows of numbers")

    # A record may lack the fields that have no name, and those that all the others lack too.
    named_width = max(position for position, name in enumerate(names, 1) if name) if names else width
    least_width = min(named_width, width) if len(first_records) > 1 else named_width
    for row in np.flatnonzero(is_kept & ((lengths < least_width) | (lengths > len(columns)))).tolist():
        _check_length(body[row].as_py(), grid.place(row), least_width, len(columns))

    is_prose[top:start] = True
    is_prose[start:stop] = is_filled & ~is_kept
    if header.row is not None:
        is_prose &= np.asarray(pc.not_equal(texts, texts[top + header.row]))
    grid = replace(grid, codes=declared_codes(texts.filter(is_prose).to_pylist()))
    return grid if is_kept.all() else grid.take(np.flatnonzero(is_kept))


def _names_fitted_to(records: list[list[str]], names: Names, width: int) -> Names:
    """Return a name for each column, given the first records and the `width` that most of them have."""
    if names[0] == "#" and len(names) == width + 1:  # NumPy writes its header as a comment.
        return names[1:]
    # R writes no name over its row names, so its header is one field short.
    has_row_names = all(not is_number(cells[0]) or cells[0] == str(row) for row, cells in enumerate(records, 1))
    if len(names) == width - 1 and has_row_names and all(cells[-1] for cells in records):
        return ("", *names)
    return names[:width] + tuple(name for name in names[width:] if name)


def _check_length(cells: list[str], place: str, least_width: int, width: int) -> None:
    if len(cells) < least_width:
        quote = ", or has an open quote" if "\n" in "".join(cells) else ""
        raise ValueError(f"{place} is cut off{quote}: it has {len(cells)} of {least_width} fields")
    if any(cells[width:]):
        raise ValueError(
            f"{place} has {len(cells)} fields, but the table has {width} columns; a separator inside a number or a "
            "name needs quotes around it"
        )


def _comments(grid: Grid, texts: pa.Array, is_ragged: np.ndarray) -> np.ndarray:
    """Return the rows that start with #, unless they are records with a label such as #7, or with #N/A."""
    starts_with_hash = np.asarray(pc.starts_with(texts, "#"))
    if not starts_with_hash.any():
        return np.array([], int)
    is_record = grid.are_missing(0) | matches(texts, r"^#\d") | (matches(texts, r"\t[^\pL\d\t]*\d") & ~is_ragged)
    return np.flatnonzero(starts_with_hash & ~is_record)


def _repeated_headers(grid: Grid, options: Options) -> np.ndarray:
    """Return the rows that repeat the header. If only the user could tell it from a record, a record may equal it."""
    names = grid.names or ()
    is_repeat = np.full(len(grid), bool(names) and not (options.header and all(map(is_number, names))))
    for cells, name in zip(grid.columns, names, strict=False):
        if is_repeat.any():
            is_repeat &= np.asarray(pc.equal(cells, name))
    return np.flatnonzero(is_repeat)


def _headings_of_days(grid: Grid, options: Options) -> np.ndarray:
    """Return the rows that hold nothing but the day on which the next row starts."""
    rows = np.arange(len(grid) - 1)
    for cells in grid.columns[1:]:
        rows = rows[np.asarray(pc.equal(cells.take(rows), ""))]
    days = grid.columns[0].take(rows)
    is_after_midnight = matches(days, r"[1-9]\d?:\d\d|:0?[1-9]")
    rows = rows[matches(days, DATE) & ~is_after_midnight]
    if len(rows) == 0 or len(grid.columns) == 1:
        return rows[:0]
    pairs = grid.columns[0].take(np.r_[rows, rows + 1])
    stamps = read_stamps(pairs, options.dayfirst)
    if stamps.dates is None:  # The records' dates may read both ways, where the headings' do not.
        stamps = read_stamps(pairs, dayfirst=False)
    own_days, next_days = stamps.days.codes.reshape(2, -1)
    # At midnight, a date without a value may be a record among the day's other hours.
    has_times = stamps.clocks[len(rows) :] > 0
    return rows[(own_days == next_days) & (~has_times | (options.stamps == "end"))]


def _footer(body: pa.Array, rows: np.ndarray, width: int, separator: str | None) -> np.ndarray:
    """Return the totals, remarks and trailers with which these rows end."""
    last_rows = body.take(rows[-2 * _FOOTER_ROWS :]).to_pylist()
    # A trailer starts with a word of its own, where the records have a date or all have the same tag.
    usual = [cells[0] for cells in last_rows[: max(2, len(last_rows) // 2)]]
    has_dates_or_tag = all(re.match(DATE, cell) for cell in usual) or (len(set(usual)) == 1 and usual[0].isalpha())

    count = 0
    for cells in reversed(last_rows[-_FOOTER_ROWS:]):
        filled = [cell for cell in cells if cell]
        is_total = any(cell.casefold().rstrip(":") in TOTALS for cell in filled) and not re.match(DATE, cells[0])
        is_sentence = separator == " " and len(cells) != width and not is_number(cells[-1])
        is_footnote = width > 1 and is_remark([" ".join(filled)] if is_sentence else filled)
        is_short = len(filled) <= _LONGEST_TRAILER and len(filled) < width
        is_trailer = has_dates_or_tag and is_short and cells[0] not in usual and kind_of(cells[0], ()) == "word"
        if not (is_total or is_footnote or is_trailer):
            break
        count += 1
    return rows[len(rows) - count :]
