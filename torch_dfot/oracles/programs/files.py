"""Read a program from an MPS or LP file, by HiGHS's readers.

They pass over much that they do not understand, so the file is checked before, and their log afterwards.
"""

import codecs
import gzip
import os
import re
import tempfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_dfot.oracles.base import Sense

# HiGHS would drop or refuse coefficients beyond its default limits. These are the widest that it allows.
_OPTIONS = {"log_to_console": False, "small_matrix_value": 1e-12, "large_matrix_value": np.inf}


class _Format(NamedTuple):
    suffix: str
    start: str  # The first line that is no comment begins so.
    comment: str
    end: str


_MPS = _Format(".mps", r"(name|rows|objsense)\b", r"^\*.*", "ENDATA")
_LP = _Format(".lp", r"(min|max)(imi[sz]e|imum)?\s", r"\\.*", "End")

_NUMBER = r"[+-]?\s*(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)"
_RANGED_ROW = re.compile(
    rf"^(?P<name>[ \t]*(?:[^\s:<>=]+\s*:)?\s*)(?P<first>{_NUMBER})\s*=?(?P<sign>[<>])=?"
    rf"(?P<terms>[^<>=:]+)=?(?P=sign)=?\s*(?P<second>{_NUMBER})",
    re.IGNORECASE | re.MULTILINE,
)
_BOUNDS_SECTION = re.compile(r"^\s*bounds?\s*$", re.IGNORECASE | re.MULTILINE)
# What HiGHS says when it goes on without a part of the file. Coefficients of 1e-16 or less are round-off, and may go.
_LOSS, _ROUND_OFF = r"^WARNING.*(ignor|duplicate|same name)", r"\|value\|.* in \[.*e-(1[6-9]|[2-9]\d|\d{3})\]"


class ProgramFile(NamedTuple):
    """What a file says. `arguments` are those of `linprog`."""

    arguments: dict[str, Any]
    sense: Sense
    names: list[str]


def read_program(path: str | os.PathLike[str]) -> ProgramFile:
    """The format is told from the content. Whatever is wrong with it raises a `ValueError` that names the file."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name an MPS or LP file, got {type(path).__name__}")
    content = Path(path).expanduser().read_bytes()
    try:
        text = _decoded(content)
        kind = _format_of(text)
        model = _read_by_highs(_with_one_sided_rows(text) if kind is _LP else text, kind)
        # PuLP gives the sense of an MPS file in a comment.
        maximises = model.sense_.name == "kMaximize" or (text.startswith("*SENSE:Max") and "OBJSENSE" not in text)
        return ProgramFile(_arguments(model), "max" if maximises else "min", list(model.col_names_))
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)} cannot be read as a program: {error}") from None


def _decoded(content: bytes) -> str:
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error):
            raise ValueError("it is a gzip file that is cut off or damaged") from None
    try:
        text = content.decode("utf-16" if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError:  # A code page. Only comments and names can differ between those.
        text = content.decode("latin-1")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


def _format_of(text: str) -> _Format:
    for kind in (_MPS, _LP):
        statements = re.sub(kind.comment, "", text, flags=re.MULTILINE).strip()
        if re.match(kind.start, statements, re.IGNORECASE):
            if not re.search(rf"^\s*{kind.end}\s*$", statements, re.IGNORECASE | re.MULTILINE):
                raise ValueError(f"it has no line {kind.end!r}, so it is probably cut off")
            return kind
    raise ValueError(
        "an MPS file starts with NAME or ROWS, and an LP file in CPLEX's format with Minimize or Maximize, "
        f"but it starts with {text.strip()[:30]!r}"
    )


def _with_one_sided_rows(text: str) -> str:
    """Write each `low <= terms <= high` of an LP file as two rows, as HiGHS takes that form only for a bound."""
    text = re.sub(_LP.comment, "", text)
    end = bounds.start() if (bounds := _BOUNDS_SECTION.search(text)) else len(text)

    def split(row: re.Match[str]) -> str:
        terms, opposite = row["terms"].strip(), ">" if row["sign"] == "<" else "<"
        return f"{row['name']}{terms} {opposite}= {row['first']}\n {terms} {row['sign']}= {row['second']}"

    return _RANGED_ROW.sub(split, text[:end]) + text[end:]


def _read_by_highs(text: str, kind: _Format) -> Any:
    import highspy

    solver, log = highspy.Highs(), []
    for name, value in _OPTIONS.items():
        solver.setOptionValue(name, value)
    solver.cbLogging.subscribe(lambda event: log.append(event.message))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, f"program{kind.suffix}")
        copy.write_text(text + "\n", encoding="utf-8")
        status = solver.readModel(str(copy))
    lost = [line for line in log if re.search(_LOSS, line) and not re.search(_ROUND_OFF, line)]
    if status == highspy.HighsStatus.kError or lost:
        complaint = next(iter([line for line in log if line.startswith("ERROR")] + lost), "no cause")
        raise ValueError(
            f"HiGHS reports: {complaint.partition(':')[2].replace(str(copy), 'line').strip() or complaint}"
        )
    if solver.getModel().hessian_.dim_:
        raise ValueError("its objective is quadratic, and must be linear")
    return solver.getLp()


def _arguments(model: Any) -> dict[str, Any]:
    from scipy import sparse

    if model.num_col_ == 0:
        raise ValueError("it has no variables")
    entries = model.a_matrix_.value_, model.a_matrix_.index_, model.a_matrix_.start_
    matrix = sparse.csc_array(entries, (model.num_row_, model.num_col_), np.float64).tocsr()
    lower, upper = np.array(model.row_lower_), np.array(model.row_upper_)
    # A ranged row is two inequalities.
    equal = lower == upper
    capped, floored = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    return {
        "A_ub": sparse.vstack([matrix[capped], -matrix[floored]]),
        "b_ub": np.r_[upper[capped], -lower[floored]],
        "A_eq": matrix[equal],
        "b_eq": upper[equal],
        "bounds": np.c_[model.col_lower_, model.col_upper_],
        "integrality": [int(kind) for kind in model.integrality_] or None,
    }
