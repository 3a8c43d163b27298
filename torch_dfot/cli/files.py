"""Read a command's tables, and check them against each other and against the oracle."""

import glob
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torch_dfot.cli.options import READING_OPTIONS, reworded, with_flags
from torch_dfot.oracles import Oracle
from torch_dfot.runtime.checks import as_real
from torch_dfot.runtime.frames import completed, completion_note, how_names_differ, positions_of
from torch_dfot.runtime.wording import format_count, format_list
from torch_dfot.tables.options import Options
from torch_dfot.tables.reading import Paths, name_of, read_together
from torch_dfot.tables.table import AnyTable, Table, outline

# These options may be given once for all tables, or once for each.
_FOR_EACH_TABLE = ("sheet", "section", "stamps")
# To see whether the oracle has any choice, it is tried on this many of the table's rows, this many random cost vectors,
# and their negatives.
_PROBES = 8
_ORACLE = "the oracle"  # Messages call it this, where they call a table by its path.


@dataclass(frozen=True, eq=False, repr=False)
class WeightedTable(Table):
    """A table of costs, with the weights of its rows if it has any."""

    weights: np.ndarray | None = None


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


def read_tables(paths: Sequence[Paths], arguments: Namespace, optional_for_first: Sequence[str] = ()) -> list[Table]:
    """Read the tables at `paths`, and print to standard error what was read, set aside and assumed.

    If the first table lacks a column that its options need, it is read without those that `optional_for_first` names.
    """
    with reworded():
        options = [reading_options(arguments, position, len(paths)) for position in range(len(paths))]
        tables_as_read = read_together(paths, options, optional_for_first)

    tables = []
    for path, table in zip(paths, tables_as_read, strict=True):
        notes = tuple(with_flags(note) for note in table.notes)
        tables.append(replace(table, notes=notes))
        print(f"{name_of(path)}: {outline(table)}", *notes, sep="\n  ", file=sys.stderr)
    return tables


def reading_options(arguments: Namespace, position: int, table_count: int) -> Options:
    """Return the options for reading the table at `position` among the command's tables."""
    keywords: dict[str, Any] = {name: getattr(arguments, name) for name in READING_OPTIONS}
    if keywords["separator"] == "\\t":  # A real tab is hard to type in a shell.
        keywords["separator"] = "\t"
    for name in _FOR_EACH_TABLE:
        values = keywords[name] or [None]
        if len(values) not in (1, table_count):
            raise ValueError(f"give --{name} once, or once for each file, not {len(values)} times")
        keywords[name] = values[0] if len(values) == 1 else values[position]
    return Options(**keywords)


def split_off_weights(path: str, table: Table, name: str | None) -> WeightedTable:
    """Separate the column `name`, which holds the rows' weights, from the rest of a table."""
    if name is None:
        return WeightedTable(**vars(table))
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
    return WeightedTable(costs, cost_columns, table.rows, table.notes, table.times, weights)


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


def match_columns(paths: list[str], tables: list[AnyTable], oracle: Oracle, by_position: bool) -> list[AnyTable]:
    """Check that the tables' columns can be matched with each other and with the oracle's, and return the tables.

    Columns are matched by name. Names that differ are refused, unless `by_position` is true. All tables then take
    the reference names: the oracle's if the first table with a header shares some of them, and otherwise that table's.
    """
    tables = [_with_known_costs(path, table, oracle) for path, table in zip(paths, tables, strict=True)]
    headers = [(path, table.columns) for path, table in zip(paths, tables, strict=True) if table.columns]
    variables = tuple(oracle.variable_names or ())
    reference_label, reference_names = headers[0] if headers else ("", ())
    oracle_shares_names = not set(variables).isdisjoint(reference_names)
    if oracle_shares_names:
        reference_label, reference_names = _ORACLE, variables
    differences = [
        how_names_differ(reference_names, names, (reference_label, path))
        for path, names in headers
        if names != reference_names and positions_of(reference_names, names) is None
    ]

    widths = {path: table.values.shape[1] for path, table in zip(paths, tables, strict=True)}
    if oracle.dim is not None:
        widths[_ORACLE] = oracle.dim
    if len(set(widths.values())) > 1:
        counts = ", ".join(f"{label} has {width}" for label, width in widths.items())
        clauses = [f"the numbers of items differ: {counts}", *differences[:1], "set --columns or --ignore"]
        raise ValueError("; ".join(clauses))

    if not differences:
        if headers and variables and not oracle_shares_names:
            print("The oracle's variables have other names than the columns, and follow their order.", file=sys.stderr)
        return tables
    if not by_position:
        raise ValueError(
            f"the columns' names differ: {differences[0]}. Rename them, or pass --by-position to match them in order"
        )
    return [replace(table, columns=reference_names) for table in tables]


def _with_known_costs(path: str, table: AnyTable, oracle: Oracle) -> AnyTable:
    """Complete a table that names only some of the oracle's variables from the oracle's objective, and say so."""
    variables = oracle.variable_names or ()
    columns = table.columns or ()
    whole = completed(as_real(table, path), columns, variables, oracle.stated_objective)
    if whole is None:
        return table

    note = completion_note("the table", columns, variables)
    print(f"{path}: {note}", file=sys.stderr)
    return replace(table, values=whole.numpy(), columns=tuple(variables), notes=(*table.notes, note))


def _is_same_file(first: str, second: str) -> bool:
    """Return whether two paths lead to the same file, through links or not. The file need not exist yet."""
    first = os.path.realpath(os.path.expanduser(first))
    second = os.path.realpath(os.path.expanduser(second))
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return first == second
