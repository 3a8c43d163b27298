"""Split a file in the LP format into numbers, names and operators."""

import re
from typing import NamedTuple

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_OPERATORS = r"(?P<arrow><?->)|(?P<comparison>[<>]=?|=[<>=]?)|(?P<sign>[+-])|(?P<colon>:)|(?P<other>\S)"
# By hand, one writes `3x+y<=2`. An operator or a number then ends a name, except within an index such as `[-1]`.
_PLAIN = r"[^\s<>=+\-:*^\[\]]"
_COMPACT = re.compile(rf"(?P<number>{_NUMBER})|(?P<name>{_PLAIN}(?:{_PLAIN}|\[[^\s\[\]]*\])*)|{_OPERATORS}")
# Gurobi, Pyomo and PuLP put spaces around each name, and so allow ones such as `2nd`. Each starts its files in its own
# way. The values are the characters that a name may hold.
_SPACED = {
    re.compile(r"^\s*\\\s*LP\s+format\W+for\s+model\s+browsing", re.MULTILINE): r"\S",
    re.compile(r"\A\s*\\\*\s*Source\s+Pyomo\s+model"): r"[^\s+\-]",
    re.compile(r"\A\s*\\\*.*\*\\\s+M(ax|in)imize\s*\n\S+:"): r"[^\s+\-]",
}


class Token(NamedTuple):
    """Its kind is "number", "name", "comparison", "sign", "colon", "arrow", "other", or "end" after the last."""

    kind: str
    text: str
    line: int
    column: int
    starts_line: bool


def tokens_of(text: str) -> list[Token]:
    """Those before the last line that says End. Comments are left out."""
    pattern = _pattern_for(text)
    lines = [line.partition("\\")[0] for line in text.split("\n")]
    end = max(index for index, line in enumerate(lines) if line.strip().lower() == "end")
    tokens = [
        Token(str(match.lastgroup), match[0], number, match.start(), place == 0)
        for number, line in enumerate(lines[:end], 1)
        for place, match in enumerate(pattern.finditer(line))
    ]
    return [*tokens, Token("end", "End", end + 1, 0, True)]


def _pattern_for(text: str) -> re.Pattern[str]:
    """The writer is known by the comment that it starts with."""
    for signature, character in _SPACED.items():
        if signature.search(text):
            name = rf"[^\s<>=+\-:*^\[\]](?:{character}*(?!:){character})?"
            return re.compile(rf"(?P<number>{_NUMBER}(?![^\s<>=]))|(?P<name>{name})|{_OPERATORS}")
    return _COMPACT
