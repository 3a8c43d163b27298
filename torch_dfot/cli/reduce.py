"""The command `torch-dfot reduce`, which reduces a table of costs to k weighted scenarios.

The scenarios' decisions make a menu, from which each row of costs takes the decision that is best for it.
"""

import json
import sys
from argparse import Namespace
from typing import Any

import numpy as np

from torch_dfot.cli.arguments import NOT_FOR_RISK
from torch_dfot.cli.files import (
    WeightedTable,
    check_choice_remains,
    check_writable,
    match_weighted,
    read_tables,
    split_off_weights,
)
from torch_dfot.cli.options import generator_of, reworded
from torch_dfot.cli.spec import oracle_from
from torch_dfot.oracles import Cached, Oracle
from torch_dfot.plot import menu_regret
from torch_dfot.runtime.checks import import_extra
from torch_dfot.runtime.wording import format_figure, format_list, item_names
from torch_dfot.summaries.scenarios import Menu, reduce_scenarios
from torch_dfot.tables import Table
from torch_dfot.tables.writing import write_weighted

# The file of each output option must have one of these endings.
_ENDINGS = {"scenarios": (".csv",), "decisions": (".csv",), "plot": (".png", ".svg", ".pdf")}
# The plot goes up to twice the chosen k, and at least up to this number of scenarios.
_FEWEST_PLOTTED = 8
# Messages use the command's words for these arguments of `reduce_scenarios` and `Menu.regrets`.
_ARGUMENT_NAMES = {"y": "TABLE", "new": "the held-out table"}


def run(arguments: Namespace) -> int:
    """Print the menu, write the files that were asked for, and return the exit status."""
    paths = [path for path in (arguments.table, arguments.held_out) if path is not None]
    _check_outputs(arguments, paths)
    figure = None
    if arguments.plot is not None:  # A missing matplotlib is reported before the work starts.
        figure = import_extra("matplotlib.figure", "plot").Figure((6, 4), layout="constrained")

    oracle = oracle_from(arguments.oracle)
    samples = _read_samples(paths, oracle, arguments)
    sample = samples[0]
    held_out = samples[1] if arguments.held_out is not None else None
    check_choice_remains(arguments.table, sample.table, oracle)
    if figure is not None:
        oracle = Cached(oracle)  # The plot needs each row's decision again.

    held_out_regret = None
    with reworded(_ARGUMENT_NAMES):
        menu = reduce_scenarios(
            sample.table,
            oracle,
            arguments.k,
            b=sample.weights,
            observed=arguments.observed,
            generator=generator_of(arguments),
            restarts=arguments.restarts,
        )
        if held_out is not None:
            regrets = menu.regrets(held_out.table).numpy()
            held_out_regret = float(np.average(regrets, weights=held_out.weights))

    _print_menu(menu, sample.table, held_out_regret, arguments)
    _write_menu(menu, arguments)
    if figure is not None:
        _save_plot(figure, sample, held_out, oracle, arguments)
    return 0


def _check_outputs(arguments: Namespace, table_paths: list[str]) -> None:
    """Check that each output file can be written, and that it would overwrite neither an input nor another output."""
    paths_in_use = [*table_paths, arguments.oracle]
    for option, endings in _ENDINGS.items():
        path = getattr(arguments, option)
        if path is not None:
            check_writable(f"the file for --{option}", path, endings, paths_in_use, arguments.force)
            paths_in_use.append(path)


def _read_samples(paths: list[str], oracle: Oracle, arguments: Namespace) -> list[WeightedTable]:
    """Read the tables, take out their weights, and match their other columns with the oracle's."""
    tables = read_tables(paths, arguments)
    samples = [split_off_weights(path, table, arguments.weights) for path, table in zip(paths, tables, strict=True)]
    return match_weighted(paths, samples, oracle, arguments.by_position)


def _print_menu(menu: Menu, table: Table, held_out_regret: float | None, arguments: Namespace) -> None:
    """Print the menu and its regret on the held-out rows, as text or as JSON."""
    if arguments.json:
        summary = _as_dict(menu, table) | {"held_out_regret": held_out_regret}
        print(json.dumps(summary, indent=2, allow_nan=False))
        return

    print(menu)
    if held_out_regret is not None:
        print(f"On the held-out rows it leaves {format_figure(held_out_regret)}.")
    if menu.rows is not None:
        print(f"The scenarios are the rows {format_list(_row_names(menu, table), arguments.k)}.")


def _write_menu(menu: Menu, arguments: Namespace) -> None:
    """Write the files that `--scenarios` and `--decisions` ask for."""
    names = item_names(menu.names, menu.scenarios.shape[1])
    weights = menu.weights.tolist()
    if arguments.scenarios is not None:
        write_weighted(arguments.scenarios, names, weights, menu.scenarios.tolist())
        print(f"{arguments.scenarios}: {NOT_FOR_RISK}", file=sys.stderr)
    if arguments.decisions is not None:
        write_weighted(arguments.decisions, names, weights, menu.decisions.tolist())


def _save_plot(
    figure: Any, sample: WeightedTable, held_out: WeightedTable | None, oracle: Oracle, arguments: Namespace
) -> None:
    """Draw the regret against the number of scenarios, mark the chosen k, and save the figure."""
    ax = figure.subplots()
    largest_k = max(_FEWEST_PLOTTED, 2 * arguments.k)
    menu_regret(
        sample.table,
        oracle,
        largest_k,
        b=sample.weights,
        observed=arguments.observed,
        held_out=None if held_out is None else held_out.table,
        held_out_weights=None if held_out is None else held_out.weights,
        generator=generator_of(arguments),
        ax=ax,
    )
    ax.axvline(arguments.k, color="0.7", linestyle=":", zorder=0)
    figure.savefig(arguments.plot, dpi=150)


def _row_names(menu: Menu, table: Table) -> list[str]:
    """Return the dates or ids of the rows that were chosen as scenarios, or else their numbers, counted from 1."""
    assert menu.rows is not None
    if table.rows:
        return [table.rows[row] for row in menu.rows.tolist()]
    return [str(row + 1) for row in menu.rows.tolist()]


def _as_dict(menu: Menu, table: Table) -> dict[str, Any]:
    """Return the menu and the table's notes as plain data, for JSON."""
    summary = {name: getattr(menu, name).tolist() for name in ("regret", "weights", "scenarios", "decisions", "labels")}
    if menu.rows is not None:
        summary["rows"] = _row_names(menu, table)
    summary["items"] = item_names(menu.names, menu.scenarios.shape[1])
    summary["notes"] = table.notes
    return summary
