"""The reader's options, and the matching of the names in them to a file's columns."""

import codecs
import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, TypeAlias
from unicodedata import normalize

from torch_dfot.runtime.checks import check_choice
from torch_dfot.runtime.wording import format_list
from torch_dfot.tables.times.clocks import DAY, duration_of
from torch_dfot.tables.times.zones import zone_named

Missing = Literal["error", "drop-rows", "drop-columns"]
Where: TypeAlias = Mapping[str, Any] | Sequence[str] | str


class AbsentColumnError(ValueError):
    """A table lacks a column that the options name or need."""


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `read_table`, whose docstring describes them. They are checked on construction."""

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
    where: Where | None = None
    na_values: Sequence[str | float] = ()
    section: int | str | None = None
    dayfirst: bool | None = None
    timezone: str | None = None
    stamps: Literal["start", "end"] | None = None
    resample: str | None = None
    repair_dst: bool = False

    def __post_init__(self) -> None:
        check_choice(self.missing, "missing", ("error", "drop-rows", "drop-columns"))
        check_choice(self.stamps, "stamps", (None, "start", "end"))
        check_choice(self.decimal, "decimal", (None, ".", ","))

        if isinstance(self.columns, str) or (self.columns is not None and len(self.columns) == 0):
            raise ValueError(f"columns must be a list of names, got {self.columns!r}")
        if isinstance(self.ignore, str):
            raise ValueError(f"ignore must be a list of names, got {self.ignore!r}")
        for name in ("header", "dayfirst", "repair_dst"):
            if getattr(self, name) not in (None, True, False):
                raise ValueError(f"{name} must be True, False or None, got {getattr(self, name)!r}")

        if self.separator is not None and not (len(self.separator) == 1 and self.separator.isascii()):
            raise ValueError(f"separator must be one ASCII character, got {self.separator!r}")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"encoding must be one of Python's, such as 'cp1250', got {self.encoding!r}") from None

        # Each of these raises an error if its option is malformed.
        self.conditions()
        self.zone()
        self.step()

    @property
    def long_columns(self) -> list[str]:
        """Return the names that are given for `time`, `item` and `value`. Any of them makes a table long."""
        return [name for name in (self.time, self.item, self.value) if name is not None]

    @property
    def markers(self) -> tuple[str, ...]:
        """Return the user's own markers for a missing value, from `na_values`, as text in lower case."""
        return tuple(marker.strip().lower() for marker in _texts(self.na_values))

    def conditions(self) -> dict[str, list[str]]:
        """Return the values that `where` allows in each of its columns."""
        if isinstance(self.where, Mapping):
            return {str(name): _texts(values) for name, values in self.where.items()}
        conditions: dict[str, list[str]] = {}
        for condition in _texts(self.where or ()):
            name, sign, value = condition.partition("=")
            if not (name and sign):
                raise ValueError(f"where must name a column and its value, as in hub=North, got {condition!r}")
            conditions.setdefault(name.strip(), []).append(value.strip())
        return conditions

    def zone(self) -> datetime.tzinfo | None:
        return None if self.timezone is None else zone_named(str(self.timezone))

    def step(self) -> int | None:
        """Return the length in seconds of the intervals that `resample` asks for."""
        if self.resample is None:
            return None
        seconds = duration_of(str(self.resample))
        if seconds is None or DAY % seconds:
            raise ValueError(f"resample must divide a day, as '1h' and '30min' do, got {self.resample!r}")
        return seconds


def options_from(read: Mapping[str, Any]) -> Options:
    """Return the options in an argument `read`, which holds keywords of `read_table`."""
    if unknown := sorted(read.keys() - {field.name for field in fields(Options)}):
        raise ValueError(f"read must hold keywords of read_table, got {', '.join(unknown)}")
    return Options(**read)


def _texts(values: object) -> list[str]:
    """Return one value or several as a list of texts."""
    if isinstance(values, Iterable) and not isinstance(values, str):
        return [str(value) for value in values]
    return [str(values)]


def tidy_name(name: str) -> str:
    """Return a name with single spaces, and with each accented letter as one character."""
    return normalize("NFC", " ".join(name.split()))


def name_key(name: object) -> str:
    """Return the form in which names are compared: in lower case, and with one underscore between words."""
    return tidy_name(str(name)).casefold().replace(" ", "_")


def positions_named(name: object, names: Sequence[str]) -> list[int]:
    """Return the positions of a name's best matches: exact ones, or in another case or spacing, or with a unit."""
    if exact := [position for position, candidate in enumerate(names) if candidate == str(name)]:
        return exact
    wanted = name_key(name)
    keys = [name_key(candidate) for candidate in names]
    similar = [position for position, key in enumerate(keys) if key == wanted]
    with_unit = tuple(wanted + opening for opening in ("_[", "_(", "[", "("))
    return similar or [position for position, key in enumerate(keys) if key.startswith(with_unit)]


def find_columns(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """Return the position of each wanted name among a header's `names`, of which it must match exactly one."""
    matches = {str(name): positions_named(name, names) for name in wanted}
    if absent := [name for name, positions in matches.items() if not positions]:
        listing = ", ".join(absent)
        raise AbsentColumnError(f"it has no header with the columns {listing}; it has {format_list(names, 20)}")
    for name, positions in matches.items():
        if len(positions) > 1:
            matching = format_list(names[position] for position in positions)
            raise ValueError(f"its header repeats the column {name}, as {matching}; use a name that only one has")
    return [matches[str(name)][0] for name in wanted]
