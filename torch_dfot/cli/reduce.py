"""The command `torch-dfot reduce`, which reduces a table of costs to k weighted scenarios.

The scenarios' decisions make a menu, from which each row of costs takes the decision that is best for it.
"""

import json
import sys
from argparse import Namespace
from collections.abc import Sequence

import numpy as np

from torch_dfot.cli.arguments import NOT_FOR_RISK
from torch_dfot.cli.files import check_choice_remains, check_writable, match_columns, read_tables, split_off_weights
from torch_dfot.cli.options import generator_of, reworded
from torch_dfot.cli.spec import oracle_from
from torch_dfot.oracles import Cached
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
_JSON_ARRAYS = ("regret", "weights", "scenarios", "decisions", "labels")


def run(arguments: Namespace) -> int:
    """Print the menu, write the files that were asked for, and return the exit status."""
    paths = [path for path in (arguments.table, arguments.held_out) if path is not None]
    paths_in_use = [*paths, arguments.oracle]
    for option, endings in _ENDINGS.items():
        if (output := getattr(arguments, option)) is not None:
            check_writable(f"the file for --{option}", output, endings, paths_in_use, arguments.force)
            paths_in_use.append(output)
    if arguments.plot is not None:  # A missing matplotlib is reported before the work starts.
        figure = import_extra("matplotlib.figure", "plot").Figure((6, 4), layout="constrained")

    oracle = oracle_from(arguments.oracle)
    tables = read_tables(paths, arguments)
    samples = [split_off_weights(path, table, arguments.weights) for path, table in zip(paths, tables, strict=True)]
    sample, *others = match_columns(paths, samples, oracle, arguments.by_position)
    held_out = others[0] if others else None
    check_choice_remains(arguments.table, sample, oracle)
    if arguments.plot is not None:
        oracle = Cached(oracle)  # The plot needs each row's decision again.

    options = {"b": sample.weights, "observed": arguments.observed}
    held_out_regret = None
    with reworded(_ARGUMENT_NAMES):
        menu = reduce_scenarios(
            sample, oracle, arguments.k, generator=generator_of(arguments), restarts=arguments.restarts, **options
        )
        if held_out is not None:
            held_out_regret = float(np.average(menu.regrets(held_out).numpy(), weights=held_out.weights))
    names = item_names(menu.names, menu.scenarios.shape[1])
    _print_menu(menu, names, sample, held_out_regret, arguments.json)

    if arguments.scenarios is not None:
        write_weighted(arguments.scenarios, names, menu.weights.tolist(), menu.scenarios.tolist())
        print(f"{arguments.scenarios}: {NOT_FOR_RISK}", file=sys.stderr)
    if arguments.decisions is not None:
        write_weighted(arguments.decisions, names, menu.weights.tolist(), menu.decisions.tolist())
    if arguments.plot is not None:
        if held_out is not None:
            options |= {"held_out": held_out, "held_out_weights": held_out.weights}
        ax = figure.subplots()
        largest_k = max(_FEWEST_PLOTTED, 2 * arguments.k)
        menu_regret(sample, oracle, largest_k, generator=generator_of(arguments), ax=ax, **options)
        ax.axvline(arguments.k, color="0.7", linestyle=":", zorder=0)
        figure.savefig(arguments.plot, dpi=150)
    return 0


def _print_menu(menu: Menu, names: Sequence[str], table: Table, held_out_regret: float | None, as_json: bool) -> None:
    # Observed scenarios go by their rows' dates or ids, or else by their numbers, counted from 1.
    rows = [] if menu.rows is None else menu.rows.tolist()
    row_names = [table.rows[row] if table.rows else str(row + 1) for row in rows]
    if as_json:
        summary = {key: getattr(menu, key).tolist() for key in _JSON_ARRAYS}
        if row_names:
            summary["rows"] = row_names
        summary |= {"items": names, "notes": table.notes, "held_out_regret": held_out_regret}
        print(json.dumps(summary, indent=2, allow_nan=False))
        return

    print(menu)
    if held_out_regret is not None:
        print(f"On the held-out rows it leaves {format_figure(held_out_regret)}.")
    if row_names:
        print(f"The scenarios are the rows {format_list(row_names, len(row_names))}.")
