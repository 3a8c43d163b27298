"""Between the library's arguments and the command's."""

import contextlib
import re
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import fields

import torch

from torch_dfot.tables.options import Options

READING = [field.name for field in fields(Options)]


def generator_of(arguments: Namespace) -> torch.Generator | None:
    """That of `--seed`."""
    return None if arguments.seed is None else torch.Generator().manual_seed(arguments.seed)


def with_flags(message: str, arguments: dict[str, str] | None = None) -> str:
    """A message of the library, with the command's options for its keywords, and its words for the `arguments`."""
    for name, word in (arguments or {}).items():
        message = re.sub(rf"(^|of ){name}\b", rf"\g<1>{word}", message)
    message = message.replace("set time and item", "set time and --item")
    message = re.sub(r"set (header|dayfirst) to", r"set \1 or --no-\1 to", message)
    return re.sub(rf"\b([Ss]et) ({'|'.join(READING)}|block)\b", _as_flag, message)


def _as_flag(match: re.Match[str]) -> str:
    verb, keyword = match.groups()
    return f"{verb} --{keyword.replace('_', '-')}"


@contextlib.contextmanager
def reworded(arguments: dict[str, str] | None = None) -> Iterator[None]:
    """Pass the message of a `ValueError` through `with_flags`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(with_flags(str(error), arguments)) from None
