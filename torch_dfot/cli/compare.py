"""The command `torch-dfot compare`, which tests whether two tables of costs lead to different decisions."""

import json
import sys
from argparse import Namespace
from pathlib import Path

from torch_dfot.cli.arguments import DRIFT_STATUS
from torch_dfot.cli.files import check_choice_remains, check_writable, match_columns, read_tables
from torch_dfot.cli.options import collected_warnings, generator_of, reworded, with_flags
from torch_dfot.cli.report import is_report, report_page
from torch_dfot.cli.spec import oracle_from
from torch_dfot.runtime.wording import format_figure
from torch_dfot.stats import compare
from torch_dfot.tables.reading import name_of
from torch_dfot.tables.table import Table, as_time, outline

# Messages use the command's words for these arguments of `compare`.
_ARGUMENT_NAMES = {"x": "OLD", "y": "NEW"}
_ONE_DECISION = "the same decision is best for every row of both sides; check that all the items are costs of one kind"


def run(arguments: Namespace) -> int:
    """Print the comparison, write its report if asked, and return the exit status."""
    if arguments.report is not None:
        may_replace = arguments.force or is_report(Path(arguments.report))
        others = [*arguments.files, arguments.oracle]
        check_writable("the report", arguments.report, (".html", ".htm"), others, may_replace)

    oracle = oracle_from(arguments.oracle)
    labels, tables = _two_sides(arguments)
    old, new = match_columns(labels, tables, oracle, arguments.by_position)
    check_choice_remains(labels[1], new, oracle)

    options = {"alpha": arguments.alpha, "permutations": arguments.permutations, "generator": generator_of(arguments)}
    with collected_warnings(_ARGUMENT_NAMES) as cautions, reworded(_ARGUMENT_NAMES):
        comparison = compare(old, new, oracle, arguments.block, **options)
    if comparison.robust == 0 and comparison.mmd == 0:
        cautions.append(_ONE_DECISION)

    sides = [(labels[0], old), (labels[1], new)]
    if arguments.json:
        files = [{"path": label, "rows": len(table), "notes": table.notes} for label, table in sides]
        summary = comparison.to_dict() | {"files": files, "warnings": cautions}
        print(json.dumps(summary, indent=2, allow_nan=False))
    else:
        print(comparison, flush=True)
    for caution in cautions:
        print(f"\nWarning: {caution}.", file=sys.stderr)

    if arguments.report is not None:
        html = report_page(comparison, sides, arguments.oracle, cautions)
        Path(arguments.report).write_text(html, encoding="utf-8", errors="replace")

    least_cost = arguments.fail_on_drift
    if not least_cost or not comparison.drifted:
        return 0
    threshold = least_cost.amount / 100 * abs(comparison.objective) if least_cost.is_percentage else least_cost.amount
    if comparison.excess >= threshold:
        return DRIFT_STATUS
    finding = f"The excess of {format_figure(comparison.excess)} is below the {format_figure(threshold)} that matters"
    print(f"\n{finding}, so the status is 0.", file=sys.stderr)
    return 0


def _two_sides(arguments: Namespace) -> tuple[list[str], list[Table]]:
    """Read the old and the new table. Return the labels by which to call them, and the tables."""
    # The dates are parsed first, so that a mistyped one is reported before the files are read.
    dates = [date for date in (arguments.split_at, arguments.since, arguments.before) if date]
    for date in dates:
        as_time(date)
    if arguments.split_at is None:
        labels = arguments.files
        tables = read_tables(labels, arguments)
    else:
        name = name_of(arguments.files)
        labels = [f"{name} before {arguments.split_at}", f"{name} from {arguments.split_at}"]
        (whole,) = read_tables([arguments.files], arguments)
        with reworded():
            tables = list(whole.split_at(arguments.split_at))

    if arguments.since or arguments.before:
        for position, label in enumerate(labels):
            try:
                tables[position] = tables[position].between(arguments.since, arguments.before)
            except ValueError as error:
                raise ValueError(f"in {label}, {with_flags(str(error))}") from None
    if dates:  # The sides are then only parts of what was read, so each is described too.
        for side, table in zip(_ARGUMENT_NAMES.values(), tables, strict=True):
            print(f"{side}: {outline(table)}", file=sys.stderr)
    return labels, tables
