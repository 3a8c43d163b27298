"""Read a command's tables, and check them against each other and against the oracle."""

import glob
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_dfot.cli.options import READING_OPTIONS, reworded, with_flags
from torch_dfot.oracles import Oracle
from torch_dfot.runtime.frames import Names, completion_note, how_names_differ, positions_of, positions_of_some
from torch_dfot.runtime.wording import format_count, format_list
from torch_dfot.tables import Table
from torch_dfot.tables.options import Options
from torch_dfot.tables.reading import Paths, name_of, read_together
from torch_dfot.tables.table import outline

# These options may be given once for all tables, or once for each.
_FOR_EACH_TABLE = ("sheet", "section", "stamps")
# To see whether the oracle has any choice, it is tried on this many of the table's rows, this many random cost vectors,
# and their negatives.
_PROBES = 8
_ORACLE = "the oracle"  # Messages call it this, where they call a table by its path.


class WeightedTable(NamedTuple):
    """A table of costs, and the weights of its rows if it has any."""

    table: Table
    weights: np.ndarray | None


def check_writable(what: str, path: str, endings: Sequence[str], others: Sequence[str], force: bool) -> None:
    """Check the path of an output file before the work starts, so that a slip can neither waste it nor overwrite data.

    The file must be in a folder that exists, have one of `endings`, and be none of `others`, which are the paths or
    patterns of the command's other files. It may exist only with `force`. Messages call it `what`.
    """
    file = Path(path)
    if not file.parent.is_dir() or file.is_dir():
        raise ValueError(f"{what} must be a file in a folder that exists, got {path}")

    other_files = list(others)
    for pattern in others:
        other_files += glob.glob(os.path.expanduser(pattern))
    if file.suffix.lower() not in endings or any(_is_same_file(path, other) for other in other_files):
        rule = f"must end in {' or '.join(endings)}, and differ from the command's other files"
        raise ValueError(f"the name of {what} {rule}, got {path}")
    if os.path.lexists(path) and not force:
        raise ValueError(f"{path} exists; choose another name, or pass --force to replace it")


def read_tables(paths: Sequence[Paths], arguments: Namespace, not_for_first: Sequence[str] = ()) -> list[Table]:
    """Read the tables at `paths`, and print to standard error what was read, set aside and assumed.

    The options that `not_for_first` names keep their defaults for the first table.
    """
    with reworded():
        options = [reading_options(arguments, position, len(paths)) for position in range(len(paths))]
        options[0] = replace(options[0], **{name: getattr(Options, name) for name in not_for_first})
        tables_as_read = read_together(paths, options)

    tables = []
    for path, table in zip(paths, tables_as_read, strict=True):
        notes = tuple(with_flags(note) for note in table.notes)
        tables.append(replace(table, notes=notes))
        print(f"{name_of(path)}: {outline(table)}", file=sys.stderr)
        for note in notes:
            print(f"  {note}", file=sys.stderr)
    return tables


def reading_options(arguments: Namespace, position: int, table_count: int) -> Options:
    """Return the options for reading the table at `position` among the command's tables."""
    keywords: dict[str, Any] = {name: getattr(arguments, name) for name in READING_OPTIONS}
    if keywords["separator"] == "\\t":  # A real tab is hard to type in a shell.
        keywords["separator"] = "\t"
    for name in _FOR_EACH_TABLE:
        keywords[name] = _value_for_table(name, keywords[name], position, table_count)
    return Options(**keywords)


def _value_for_table(name: str, values: list[str] | None, position: int, table_count: int) -> str | None:
    """Return one table's value of an option that may be given once, or once for each table."""
    if values is None:
        return None
    if len(values) == 1:
        return values[0]
    if len(values) != table_count:
        raise ValueError(f"give --{name} once, or once for each file, not {len(values)} times")
    return values[position]


def split_off_weights(path: str, table: Table, name: str | None) -> WeightedTable:
    """Separate the column `name`, which holds the rows' weights, from the rest of a table."""
    if name is None:
        return WeightedTable(table, None)
    columns = table.columns or ()
    if name not in columns:
        reason = f"its columns of numbers are {format_list(map(repr, columns), 12)}" if columns else "it has no header"
        raise ValueError(f"{path} has no column {name!r} for --weights: {reason}")

    position = columns.index(name)
    weights = table.values[:, position]
    if weights.min() < 0 or not weights.any():
        raise ValueError(f"the weights in {path} must be non-negative with a positive total, got {weights.min():g}")

    costs = np.delete(table.values, position, axis=1)
    cost_columns = columns[:position] + columns[position + 1 :]
    return WeightedTable(replace(table, values=costs, columns=cost_columns), weights)


def check_choice_remains(label: str, table: Table, oracle: Oracle) -> None:
    """Refuse a table for which the oracle makes the same decision whatever the costs, since nothing could change."""
    width = table.values.shape[1]
    random_costs = np.random.default_rng(0).lognormal(0, 2, (_PROBES, width))
    first_decision = None
    for costs in (table.values[:_PROBES], random_costs, -random_costs):
        try:
            decisions = oracle(costs)
        except (ValueError, RuntimeError):
            return  # These costs are unbounded or not allowed, which says nothing against the table's own.
        if first_decision is None:
            first_decision = decisions[0]
        if (decisions != first_decision).any():
            return

    items = format_count(width, "item")
    if table.columns:
        items += f" ({format_list(table.columns, 3)})"
    raise ValueError(
        f"{label} leaves the oracle no choice: with {items}, all costs lead to the same decision. Check the oracle; "
        "or if the table has a row for each time and item, set --time, --item and --value"
    )


def match_columns(paths: Sequence[str], tables: Sequence[Table], oracle: Oracle, by_position: bool) -> list[Table]:
    """Check that the tables' columns can be matched with each other and with the oracle's, and return the tables.

    Columns are matched by name. Names that differ are refused, unless `by_position` is true. All tables then take
    the reference names: the oracle's if the first table with a header shares some of them, and otherwise that table's.
    """
    tables = [_with_known_costs(path, table, oracle) for path, table in zip(paths, tables, strict=True)]
    headers = [(path, table.columns) for path, table in zip(paths, tables, strict=True) if table.columns]
    if not headers:
        _check_widths(paths, tables, oracle, difference=None)
        return tables

    variables = tuple(oracle.variable_names or ())
    _, first_names = headers[0]
    oracle_shares_names = not set(variables).isdisjoint(first_names)
    if oracle_shares_names:
        headers.insert(0, (_ORACLE, variables))
    difference = _first_difference(headers)
    _check_widths(paths, tables, oracle, difference)

    if difference is None:
        if variables and not oracle_shares_names:
            print("The oracle's variables have other names than the columns, and follow their order.", file=sys.stderr)
        return tables
    if not by_position:
        raise ValueError(
            f"the columns' names differ: {difference}. Rename them, or pass --by-position to match them in order"
        )
    _, reference_names = headers[0]
    return [replace(table, columns=reference_names) for table in tables]


def match_weighted(
    paths: Sequence[str], samples: Sequence[WeightedTable], oracle: Oracle, by_position: bool
) -> list[WeightedTable]:
    """Do what `match_columns` does, and keep each table's weights with it."""
    matched = match_columns(paths, [sample.table for sample in samples], oracle, by_position)
    return [WeightedTable(table, sample.weights) for table, sample in zip(matched, samples, strict=True)]


def _first_difference(headers: Sequence[tuple[str, Names]]) -> str | None:
    """Describe the first header that differs from the reference by more than its order, or return None if none does.

    Each header is a label with its columns' names, and the first is the reference.
    """
    reference_label, reference_names = headers[0]
    for label, names in headers[1:]:
        if names != reference_names and positions_of(reference_names, names) is None:
            return how_names_differ(reference_names, names, (reference_label, label))
    return None


def _check_widths(paths: Sequence[str], tables: Sequence[Table], oracle: Oracle, difference: str | None) -> None:
    """Require the same number of items in the tables and the oracle. The message includes any `difference` in names."""
    widths = {path: table.values.shape[1] for path, table in zip(paths, tables, strict=True)}
    if oracle.dim is not None:
        widths[_ORACLE] = oracle.dim
    if len(set(widths.values())) == 1:
        return

    counts = ", ".join(f"{label} has {width}" for label, width in widths.items())
    message = f"the numbers of items differ: {counts}"
    if difference is not None:
        message += f"; {difference}"
    raise ValueError(f"{message}; set --columns or --ignore")


def _with_known_costs(path: str, table: Table, oracle: Oracle) -> Table:
    """Complete a table that names only some of the oracle's variables from the oracle's objective, and say so."""
    variables = oracle.variable_names or ()
    columns = table.columns or ()
    positions = positions_of_some(columns, variables)
    if positions is None or oracle.stated_objective is None:
        return table

    note = completion_note("the table", columns, variables)
    print(f"{path}: {note}", file=sys.stderr)
    values = oracle.complete(table.values, positions).numpy()
    return replace(table, values=values, columns=tuple(variables), notes=(*table.notes, note))


def _is_same_file(first: str, second: str) -> bool:
    """Return whether two paths lead to the same file, through links or not. The file need not exist yet."""
    first = os.path.realpath(os.path.expanduser(first))
    second = os.path.realpath(os.path.expanduser(second))
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return first == second
