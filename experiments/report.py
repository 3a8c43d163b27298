"""Write an experiment's tables and figures to its folder."""

import argparse
import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torch_dfot.runtime.console import spell_out_what_cannot_be_printed

Row = Mapping[str, Any]


def command_line(name: str, description: str | None) -> argparse.ArgumentParser:
    """A parser with the option that every experiment has."""
    parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=description)
    parser.add_argument("--out", type=Path, default=Path("results", name), help="the folder to write to")
    return parser


def write_table(folder: Path, name: str, rows: Sequence[Row], digits: str = ".3g", *, show: bool = True) -> None:
    """Write `name.csv` in full precision, and `name.md`, which is printed too if `show`."""
    folder.mkdir(parents=True, exist_ok=True)
    columns = list(dict.fromkeys(column for row in rows for column in row))
    with (folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows(rows)
    cells = [columns, ["---"] * len(columns), *([_cell(row.get(c, ""), digits) for c in columns] for row in rows)]
    text = "".join(f"| {' | '.join(line)} |\n" for line in cells)
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    if show:
        spell_out_what_cannot_be_printed()
        print(f"\n{name}\n{text}", flush=True)


def new_figure(
    columns: int = 1, rows: int = 1, size: tuple[float, float] = (4.6, 3.6), **options: Any
) -> tuple[Figure, Any]:
    """A figure with panels of `size` inches each, and its axes."""
    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def write_figure(folder: Path, name: str, figure: Figure) -> None:
    """Write `name.png`."""
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)


def _cell(value: Any, digits: str) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 999.5 else format(value, digits)
    return f"{value:,}" if type(value) is int else str(value)
