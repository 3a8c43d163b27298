"""The entry points of the table reader, for files and for their bytes.

Reading has two stages. `layout.py` first turns the files into a `Draft`, a table that may have gaps, and `gaps.py` then
reports or drops those. Error messages in this package call the file "it", and its name is put before them here.
"""

import contextlib
import glob
import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Literal, TypeAlias

from torch_dfot.errors import TooLargeError
from torch_dfot.runtime.files import MEMORY_PER_BYTE
from torch_dfot.runtime.memory import require_memory
from torch_dfot.runtime.wording import format_list
from torch_dfot.tables.archives import File
from torch_dfot.tables.gaps import Draft, unusable_columns, without_gaps
from torch_dfot.tables.options import AbsentColumnError, Missing, Options, Where
from torch_dfot.tables.table import Table
from torch_dfot.tables.times.zones import check_one_clock

PathLike: TypeAlias = str | os.PathLike[str]
# A file, a pattern, or several of them, which are read as one table.
Paths: TypeAlias = PathLike | Sequence[PathLike]


def read_table(
    path: Paths,
    *,
    columns: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    time: str | None = None,
    item: str | None = None,
    value: str | None = None,
    missing: Missing = "error",
    sheet: str | None = None,
    header: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    where: Where | None = None,
    na_values: Sequence[str | float] = (),
    section: int | str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    stamps: Literal["start", "end"] | None = None,
    resample: str | None = None,
    repair_dst: bool = False,
) -> Table:
    """Read cost vectors from a CSV, TSV, Excel, Parquet or NumPy file.

    A wide table has a cost vector in each row, and a column for each item, which is one coordinate of the costs. A long
    table has a row for each time and item, and is pivoted into a wide one.

    Whatever is not given is worked out from the file. Where the file can be read in two ways, a `ValueError` names the
    cell and the option that settles it. Whatever was set aside or dropped is listed in the result's `notes`,
    and is logged as a warning by the logger "torch_dfot.tables".

    Args:
        path: the file. Its content tells its format, and it may be compressed or zipped, up to 1 GiB once unpacked. A
            list, or a pattern such as "prices-*.csv", reads several files as one table.
        columns: the names of the items to read, in this order. The default is every column of numbers except dates,
            ids and totals. Naming them also says that each is a cost, and that each row of a wide table is a vector.
        ignore: the names of columns to leave out. In a long table, they may also name items.
        time: in a long table, the column whose values become the rows.
        item: in a long table, the column whose values become the columns. If `time` holds timestamps, the default is
            their time of day.
        value: in a long table, the column of costs, which is usually all that such a table needs. In a header of
            several rows, it is the word above the columns of costs, such as "Close".
        missing: what to do about missing values: "error", "drop-rows" or "drop-columns". Either of the last two drops
            a column that has no value at all.
        sheet: the sheet of a workbook, the array of an .npz file, or the file in a zip archive, if there are several. A
            pattern such as "*" reads all that match as one table.
        header: whether a row of names stands above the numbers.
        separator: the character between the fields of a text file.
        decimal: the decimal mark, "." or ",".
        encoding: the encoding of a text file, such as "cp1250".
        where: the values that a row must have to be kept, as in `{"hub": "North"}`, `{"hub": ["North", "South"]}` or
            "hub=North".
        na_values: more markers for a missing value, such as `[-999, "tbc"]`. With "none" among them, any other number
            that looks like such a marker is a cost.
        section: which to read of several tables that stand one below the other: its number, from 1, its title, or
            "all". That also reads the rows that a sheet hides.
        dayfirst: whether the day comes before the month, so that 01/02/2024 is in February. It is needed only if no
            other date shows the order.
        timezone: the zone whose days and hours to use, such as "Europe/Berlin", "UTC" or "+01:00". Timestamps with an
            offset are converted, and others are taken to be in this zone. A first or last day that is not whole is
            dropped.
        stamps: "end" if each timestamp ends its interval, so that 00:00 belongs to the day before. Items are then named
            by their starts. "start" is needed only for stamps that look like ends, and are not.
        resample: the length of the intervals to average over, such as "1h". It must divide a day.
        repair_dst: whether to give 24 hours to the days on which the clocks change. The hour that comes twice is
            averaged, and the skipped one is interpolated linearly between its neighbours.

    Returns:
        A `Table` whose `values` are the n cost vectors of d items, (n, d), with the items' names and the rows' times.

    Raises:
        FileNotFoundError: if there is no such file, or a pattern matches none.
        ValueError: if an option is malformed, or if the file is damaged, can be read in two ways, or has missing
            values that `missing` does not drop.
        TooLargeError: if reading the file would take more memory than is available.

    Examples:
        A long table needs the name of its column of costs.

        >>> import tempfile
        >>> from pathlib import Path
        >>> text = '''date,zone,price
        ... 2024-03-01,north,41.5
        ... 2024-03-01,south,38.0
        ... 2024-03-02,north,44.0
        ... 2024-03-02,south,39.5
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "prices.csv")
        ...     _ = path.write_text(text)
        ...     table = read_table(path, value="price")
        >>> table.columns
        ('north', 'south')
        >>> table.values.tolist()
        [[41.5, 38.0], [44.0, 39.5]]

    See Also:
        - `tables.Table`: holds the result, and cuts it by time.
        - `stats.compare`: tests whether two tables differ for a decision problem.
    """
    keywords = locals()
    options = Options(**{field.name: keywords[field.name] for field in fields(Options)})
    # An iterator, such as that of `Path.glob`, can be gone through only once.
    if isinstance(path, Iterator):
        path = sorted(path)
    (table,) = read_together([path], [options])
    log_notes(path, table.notes)
    return table


def read_together(paths: Sequence[Paths], options: Sequence[Options], optional: Sequence[str] = ()) -> list[Table]:
    """Read tables that will be compared, each with its own options.

    A column that is dropped from one table is dropped from all, and their times of day must be those of one zone. The
    first table's `missing` holds for all. If it lacks a column, it is read without the options named in `optional`.
    """
    try:
        drafts = [read_draft(paths[0], options[0])]
    except AbsentColumnError:
        if not optional:
            raise
        drafts = [read_draft(paths[0], replace(options[0], **{name: getattr(Options, name) for name in optional}))]
    drafts += map(read_draft, paths[1:], options[1:])

    samples = {name_of(path): draft.clock_samples for path, draft in zip(paths, drafts, strict=True)}
    samples = {name: own for name, own in samples.items() if own}
    if len(samples) > 1:
        check_one_clock(samples)

    missing = options[0].missing
    dropped_columns = unusable_columns(drafts, missing)
    tables = []
    for path, draft, is_dropped in zip(paths, drafts, dropped_columns, strict=True):
        with naming_file_in_errors(path):
            tables.append(without_gaps(draft, is_dropped, missing))
    return tables


def read_draft(path: Paths, options: Options, inputs: Sequence[str] = ()) -> Draft:
    """Read a table's costs and the columns named in `inputs`, with NaN for their gaps."""
    from torch_dfot.tables.layout import draft_of  # It loads Arrow, which most programs never need.

    file_paths = []
    for name in _as_sequence(path):
        file = Path(name).expanduser()
        # A name is a pattern only if no file has it.
        matching = [file] if file.exists() else sorted(map(Path, glob.glob(str(file))))
        if not matching:
            raise FileNotFoundError(f"the file {name} does not exist")
        file_paths += matching
    if not file_paths:
        raise ValueError("path must name at least one file")
    file_paths = list(dict.fromkeys(file_paths))
    size = sum(file.stat().st_size for file in file_paths)
    require_memory(MEMORY_PER_BYTE * size, f"reading {name_of(path)}", "split it, or save it as Parquet")

    # Messages call each file by its name alone, unless two have the same.
    are_distinct = len({file.name for file in file_paths}) == len(file_paths)
    files = [File(file.name if are_distinct else str(file), file.read_bytes(), options.sheet) for file in file_paths]
    with naming_file_in_errors(path):
        return draft_of(files, options, inputs)


def table_in(content: bytes, options: Options) -> Table:
    """Read the table in a file's bytes. A `ValueError` calls the file "it", so the caller should add its name."""
    from torch_dfot.tables.layout import draft_of

    draft = draft_of([File("", content, options.sheet)], options)
    (is_dropped,) = unusable_columns([draft], options.missing)
    return without_gaps(draft, is_dropped, options.missing)


def name_of(path: Paths) -> str:
    """Return the name by which messages refer to these files."""
    return format_list(map(str, _as_sequence(path)), 2)


def _as_sequence(path: Paths) -> Sequence[PathLike]:
    return [path] if isinstance(path, str | os.PathLike) else path


def log_notes(path: Paths, notes: Sequence[str]) -> None:
    """Log a warning for each note on what was set aside, dropped or assumed."""
    for note in notes:
        logging.getLogger("torch_dfot.tables").warning("%s: %s", name_of(path), note)


@contextlib.contextmanager
def naming_file_in_errors(path: Paths) -> Iterator[None]:
    """Put the file's name before the message of a `ValueError` or a `TooLargeError`."""
    try:
        yield
    except (TooLargeError, ValueError) as error:
        kind = type(error) if isinstance(error, AbsentColumnError | TooLargeError) else ValueError
        raise kind(f"{name_of(path)} cannot be read: {error}") from None
