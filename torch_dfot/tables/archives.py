"""Find the tables in a compressed file or a zip archive."""

import fnmatch
from collections.abc import Iterator, Sequence
from pathlib import PurePosixPath
from typing import NamedTuple

from torch_dfot.runtime.files import Unpacker, is_zip, sizes_in_zip
from torch_dfot.runtime.memory import require_memory
from torch_dfot.runtime.wording import format_list

# An archive can hold itself, so only so many are opened inside each other.
_MOST_LAYERS = 3
_TABLE_ENDINGS = {".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".npy", ".gz", ".bz2", ".xz", ".zip"}
# A file with one of these endings is a table if it is rich in digits, and otherwise documentation.
_TEXT_ENDINGS = {"", ".txt", ".dat", ".data"}


class File(NamedTuple):
    """A file's name, as messages give it, and its bytes."""

    name: str
    content: bytes
    sheet: str | None = None  # The user's `sheet`, unless that has already chosen this file from an archive.
    is_chosen: bool = True  # Whether the user asked for this file, by its name or by a pattern.
    notes: tuple[str, ...] = ()  # What was left out of the archives that held it.


def names_matching(pattern: str, names: Sequence[str]) -> list[str]:
    """Return the names of the sheets or the files that the option `sheet` stands for."""
    return [name for name in names if pattern in (name, PurePosixPath(name).name)] or fnmatch.filter(names, pattern)


def unpacked(file: File, unpacker: Unpacker, layers: int = _MOST_LAYERS) -> Iterator[File]:
    """Yield the tables that a file holds: itself, unless it is compressed or a zip archive."""
    if layers < 0:
        raise ValueError("it holds archives within archives, too many to open; unpack it first")
    content = unpacker.decompressed(file.content)
    inner_files = [] if content is file.content else [file._replace(content=content)]
    if is_zip(file.content):
        inner_files = _members(file, unpacker)
    if not inner_files:
        yield file
    for inner in inner_files:
        yield from unpacked(inner, unpacker, layers - 1)


def _members(file: File, unpacker: Unpacker) -> list[File]:
    """Return the files of a zip archive that `sheet` names, or else its tables. A workbook or an .npz file has none."""
    sizes = sizes_in_zip(file.content)
    names = sorted(sizes)
    if not names:
        raise ValueError("it is empty")
    if "[Content_Types].xml" in names or "content.xml" in names or all(name.endswith(".npy") for name in names):
        require_memory(2 * sum(sizes.values()), "unpacking it", "split it, or save it as Parquet")
        return []
    if wanted := names_matching(file.sheet, names) if file.sheet else []:
        return [File(name, unpacker.member(file.content, name), notes=file.notes) for name in wanted]

    endings = {name: PurePosixPath(name).suffix.lower() for name in names}
    candidates = [name for name in names if endings[name] in _TABLE_ENDINGS | _TEXT_ENDINGS] or names
    contents = {name: unpacker.member(file.content, name) for name in candidates}
    tables = [name for name in candidates if endings[name] in _TABLE_ENDINGS or _is_rich_in_digits(contents[name])]
    tables = tables or candidates
    # Text files have no sheets, so `sheet` can only have been meant as a file's name.
    if file.sheet is not None and all(endings[name] in {".csv", ".tsv", *_TEXT_ENDINGS} for name in tables):
        raise ValueError(f"it has no file {file.sheet!r}; set sheet to one of {format_list(map(repr, names), 12)}")

    notes = file.notes
    if others := [name for name in names if name not in tables]:
        notes += (f"left out {format_list(others)}; to read one of those, set sheet to its name",)
    return [File(name, contents[name], file.sheet, file.is_chosen and len(tables) == 1, notes) for name in tables]


def _is_rich_in_digits(content: bytes) -> bool:
    end = b"".join(content[-1000:].split())
    return 3 * sum(map(end.count, b"0123456789")) > len(end)
