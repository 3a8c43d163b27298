"""Read MPS, in the free format or the fixed one.

HiGHS's reader is not used, since it misreads ordinary files in silence: it minimises under `OBJSENSE MAXIMIZE`, and
drops the entries of a variable that is called `name`.
"""

import math
import re
from collections.abc import Callable, Iterator

from torch_dfot.oracles.files.contents import ProgramFile, Row, Variable, as_limit

_QUADRATIC_OBJECTIVE = "its objective is quadratic, and must be linear"
_REFUSED_SECTIONS = {
    **dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION"), _QUADRATIC_OBJECTIVE),
    **dict.fromkeys(("QCMATRIX", "CSECTION"), "it has quadratic constraints; state those with oracles.Cvxpy"),
    **dict.fromkeys(("SOS", "SETS"), "SOS not supported; state the sets with binary variables"),
    "INDICATORS": "indicator constraints are not supported; state them with a big M",
}
# These may have more words on their line. Any other heading stands alone.
_HEADINGS_WITH_WORDS = ("NAME", "OBJSENSE", "OBJNAME", "LAZYCONS", "USERCUTS", "QSECTION", "QCMATRIX", "CSECTION")
# Where the fields of the fixed format lie. Its names may hold spaces.
_FIXED_FIELDS = (slice(1, 3), slice(4, 12), slice(14, 22), slice(24, 36), slice(39, 47), slice(49, None))
_BOUNDS_WITH_A_VALUE = ("LO", "UP", "FX", "LI", "UI", "SC", "SI")
_BOUNDS_WITHOUT_A_VALUE = ("FR", "MI", "PL", "BV")


def read_mps(text: str) -> ProgramFile:
    """The program in `text`. A `ValueError` names the line that is wrong."""
    try:
        return _Reader().read(text, str.split)
    except ValueError as error:
        try:
            return _Reader().read(text, _fixed_fields)
        except ValueError:
            raise error from None


def _fixed_fields(line: str) -> list[str]:
    fields = [line[place].strip() for place in _FIXED_FIELDS]
    if "".join(fields).replace(" ", "") != line.replace(" ", ""):
        raise ValueError("it has text between the fields of the fixed format")
    return [field for field in fields if field]


class _Reader:
    """Each section has a method, which takes the words of one line."""

    def __init__(self) -> None:
        self._program = ProgramFile()
        self._section = ""
        self._objective_name: str | None = None
        self._rows: dict[str, Row] = {}
        self._kinds: dict[str, str] = {}  # N, L, G or E, for each row.
        self._right_sides: dict[str, float] = {}
        self._ranges: dict[str, float] = {}
        self._bounded: set[str] = set()  # The variables that the section BOUNDS names.
        self._is_among_integers = False

    def read(self, text: str, split: Callable[[str], list[str]]) -> ProgramFile:
        if re.search(r"^\*SENSE:Max", text, re.MULTILINE):  # PuLP gives the sense in a comment.
            self._program.sense = "max"
        for number, line in enumerate(text.split("\n"), 1):
            if line.strip() and not line.startswith("*"):
                try:
                    self._read_line(line, split)
                except ValueError as error:
                    raise ValueError(f"{error} (line {number}: {' '.join(line.split())[:80]!r})") from None
            if self._section == "ENDATA":
                break
        return self._finished()

    def _read_line(self, line: str, split: Callable[[str], list[str]]) -> None:
        first, *others = line.split()
        if self._is_heading(first.upper(), others, is_indented=line[0].isspace()):
            self._section = first.upper()
            if others and self._section in ("OBJSENSE", "OBJNAME"):
                self._read_statement(others)
        else:
            self._read_statement([first] if not others else split(line))

    def _is_heading(self, first: str, others: list[str], is_indented: bool) -> bool:
        if others:
            return first in _HEADINGS_WITH_WORDS and not (is_indented and self._rows)
        if self._section == "OBJSENSE":
            return not first.startswith(("MAX", "MIN"))
        return self._section != "OBJNAME" or self._objective_name is not None

    def _read_statement(self, words: list[str]) -> None:
        match self._section:
            case "OBJSENSE":
                self._read_sense(" ".join(words))
            case "OBJNAME":
                self._objective_name = words[0]
            case "ROWS" | "LAZYCONS" | "USERCUTS":
                self._read_row(words)
            case "COLUMNS":
                self._read_column(words)
            case "RHS":
                self._read_row_values(words, self._right_sides)
            case "RANGES":
                self._read_row_values(words, self._ranges)
            case "BOUNDS":
                self._read_bound(words)
            case section:
                raise ValueError(_REFUSED_SECTIONS.get(section, f"entries under {section[:30]} are not supported"))

    def _read_sense(self, word: str) -> None:
        if not re.fullmatch(r"(max|min)(imi[sz]e|imum)?", word, re.IGNORECASE):
            raise ValueError("OBJSENSE must be MAX or MIN")
        self._program.sense = "max" if word.lower().startswith("max") else "min"

    def _read_row(self, words: list[str]) -> None:
        kind = words[0].upper()
        if kind == "N" and len(words) == 6:
            raise ValueError("it has several objectives, and must have one")
        if kind not in ("N", "L", "G", "E") or len(words) != 2:
            raise ValueError("a row must be N, L, G or E, and a name")
        name = words[1]
        if name in self._rows:
            raise ValueError(f'two rows have the same name "{name}"')
        self._rows[name] = Row()
        self._kinds[name] = kind
        if kind == "N" and self._objective_name is None:
            self._objective_name = name

    def _read_column(self, words: list[str]) -> None:
        if len(words) == 3 and words[1] == "'MARKER'":
            if words[2] not in ("'INTORG'", "'INTEND'"):
                raise ValueError("a marker must be 'INTORG' or 'INTEND'")
            self._is_among_integers = words[2] == "'INTORG'"
            return
        name = words[0]
        variable = self._program.variable(name)
        if variable.position != len(self._program.variables) - 1:
            raise ValueError(f'two variables have the same name "{name}"')
        variable.is_integer = self._is_among_integers
        for row_name, value in self._pairs(words[1:]):
            terms = self._rows[row_name].terms
            if variable.position in terms:
                raise ValueError(f'the variable "{name}" has a second coefficient in the row "{row_name}"')
            if math.isinf(value):
                raise ValueError("a coefficient must be finite")
            terms[variable.position] = value

    def _read_row_values(self, words: list[str], values: dict[str, float]) -> None:
        # The name of the whole vector comes first, unless it is left out.
        for row_name, value in self._pairs(words[len(words) % 2 :]):
            if row_name in values:
                raise ValueError(f'the row "{row_name}" has a second value in {self._section} section')
            values[row_name] = as_limit(value)

    def _pairs(self, words: list[str]) -> Iterator[tuple[str, float]]:
        if not words or len(words) % 2:
            raise ValueError(f"each row's name in {self._section} section must be followed by a number")
        for row_name, number in zip(words[::2], words[1::2], strict=True):
            if row_name not in self._rows:
                raise ValueError(f'the row "{row_name}" in {self._section} section is not defined')
            yield row_name, _as_number(number)

    def _read_bound(self, words: list[str]) -> None:
        """The kind comes first, then the name of all bounds, which may be left out, then the variable."""
        kind = words[0].upper()
        if kind in _BOUNDS_WITH_A_VALUE and len(words) in (3, 4):
            name = words[-2]
            value = as_limit(_as_number(words[-1]))
        elif kind in _BOUNDS_WITHOUT_A_VALUE and len(words) in (2, 3, 4):
            # Some writers add a value all the same.
            known = self._program.variables
            starts_with_variable = len(words) == 2 or (words[1] in known and words[2] not in known)
            name = words[1 if starts_with_variable else 2]
            value = math.nan
        else:
            raise ValueError("a bound must have a known kind such as UP, a variable and a value")
        self._bounded.add(name)
        _set_bound(self._program.variable(name), kind, value)

    def _finished(self) -> ProgramFile:
        if self._objective_name is not None and self._objective_name not in self._rows:
            raise ValueError(f'the objective "{self._objective_name}" is not among its rows')
        costs = {} if self._objective_name is None else self._rows[self._objective_name].terms
        for name, variable in self._program.variables.items():
            variable.cost = costs.get(variable.position, 0.0)
            if variable.is_integer and name not in self._bounded:
                variable.upper = 1.0
        for name, row in self._rows.items():
            if self._kinds[name] != "N":
                _set_limits(row, self._kinds[name], self._right_sides.get(name, 0.0), self._ranges.get(name))
                self._program.rows.append(row)
        return self._program


def _as_number(word: str) -> float:
    try:
        number = float(word.lower().replace("d", "e"))  # Fortran writes 1D3 for 1E3.
    except ValueError:
        number = math.nan
    if math.isnan(number):
        raise ValueError(f"{word[:30]!r} is not a number")
    return number


def _set_bound(variable: Variable, kind: str, value: float) -> None:
    if kind in ("LO", "LI", "FX"):
        variable.lower = value
    if kind in ("UP", "UI", "FX", "SC", "SI"):
        variable.upper = value
    if kind in ("MI", "FR"):
        variable.lower = -math.inf
    if kind in ("PL", "FR"):
        variable.upper = math.inf
    if kind == "BV":
        variable.lower = 0.0
        variable.upper = 1.0
    variable.is_integer |= kind in ("LI", "UI", "BV", "SI")
    variable.may_be_zero |= kind in ("SC", "SI")


def _set_limits(row: Row, kind: str, right_side: float, width: float | None) -> None:
    """A range of this `width` opens away from the right-hand side. In an equality, its sign gives the direction."""
    if kind in ("G", "E"):
        row.lower = right_side
    if kind in ("L", "E"):
        row.upper = right_side
    if width is None:
        return
    if kind == "G" or (kind == "E" and width > 0):
        row.upper = right_side + abs(width)
    else:
        row.lower = right_side - abs(width)
