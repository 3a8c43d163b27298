"""The command `torch-dfot sample`, which writes a checkpoint's scenarios to a file."""

import itertools
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from torch_dfot.cli import import_from_working_directory
from torch_dfot.cli.files import check_writable, reading_options
from torch_dfot.cli.options import reworded
from torch_dfot.lightning import load
from torch_dfot.lightning.generation import Scenarios
from torch_dfot.runtime.checks import as_count
from torch_dfot.runtime.wording import format_count, format_list, item_names
from torch_dfot.tables.options import Options
from torch_dfot.tables.table import Table
from torch_dfot.tables.writing import ENDINGS, write_table


def run(arguments: Namespace) -> int:
    """Write the scenarios as they are drawn, so that any number fits in memory, and return the exit status."""
    others = [path for path in (arguments.checkpoint, arguments.data) if path is not None]
    check_writable("the file for --out", arguments.out, ENDINGS, others, arguments.force)
    count = as_count(arguments.n, "-n")
    if arguments.trust_code:
        import_from_working_directory()

    with reworded():
        options = vars(reading_options(arguments, 0, 1))
        stated = {name: value for name, value in options.items() if value != getattr(Options, name)}
        module = load(arguments.checkpoint, trust_code=arguments.trust_code)
        scenarios = Scenarios(module, count, arguments.data, arguments.seed, stated, progress=True)

    parts = iter(scenarios)
    first = next(parts)
    cases = scenarios.cases
    are_days = cases is not None and cases.times is not None and (cases.times.astype("M8[D]") == cases.times).all()

    def columns_of(part: Table) -> list[Sequence[Any]]:
        costs = part.values.T.tolist()
        if part.times is not None:
            return [part.times.astype("M8[D]" if are_days else "M8[s]").tolist(), *costs]
        return costs if part.rows is None else [part.rows, *costs]

    headings = [] if cases is None else ["row" if cases.times is None else "date"]
    names = item_names(first.columns, first.values.shape[1])
    write_table(arguments.out, headings, names, map(columns_of, itertools.chain([first], parts)))
    which = "" if cases is None else f" for {'each of ' * (len(cases) > 1)}{format_list(cases.rows or ())}"
    print(f"Wrote {format_count(count, 'scenario')}{which} to {arguments.out}")
    return 0
