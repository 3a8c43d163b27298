"""The manual's examples run, and its links lead somewhere."""

import re

import pytest
import torch

from tests.ranks import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
EXTRAS = ("cvxpy", "pyepo", "lightning", "matplotlib", "pandas", "sklearn")


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def figures(text):
    return {name: float(number) for name, number in (line.split(": ") for line in text.splitlines())}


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
    if page.name == "README.md":
        # Training rounds differently on other processors.
        assert figures(capsys.readouterr().out) == pytest.approx(figures(blocks(page, "text")[0]), abs=0.5)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
