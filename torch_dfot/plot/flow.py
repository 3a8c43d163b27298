"""A flow diagram of where a coupling moves the mass of each decision.

The left column has a bar for each decision made for x, and the right column one for each best decision of y. Ribbons
join them. If no few decisions dominate, each bar stands for a group of similar ones instead.
"""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_dfot.couplings.coupling import Coupling
from torch_dfot.plot.axes import axes_or_new, checked_coupling, format_as_tuple, label_items
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.checks import as_count
from torch_dfot.runtime.distinct import distinct_rows
from torch_dfot.runtime.frames import Names
from torch_dfot.runtime.wording import describe_decision

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# If the heaviest decisions hold less than this share of the mass, similar decisions are grouped instead.
_WORTH_NAMING = 0.5
# A decision of up to this many unnamed items is written as a tuple.
_LONGEST_TUPLE = 5
# A decision is written out if that takes at most this many characters. Otherwise all get a number and a row in the key.
_LONGEST_NAME = 30
# The groups are refined by this many steps of k-means. They need only be fair, not the best.
_REFINEMENTS = 20
# The main axis, along which the groups start, is found from at most this many decisions.
_DECISIONS_FOR_AXIS = 1000
# The key takes this share of the axes' height.
_KEY_HEIGHT = 0.27
# The items' names below the key take this share.
_NAMES_HEIGHT = 0.08
# Mass that keeps its decision is grey, so the bars use Matplotlib's colour cycle without its grey.
_KEPT_COLOUR = "0.6"
_COLOURS = [f"C{k}" for k in range(10) if k != 7]
# The two columns stand at these x coordinates.
_LEFT = 0
_RIGHT = 1


def decision_flow(coupling: Coupling, *, most: int = 8, ax: "Axes | None" = None) -> "Axes":
    """Draw ribbons from the decisions of x to the best decisions of y, as thick as the mass that a coupling moves.

    Grey mass keeps its decision, or its group. Coloured mass is paired with costs for which another decision is best.

    Where no few decisions dominate, each bar is a group of similar ones. In that case, or if the decisions are too long
    to write out, the bars are numbered, and a key below them shows the items that each uses.

    Args:
        coupling: a single coupling, such as `solve(x, y, oracle).coupling`.
        most: how many decisions, or groups, to show. The rest are pooled in one more bar.
        ax: the axes to draw on. The default is those of a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: if `coupling` is not a single `Coupling`, or if `most` is not a positive integer.
        ImportError: if Matplotlib is not installed.

    Examples:
        >>> from torch_dfot import oracles, solve
        >>> x, y = torch.randn(2, 100, 3)
        >>> coupling = solve(x, y, oracles.TopK(1)).coupling
        >>> ax = decision_flow(coupling)  # doctest: +SKIP

    See Also:
        - `Coupling.flows`: returns the masses as a table.
        - `plot.item_use`: shows a change item by item.
    """
    flows = checked_coupling(coupling).flows()
    most = as_count(most, "most")
    decisions, label = distinct_rows(to_numpy(torch.cat([flows.source_decisions, flows.target_decisions])))
    table = to_numpy(flows.mass)
    row, column = table.nonzero()
    mass = table[row, column]
    source = label[row]
    target = label[len(table) + column]

    # A decision's weight is the mean of its masses on the two sides.
    weight = np.bincount(np.concatenate([source, target]), weights=np.tile(mass / 2, 2), minlength=len(decisions))
    bar_of, bar_count, grouped = _choose_bars(decisions, weight, most)

    # Without groups, mass can change its decision and yet stay within the last bar.
    is_kept = (bar_of[source] == bar_of[target]) if grouped else (source == target)
    kept, moved = np.zeros((2, bar_count, bar_count))
    np.add.at(kept, (bar_of[source], bar_of[target]), np.where(is_kept, mass, 0.0))
    np.add.at(moved, (bar_of[source], bar_of[target]), np.where(is_kept, 0.0, mass))

    means = _group_means(decisions, weight, bar_of, bar_count)
    names = [_short_name(torch.from_numpy(mean), coupling.names) for mean in means[:-1]]
    needs_key = grouped or not all(names)
    if needs_key:
        noun = "group" if grouped else "decision"
        names = [f"{noun} {number}" for number in range(1, bar_count)]
    names.append("others")

    ax = axes_or_new(ax, (7.5, 7.5) if needs_key else None)
    _draw_ribbons(ax, kept, moved, names)
    if needs_key:
        bar_weights = np.bincount(bar_of, weights=weight, minlength=bar_count)
        used = np.flatnonzero(bar_weights > 0)
        _draw_key(ax, means[used], [names[bar] for bar in used], coupling.names)
    return ax


def _choose_bars(decisions: np.ndarray, weight: np.ndarray, most: int) -> tuple[np.ndarray, int, bool]:
    """Return each decision's bar, the number of bars, and whether they are groups. The last bar pools the rest."""
    used_count = np.count_nonzero(weight)
    heaviest = np.argsort(-weight, kind="stable")[: min(most, used_count)]
    if weight[heaviest].sum() >= _WORTH_NAMING or used_count <= 2 * most:
        bar_of = np.full(len(decisions), len(heaviest))
        bar_of[heaviest] = np.arange(len(heaviest))
        return bar_of, len(heaviest) + 1, False
    return _group_similar(decisions, weight, most + 1), most + 1, True


def _group_similar(decisions: np.ndarray, weight: np.ndarray, count: int) -> np.ndarray:
    """Return each decision's group among `count`, by weighted k-means from equal slices along the main axis.

    The groups are numbered along that axis, except that the one with the largest variance comes last.
    """
    centred = decisions - np.average(decisions, axis=0, weights=weight)
    weighted = centred * np.sqrt(weight[:, None])
    stride = 1 + len(weight) // _DECISIONS_FOR_AXIS
    _, _, axes = np.linalg.svd(weighted[::stride], full_matrices=False)
    main_axis = axes[0]

    order = np.argsort(centred @ main_axis, kind="stable")
    quantiles = weight[order].cumsum() - weight[order] / 2
    group = np.empty(len(weight), int)
    group[order] = np.minimum(quantiles * count, count - 1).astype(int)
    for _ in range(_REFINEMENTS):
        means = _group_means(centred, weight, group, count)
        # These are the squared distances to the means, up to a term that is the same for every mean.
        distances = np.square(means).sum(1) - 2 * centred @ means.T
        group = distances.argmin(1)

    means = _group_means(centred, weight, group, count)
    squared_errors = np.square(centred - means[group]).sum(1, keepdims=True)
    variances = _group_means(squared_errors, weight, group, count)[:, 0]
    positions = means @ main_axis
    positions[variances.argmax()] = np.inf
    ranks = positions.argsort().argsort()
    return ranks[group]


def _group_means(rows: np.ndarray, weight: np.ndarray, group: np.ndarray, count: int) -> np.ndarray:
    """Return the weighted mean of the rows in each of `count` groups, or zeros for a group without weight."""
    is_member = group == np.arange(count)[:, None]
    member_weights = np.where(is_member, weight, 0.0)
    totals = member_weights.sum(1, keepdims=True).clip(min=np.finfo(float).tiny)
    return (member_weights / totals) @ rows


def _short_name(decision: Tensor, names: Names | None) -> str:
    """Return a name that spells out the whole decision, or an empty string if that would be too long."""
    if names is None and len(decision) <= _LONGEST_TUPLE:
        return format_as_tuple(decision)
    name = describe_decision(decision, names, len(decision))
    return name if len(name) <= _LONGEST_NAME else ""


def _colour_of(bar: int) -> str:
    return _COLOURS[bar % len(_COLOURS)]


def _draw_ribbons(ax: "Axes", kept: np.ndarray, moved: np.ndarray, names: list[str]) -> None:
    """Draw the two columns of bars, and a ribbon for the mass that is kept and that is moved between each two."""
    total = kept + moved
    # These hold where the next ribbon of each bar attaches. The y axis points down.
    left_tops = _draw_column(ax, _LEFT, total.sum(1), names)
    right_tops = _draw_column(ax, _RIGHT, total.sum(0), names)

    across = np.linspace(_LEFT, _RIGHT, 50)
    smoothstep = across**2 * (3 - 2 * across)
    for source, target in np.argwhere(total):
        ribbons = [(kept[source, target], _KEPT_COLOUR), (moved[source, target], _colour_of(source))]
        for thickness, colour in ribbons:
            top = left_tops[source] + smoothstep * (right_tops[target] - left_tops[source])
            ax.fill_between(across, top, top + thickness, color=colour, alpha=0.5, linewidth=0)
            left_tops[source] += thickness
            right_tops[target] += thickness

    bottom = max(left_tops.max(), right_tops.max())
    ax.set(xlim=(-0.6, 1.6), ylim=(bottom + 0.02, -0.1))
    ax.text(_LEFT, -0.03, "decided for x", ha="center")
    ax.text(_RIGHT, -0.03, "best for y", ha="center")
    ax.set_axis_off()


def _draw_column(ax: "Axes", side: int, sizes: np.ndarray, names: list[str]) -> np.ndarray:
    """Draw one side's bars with their labels, and return where each bar starts."""
    heights_with_gaps = np.where(sizes > 0, sizes + 0.05, 0.0)
    tops = heights_with_gaps.cumsum() - heights_with_gaps

    outwards = 1 if side == _RIGHT else -1
    alignment = "left" if side == _RIGHT else "right"
    bar_edges = [side, side + 0.04 * outwards]
    label_position = side + 0.06 * outwards
    for bar in np.flatnonzero(sizes).tolist():
        ax.fill_between(bar_edges, tops[bar], tops[bar] + sizes[bar], color=_colour_of(bar), linewidth=0)
        label = f"{names[bar]}  {sizes[bar]:.0%}"
        middle = tops[bar] + sizes[bar] / 2
        ax.text(label_position, middle, label, ha=alignment, va="center", size="small", parse_math=False)
    return tops


def _draw_key(ax: "Axes", means: np.ndarray, bar_names: list[str], item_names: Names | None) -> None:
    """Make room below the ribbons, and draw the mean decision of each bar there as a row of a heat map."""
    bottom, top = ax.get_ylim()
    share_below = _KEY_HEIGHT + _NAMES_HEIGHT + 0.05
    ax.set_ylim(top + (bottom - top) / (1 - share_below), top)
    key = ax.inset_axes((0.12, _NAMES_HEIGHT, 0.82, _KEY_HEIGHT))

    highest = np.abs(means).max()
    if means.min() >= 0:
        colour_map = "Blues"
        lowest = 0.0
    else:
        colour_map = "RdBu"
        lowest = -highest
    image = key.imshow(means, cmap=colour_map, vmin=lowest, vmax=highest, aspect="auto", interpolation="nearest")

    key.set_yticks(range(len(bar_names)), bar_names, size="x-small")
    indices = [str(item) for item in range(means.shape[1])]
    label_items(key, item_names or indices)
    key.set_title("mean use of each item", size="small", pad=3)
    colour_bar = ax.figure.colorbar(image, key.inset_axes((1.01, 0, 0.015, 1)))
    colour_bar.ax.tick_params(labelsize="x-small")
