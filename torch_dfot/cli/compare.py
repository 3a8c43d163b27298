"""`torch-dfot compare`."""

import json
import re
import sys
import warnings
from argparse import Namespace
from pathlib import Path

import torch

from torch_dfot.cli.arguments import DRIFT_STATUS
from torch_dfot.cli.files import matched, read_tables, with_flags
from torch_dfot.cli.report import page
from torch_dfot.cli.spec import oracle_from
from torch_dfot.stats import compare


def run(arguments: Namespace) -> int:
    """Print the comparison, write its report if asked, and return the exit status."""
    paths = arguments.old, arguments.new
    if arguments.report is not None:
        _check_writable(Path(arguments.report), [*paths, arguments.oracle])
    oracle = oracle_from(arguments.oracle)
    tables = read_tables(paths, arguments)
    old, new = matched(paths, tables, oracle, arguments.by_position)
    generator = None if arguments.seed is None else torch.Generator().manual_seed(arguments.seed)
    settings = {"alpha": arguments.alpha, "permutations": arguments.permutations, "generator": generator}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            comparison = compare(old, new, oracle, arguments.block, **settings)
        except ValueError as error:
            raise ValueError(_in_the_commands_words(str(error))) from None
    cautions = list(dict.fromkeys(_in_the_commands_words(str(warning.message)) for warning in caught))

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


def _check_writable(report: Path, inputs: list[str]) -> None:
    """Before the work, and so that a slip cannot overwrite data."""
    if not report.parent.is_dir() or report.is_dir():
        raise ValueError(f"the report must be a file in a folder that exists, got {report}")
    if report.suffix.lower() not in (".html", ".htm") or str(report) in inputs:
        raise ValueError(f"the report's name must end in .html, and differ from those of the inputs, got {report}")


def _in_the_commands_words(message: str) -> str:
    return re.sub(
        r"(^|of )([xy])\b", lambda match: match[1] + ("OLD" if match[2] == "x" else "NEW"), with_flags(message)
    )
