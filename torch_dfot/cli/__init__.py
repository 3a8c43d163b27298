"""The `torch-dfot` command. Nothing here imports torch until the arguments are parsed, so help comes at once."""

import os
import sys
from argparse import ArgumentError
from importlib import import_module

from torch_dfot.cli.arguments import TRAINING_COMMANDS, parse
from torch_dfot.errors import ConvergenceError
from torch_dfot.runtime.console import spell_out_what_cannot_be_printed

# Around the one line that says what is wrong, jsonargparse lists every type that a value failed to match. The lines
# that start like this are left out of the message.
_PARSER_NOISE = ("Does not validate", "Subtypes:", "Errors:", "Expected a <class 'NoneType'>", "Given value")


def main() -> None:
    """Run a subcommand. A mistake in the arguments, the config or the data ends in a message, not a traceback."""
    spell_out_what_cannot_be_printed()
    first_word = sys.argv[1] if len(sys.argv) > 1 else ""
    try:
        # LightningCLI also takes options such as --config before its subcommand.
        if first_word in TRAINING_COMMANDS or first_word.startswith(("-c", "--config", "--print")):
            _train()
        else:
            arguments = parse(sys.argv[1:])
            command = import_module(f"{__name__}.{arguments.command}")
            sys.exit(command.run(arguments))
    except (ArgumentError, ConvergenceError, ImportError, OSError, ValueError) as error:
        lines = [line.strip(" -") for line in str(error).splitlines()]
        sys.exit("torch-dfot: " + " ".join(line for line in lines if not line.startswith(_PARSER_NOISE)))


def import_from_working_directory() -> None:
    """Let a config name a module in the working directory. That is searched last, so that no file hides a library."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def _train() -> None:
    """Hand the command line over to LightningCLI, or say which extra to install for it."""
    from torch_dfot.runtime.checks import import_extra

    import_extra("jsonargparse", "lightning")
    from torch_dfot.lightning.command import run

    import_from_working_directory()
    run()
