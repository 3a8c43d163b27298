import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest
import torch

from tests.oracles.writers import WRITERS, random_program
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


def zipped(*texts):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for number, text in enumerate(texts):
            archive.writestr(f"model{number}", text)
    return content.getvalue()


@both
def test_a_file_gives_the_program_that_it_states(text):
    program = program_from(text)
    assert (program.variable_names, program.sense, program.dim) == (["oats", "hay", "bran"], "max", 3)
    assert program.objective.tolist() == [1, 2, 0]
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
        lambda text: bz2.compress(text.encode()),
        lambda text: lzma.compress(text.encode()),
        zipped,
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


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize("write", WRITERS)
def test_the_optimum_is_the_writers_own(write, suffix, tmp_path):
    for seed in range(8):
        stated = random_program(seed, integers=seed > 1)
        optimum = write(stated, tmp_path / f"plan{suffix}")
        program = oracles.LinearProgram.from_file(tmp_path / f"plan{suffix}")
        # Some files keep the objective's constant as a fixed variable.
        is_constant = [name.upper().endswith("CONSTANT") for name in program.variable_names]
        paid = program.objective * program(program.objective)
        assert paid[~torch.tensor(is_constant)].sum() + stated.constant == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize(
    "sense", ["OBJSENSE MAXIMIZE", "OBJSENSE    MAX", "objsense\nmaximise", "OBJSENSE\n* Gain\n MAX"]
)
def test_the_sense_is_read_on_one_line_or_two(sense):
    assert program_from(MPS.replace("OBJSENSE\n    MAX", sense)).sense == "max"
    assert program_from("*SENSE:Maximize\n" + MPS.replace("    MAX", "    MINIMIZE")).sense == "min"


@pytest.mark.parametrize(
    "name", ["gen", "bin", "st", "bounds", "General", "end", "inf", "free", "max", "e9", "x[0,-1]"]
)
@pytest.mark.parametrize("indent", ["", " "])
def test_a_variable_may_be_named_like_a_keyword(name, indent):
    lines = [
        "Maximize",
        name,
        "Subject To",
        f"2 {name} <= 7",
        f"{name} >= 1",
        "Bounds",
        f"{name} <= 9",
        "Generals",
        name,
    ]
    indented = [indent + line if name in line.split() else line for line in lines]
    program = program_from("\n".join([*indented, "End"]))
    assert program.variable_names == [name]
    assert program([[1.0], [-1.0]]).tolist() == [[3], [1]]


def test_a_file_written_by_hand_needs_no_spaces_and_may_have_lazy_constraints():
    text = "max 3x+2*y-z+4\nst c1:x+y+x+1=<8 c2:-z>-2e0\nLazy Constraints\n y<=2.5\nbounds x<=1e30\ngen x y\nend"
    program = program_from(text)
    assert (program.variable_names, program.objective.tolist()) == (["x", "y", "z"], [3, 2, -1])
    assert program([1.0, 2.0, 1.0]).tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    ("bounds", "least", "most"),
    [("UI B a 10E20", 0, 3), ("UI B a 3e9", 0, 3), ("FR B a\n UP B a 1.5", -3.5, 1.5), ("BV B a\n FX B a 1", 1, 1)],
)
def test_bounds_in_mps_take_any_size_and_add_up(bounds, least, most):
    text = f"NAME\nROWS\n N z\n L c\nCOLUMNS\n a z 1 c 2\nRHS\n c 7\nRANGES\n c 14\nBOUNDS\n {bounds}\nENDATA"
    assert program_from(text)([[1.0], [-1.0]]).tolist() == [[least], [most]]


def test_a_writers_own_names_outlast_an_editors_spaces():
    text = "\\* plan *\\\nMaximize\nOBJ: 2nd + 3 y\nSubject To\n_C1: 2nd + y <= 1\nEnd\n"
    for saved in (text, text.replace("\n", "  \r\n")):
        assert program_from(saved).variable_names == ["2nd", "y"]


def test_a_tiny_coefficient_is_kept():
    assert program_from("Maximize\n x\nSubject To\n 1e-14 x <= 1\nEnd")(np.ones(1)).item() == pytest.approx(1e14)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "an MPS file starts with NAME"),
        ("<html>Not found</html>", "it starts with '<html>"),
        (MPS[: MPS.index("BOUNDS")], "no line 'ENDATA', so it is probably cut off"),
        (LP[: LP.index("General")], "no line 'End'"),
        (gzip.compress(MPS.encode())[:-20], "packed, and is damaged or cut off"),
        (MPS.replace("oats      FIBRE", "oats      FIBER"), '"FIBER" in COLUMNS section is not defined'),
        (bz2.compress(MPS.encode())[:-20], "packed, and is damaged or cut off"),
        (zipped(MPS, LP), "must hold one file, and holds 2"),
        (MPS.replace("    MAX", "    MAXX"), "OBJSENSE must be MAX or MIN"),
        (MPS.replace("FIBRE              1.0\n    MARKER", "FIBRE\n    MARKER"), r"followed by a number \(line 13"),
        (MPS.replace("1.5", "1,5"), "'1,5' is not a number"),
        (MPS.replace("bran ", "oats "), 'two variables have the same name "oats"'),
        (MPS.replace(" G  FIBRE", " G  MASS"), 'two rows have the same name "MASS"'),
        (MPS.replace("oats      FIBRE", "oats      MASS"), "a second coefficient"),
        (MPS.replace(" UP BND       hay", " XX BND       hay"), "a known kind"),
        (MPS.replace(" N  GAIN", " N  GAIN 2 1 0 0"), "several objectives"),
        (
            MPS.replace("ENDATA", "GENCONS\n MAX m\n    oats\nENDATA"),
            r"a section that is not supported \(line 27: 'GENCONS'",
        ),
        (LP.replace("oats >= 1", "oats >= 2 hay"), "'hay' in place of the end of the constraint.*line 7"),
        (LP.replace("oats >= 1", "oats hay >= 1"), "'hay' in place of a sign.*line 7"),
        (LP.replace("oats >= 1", "oats = 1 -> hay <= 0"), "indicator constraints are not supported"),
        (LP.replace("2 hay", "[ hay ^ 2 ] / 2"), "objective is quadratic"),
        (LP.replace("End", "SOS\n s: S1:: oats:1 hay:2\nEnd"), "SOS not supported"),
        (LP.replace("End", "General Constraints\n m: bran = MAX ( oats , hay )\nEnd"), "general constraints not"),
        (LP.replace("Maximize", "Maximize multi-objectives"), "several objectives"),
        (MPS.replace("ENDATA", "QUADOBJ\n    oats oats 1\nENDATA"), "objective is quadratic"),
        (MPS.replace("ENDATA", "SOS\n S1 SOS s1 1\n    oats 1\n    hay 2\nENDATA"), "SOS not supported"),
        (LP.replace("oats >= 1", "oats + [ hay ^ 2 ] >= 1"), "quadratic constraints"),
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
