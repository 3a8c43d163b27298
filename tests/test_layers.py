"""Imports flow one way, in the order that docs/architecture.md gives."""

import ast
from pathlib import Path

import pytest

import torch_dfot

PACKAGE = Path(torch_dfot.__file__).parent
# Each may import from itself, and from the rows above its own.
LAYERS = [
    {"errors"},
    {"runtime"},
    {"solvers", "models", "tables"},
    {"oracles"},
    {"problem", "datasets"},
    {"couplings", "gradients", "regret"},
    {"stats", "summaries"},
    {"distance", "losses", "divergence", "bounds", "reweighting"},
    {"semidiscrete", "interpolation", "plot"},
    {"lightning"},
    {"pytorch_lightning", "cli"},
]


def imported_parts(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            paths = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (path[1] for path in paths if path[0] == "torch_dfot")


@pytest.mark.parametrize(("depth", "part"), [(n, part) for n, layer in enumerate(LAYERS) for part in sorted(layer)])
def test_a_part_imports_only_from_those_above_it(depth, part):
    files = list((PACKAGE / part).rglob("*.py")) or [PACKAGE / f"{part}.py"]
    assert {name for file in files for name in imported_parts(file)} <= {part}.union(*LAYERS[:depth])


def test_every_part_has_a_layer():
    parts = {file.relative_to(PACKAGE).parts[0].removesuffix(".py") for file in PACKAGE.rglob("*.py")}
    assert parts - set().union(*LAYERS) == {"__init__", "exports", "demo"}  # These use the whole package.
