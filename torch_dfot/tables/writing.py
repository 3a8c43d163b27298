"""Write rows of costs as a CSV file that is safe in a spreadsheet, and that the reader reads back."""

import csv
import re
from collections.abc import Sequence

# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_SIGNS = ("=", "+", "-", "@")


def write_weighted(
    path: str,
    names: Sequence[str],
    weights: Sequence[float] | None,
    rows: Sequence[Sequence[float]],
    labels: Sequence[str] | None = None,
) -> None:
    """Write the rows' labels and their weights, if they have any, and then a column for each name."""
    leading: dict[str, Sequence[str | float]] = {}
    if labels is not None:
        leading["scenario"] = [_as_text(label) for label in labels]
    if weights is not None:
        leading["weight"] = weights

    headings = []
    for heading in leading:
        while heading in names:  # It must differ from every item's name.
            heading = f"scenario {heading}"
        headings.append(heading)

    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*headings, *map(_as_text, names)])
        writer.writerows([*cells, *row] for *cells, row in zip(*leading.values(), rows, strict=True))


def is_weight_heading(name: str) -> bool:
    """Return whether `write_weighted` may have given this name to its first column."""
    return re.fullmatch(r"(scenario )*weight", name) is not None


def _as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would evaluate. The reader takes it off again."""
    return f"'{name}" if name.lstrip().startswith(_FORMULA_SIGNS) else name
