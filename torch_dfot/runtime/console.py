"""Print on consoles whose encoding lacks the package's mathematical signs, as those of Windows may."""

import codecs
import io
import sys
import unicodedata

_SPELLINGS = {"×": "x", "−": "-", "·": "*", "≤": "<=", "≥": ">=", "→": "->", "±": "+/-", "‖": "||", "√": "sqrt "}


def spell_out_what_cannot_be_printed() -> None:
    """Make standard output and standard error spell out what they cannot encode, as `x` for × and `mu` for μ.

    This changes the streams of the whole process, so it is for commands only.
    """
    codecs.register_error("torch_dfot.spell_out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="torch_dfot.spell_out")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Handle an encoding error: return the replacement text, and the position at which encoding goes on."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    name = unicodedata.name(character, "")  # That of μ, for example, is "GREEK SMALL LETTER MU".
    replacement = name.split()[-1].lower() if name.startswith("GREEK") else _SPELLINGS.get(character, "?")
    return replacement, error.start + 1
