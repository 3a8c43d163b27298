"""What the reader returns."""

from dataclasses import dataclass

import numpy as np

from torch_dfot.runtime.frames import NamedColumns, Names
from torch_dfot.runtime.wording import counted, listed


@dataclass(frozen=True, eq=False, repr=False)
class Table(NamedColumns):
    """Cost vectors with the names of their items. It serves wherever an array or a frame does.

    Attributes:
        values: a float64 array, (n, d).
        columns: the items' names, or None if the file has none.
        rows: each row's date or id, or None.
        notes: what the reader set aside, dropped or assumed.
    """

    values: np.ndarray
    columns: Names | None
    rows: Names | None = None
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return "\n".join([f"Table of {outline(self)}", *(f"- {note}" for note in self.notes)])


def outline(table: Table) -> str:
    """Its size, and the first of its names."""
    count, width = table.values.shape
    span = f" ({table.rows[0]} to {table.rows[-1]})" if table.rows else ""
    names = f" ({listed(table.columns, 3)})" if table.columns else ""
    return f"{counted(count, 'row')}{span} and {counted(width, 'item')}{names}"
