"""Lists and counts, as messages put them."""

from collections.abc import Iterable


def listed(words: Iterable[str], most: int = 6) -> str:
    """`a, b and c`, or the first `most` and how many more there are."""
    shown = list(words)
    if len(shown) > most + 1:
        shown[most:] = [f"{len(shown) - most:,} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def counted(count: int, noun: str) -> str:
    """`1 row` or `2,000 rows`."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
