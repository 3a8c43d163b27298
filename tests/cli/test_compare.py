"""`torch-dfot compare`."""

import gzip
import json
import os
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import torch_dfot as dfot
from tests.reference import normal
from torch_dfot import cli, oracles, stats

NAMES = ["north", "south", "east", "west"]
OLD, NEW = normal(2, 150, 4).numpy() + np.array([[[0, 0, 0, 0]], [[0, 1.5, 0, 0]]])
PROGRAM = "Maximize\n west + east + south + north\nSubject To\n north + 2 south + 3 east + 4 west <= 5\n"
PROGRAM += "Binary\n north south east west\nEnd"


def save(path, values, names=NAMES):
    np.savetxt(path, values, delimiter=",", header=",".join(names), comments="", encoding="utf-8")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs in a folder with old.csv and new.csv, and returns the exit status, the output and the messages."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    save("old.csv", OLD)
    save("new.csv", NEW[:, ::-1], NAMES[::-1])

    def run(*arguments, files=("old.csv", "new.csv"), oracle="TopK(2)"):
        monkeypatch.setattr(sys, "argv", ["torch-dfot", "compare", *files, "--oracle", oracle, *arguments])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, *capsys.readouterr()

    return run


def test_json_holds_the_librarys_figures(command):
    status, output, _ = command("--json", "--block", "5", "--alpha", "0.1")
    found, expected = json.loads(output), stats.compare(OLD, NEW, oracles.TopK(2), 5, alpha=0.1).to_dict()
    for item, name in zip(expected["items"], NAMES, strict=True):
        item["name"] = name
    assert (status, found["warnings"], found["files"][1]["rows"]) == (0, [], 150)
    assert {key: found[key] for key in expected} == expected


def test_the_verdict_comes_first_and_sets_the_status_on_request(command):
    status, output, _ = command("--fail-on-drift")
    assert (status, output.splitlines()[0]) == (3, "Decisions have changed (p = 0.001).")
    assert "used more    south (" in output
    status, output, _ = command("--fail-on-drift", files=["old.csv"] * 2)
    assert (status, output.splitlines()[0]) == (0, "No change in decisions was detected (p = 1).")


def test_a_change_fails_only_if_it_costs_enough(command):
    found = json.loads(command("--json")[1])
    share = 100 * found["excess"] / abs(found["objective"])
    for factor, status in ((0.99, 3), (1.01, 0)):
        assert command("--fail-on-drift", str(factor * found["excess"]))[0] == status
        assert command(f"--fail-on-drift={factor * share}%")[0] == status
    assert "below the 100 that matters" in command("--fail-on-drift", "100")[2]
    assert command("--fail-on-drift", "-1")[0] == 2


@pytest.mark.parametrize(
    "words",
    [
        "--value north --value south",
        "--split-at 2023 --split-at 2024",
        "--header --no-header",
        "--oracle TopK(1)",
        "--alpha 0.05 --alp=0.05",
    ],
)
def test_an_option_that_takes_one_value_is_refused_twice(command, words):
    status, _, messages = command(*words.split())
    assert status == 2
    assert "may be given only once" in messages


def test_an_option_that_takes_a_list_adds_up(command):
    for words in ("--ignore north --ignore west", "--columns south --columns east"):
        found = json.loads(command("--json", *words.split(), oracle="TopK(1)")[1])
        assert {item["name"] for item in found["items"]} == {"south", "east"}


def test_a_total_hides_no_change(command):
    for name, values in (("old.csv", OLD + 9), ("new.csv", NEW + 9)):
        save(name, np.c_[values, values.sum(1)], [*NAMES, "SystemTotal"])
    assert "SystemTotal is the sum of north, south, east and west, and may be no item; set --ignore" in command()[0]
    status, output, _ = command("--ignore", "SystemTotal", "--fail-on-drift", oracle="TopK(1)")
    assert (status, output.splitlines()[0]) == (3, "Decisions have changed (p = 0.001).")


def test_files_may_follow_any_option(command):
    Path("2023").write_bytes(Path("old.csv").read_bytes())
    assert command("--fail-on-drift", "2023", "new.csv", files=[])[0] == 3
    assert command("--fail-on-drift", "new.csv", files=["old.csv"])[0] == 3
    for files in (["old.csv"], ["old.csv"] * 3):
        assert command(files=files)[0] == 2


@pytest.mark.parametrize(("oracle", "columns"), [("TopK(1)", NAMES[:1]), ("TopK(3)", NAMES[:3])])
def test_a_table_that_leaves_no_choice_is_refused(command, oracle, columns):
    assert "leaves the oracle no choice" in command("--columns", *columns, oracle=oracle)[0]


def test_a_choice_that_no_row_takes_gets_a_warning(command):
    save("lopsided.csv", OLD + np.array([1e6, 0, 0, 0]))
    status, _, messages = command(files=["lopsided.csv"] * 2, oracle="TopK(1)")
    assert status == 0
    assert "the same decision is best for every row" in messages


def test_other_names_are_refused_unless_matched_by_position(command):
    save("renamed.csv", NEW, ["N", *NAMES[1:]])
    message, output, _ = command(files=["old.csv", "renamed.csv"])
    assert "only old.csv has 'north', and only renamed.csv has 'N'" in message
    assert output == ""
    assert command("--by-position", files=["old.csv", "renamed.csv"])[:2] == command()[:2]
    np.save("bare.npy", NEW)
    assert command(files=["old.csv", "bare.npy"])[:2] == command()[:2]


def test_warnings_name_the_commands_options(command):
    save("sorted.csv", OLD[OLD.argmax(1).argsort()])
    _, output, messages = command("--json", files=["sorted.csv", "new.csv"])
    (warning,) = json.loads(output)["warnings"]
    assert "rows of OLD look serially dependent" in warning
    assert "Set --block" in messages


@pytest.mark.parametrize(
    ("spec", "content"),
    [
        ("oracles.Knapsack([1, 2, 3, 4], capacity=5)", ""),
        ("Cached(LinearProgram([[1, 2, 3, 4]], [5], bounds=(0, 1), integrality=[1, 1, 1, 1], sense=max))", ""),
        ("plan.lp", PROGRAM),
        ("o.yaml", "class_path: torch_dfot.oracles.Knapsack\ninit_args: {weights: [1, 2, 3, 4], capacity: 5e0}"),
        ("o.yml", "model: {loss: {class_path: L, init_args: {oracle: 'Knapsack([1, 2, 3, 4], 5)'}}}"),
        ("o.yaml", "class_path: Cached\ninit_args: {oracle: {class_path: own_problem.build}}"),
        ("o.yaml", "class_path: Function\ninit_args: {fn: own_problem.decide, sense: max}"),
    ],
    ids=range(7),
)
def test_every_kind_of_spec_gives_the_same_problem(command, spec, content):
    Path("own_problem.py").write_text(
        "from torch_dfot.oracles import Knapsack\n"
        "def build() -> Knapsack: return Knapsack([1, 2, 3, 4], 5)\n"
        "def decide(costs): return build()(costs)\n"
    )
    if content:
        Path(spec).write_text(content)
    status, output, _ = command("--json", oracle=spec)
    sys.modules.pop("own_problem", None)
    assert status == 0
    assert json.loads(output)["distance"] == pytest.approx(
        stats.compare(OLD, NEW, oracles.Knapsack([1, 2, 3, 4], 5)).distance
    )


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("open('made', 'w')", "may call only"),
        ("TopK(open('made', 'w').write('x'))", "may call only"),
        ("TopK([1 for _ in [open('made', 'w')]])", "must be numbers, quoted text or lists"),
        ("TopK(1 + 1)", "must be numbers"),
        ("TopK(2", "must be a call such as"),
        ("TopK(2, best=1)", "TopK takes (k, sense)"),
        ("TopK(0)", "k must be"),
        ("Knapsack([1, 2], 3)", "old.csv has 4, new.csv has 4, the oracle has 2"),
        ("absent.mps", "absent.mps"),
        ("absent.yaml", "absent.yaml"),
        ("call.yaml", "must be a subclass of Oracle"),
        ("tag.yaml", "not valid YAML"),
        ("typo.yaml", "class_path and init_args"),
    ],
)
def test_a_spec_is_never_evaluated_and_its_mistake_is_named(command, spec, cause):
    Path("call.yaml").write_text("class_path: os.makedirs\ninit_args: {name: made}")
    Path("tag.yaml").write_text("!!python/object/apply:os.makedirs [made]")
    Path("typo.yaml").write_text("class_path: TopK\ninit_arg: {k: 1}")
    assert cause in command(oracle=spec)[0]
    assert not Path("made").exists()


@pytest.mark.parametrize(
    ("arguments", "files", "cause"),
    [
        ([], ["old.csv", "absent.csv"], "absent.csv does not exist"),
        ([], ["old.csv", "gaps.csv"], "line 3 has 'nan' for south. Fill them, or set --missing to drop-rows"),
        (["--block", "100"], ["old.csv", "new.csv"], "OLD must hold at least 200 points"),
        (["--report", "old.csv"], ["old.csv", "new.csv"], "must end in .html"),
        (["--report", "absent/page.html"], ["old.csv", "new.csv"], "folder that exists"),
    ],
)
def test_a_mistake_gets_one_line(command, arguments, files, cause):
    save("gaps.csv", np.where(NEW[1, 1] == NEW, np.nan, NEW))
    before = Path("old.csv").read_bytes()
    assert cause in command(*arguments, files=files)[0]
    assert Path("old.csv").read_bytes() == before


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.texts = set(), set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes |= dict(attributes).keys()

    def handle_data(self, data):
        self.texts.append(data.strip())


def test_the_report_is_self_contained_and_names_stay_text(command):
    names, files = ["$a & {b}", "<img src=x>", "</table><script>1</script>", "Ω"], ["<u>old.csv", "new.csv"]
    save(files[0], OLD, names)
    save(files[1], NEW, names)
    _, output, _ = command("--report", "page.html", files=files)
    page = Page(Path("page.html").read_text("utf-8"))
    assert not page.tags & {"script", "img", "link", "u"}
    assert not page.attributes & {"src", "href"}
    assert {*names, files[0], *output.splitlines()[:2]} <= set(page.texts)
    assert page.texts.count(names[1]) == 2  # Among the items that changed, and among all.


def python(program, *arguments):
    command = [sys.executable, "-c", f"import sys\n{program}\nfrom torch_dfot.cli import main; main()", *arguments]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    return subprocess.run(command, capture_output=True, text=True, timeout=600, env=environment)


@pytest.mark.parametrize("arguments", [["--help"], ["compare", "--help"]])
def test_help_needs_neither_torch_nor_numpy(arguments):
    done = python("sys.modules.update(torch=None, numpy=None)", *arguments)
    assert (done.returncode, "decisions" in done.stdout) == (0, True), done.stderr


def test_it_needs_no_extra(command):
    absent = ["lightning", "jsonargparse", "pandas", "polars", "matplotlib"]
    hide = (
        "class Hide:\n"
        "    def find_spec(self, name, *_):\n"
        f"        if name in {absent}: raise ModuleNotFoundError(name=name)\n"
        "sys.meta_path.insert(0, Hide())"
    )
    done = python(hide, "compare", "old.csv", "new.csv", "--oracle", "TopK(2)", "--report", "page.html")
    assert done.stdout == command()[1].replace("→", "->"), done.stderr
    assert Path("page.html").is_file()


def test_tables_that_name_some_variables_are_completed_from_the_file(command):
    Path("plan.lp.gz").write_bytes(gzip.compress(PROGRAM.replace("west + east", "0.5 west + east").encode()))
    save("old.csv", OLD[:, :3], NAMES[:3])
    save("new.csv", NEW[:, :3], NAMES[:3])
    status, output, messages = command("--json", oracle="plan.lp.gz")
    found, note = json.loads(output), "names 3 of the 4 variables, so the oracle's objective gives the costs of 'west'"
    whole = (np.c_[part[:, :3], np.full(150, 0.5)] for part in (OLD, NEW))
    assert (status, found["warnings"], messages.count(note)) == (0, [], 2)
    assert note in found["files"][0]["notes"][-1]
    assert found["distance"] == pytest.approx(dfot.solve(*whole, oracles.Knapsack([1, 2, 3, 4], 5)).value.item())


def test_a_report_replaces_an_earlier_one_and_any_other_page_only_by_force(command, tmp_path):
    (page := tmp_path / "page.html").write_text("mine")
    assert "page.html exists" in command("--report", "page.html")[0]
    assert page.read_text() == "mine"
    command("--report", "page.html", "--force")
    first = page.read_text("utf-8")
    assert command("--report", "page.html", oracle="TopK(1)")[0] == 0
    assert page.read_text("utf-8") != first != "mine"
