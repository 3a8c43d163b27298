"""`torch-dfot compare`."""

import json
import sys
import warnings
from argparse import Namespace
from pathlib import Path

from torch_dfot.cli.arguments import DRIFT_STATUS
from torch_dfot.cli.files import check_writable, matched, read_tables
from torch_dfot.cli.options import generator_of, reworded, with_flags
from torch_dfot.cli.report import page
from torch_dfot.cli.spec import oracle_from
from torch_dfot.stats import compare

_ARGUMENTS = {"x": "OLD", "y": "NEW"}


def run(arguments: Namespace) -> int:
    """Print the comparison, write its report if asked, and return the exit status."""
    paths = arguments.old, arguments.new
    if arguments.report is not None:
        check_writable("the report", arguments.report, (".html", ".htm"), [*paths, arguments.oracle])
    oracle = oracle_from(arguments.oracle)
    tables = matched(paths, read_tables(paths, arguments), oracle, arguments.by_position)
    old, new = tables
    settings = {"alpha": arguments.alpha, "permutations": arguments.permutations, "generator": generator_of(arguments)}
    with warnings.catch_warnings(record=True) as caught, reworded(_ARGUMENTS):
        warnings.simplefilter("always", UserWarning)
        comparison = compare(old, new, oracle, arguments.block, **settings)
    cautions = list(dict.fromkeys(with_flags(str(warning.message), _ARGUMENTS) for warning in caught))

    files = list(zip(paths, tables, strict=True))
    if arguments.json:
        read = [{"path": path, "rows": len(table), "notes": table.notes} for path, table in files]
        print(json.dumps(comparison.to_dict() | {"files": read, "warnings": cautions}, indent=2, allow_nan=False))
    else:
        print(comparison, flush=True)
    for caution in cautions:
        print(f"\nWarning: {caution}.", file=sys.stderr)
    if arguments.report is not None:
        text = page(comparison, files, arguments.oracle, cautions)
        Path(arguments.report).write_text(text, encoding="utf-8", errors="replace")
    return DRIFT_STATUS if arguments.fail_on_drift and comparison.drifted else 0
