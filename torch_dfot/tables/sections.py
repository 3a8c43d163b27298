"""Find tables that are stacked in one file or sheet, each under its own title or header.

Each such table is a section. Rows with numbers are taken for records, which leaves only the few runs of rows between
them to be examined. Each run is either the heading of a new section, or records that only lack their values.
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_dfot.runtime.frames import Names
from torch_dfot.runtime.wording import format_list
from torch_dfot.tables.cells import is_remark, kind_of, matches
from torch_dfot.tables.grid import Part
from torch_dfot.tables.options import Options, name_key

# With this for `section`, stacked tables under the same header are read as one, whatever their rows' labels say.
_ALL = "all"


@dataclass
class Section:
    """One of the stacked tables. Its rows are given by their indices in the file, counted from 0."""

    start: int  # The first row of its heading.
    first_record: int  # The row after its heading.
    stop: int = 0  # The row after its last.
    titles: list[str] = field(default_factory=list)
    headers: list[Names] = field(default_factory=list)  # The names in each row of its header, as `name_key` has them.
    heading_rows: list[int] = field(default_factory=list)  # The rows of those titles and headers.


def chosen_sections(
    rows: pa.Array, texts: pa.Array, lines: np.ndarray, unit: str, options: Options
) -> tuple[list[Section], np.ndarray]:
    """Return the section that `options` names, or else all if they share a header, and a mask of the headings' rows.

    `texts` has each row's cells between tabs, and `lines` its number in the file. Messages call it a `unit`.
    """
    is_record = _are_records(texts)
    is_blank = ~matches(texts, r"[\pL\d]")
    sections = [Section(0, 0)]
    # With a record imagined at either end, the mask changes once at each run's start and once at its stop.
    runs = np.flatnonzero(np.diff(np.r_[True, is_record, True])).reshape(-1, 2)
    filled_before = np.r_[0, np.cumsum(~is_blank)]
    for start, stop in runs[filled_before[runs[:, 1]] > filled_before[runs[:, 0]]].tolist():
        next_record = rows[stop].as_py() if stop < len(rows) else []
        heading = _heading(rows[start:stop].to_pylist(), start, next_record, options.markers)
        if start == 0:
            sections[0] = heading
        elif next_record and heading.heading_rows:
            # A record with words for its values may look like a header, and one with only a label like a title.
            known_names = set().union(*sections[0].headers)
            has_known_name = not known_names.isdisjoint(itertools.chain(*heading.headers))
            has_labels = kind_of(next_record[0], options.markers) == "word"
            is_shorter = len(rows[heading.heading_rows[0]]) < len(next_record)
            has_title = heading.titles and len(next_record) > 1 and (heading.headers or is_shorter or not has_labels)
            if has_known_name or has_title or is_blank[heading.start : stop].any():
                sections.append(heading)
    for section, stop in zip(sections, [*(later.start for later in sections[1:]), len(rows)], strict=True):
        section.stop = stop

    wanted = None if options.section is None else str(options.section)
    if wanted is None or wanted == _ALL:
        first, *later = _without_preamble(sections, rows, options.markers)
        others = [header for section in later for header in section.headers if header not in first.headers]
        if wanted == _ALL and first.headers:  # Spaces split a title into fewer words than the header has.
            others = [header for header in others if len(header) >= len(first.headers[-1])]
        if others:
            raise ValueError(f"it holds several tables, one below the other; {_advice(sections, lines, unit)}")
        return sections, ~is_record

    matching = [section for number, section in enumerate(sections, 1) if wanted == str(number)]
    matching = matching or [section for section in sections if name_key(wanted) in map(name_key, section.titles)]
    if len(matching) != 1:
        problem = "several sections" if matching else "no section"
        raise ValueError(f"it has {problem} {wanted!r}; {_advice(sections, lines, unit)}")
    return matching, ~is_record


def parts_of(
    sections: Sequence[Section], rows: np.ndarray, whole: Part, lines: np.ndarray, options: Options
) -> tuple[tuple[Part, ...], np.ndarray]:
    """Return a part for each section of these rows, and each row's. Their labels will show if they are one table."""
    section_of_row = np.searchsorted([section.start for section in sections], rows, "right") - 1
    present = sections[section_of_row[0] :]
    if len(present) == 1 or options.section == _ALL:
        return (whole,), np.zeros_like(rows)
    advice = f"{_advice(sections, lines, whole.unit)}, or to {_ALL!r}"
    first_titles = set(present[0].titles)
    parts = [whole._replace(advice=advice, may_differ=not first_titles.issuperset(own.titles)) for own in present]
    return tuple(parts), section_of_row - section_of_row[0]


def _are_records(texts: pa.Array) -> np.ndarray:
    """Return a mask of the rows in which a cell has a digit before any letter, except comments, titles and headers."""
    # A comment may hold numbers, and a title may start with one, as "2024 prices" does.
    is_record = matches(texts, r"(^|\t)[^\pL\d\t]*\d") & ~matches(texts, r"^(#\D|\d+\.? \pL{3}[^\t]*\t*$)")
    first_text = texts[int(is_record.argmax())].as_py()
    first_word = re.match(r"\D*?\t", first_text)
    is_below_header = matches(texts[: int(is_record.argmax())][-1:], r"\pL.*\t.*\pL").any()
    if first_word is None or is_below_header:
        return is_record

    # The first of those rows may be a header such as `date,1,2,3`, unless most rows start with its word.
    starts_alike = is_record & np.asarray(pc.starts_with(texts, first_word[0]))
    if 2 * starts_alike.sum() >= is_record.sum():
        return is_record
    is_copy = np.asarray(pc.equal(texts, first_text))
    follows_record = np.r_[False, is_record[:-1]]
    return is_record & ~(starts_alike & (is_copy | ~follows_record))


def _heading(run: list[list[str]], start: int, next_record: list[str], markers: Names) -> Section:
    """Sort a run's rows into titles and headers. Comments, and records that only lack their values, are neither."""
    heading = Section(start, start + len(run))
    for row, cells in enumerate(run, start):
        filled = [cell for cell in cells if cell]
        if not filled or filled[0].startswith("#"):
            continue
        kinds = {kind_of(cell, markers) for cell in filled}
        # Right above labelled records, a single word after an empty cell names their column, and is no title.
        is_lone_name = not cells[0] and row + 1 == heading.first_record and any(next_record[:1])
        if "word" in kinds and (len(filled) == 1 or is_remark(filled)) and not is_lone_name:
            heading.titles.append(" ".join(filled))
            heading.heading_rows.append(row)
        elif "missing" not in kinds and kind_of(cells[0], markers) != "date":
            heading.headers.append(tuple(map(name_key, filled)))
            heading.heading_rows.append(row)
        elif not heading.heading_rows and start > 0:
            heading.start = row + 1  # This record still belongs to the section above.
    return heading


def _without_preamble(sections: list[Section], rows: pa.Array, markers: Names) -> list[Section]:
    """Leave out the leading sections that only state facts about the file, as `Year,2024` does."""
    for index, (section, following) in enumerate(itertools.pairwise(sections)):
        all_rows = (row.as_py() for row in rows[section.first_record : section.stop])
        records = list(itertools.islice(filter(any, all_rows), 2))
        are_facts = all(sum(map(bool, cells)) <= 2 and kind_of(cells[0], markers) == "word" for cells in records)
        is_wider_below = any(len(header) > 2 for header in following.headers)
        if len(records) == 2 and section.headers and not (are_facts and is_wider_below):
            return sections[index:]
    return sections[-1:]


def _advice(sections: Sequence[Section], lines: np.ndarray, unit: str) -> str:
    """Return the advice to set `section`, with each section's number, title and first record."""
    choices = []
    for number, section in enumerate(sections, 1):
        title = f"{section.titles[-1][:60]!r}, " if section.titles else ""
        choices.append(f"{number} ({title}from {unit} {lines[min(section.first_record, len(lines) - 1)]})")
    return f"set section to one of {format_list(choices, 12)}"
