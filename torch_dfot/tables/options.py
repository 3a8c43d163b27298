"""What a user may tell the reader, in place of what it would work out."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from torch_dfot.runtime.checks import check_choice
from torch_dfot.runtime.wording import listed

Missing = Literal["error", "drop-rows", "drop-columns"]
# For `decimal`: both marks are decimal ones, as no number is large enough for a thousands separator.
EITHER_MARK = ".,"


@dataclass(frozen=True)
class Options:
    """The keywords of `read_table`, which describes them."""

    columns: Sequence[str] | None = None
    ignore: Sequence[str] = ()
    time: str | None = None
    item: str | None = None
    value: str | None = None
    missing: Missing = "error"
    sheet: str | None = None
    header: bool | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        check_choice(self.missing, "missing", ("error", "drop-rows", "drop-columns"))
        if self.decimal != EITHER_MARK:
            check_choice(self.decimal, "decimal", (None, ".", ","))
        for name, names in (("columns", self.columns), ("ignore", self.ignore)):
            if isinstance(names, str) or (name == "columns" and names is not None and len(names) == 0):
                raise ValueError(f"{name} must be a list of names, got {names!r}")
        if self.header not in (None, True, False):
            raise ValueError(f"header must be True, False or None, got {self.header!r}")
        if self.separator is not None and not (len(self.separator) == 1 and self.separator.isascii()):
            raise ValueError(f"separator must be one ASCII character, got {self.separator!r}")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"encoding must be one that Python knows, such as 'cp1250', got {self.encoding!r}"
            ) from None

    @property
    def long_columns(self) -> list[str]:
        """Those of `time`, `item` and `value` that are given. Any of them makes a table long."""
        return [name for name in (self.time, self.item, self.value) if name is not None]


def plain(name: object) -> str:
    """A name without the case and the spacing that editors change."""
    return "_".join(str(name).casefold().split())


def has_column(names: Sequence[str] | None, name: str) -> bool:
    """Whether `find_columns` would find it."""
    return plain(name) in map(plain, names or ())


def find_columns(wanted: Sequence[str], names: Sequence[str] | None) -> list[int]:
    """The position of each wanted name: that of the same name, or else of one that differs in case or spacing."""
    found = []
    for name in map(str, wanted):
        exact = [index for index, own in enumerate(names or ()) if own == name]
        found.append(exact or [index for index, own in enumerate(names or ()) if plain(own) == plain(name)])
    if absent := [str(name) for name, own in zip(wanted, found, strict=True) if not own]:
        present = f"; it has {listed(names, 20)}" if names else ""
        raise ValueError(f"it has no header with the columns {', '.join(absent)}{present}")
    if repeated := [str(name) for name, own in zip(wanted, found, strict=True) if len(own) > 1]:
        raise ValueError(f"its header repeats the columns {', '.join(repeated)}")
    return [own[0] for own in found]
