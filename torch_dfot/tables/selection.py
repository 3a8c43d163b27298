"""Keep the rows that `where` asks for, and the columns that `value` names in a header of several rows."""

import contextlib
from dataclasses import replace

import numpy as np

from torch_dfot.runtime.wording import format_list
from torch_dfot.tables.grid import Grid
from torch_dfot.tables.labels import Labels, count_distinct
from torch_dfot.tables.options import Options, name_key, positions_named
from torch_dfot.tables.roles import is_whole


def with_rows_where(grid: Grid, options: Options) -> tuple[Grid, list[int]]:
    """Keep the rows that meet every condition of `where`. Also return the columns that this leaves constant."""
    is_kept = np.ones(len(grid), bool)
    constant_columns = []
    clauses = []
    for name, wanted in options.conditions().items():
        (column,) = grid.find([name])
        labels = grid.labels(column)
        present = list(map(_comparable, labels.names))
        for value in wanted:
            if _comparable(value) not in present:
                choices = format_list(map(repr, labels.names), 20)
                raise ValueError(f"it has no row where {grid.name(column)} is {value!r}; it has {choices}")
        allowed = set(map(_comparable, wanted))
        is_kept &= np.array([label in allowed for label in present])[labels.codes]
        clauses.append(f"{grid.name(column)} is {' or '.join(wanted)}")
        if len(wanted) == 1:
            constant_columns += [column, *_columns_that_encode(grid, labels)]

    if not clauses:
        return grid, []
    condition = " and ".join(clauses)
    if not is_kept.any():
        raise ValueError(f"it has no row where {condition}")
    note = f"kept the {is_kept.sum():,} of {len(grid):,} {grid.unit}s where {condition}"
    return grid.take(np.flatnonzero(is_kept)).with_notes(note), constant_columns


def _columns_that_encode(grid: Grid, labels: Labels) -> list[int]:
    """Return the columns of whole numbers that match these labels one to one, as a hub's id does its name."""
    count = len(labels.names)
    if not 1 < count < len(grid):
        return []
    codes = {column: grid.labels(column).codes for column, cells in enumerate(grid.columns) if is_whole(cells)}
    return [
        column for column, own in codes.items() if count_distinct(own) == count_distinct(own, labels.codes) == count
    ]


def _comparable(text: str) -> str | float:
    """Return the number that a text spells, or else its `name_key`."""
    # Without the test for a last digit, "nan" and "inf" would be numbers.
    if text[-1:].isdecimal():
        with contextlib.suppress(ValueError):
            return float(text)
    return name_key(text)


def with_one_level(grid: Grid, options: Options) -> tuple[Grid, Options]:
    """Reduce a header of several rows to one, by keeping the columns below the word that `value` names.

    Such a header crosses quantities with items, as in Close and Volume for each ticker, and only the user knows which
    quantity is the cost. The kept columns are named by their other words, and the returned options have no `value`.
    """
    if not grid.levels or options.columns is not None or any(map(grid.has, options.long_columns)):
        return grid, options

    names = list(grid.names or ())
    words_above = {column: grid.levels[name] for column, name in enumerate(names) if name in grid.levels}
    under_value = set()
    for column, words in words_above.items():
        value_levels = positions_named(options.value, words) if options.value else []
        if value_levels:
            under_value.add(column)
            names[column] = " ".join(word for level, word in enumerate(words) if level != value_levels[0])

    if not under_value:
        one_row_names_items = all(name in words for name, words in grid.levels.items())
        if one_row_names_items:
            return grid, options
        header_rows = zip(*words_above.values(), strict=True)
        choices = dict.fromkeys(word for row in header_rows for word in row)
        example = next(iter(grid.levels))
        raise ValueError(
            f"its header has several rows; set value to the word above the costs, among {format_list(choices, 20)}; "
            f"or set columns to names such as {example!r}"
        )

    kept = [column for column in range(len(names)) if column in under_value or column not in words_above]
    grid = replace(grid, names=tuple(names), levels={}).take(np.arange(len(grid)), kept)
    return grid.with_notes(f"read the columns under {options.value}"), replace(options, value=None)
