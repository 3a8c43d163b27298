"""Print on consoles whose encoding lacks the package's mathematical signs, as those of Windows may."""

import codecs
import io
import sys
import unicodedata

_SPELLINGS = {"×": "x", "−": "-", "·": "*", "≤": "<=", "≥": ">=", "→": "->", "±": "+/-", "‖": "||", "√": "sqrt "}


def spell_out_what_cannot_be_printed() -> None:
    """For a command: make its output write `x` for × and `mu` for μ where it must, and never fail."""
    codecs.register_error("torch_dfot.spell_out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="torch_dfot.spell_out")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


def _spelling(character: str) -> str:
    name = unicodedata.name(character, "")
    return name.split()[-1].lower() if name.startswith("GREEK") else _SPELLINGS.get(character, "?")
