"""The manual's examples run, and its links lead somewhere."""

import re
import shlex

import numpy as np
import pytest
import torch

import torch_dfot as dfot
from tests.conftest import data_file
from tests.processes import run_command
from tests.ranks import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
COLUMNS = 88
EXTRAS = ("cvxpy", "pyepo", "lightning", "matplotlib", "pandas", "sklearn")


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def figures(text):
    return [float(number) for number in re.findall(r"-?\d+\.\d+", text)]


# How far a page's printed figures may be from those it shows. Training rounds differently on other processors.
TOLERANCES = {"concepts.md": 0.5, "start.md": 0.03}


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        for example in blocks(page):
            for extra in EXTRAS:
                if re.search(rf"^(import|from) {extra}", example, re.MULTILINE):
                    pytest.importorskip(extra)
            exec(compile(example, page, "exec"), names)
    if page.name in TOLERANCES:
        shown = figures(blocks(page, "text")[0])
        assert figures(capsys.readouterr().out) == pytest.approx(shown, abs=TOLERANCES[page.name])
    if page.name == "README.md":
        assert dfot.stats.decision_mmd(names["simulated_days"], names["days"], names["oracle"]) < 0.02


def two_commands(page):
    (block,) = [block for block in blocks(page, "bash") if "torch-dfot sample" in block]
    return [shlex.split(line)[1:] for line in block.replace("\\\n", "").splitlines()]


def test_the_readmes_commands_give_scenarios_like_the_table(tmp_path):
    pytest.importorskip("lightning")
    (tmp_path / "sampler.yaml").write_text(blocks(ROOT / "README.md", "yaml")[0])
    prices = np.random.default_rng(0).lognormal(4, 0.3, (200, 24))
    names = tuple(f"h{hour}" for hour in range(24))
    np.savetxt(tmp_path / "prices.csv", prices, "%.2f", ",", header=",".join(names), comments="")
    fit, sample = two_commands(ROOT / "README.md")
    run = run_command(tmp_path, *fit, "--trainer.max_steps=100")
    assert "val_df_mmd_total" in run.stdout, run.stderr
    run_command(tmp_path, *sample)
    scenarios = dfot.tables.read_table(tmp_path / "new.csv")
    assert (scenarios.columns, len(scenarios)) == (names, 1000)
    assert dfot.stats.cost_mmd(scenarios, prices) < 0.02


def test_two_commands_go_from_the_hourly_file_to_the_next_days_scenarios(tmp_path):
    pytest.importorskip("lightning")
    page = ROOT / "docs" / "lightning.md"
    (tmp_path / "tomorrow.yaml").write_text(blocks(page, "yaml")[0])
    fit, sample = two_commands(page)
    published = data_file("smard_hourly_2023_2025.csv")
    lines = published.read_bytes().splitlines(keepends=True)
    real = dfot.tables.read_table(published, value="Netherlands", repair_dst=True)
    test = ["test", "--config", "lightning_logs/version_0/config.yaml", "--ckpt_path", sample[1]]

    def draw(day, *options):
        run = run_command(tmp_path, *sample, *options)
        assert run.returncode == 0, run.stderr
        scenarios = dfot.tables.read_table(tmp_path / "scenarios.csv")
        assert (scenarios.columns, scenarios.rows) == (real.columns, (day,) * 1000)
        last_week = real.between(stop=day).values[-7:].mean(1)
        assert last_week.min() < scenarios.values.mean() < last_week.max()
        return scenarios.values

    (tmp_path / "prices.csv").write_bytes(b"".join(lines[: -7 * 24]))
    assert shlex.join(sample[:2]) in run_command(tmp_path, *fit).stdout
    first = draw("2025-02-26")
    scores = re.findall(r"test_df_\w+\W+[\d.]+", run_command(tmp_path, *test).stdout)
    assert len(scores) == 10

    (tmp_path / "prices.csv").write_bytes(b"".join(lines))
    assert not np.array_equal(draw("2025-03-05", "--force"), first)
    assert re.findall(r"test_df_\w+\W+[\d.]+", run_command(tmp_path, *test).stdout) == scores


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_fits_the_sites_column(page):
    code = "".join(blocks(page, "(?:python|bash|yaml)"))
    assert [line for line in code.splitlines() if len(line) > COLUMNS] == []


def test_the_changelog_starts_with_this_version():
    versions = re.findall(r"^## (\d.*)", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert versions[0] == dfot.__version__
    assert (ROOT / "tests" / "compatibility" / dfot.__version__ / "signatures.json").is_file()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
