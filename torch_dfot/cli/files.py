"""Read a command's tables, and check them against each other and against the oracle."""

import re
import sys
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields, replace

from torch_dfot.oracles import Oracle
from torch_dfot.runtime.frames import how_names_differ, positions_of
from torch_dfot.tables import Table
from torch_dfot.tables.options import Options
from torch_dfot.tables.reading import read_together
from torch_dfot.tables.table import outline

_READING = [field.name for field in fields(Options)]


def with_flags(message: str) -> str:
    """A message of the library, with the keywords that it says to set written as the command's options."""
    message = message.replace("set time and item", "set time and --item")
    message = message.replace("set header to", "set header or --no-header to")
    return re.sub(rf"\b([Ss]et) ({'|'.join(_READING)}|block)\b", r"\1 --\2", message)


def read_tables(paths: Sequence[str], arguments: Namespace) -> list[Table]:
    """The tables at `paths`. What was read, set aside and assumed goes to standard error."""
    given = {name: getattr(arguments, name) for name in _READING}
    given["separator"] = "\t" if given["separator"] == "\\t" else given["separator"]
    sheets = given.pop("sheet") or [None]
    if len(sheets) not in (1, len(paths)):
        raise ValueError(f"give --sheet once, or once for each file, not {len(sheets)} times")
    try:
        tables = read_together(paths, [Options(**given, sheet=sheets[n % len(sheets)]) for n in range(len(paths))])
    except ValueError as error:
        raise ValueError(with_flags(str(error))) from None
    tables = [replace(table, notes=tuple(map(with_flags, table.notes))) for table in tables]
    for path, table in zip(paths, tables, strict=True):
        print(f"{path}: {outline(table)}", *(f"  {note}" for note in table.notes), sep="\n", file=sys.stderr)
    return tables


def matched(paths: Sequence[str], tables: Sequence[Table], oracle: Oracle, by_position: bool) -> list[Table]:
    """The tables, if their columns can be matched by name. Otherwise, if allowed, under the names of the first."""
    named = [(path, table.columns) for path, table in zip(paths, tables, strict=True) if table.columns]
    variables = oracle.variable_names or ()
    if named and not set(variables).isdisjoint(named[0][1]):
        named.insert(0, ("the oracle", tuple(variables)))
    widths = {path: table.values.shape[1] for path, table in zip(paths, tables, strict=True)}
    if oracle.dim is not None:
        widths["the oracle"] = oracle.dim
    differences = [
        how_names_differ(named[0][1], names, (named[0][0], label))
        for label, names in named[1:]
        if names != named[0][1] and positions_of(named[0][1], names) is None
    ]
    if len(set(widths.values())) > 1:
        counts = ", ".join(f"{label} has {width}" for label, width in widths.items())
        raise ValueError(
            "; ".join([f"the numbers of items differ: {counts}", *differences[:1], "set --columns or --ignore"])
        )
    if differences and not by_position:
        raise ValueError(
            f"the columns' names differ: {differences[0]}. Rename them, or pass --by-position to match them in order"
        )
    if differences:
        return [replace(table, columns=named[0][1]) for table in tables]
    if variables and named and named[0][0] != "the oracle":
        print("The oracle's variables have other names than the columns, and follow their order.", file=sys.stderr)
    return list(tables)
