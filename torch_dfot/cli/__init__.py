"""The `torch-dfot` command. Nothing here imports torch until the arguments are parsed, so help comes at once."""

import re
import sys
from argparse import ArgumentError
from importlib import import_module

from torch_dfot.cli.arguments import TRAINING_COMMANDS, parse
from torch_dfot.cli.imports import import_from_working_directory
from torch_dfot.errors import ConvergenceError
from torch_dfot.runtime.console import spell_out_what_cannot_be_printed

# jsonargparse lists every type that a value failed to be, around the one line that says why.
_PARSER_NOISE = ("Does not validate", "Subtypes:", "Errors:", "Expected a <class 'NoneType'>", "Given value")


def main() -> None:
    """Run a subcommand. A mistake in the arguments, the config or the data ends in a message, not a traceback."""
    spell_out_what_cannot_be_printed()
    first = sys.argv[1] if len(sys.argv) > 1 else ""
    try:
        # LightningCLI also takes options such as --config before its subcommand.
        if first in TRAINING_COMMANDS or re.match(r"-c|--config|--print", first):
            _train()
        else:
            options = parse(sys.argv[1:])
            sys.exit(import_module(f"{__name__}.{options.command}").run(options))
    except (ArgumentError, ConvergenceError, ImportError, OSError, ValueError) as error:
        lines = (line.strip(" -") for line in str(error).splitlines())
        sys.exit("torch-dfot: " + " ".join(line for line in lines if not line.startswith(_PARSER_NOISE)))


def _train() -> None:
    from torch_dfot.runtime.checks import import_extra

    import_extra("jsonargparse", "lightning")
    from torch_dfot.lightning.command import run

    import_from_working_directory()
    run()
