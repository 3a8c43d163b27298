"""Stop at numbers that may be no costs: codes that stand for a gap, and columns that sum up others."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from torch_dfot.runtime.wording import format_list

# These words, in lower case, label a row or a column that only sums up the others.
_MEANS = ("average", "mean", "mittelwert")
TOTALS = ("total", "totals", "grand total", "sum", "summe", "gesamt", *_MEANS)
# With this among `na_values`, the user has said that all other numbers are costs.
NO_OTHER_CODES = "none"
_ABOUT_GAPS = re.compile(
    r"(?i)missing|fehl|manqu|no.?data|no valu|(not |un)avail|invalid|unknown|fill.?val|\b(n/?a|nan|null|gaps?)\b"
)
_NUMBER_IN_PROSE = re.compile(r"(?<![\w.-])-?\d+(?:[.,]\d+)?")
_NINES = re.compile(r"(-9|-?99)9+(\.9+)?")
# A total may differ from the sum of its parts by this share of what any one part alone leaves unexplained.
_SLACK = 0.1
# A total must take so many different values. With fewer it may match by chance, or be a flow of 0 or 1.
_FEWEST_VALUES = 4
# Totals are sought in at most so many rows, and those of only some columns among at most half as many columns.
_MOST_ROWS = 1000
_WAYS_OUT = "set ignore to leave it out, or set columns to name the items"


def declared_codes(remarks: Iterable[str]) -> tuple[float, ...]:
    """Return the numbers in those of a file's remarks that speak of missing values."""
    numbers = [_NUMBER_IN_PROSE.findall(text.replace("−", "-")) for text in remarks if _ABOUT_GAPS.search(text)]
    return tuple(float(number.replace(",", ".")) for own in numbers for number in own)


def row_with_code(values: np.ndarray, declared: Sequence[float]) -> int | None:
    """Return the first row of a column with a declared code, or with one such as −999 far beyond all its others."""
    is_code = np.isin(values, declared)
    known = values[~np.isnan(values)]
    for sign in (-1, 1):
        extreme = float((sign * known).max(initial=0))
        others = sign * known[sign * known != extreme]
        # A price may well be 999 in every row.
        is_far_out = others.max() < extreme / 2 if len(others) else sign < 0
        if extreme > 0 and is_far_out and _NINES.fullmatch(f"{round(sign * extreme, 3):.10g}"):
            is_code |= values == sign * extreme
    return int(is_code.argmax()) if is_code.any() else None


def check_are_totals(names: Sequence[str], totals: np.ndarray, items: np.ndarray) -> None:
    """Refuse a column that is named as a total but is too small for one, as the share Total is beside Shell's."""
    is_complete = ~np.isnan(items).any(1)
    items = items[is_complete]
    for name, total in zip(names, totals[is_complete].T, strict=True):
        if name.casefold() in _MEANS:
            is_off = (total < items.min(1, initial=np.inf) - 0.5) | (total > items.max(1, initial=-np.inf) + 0.5)
        else:
            is_off = abs(total) < 0.9 * abs(items.sum(1))
        if 2 * is_off.sum() > len(total):
            raise ValueError(f"{name} does not sum up the other items, and may be one itself; {_WAYS_OUT}")


def check_has_no_total(names: Sequence[str], values: np.ndarray) -> None:
    """Refuse a column that is the sum or the mean of others, whatever its name. As an item it would always win."""
    values = values[:: len(values) // _MOST_ROWS + 1]
    if len(values) < _FEWEST_VALUES or abs(values).max() > 1e100:  # Their squares would overflow.
        return
    centred = values - values.mean(0)
    variations = (centred**2).sum(0)
    for total, parts in _possible_totals(values, centred):
        if len(parts) < 2 or len(np.unique(values[:, total])) < _FEWEST_VALUES:
            continue
        explained = (centred[:, total] @ centred[:, parts]) ** 2 / np.maximum(variations[parts], 1e-300)
        unexplained = variations[total] * (1 - 1e-9) - explained.max()
        sums = values[:, parts].sum(1)
        # The mean of two is too often a value that was filled in between its neighbours.
        divisors = {"sum": 1, "mean": len(parts)} if len(parts) > 2 else {"sum": 1}
        for kind, divisor in divisors.items():
            if ((values[:, total] - sums / divisor) ** 2).sum() < _SLACK**2 * unexplained:
                listing = format_list((names[part] for part in parts), 3)
                raise ValueError(f"{names[total]} is the {kind} of {listing}, and may be no item; {_WAYS_OUT}")


def _possible_totals(values: np.ndarray, centred: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield columns that may sum up others, each with those parts."""
    count, width = values.shape
    sums = values.sum(1, keepdims=True)
    for multiple in (2, width):  # All the columns add up to twice their total, and to `width` times their mean.
        total = int(((multiple * values - sums) ** 2).sum(0).argmin())
        yield total, np.delete(np.arange(width), total)
    if 2 * width > count:
        return

    # Column j of R⁻¹ is the combination that comes nearest to cancelling column j by those before it. Copies of a
    # column would share its weight, and a ridge keeps R invertible.
    _, firsts = np.unique(centred, axis=1, return_index=True)
    columns = np.array([column for column in np.sort(firsts) if np.ptp(values[:, column])], int)
    norms = np.linalg.norm(centred[:, columns], axis=0)
    triangle = np.linalg.qr(np.vstack([centred[:, columns] / norms, 1e-7 * np.eye(len(columns))])).R
    combinations = np.linalg.inv(triangle) / norms[:, None]
    for combination in combinations.T[abs(triangle.diagonal()) < _SLACK]:
        for weights in (combination, -combination):
            yield int(columns[weights.argmin()]), columns[weights > weights.max() / 2]
