"""Translate between the library's arguments and the command's options."""

import contextlib
import re
import warnings
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import fields

import torch

from torch_dfot.tables.options import Options

# Each keyword of `read_table` has an option of the same name.
READING_OPTIONS = [field.name for field in fields(Options)]


def generator_of(arguments: Namespace) -> torch.Generator | None:
    """Return a new generator with the seed of `--seed`, or None if that option was not given."""
    if arguments.seed is None:
        return None
    return torch.Generator().manual_seed(arguments.seed)


def with_flags(message: str, argument_names: dict[str, str] | None = None) -> str:
    """Reword a message of the library for the command line, so that "set na_values" becomes "set --na-values".

    `argument_names` maps the names of the library's arguments to the command's words for them, such as "x" to "OLD".
    They are replaced at the start of the message, and after "of".
    """
    for name, word in (argument_names or {}).items():
        message = re.sub(rf"(^|of ){name}\b", rf"\g<1>{word}", message)

    # Two phrases need a second flag. Their first keyword is replaced below, like any other.
    message = message.replace("set time and item", "set time and --item")
    message = re.sub(r"set (header|dayfirst) to", r"set \1 or --no-\1 to", message)

    for keyword in [*READING_OPTIONS, "block", "data", "trust_code"]:
        message = re.sub(rf"\b([Ss]et) {keyword}\b", rf"\1 --{keyword.replace('_', '-')}", message)
    return message


@contextlib.contextmanager
def reworded(argument_names: dict[str, str] | None = None) -> Iterator[None]:
    """Reword the message of any `ValueError` in a block for the command line, by `with_flags`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(with_flags(str(error), argument_names)) from None


@contextlib.contextmanager
def collected_warnings(argument_names: dict[str, str]) -> Iterator[list[str]]:
    """Yield a list that, after the block, holds its distinct warnings in the words of the command line."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield messages
    messages += dict.fromkeys(with_flags(str(warning.message), argument_names) for warning in caught)
