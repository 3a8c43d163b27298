"""Open a program's file, and tell its format from its content."""

import os
import re
from pathlib import Path
from typing import Any

from torch_dfot.oracles.files.contents import ProgramFile
from torch_dfot.oracles.files.lp import LpReader
from torch_dfot.oracles.files.mps import read_mps
from torch_dfot.runtime.files import Unpacker, decoded, is_zip, sizes_in_zip


def read_program(path: str | os.PathLike[str]) -> tuple[ProgramFile, dict[str, Any]]:
    """Return the program in an MPS or LP file, which may be packed, and its arguments for `LinearProgram`."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name an MPS or LP file, got {type(path).__name__}")
    content = Path(path).expanduser().read_bytes()
    try:
        unpacker = Unpacker()
        if is_zip(content):
            names = list(sizes_in_zip(content))
            if len(names) != 1:
                raise ValueError(f"it is a zip archive, which must hold one file, and holds {len(names)}")
            content = unpacker.member(content, names[0])
        text, _ = decoded(unpacker.decompressed(content))

        if re.match(r"(?i)(\s|\*.*)*+(name|rows|objsen(se)?)\b", text):
            program = read_mps(text)
        elif re.match(r"(?i)(\s|\\.*)*+(min|max)(imi[sz]e|imum)?[\s\\]", text):
            program = LpReader(text).read()
        else:
            raise ValueError(
                "an MPS file starts with NAME or ROWS, and an LP file in CPLEX's format with Minimize or Maximize, "
                f"but it starts with {text.strip()[:30]!r}"
            )
        return program, program.arguments()
    except ValueError as error:
        advice = "; save it as UTF-8" if isinstance(error, UnicodeError) else ""
        raise ValueError(f"{os.fspath(path)} cannot be read as a program: {error}{advice}") from None
