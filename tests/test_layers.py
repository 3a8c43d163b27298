"""Imports flow one way, in the order that docs/architecture.md gives."""

import ast
from graphlib import TopologicalSorter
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


def imported_names(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def imported_parts(file):
    return {name.split(".")[1] for name in imported_names(file) if name.startswith("torch_dfot.")}


def test_no_modules_import_each_other_even_within_functions():
    files = {".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): file for file in PACKAGE.rglob("*.py")}
    graph = {}
    for module, file in files.items():
        names = set(imported_names(file))
        graph[module] = files.keys() & (names | {name.rpartition(".")[0] for name in names})
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("torch_dfot.runtime.compiler") < order.index("torch_dfot.runtime.kernels")


@pytest.mark.parametrize(("depth", "part"), [(n, part) for n, layer in enumerate(LAYERS) for part in sorted(layer)])
def test_a_part_imports_only_from_those_above_it(depth, part):
    files = list((PACKAGE / part).rglob("*.py")) or [PACKAGE / f"{part}.py"]
    assert {name for file in files for name in imported_parts(file)} <= {part}.union(*LAYERS[:depth])


def test_every_part_has_a_layer():
    parts = {file.relative_to(PACKAGE).parts[0].removesuffix(".py") for file in PACKAGE.rglob("*.py")}
    assert parts - set().union(*LAYERS) == {"__init__", "exports", "demo"}  # These use the whole package.
