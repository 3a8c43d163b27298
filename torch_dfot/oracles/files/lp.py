"""Read CPLEX's LP format. docs/own-models.md states the grammar, and all else is refused.

HiGHS's reader is not used, since it refuses names such as `x[0]`, and takes a variable called `gen` for a heading. No
word is reserved here: what follows a heading's word shows whether it is a variable.
"""

import math
import re
from collections import Counter
from typing import NoReturn

from torch_dfot.oracles.files import contents
from torch_dfot.oracles.files.contents import ProgramFile, as_limit
from torch_dfot.oracles.files.lp_names import NUMBER, dialect_of, is_made_of, is_plain

# The name of the group that matches is the section's.
_HEADING = re.compile(
    r"""(?ix)\s*+(?:
        (?P<constraints> subject[ \t]+to | such[ \t]+that | s\.t\.? | st\.? | user[ \t]+cuts
            | lazy[ \t]+constraints(?:[ \t]+[123](?=[ \t]*\n))? )
        | (?P<functions> general[ \t]+constraints | pwlobj )
        | (?P<bounds> bounds? )
        | (?P<integers> generals? | gen | integers? )
        | (?P<binaries> binary | binaries | bin )
        | (?P<semis> semi[ ]?-[ ]?continuous | semis? )
        | (?P<sos> sos )
    )(?!\S)"""
)
# A heading's word is only a name if it goes on as a label, a bound or a sum does. `Bounds -1 <= x` is no sum.
_GOES_ON = re.compile(rf"(?i)\s*[<>=]|[ \t]+(?::|free\b|[+-](?!\s*(?:{NUMBER}|inf\w*)\s*[<>=]))")
# An entry in one of these sections is refused with this message.
_REFUSED_SECTIONS = {
    "functions": "general constraints not supported; state them with binary variables",
    "sos": contents.SPECIAL_ORDERED_SETS,
}
_COMPARISON = r"[<>]=?|=[<>=]?"
_END_OF_TEXT = re.compile(r"\s*+\Z")
_END_OF_LINE = re.compile(r"[ \t]*(?:\n|\Z)")
_ARROW = re.compile(r"\s*<?->")
_PRODUCT = re.compile(r"\s*(?:[\[^]|\*\s*[^\W\d])")
_FREE = re.compile(r"(?i)\s+free(?!\S)")


class LpReader:
    """A parser that goes once through a text that starts with its sense, and matches a term or a limit at a time."""

    def __init__(self, text: str) -> None:
        self._dialect = dialect_of(text)
        self._text = re.sub(r"\\.*", "", text)  # A backslash starts a comment.
        self._position = 0
        self._program = ProgramFile()
        self._variables = self._program.positions
        self._odd_names: dict[str, int] = {}  # This has the position at which each name that is not plain first stands.

        name = self._dialect.name
        number = self._dialect.number
        limit = rf"(?P<signs>[\s+-]*+)(?P<limit>{number}|(?i:inf(?:inity)?)(?![^\s<>=]))"
        self._name = re.compile(rf"\s*+({name})")
        self._label = re.compile(rf"\s*+(?:{name}|\d[^\s:<>=+-]*)\s*:")
        self._leading_limit = re.compile(rf"{limit}\s*(?P<comparison>{_COMPARISON})")
        self._trailing_limit = re.compile(rf"\s*(?P<comparison>{_COMPARISON}){limit}")
        # The groups are the signs, the coefficient, a line break and the variable. Any of them may be absent.
        self._term = re.compile(rf"\s*+((?:[+-]\s*+)*+)({number})?(?:(?(2)[ \t]*+(\n)?[\s*]*+)({name}))?")

    def read(self) -> ProgramFile:
        """Read the objective and then each section, up to the last line that says End. An error names its line."""
        end = re.match(r"(?is).*\n(?=[ \t]*end[ \t]*(\n|\Z))", self._text)
        if end is None:
            raise ValueError("it has no line 'End', so it is probably cut off")
        self._position = end.end(1)
        if not self._peek(_END_OF_TEXT):
            self._refuse("it goes on after End; move that text before it, or delete it")
        self._text = end[0]
        self._position = 0

        self._read_objective()
        while not self._peek(_END_OF_TEXT):
            heading = self._take(_HEADING) or self._expected("a sign, or a heading such as Subject To")
            section = str(heading.lastgroup)
            if section in ("integers", "binaries", "semis"):
                self._read_list(heading)
            while not self._peek(_END_OF_TEXT) and not self._is_at_heading():
                if section == "constraints":
                    self._read_constraint()
                elif section == "bounds":
                    self._read_bound()
                else:
                    self._refuse(_REFUSED_SECTIONS.get(section, f"it has a statement among its {section}"))
        if self._odd_names:
            self._check_odd_names()
        if self._dialect.omits_free_lower:
            self._free_lower_bounds()
        return self._program

    def _read_objective(self) -> None:
        sense = self._take(re.compile(r"(?i)\s*(min|max)\w*"))
        self._program.sense = "max" if sense and sense[1].lower() == "max" else "min"
        if self._take(re.compile(r"(?i)\s*multi-objectives")):
            raise ValueError(contents.SEVERAL_OBJECTIVES)
        self._take(self._label)

        # An objective may be empty, or be one variable that is named like a heading and stands before the constraints.
        heading = self._peek(_HEADING)
        following = heading and _HEADING.match(self._text, heading.end())
        if self._is_at_heading() and not (following and following["constraints"]):
            return
        # Its constant is dropped, since that changes no decision and no regret.
        self._program.costs, _ = self._read_sum(contents.QUADRATIC_OBJECTIVE)

    def _read_constraint(self) -> None:
        """Read `name: x + y <= 2` or `1 <= x + y <= 2`, and add a row for each limit."""
        label = self._peek(self._label)
        if label and _HEADING.fullmatch(label[0][:-1]) and _END_OF_LINE.match(self._text, label.end()):
            self._refuse("this may be a label or a heading; rename it, or delete the colon")
        if not self._take(self._label):
            self._check_is_no_section()
        limits = self._read_leading_limit()
        terms, constant = self._read_sum(contents.QUADRATIC_CONSTRAINTS)
        limits += self._read_trailing_limit(is_required=not limits)

        if self._peek(_ARROW):
            self._refuse(contents.INDICATORS)
        if not (self._peek(_END_OF_LINE) or self._peek(self._label) or self._is_at_heading()):
            self._expected("the end of the constraint, whose right-hand side must be one number")
        for comparison, value in limits:
            lower = -math.inf if comparison == "<" else value - constant
            upper = math.inf if comparison == ">" else value - constant
            self._program.rows.append((terms, lower, upper))

    def _read_bound(self) -> None:
        """Read `x <= 2`, `1 <= x <= 2` or `x free`."""
        self._check_is_no_section()
        limits = self._read_leading_limit()
        word = self._take(self._name) or self._expected("a variable")
        if not limits and self._take(_FREE):
            limits = [(">", -math.inf), ("<", math.inf)]
        else:
            limits += self._read_trailing_limit(is_required=not limits)

        self._declare(word, may_be_new=self._dialect.lists_unused)
        for comparison, value in limits:
            if comparison != "<":
                self._program.lower[word[1]] = value
            if comparison != ">":
                self._program.upper[word[1]] = value

    def _check_is_no_section(self) -> None:
        """Refuse a new word that stands alone on its line, where a statement should start."""
        word = self._peek(self._name)
        if word and word[1] not in self._variables and _END_OF_LINE.match(self._text, word.end()):
            self._refuse("it has a section that is not supported")

    def _read_list(self, heading: re.Match[str]) -> None:
        """Read the names of the integer, binary or semi-continuous variables, up to the next heading."""
        section = str(heading.lastgroup)
        margin = self._column(heading.start(section))
        is_list_indented = False
        while word := self._peek(self._name):
            is_indented = self._column(word.start(1)) > margin
            is_known = word[1] in self._variables
            if self._peek(_HEADING) and not (is_known and is_indented):
                following = self._name.match(self._text, word.end())
                is_list_indented |= following is not None and self._column(following.start(1)) > margin
                if not is_known or is_list_indented:
                    return
                # Where nothing is indented, only its case can tell a variable from the file's headings.
                if following and word[1].islower() == heading[section].islower():
                    self._refuse("this may be a variable or a heading; indent the variables of the lists")
            is_list_indented |= is_indented and "\n" in word[0]

            self._declare(word, may_be_new=self._dialect.lists_unused and is_indented)
            self._position = word.end()
            getattr(self._program, section).add(word[1])

    def _read_sum(self, message_if_quadratic: str) -> tuple[dict[int, float], float]:
        """Read a linear expression. Return the coefficient at each variable's position, and the constant."""
        terms: dict[int, float] = {}
        constant = 0.0
        previous = None
        # The pattern also matches no text at all, so each match starts where the one before it ended.
        for term in self._term.finditer(self._text, self._position):
            signs, number, line_break, name = term.groups()
            if not signs and (previous or not (number or name)):
                self._position = term.start()
                break
            previous = term
            coefficient = float(number) if number else 1.0
            if "-" in signs and signs.count("-") % 2:
                coefficient = -coefficient

            # After a constant, the next line may start with a heading or a label.
            if line_break and any(form.match(self._text, term.start(4)) for form in (_HEADING, self._label)):
                self._position = term.end(2)
                return terms, constant + coefficient
            if name:
                position = self._variables.get(name)
                if position is None:
                    position = self._new_variable(name, term.start(4))
                terms[position] = terms[position] + coefficient if position in terms else coefficient
            elif number:
                constant += coefficient
            else:
                self._position = term.end()
                break
        if self._peek(_PRODUCT):
            self._refuse(message_if_quadratic)
        if signs:
            self._expected("a variable or a number")
        return terms, constant

    def _read_leading_limit(self) -> list[tuple[str, float]]:
        """Read a limit such as `1 <=`, if one comes next, and return it as it would stand on the right."""
        limit = self._peek(self._leading_limit)
        # If a variable is called inf, as in `inf <= 1`, the word is a limit only where a name follows.
        if not limit or (limit["limit"] in self._variables and not self._name.match(self._text, limit.end())):
            return []
        self._position = limit.end()
        comparison, value = _as_limit(limit)
        return [({"<": ">", ">": "<", "=": "="}[comparison], value)]

    def _read_trailing_limit(self, is_required: bool) -> list[tuple[str, float]]:
        """Read a limit such as `<= 1`, if one comes next."""
        if limit := self._take(self._trailing_limit):
            return [_as_limit(limit)]
        if self._take(re.compile(rf"\s*(?:{_COMPARISON})")):
            self._expected("a number")
        if is_required:
            self._expected("a sign, or a comparison such as <=")
        return []

    def _new_variable(self, name: str, start: int) -> int:
        """Add a variable whose name starts at this place in the text, and return its position."""
        if not is_plain(name):
            self._odd_names[name] = start
            if not self._dialect.is_by_tool:
                self._refuse_name(name)
        return self._variables.setdefault(name, len(self._variables))

    def _declare(self, word: re.Match[str], may_be_new: bool) -> None:
        """Check the name in a bound or a list. A new one there may be a slip, or an unknown heading."""
        name = word[1]
        if name in self._variables:
            return
        if not may_be_new or is_made_of(name.replace(",", " "), self._variables):
            self._position = word.start(1)
            self._refuse(
                f"{name!r} is neither a known heading nor a variable of the objective or a constraint; correct it, or "
                "if it is a variable, add it to the objective with a cost of 0"
            )
        self._new_variable(name, word.start(1))

    def _check_odd_names(self) -> None:
        """Refuse a name that a person may have typed into a tool's file, as `3x`, and meant as an expression."""
        program = self._program
        declared = {*program.lower, *program.upper, *program.integers, *program.binaries}
        row_counts = Counter(position for terms, _, _ in program.rows for position in terms)
        for name in self._odd_names:
            position = self._variables[name]
            is_confirmed = name in declared or position in program.costs or row_counts[position] > 1
            if is_made_of(name, self._variables) or not is_confirmed:
                self._refuse_name(name)

    def _free_lower_bounds(self) -> None:
        """OR-Tools gives every variable a line of bounds, and leaves out a lower bound of minus infinity."""
        lower = self._program.lower
        is_as_written = len(lower.keys() | self._program.upper.keys()) == len(self._variables)
        for name in [name for name in self._program.upper if name not in lower]:
            if not is_as_written:
                raise ValueError(f"the lower bound of {name!r} is 0 by the format, and none for OR-Tools; state it")
            lower[name] = -math.inf

    def _peek(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        return pattern.match(self._text, self._position)

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        """Consume and return what the pattern matches here, if anything."""
        match = self._peek(pattern)
        if match:
            self._position = match.end()
        return match

    def _column(self, position: int) -> int:
        return position - self._text.rfind("\n", max(position - 200, 0), position)

    def _is_at_heading(self) -> bool:
        heading = self._peek(_HEADING)
        if heading is None:
            return False
        has_several_words = len(heading[0].split()) > 1
        return has_several_words or not _GOES_ON.match(self._text, heading.end())

    def _refuse_name(self, name: str) -> NoReturn:
        self._position = self._odd_names[name]
        self._refuse(
            f"{name!r} may be a name or an expression; write each term as a number, a space and a name of letters, "
            "digits and _, or save the program as MPS"
        )

    def _expected(self, what: str) -> NoReturn:
        found, *_ = [*self._text[self._position :].split(maxsplit=1), "End"]
        self._refuse(f"it has {found[:30]!r} in place of {what}")

    def _refuse(self, cause: str) -> NoReturn:
        """Raise a `ValueError` with the line on which the next word stands."""
        rest = self._text[self._position :].lstrip()
        number = self._text.count("\n") - rest.count("\n") + 1
        excerpt = " ".join(self._text.split("\n")[number - 1].split())[:80] or "End"
        raise ValueError(f"{cause} (line {number}: {excerpt!r})")


def _as_limit(limit: re.Match[str]) -> tuple[str, float]:
    """Return a limit's comparison as "<", ">" or "=", and its value. The format has no strict inequalities."""
    sign = -1 if limit["signs"].count("-") % 2 else 1
    return limit["comparison"].strip("=") or "=", sign * as_limit(float(limit["limit"]))
