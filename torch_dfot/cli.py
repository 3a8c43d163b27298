"""The `torch-dfot` command: LightningCLI for `DistributionMatcher`. Needs the `lightning` extra."""

import sys
from argparse import ArgumentError

from torch_dfot.errors import ConvergenceError
from torch_dfot.runtime.checks import import_extra
from torch_dfot.runtime.console import spell_out_what_cannot_be_printed

# jsonargparse lists every type that a value failed to be, around the one line that says why.
_PARSER_NOISE = ("Does not validate", "Subtypes:", "Errors:", "Expected a <class 'NoneType'>", "Given value")


def main() -> None:
    """Run `fit`, `validate` or `test`. A mistake in the config or the data ends in a message, not a traceback."""
    spell_out_what_cannot_be_printed()
    try:
        import_extra("jsonargparse", "lightning")
        from torch_dfot.lightning.command import run

        run()
    except (ArgumentError, ConvergenceError, ImportError, OSError, ValueError) as error:
        lines = (line.strip(" -") for line in str(error).splitlines())
        sys.exit("torch-dfot: " + " ".join(line for line in lines if not line.startswith(_PARSER_NOISE)))


if __name__ == "__main__":
    main()
