"""Format lists, counts, figures and decisions for messages and summaries."""

from collections.abc import Iterable, Sequence

from torch import Tensor

# An ending that all names share is dropped from this many characters on, since it crowds out what tells them apart.
_LONG_ENDING = 15


def format_list(words: Iterable[str], most: int = 6) -> str:
    """Join words as "a, b and c". A long list is cut after `most` words, as in "a, b and 5 more"."""
    shown = list(words)
    if len(shown) > most + 1:  # "1 more" would be no shorter than the word itself.
        shown = [*shown[:most], f"{len(shown) - most:,} more"]
    leading = ", ".join(shown[:-1])
    last = shown[-1] if shown else ""
    return f"{leading} and {last}" if leading and last else leading + last


def format_count(count: int, noun: str) -> str:
    """Write a count with its noun, as in "1 row" or "2,000 rows"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def format_figure(value: float) -> str:
    """Write a number to three significant digits, or from a thousand to 10¹² as a whole number without an exponent."""
    if 999.5 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value + 0:.3g}"  # Adding zero turns -0.0 into 0.0.


def verdict(p_value: float, alpha: float) -> str:
    """Return one sentence that states the outcome of a test at the level `alpha`."""
    finding = "Decisions have changed" if p_value <= alpha else "No change in decisions was detected"
    return f"{finding} (p = {p_value:.2g})."


def item_names(names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    """Return `names` as a tuple, or "item 0", "item 1" and so on if there are none."""
    return tuple(names or (f"item {index}" for index in range(count)))


def without_common_ending(names: Sequence[str]) -> list[str]:
    """Drop the last words that all names share, such as a unit, if that ending is long. Each name keeps a word."""
    if len(names) < 2:
        return list(names)

    split_names = [name.split(" ") for name in names]
    ending: list[str] = []
    while all(len(words) > 1 for words in split_names):
        last_words = {words[-1] for words in split_names}
        if len(last_words) > 1:
            break
        ending.insert(0, last_words.pop())
        split_names = [words[:-1] for words in split_names]

    if len(" ".join(ending)) < _LONG_ENDING:
        return list(names)
    return [" ".join(words) for words in split_names]


def describe_decision(decision: Tensor, names: Sequence[str] | None, most: int = 6) -> str:
    """List the items that a decision uses, with each amount that is not 1, as in "{coal, gas: 0.5}".

    A long list is cut after `most` items.
    """
    labels = without_common_ending(names) if names else [str(index) for index in range(len(decision))]
    parts = []
    for label, amount in zip(labels, decision.tolist(), strict=True):
        if amount == 1:
            parts.append(label)
        elif amount != 0:
            parts.append(f"{label}: {format_figure(amount)}")

    is_short = len(parts) <= most + 1
    listing = ", ".join(parts) if is_short else format_list(parts, most)
    return "{" + listing + "}"
