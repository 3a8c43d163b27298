import gzip

import numpy as np
import pytest
import torch

from tests.registry import program_from
from torch_dfot import oracles

MPS = """* Three feeds
NAME          FEED
OBJSENSE
    MAX
ROWS
 N  GAIN
 L  MASS
 G  FIBRE
 E  SALT
COLUMNS
    MARKER    'MARKER'                 'INTORG'
    oats      GAIN               1.0   MASS               1.5
    oats      FIBRE              1.0
    MARKER    'MARKER'                 'INTEND'
    hay       GAIN               2.0   MASS               1.0
    hay       SALT              -1.0
    bran      SALT               1.0
RHS
    RHS       MASS               4.0   FIBRE              1.0
    RHS       SALT               7.0
RANGES
    RNG       MASS               2.5   SALT              -2.0
BOUNDS
 UP BND       oats               4.0
 LO BND       hay               -1.0
 UP BND       hay                1.0
ENDATA
"""
LP = r"""\ Three feeds: 1 <= of them <= 3
Maximize
 gain: oats + 2 hay
Subject To
 mass: 1.5 <= 1.5 oats
   + hay <= 4
 fibre: oats >= 1
 7 >= - hay + bran >= 5
Bounds
 0 <= oats <= 4
 -1 <= hay <= 1
General
 oats
End
"""
SAME = oracles.LinearProgram(
    [[1.5, 1, 0], [-1.5, -1, 0], [-1, 0, 0], [0, -1, 1], [0, 1, -1]],
    [4, -1.5, -1, 7, -5],
    bounds=[(0, 4), (-1, 1), (0, None)],
    integrality=[1, 0, 0],
    sense="max",
)
COSTS = np.random.default_rng(0).normal(size=(16, 3))
both = pytest.mark.parametrize("text", [MPS, LP], ids=["mps", "lp"])


@both
def test_a_file_gives_the_program_that_it_states(text):
    program = program_from(text)
    assert (program.variable_names, program.sense, program.dim) == (["oats", "hay", "bran"], "max", 3)
    torch.testing.assert_close(program(COSTS), SAME(COSTS))
    torch.testing.assert_close(program_from(text, sense="min")(-COSTS), SAME(COSTS))


@both
@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("Three", "Trois é").encode("cp1252"),
        lambda text: text.replace("\n", "\r\n").rstrip(),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_other_ways_to_save_it_change_nothing(text, saved):
    torch.testing.assert_close(program_from(saved(text), "MODEL.TXT").state_dict(), program_from(text).state_dict())


def test_the_forms_that_other_writers_use():
    plain = MPS.replace("OBJSENSE\n    MAX\n", "")
    assert program_from(plain).sense == "min"
    assert program_from("*SENSE:Maximize\n" + plain).sense == "max"
    assert program_from(plain.replace("hay ", "h ay")).variable_names == ["oats", "h ay", "bran"]
    with_round_off = MPS.replace("bran      SALT               1.0", "bran SALT 1.0 MASS 6.1e-17")
    torch.testing.assert_close(program_from(with_round_off)(COSTS), SAME(COSTS))
    assert program_from("Minimize\n x\nSubject To\nBounds\n -1 <= x <= 2\nEnd")([[1.0], [-1.0]]).tolist() == [[-1], [2]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "an MPS file starts with NAME"),
        ("<html>Not found</html>", "it starts with '<html>"),
        (MPS[: MPS.index("BOUNDS")], "no line 'ENDATA', so it is probably cut off"),
        (LP[: LP.index("General")], "no line 'End'"),
        (gzip.compress(MPS.encode())[:-20], "gzip file that is cut off"),
        (MPS.replace("oats      FIBRE", "oats      FIBER"), '"FIBER" in COLUMNS section is not defined'),
        (MPS.replace("1.5", "1e-14"), "1e-14"),
        (MPS.replace("ENDATA", "QUADOBJ\n    oats oats 1\nENDATA"), "objective is quadratic"),
        (MPS.replace("ENDATA", "SOS\n S1 SOS s1 1\n    oats 1\n    hay 2\nENDATA"), "SOS not supported"),
        (LP.replace("oats >= 1", "oats + [ hay ^ 2 ] >= 1"), "HiGHS reports"),
        ("Minimize\nSubject To\nEnd", "no variables"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_a_bad_file_is_named_with_the_cause(content, cause):
    with pytest.raises(ValueError, match=rf"feed\.mps cannot be read as a program: .*{cause}"):
        program_from(content, "feed.mps")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"none\.mps"):
        oracles.LinearProgram.from_file(tmp_path / "none.mps")
