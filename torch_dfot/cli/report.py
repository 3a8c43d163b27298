"""Render a comparison as one page of HTML and CSS. The page has no script and no picture, so every name stays text."""

from collections.abc import Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import SupportsFloat

import numpy as np

from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.wording import format_count, format_figure
from torch_dfot.stats.comparison import Comparison, findings_of, regret_shares_of, summary_figures
from torch_dfot.stats.items import changed_items, format_use
from torch_dfot.tables.table import Table, outline

# A table of items has at most this many rows. The command's JSON has them all.
_MOST_ROWS = 200
_ITEM_HEADER = (
    '<tr><th scope="col">item<th scope="col">old<th scope="col">new<th scope="col">change'
    '<th scope="col" class="chart">less ← → more<th scope="col">regret'
)


def is_report(path: Path) -> bool:
    """Return whether a file is a page that this command wrote, which a new one may replace."""
    return path.is_file() and b"<h2>The distance against its floor</h2>" in path.read_bytes()


def report_page(
    comparison: Comparison, tables: Sequence[tuple[str, Table]], oracle: str, cautions: Sequence[str]
) -> str:
    """Fill in `report.html`. `tables` has the old and the new one after their paths, and `oracle` is as typed."""
    verdict, *findings = findings_of(comparison)
    (old_path, _), (new_path, _) = tables
    split_figure, _ = regret_shares_of(comparison)

    if comparison.binary:
        meaning_of_use = "how often an item is chosen, and the change is in percentage points"
    else:
        meaning_of_use = "an item's mean amount in the decisions"
    if comparison.block in (None, 1):
        treatment_of_rows = "are taken as independent"
    else:
        treatment_of_rows = f"stay together in runs of {comparison.block}"

    figure_rows = [
        f'<tr><th scope="row">{name}<td>{value}<td class="words">{escape(meaning)}'
        for name, value, meaning in summary_figures(comparison)
    ]
    file_entries = []
    for side, (path, table) in zip(("Old", "New"), tables, strict=True):
        notes = "".join(f"<li>{escape(note)}" for note in table.notes)
        file_entries.append(f"<dt>{side}<dd><code>{escape(path)}</code>: {escape(outline(table))}<ul>{notes}</ul>")

    placeholders = {
        "title": escape(f"{old_path} against {new_path}"),
        "outcome": "changed" if comparison.drifted else "steady",
        "verdict": escape(verdict),
        "findings": escape(" ".join(findings)),
        "cautions": "".join(f'<p class="caution"><b>Warning:</b> {escape(text)}.</p>' for text in cautions),
        "level": f"{100 * (1 - comparison.alpha):g}%",
        "bars": _distance_bars(comparison),
        "figures": "".join(figure_rows),
        "use": meaning_of_use,
        "whole": split_figure,
        "items": _item_tables(comparison),
        "files": "".join(file_entries),
        "oracle": escape(oracle),
        "rows": treatment_of_rows,
    }
    template = files(__package__).joinpath("report.html").read_text("utf-8")
    return Template(template).substitute(placeholders)


class _Axis:
    """A horizontal axis that spans some values and zero. It draws bars and intervals as HTML elements."""

    def __init__(self, *values: float) -> None:
        self._low = min(0, *values)
        self._span = (max(0, *values) - self._low) or 1.0

    def mark(self, css_class: str, start: float, end: float) -> str:
        """Return an element that stretches from one value to another."""
        left = (min(start, end) - self._low) / self._span
        width = abs(end - start) / self._span
        return f'<i class="{css_class}" style="left:{left:.2%};width:{width:.2%}"></i>'

    def track(self, marks: Sequence[str]) -> str:
        """Return an element as wide as the axis, which holds the marks and a line at zero."""
        zero_line = self.mark("zero", 0, 0)
        return f'<div class="track">{"".join(marks)}{zero_line}</div>'


def _distance_bars(comparison: Comparison) -> str:
    """Return table rows with bars for the distance, its floor (the finite-sample bias) and the excess over that."""
    low, high = comparison.interval
    axis = _Axis(comparison.distance, comparison.floor, low, high)
    rows = []
    for name in ("distance", "floor", "excess"):
        value = getattr(comparison, name)
        marks = [axis.mark(f"bar {name}", 0, value)]
        if name == "excess":
            marks.append(axis.mark("interval", low, high))
        rows.append(f'<tr><th scope="row">{name}<td>{format_figure(value)}<td class="chart">{axis.track(marks)}')
    return "".join(rows)


def _item_tables(comparison: Comparison) -> str:
    """Return two tables: one of the items whose use has changed by more than its error bar, and one of all items."""
    items = comparison.items
    change = to_numpy(items.change)
    margin = to_numpy(items.margin)
    _, regret_shares = regret_shares_of(comparison)
    trends = dict.fromkeys(changed_items(items, 1), "more") | dict.fromkeys(changed_items(items, -1), "less")
    reach = float((np.abs(change) + margin).max())
    axis = _Axis(-reach, reach)

    def use_as_text(value: SupportsFloat) -> str:
        return format_use(float(value), comparison.binary)

    def row(item: int) -> str:
        trend = trends.get(item, "steady")
        sign = "+" if change[item] > 0 else ""
        bar = axis.mark(f"bar {trend}", 0, change[item])
        error_bar = axis.mark("interval", change[item] - margin[item], change[item] + margin[item])
        return (
            f'<tr class="{trend}"><th scope="row">{escape(items.names[item])}'
            f"<td>{use_as_text(items.before[item])}"
            f"<td>{use_as_text(items.after[item])}"
            f"<td>{sign}{use_as_text(change[item])} ± {use_as_text(margin[item])}"
            f'<td class="chart">{axis.track([bar, error_bar])}'
            f"<td>{regret_shares[item]:z.1%}"
        )

    def table(listed: Sequence[int], priority: np.ndarray) -> str:
        """Return a table of the listed items, in that order. If there are too many, the lowest priorities go."""
        by_priority = sorted(listed, key=lambda item: -priority[item])
        shown = set(by_priority[:_MOST_ROWS])
        body = "".join(row(item) for item in listed if item in shown)
        html = f'<div class="scroll"><table><thead>{_ITEM_HEADER}<tbody>{body}</table></div>'
        if len(shown) < len(listed):
            html += f"<p>{len(listed) - len(shown):,} lesser ones are left out.</p>"
        return html

    if trends:
        changed = table(list(trends), priority=np.abs(change))
    else:
        changed = "<p>No item has changed by more than its error bar.</p>"
    everything = table(range(len(change)), priority=np.array(regret_shares))
    return f"{changed}<h2>All {format_count(len(change), 'item')}</h2>{everything}"
