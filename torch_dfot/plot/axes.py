"""Helpers that the plots share. Names are never parsed as mathematics, since they may hold a dollar sign."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from torch import Tensor

from torch_dfot.couplings.coupling import Coupling
from torch_dfot.runtime.checks import import_extra
from torch_dfot.runtime.wording import without_common_ending

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A view is given by its left, right, bottom and top limits.
Extent = tuple[float, float, float, float]

# An axis has room for the names of about this many items.
_MOST_LABELS = 48
# A longer name is cut to this many characters.
_LONGEST_LABEL = 22
# Names are written horizontally if they take at most this many characters in all, with two spaces after each.
_CHARACTERS_ACROSS = 74


def axes_or_new(ax: "Axes | None", size: tuple[float, float] | None = None) -> "Axes":
    """Return `ax`, or if that is None, the axes of a new figure of `size` inches."""
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(figsize=size, layout="constrained")
    return ax


def checked_coupling(coupling: object) -> Coupling:
    if not isinstance(coupling, Coupling):
        raise ValueError(f"coupling must be one Coupling, such as result.coupling, got {type(coupling).__name__}")
    return coupling


def format_as_tuple(decision: Tensor) -> str:
    """Write out all the entries of a short decision, as in "(1, 0, 0.5)"."""
    entries = [f"{entry + 0:.3g}" for entry in decision.tolist()]  # Adding zero turns −0 into 0.
    return "(" + ", ".join(entries) + ")"


def name_axes(ax: "Axes", names: Sequence[str] | None, dims: Sequence[int]) -> None:
    """Label the x axis, and the y axis if there are two `dims`, with the names of the coordinates that they show."""
    for axis, dim in zip((ax.xaxis, ax.yaxis), dims, strict=False):
        name = f"cost {dim + 1}" if names is None else names[dim]
        axis.set_label_text(name, parse_math=False)


def label_items(ax: "Axes", names: Sequence[str], bold: Sequence[int] = ()) -> None:
    """Name the items along the x axis: first those whose indices are in `bold`, and then as many others as fit."""
    spacing = math.ceil(len(names) / _MOST_LABELS)
    shown: set[int] = set()
    for item in [*bold, *range(0, len(names), spacing)]:
        too_close = range(item - spacing + 1, item + spacing)
        if shown.isdisjoint(too_close):
            shown.add(item)
    items = sorted(shown)

    short_names = without_common_ending(names)
    labels = [short_names[item] for item in items]
    labels = [label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "…" for label in labels]

    characters = sum(len(label) + 2 for label in labels)
    rotation = 0 if characters <= _CHARACTERS_ACROSS else 90
    size = "x-small" if len(items) > _MOST_LABELS / 2 else "small"
    ax.set_xticks(items, labels, parse_math=False, rotation=rotation, size=size)
    for item, text in zip(items, ax.get_xticklabels(), strict=True):
        text.set_fontweight("bold" if item in bold else "normal")
