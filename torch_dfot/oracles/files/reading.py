"""Open a program's file: unpack it, decode it, and tell its format from its content."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from torch_dfot.oracles.files.contents import ProgramFile
from torch_dfot.oracles.files.lp import read_lp
from torch_dfot.oracles.files.mps import read_mps


class _Format(NamedTuple):
    read: Callable[[str], ProgramFile]
    start: str  # The first line that is no comment begins so.
    comment: str
    end: str


_FORMATS = (
    _Format(read_mps, r"(name|rows|objsense)\b", r"^\*.*", "ENDATA"),
    _Format(read_lp, r"(min|max)(imi[sz]e|imum)?\s", r"\\.*", "End"),
)


def read_program(path: str | os.PathLike[str]) -> ProgramFile:
    """Whatever is wrong with the content raises a `ValueError` that names the file."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name an MPS or LP file, got {type(path).__name__}")
    content = Path(path).expanduser().read_bytes()
    try:
        text = _decoded(_unpacked(content))
        program = _format_of(text).read(text)
        if not program.names:
            raise ValueError("it has no variables")
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)} cannot be read as a program: {error}") from None
    return program


def _unpacked(content: bytes) -> bytes:
    kinds: list[tuple[str, bytes, Callable[[bytes], bytes]]] = [
        ("gzip", b"\x1f\x8b", gzip.decompress),
        ("bzip2", b"BZh", bz2.decompress),
        ("xz", b"\xfd7zXZ", lzma.decompress),
        ("zip", b"PK\x03\x04", _only_member),
    ]
    for kind, signature, unpack in kinds:
        if content.startswith(signature):
            try:
                return unpack(content)
            except (
                OSError,
                EOFError,
                ValueError,
                RuntimeError,
                zlib.error,
                lzma.LZMAError,
                zipfile.BadZipFile,
            ) as error:
                raise ValueError(f"it is a {kind} file that is cut off, damaged or unusable: {error}") from None
    return content


def _only_member(content: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
        if len(members) != 1:
            raise ValueError(f"it must hold one file, and holds {len(members)}")
        return archive.read(members[0])


def _decoded(content: bytes) -> str:
    try:
        text = content.decode("utf-16" if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError:  # A code page. Only comments and names can differ between those.
        text = content.decode("latin-1")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


def _format_of(text: str) -> _Format:
    for kind in _FORMATS:
        statements = re.sub(kind.comment, "", text, flags=re.MULTILINE).strip()
        if re.match(kind.start, statements, re.IGNORECASE):
            if not re.search(rf"^[ \t]*{kind.end}[ \t]*$", statements, re.IGNORECASE | re.MULTILINE):
                raise ValueError(f"it has no line {kind.end!r}, so it is probably cut off")
            return kind
    raise ValueError(
        "an MPS file starts with NAME or ROWS, and an LP file in CPLEX's format with Minimize or Maximize, "
        f"but it starts with {text.strip()[:30]!r}"
    )
