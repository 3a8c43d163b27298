"""Read several files as one grid, and check that the parts of a grid are one table and not several.

A part is a file, a sheet, or one of the tables that are stacked in one. Each row has a key, which is its time together
with its other labels. Parts continue each other if their keys differ, or if the rows that share a key agree in value.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np
import pyarrow as pa

from torch_dfot.runtime.frames import how_names_differ
from torch_dfot.runtime.wording import format_count, format_list
from torch_dfot.tables.archives import File
from torch_dfot.tables.formats import grids_of
from torch_dfot.tables.grid import Grid, Part
from torch_dfot.tables.labels import codes_of, combined_codes, count_distinct, first_rows_of
from torch_dfot.tables.options import Options, name_key
from torch_dfot.tables.roles import LABELLING, Role, calendar_part, is_whole
from torch_dfot.tables.timeline import Timeline

# Keys identify the rows if the distinct keys, counted part by part, number at least this share of the rows.
_DISTINCT_SHARE = 0.9


def joined_grid(files: Sequence[File], options: Options) -> Grid:
    """Read files and their sheets, and put their rows one below the other. Columns are matched by name."""
    choices = format_list((repr(file.name) for file in files), 12)
    grids = []
    for file in files:
        advice = f"set sheet to one of {choices}, or to a pattern such as '*.csv'"
        if file.is_chosen:
            advice = "leave one of them out"
        try:
            sheets = grids_of(file.content, replace(options, sheet=file.sheet))
        except ValueError as error:
            way_out = "" if file.is_chosen else f". To read other files, {advice}"
            raise ValueError(f"in {file.name}, {error}{way_out}" if len(files) > 1 else error) from None
        if len(sheets) > 1:
            advice = f"set sheet to one of {format_list(map(repr, sheets), 12)}"
        for sheet, grid in sheets.items():
            names = [sheet] * (len(sheets) > 1) + [file.name] * (len(files) > 1)
            parts = [part._replace(file=" in ".join(names)) for part in grid.parts]
            if names:
                parts[0] = parts[0]._replace(advice=advice, may_differ=not file.is_chosen)
            grids.append(replace(grid, parts=tuple(parts)).with_notes(*file.notes))
    if len(grids) == 1:
        return grids[0]

    widest = max(grids, key=lambda grid: len(grid.columns))
    columns = []
    for pieces in zip(*(_columns_in_order_of(widest, grid) for grid in grids), strict=True):
        if len({piece.type for piece in pieces}) > 1:
            pieces = tuple(piece.cast(pa.string()).fill_null("") for piece in pieces)
        columns.append(pa.concat_arrays(pieces))
    all_parts: list[Part] = []
    part_numbers = []
    for grid in grids:
        part_numbers.append(len(all_parts) + grid.part_numbers)
        all_parts += grid.parts

    notes = [f"read {format_list((grid.parts[0].file for grid in grids), 3)} as one table"]
    for note in dict.fromkeys(note for grid in grids for note in grid.notes):
        owners = [grid.parts[0].file for grid in grids if note in grid.notes]
        notes.append(note if len(owners) == len(grids) else f"{note}, in {format_list(owners, 3)}")
    lines = np.concatenate([grid.lines for grid in grids])
    codes = tuple(code for grid in grids for code in grid.codes)
    joined = replace(widest, columns=columns, lines=lines, notes=notes, codes=codes)
    return replace(joined, parts=tuple(all_parts), part_numbers=np.concatenate(part_numbers))


def _columns_in_order_of(reference: Grid, grid: Grid) -> list[pa.Array]:
    """Arrange a grid's columns as those of another. Where it lacks one, its rows have gaps."""
    wanted_keys = list(map(name_key, reference.all_names()))
    keys = list(map(name_key, grid.all_names()))
    if keys == wanted_keys:
        return grid.columns

    part = grid.parts[0]
    are_distinct = len(set(keys)) == len(keys) and len(set(wanted_keys)) == len(wanted_keys)
    may_lack_some = grid.names is not None and not part.may_differ
    do_names_fit = set(keys) <= set(wanted_keys) if may_lack_some else set(keys) == set(wanted_keys)
    if not (are_distinct and do_names_fit):
        difference = how_names_differ(reference.all_names(), grid.all_names(), (reference.parts[0].file, part.file))
        raise ValueError(f"its files have different columns: {difference}; {part.advice}")
    column_of_key = dict(zip(keys, grid.columns, strict=True))
    return [column_of_key.get(key, pa.repeat("", len(grid))) for key in wanted_keys]


def as_one_table(grid: Grid, roles: Sequence[Role], timeline: Timeline) -> Grid:
    """Refuse parts that are different tables. Keep one copy of each shared row, and put files in time order."""
    stamps = timeline.row_stamps()
    if stamps is None:
        _check_parts_continue(grid, [grid.labels(column).codes for column, role in enumerate(roles) if role == "text"])
        return grid

    # Years below months are another table. Files that the user named may write their dates in different forms.
    first_rows = first_rows_of(grid.part_numbers)
    days = [stamps.days.names[code] for code in stamps.days.codes[first_rows]]
    forms = [len(day) if day.isdecimal() else len(re.findall(r"\w+", day)) for day in days]
    for row, day, form in zip(first_rows, days, forms, strict=True):
        part = grid.parts[grid.part_numbers[row]]
        if form != forms[0] and (part.may_differ or not part.file):
            _refuse(grid, row, f"one starts with {days[0]} and another with {day}")

    time_codes = codes_of(stamps.instants)
    labels = [
        column for column, role in enumerate(roles) if column != timeline.date and _labels_rows(grid, column, role)
    ]
    keys = combined_codes(time_codes, *(grid.labels(column).codes for column in labels))
    if count_distinct(grid.part_numbers, keys) < _DISTINCT_SHARE * len(grid):
        _check_parts_continue(grid, [])
        return grid

    is_repeat = _are_in_earlier_part(grid, keys)
    if is_repeat.any():
        value_codes = [grid.labels(column).codes for column, role in enumerate(roles) if role == "numbers"]
        is_copy = _are_in_earlier_part(grid, combined_codes(keys, *value_codes))
        if (is_repeat & ~is_copy).any():
            row = (is_repeat & ~is_copy).argmax()
            places = grid.places(np.r_[(keys == keys[row]).argmax(), row])
            _refuse(grid, row, f"{places} have different values for {stamps.days.names[stamps.days.codes[row]]}")
        grid = grid.with_notes(f"left out {format_count(int(is_repeat.sum()), grid.unit)} that it has twice")

    rows = np.flatnonzero(~is_repeat)
    if grid.parts[0].file and stamps.dates is not None:
        rows = rows[time_codes[rows].argsort(kind="stable")]
    return grid.take(rows)


def _labels_rows(grid: Grid, column: int, role: Role) -> bool:
    """Return whether a column says what a row is about. A serial number does not, and a code for each part does."""
    may_be_code = role == "numbers" and is_whole(grid.columns[column])
    if role not in LABELLING and not may_be_code:
        return False
    count_within_parts = count_distinct(grid.part_numbers, grid.labels(column).codes)
    repeats_within_part = count_within_parts < len(grid)
    if may_be_code:
        return repeats_within_part and count_within_parts == count_distinct(grid.part_numbers)
    return role == "text" or calendar_part(grid.name(column)) is not None or repeats_within_part


def _check_parts_continue(grid: Grid, label_codes: Sequence[np.ndarray]) -> None:
    """Refuse a later part that may be a different table, unless its rows have labels that no earlier part has."""
    may_differ = np.array([part.may_differ for part in grid.parts])
    is_doubtful = may_differ[grid.part_numbers] & (grid.part_numbers != grid.part_numbers[0])
    if label_codes:
        is_doubtful &= _are_in_earlier_part(grid, combined_codes(*label_codes))
    if is_doubtful.any():
        row = is_doubtful.argmax()
        _refuse(grid, row, f"nothing shows that {grid.place(row)} continues the rows above it")


def _refuse(grid: Grid, row: int | np.integer, reason: str) -> NoReturn:
    raise ValueError(f"it seems to hold several tables, as {reason}; {grid.parts[grid.part_numbers[row]].advice}")


def _are_in_earlier_part(grid: Grid, keys: np.ndarray) -> np.ndarray:
    """Return a mask of the rows whose key first occurs in an earlier part. Keys must count from 0 without a gap."""
    return grid.part_numbers != grid.part_numbers[first_rows_of(keys)[keys]]
