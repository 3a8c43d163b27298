"""The record of a table: what a model's numbers mean, and which rows it may be scored on.

It is made when a table is first split, and is stored in checkpoints. Every later reading of the file goes through it.
It holds only plain data, so that checkpoints load with `weights_only=True`.
"""

import functools
import hashlib
from collections import Counter
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.runtime.distinct import as_bytes
from torch_dfot.runtime.frames import Names, completed, how_names_differ, positions_of
from torch_dfot.runtime.markers import in_unit
from torch_dfot.runtime.wording import format_count, format_list
from torch_dfot.tables.cases import Cases, Layout
from torch_dfot.tables.options import name_key, options_from
from torch_dfot.tables.reading import Paths, name_of
from torch_dfot.tables.table import Table, time_name

ROLES = ("training", "validation", "test")


class Record(TypedDict):
    """A table as it was when a model was fitted to it."""

    settings: dict[str, Any]  # The arguments of `TableDataModule` that give numbers their meaning and rows their roles.
    layout: Layout  # The columns in the model's order, and the calendar of the lags.
    columns: Names | None  # The costs' names, or None if the file has no header.
    mean: list[float]  # The mean of each feature on the training rows.
    deviation: list[float]  # The number by which each centred feature is divided.
    rows: dict[str, list[int]]  # The keys of the rows in each role. A key is a row's time, or a digest of its numbers.
    digests: dict[int, int]  # A digest of the costs at each time, if the keys are times.


def new_record(settings: dict[str, Any], layout: Layout, costs: Table, features: Table, parts: list[Tensor]) -> Record:
    """Return the record of a table whose training, validation and test rows are at the positions in `parts`."""
    times = costs.times
    is_dated = times is not None and not np.isnat(times).any() and len(np.unique(times)) == len(times)
    keys = _keys(costs, features, is_dated)
    training_features = features.values[parts[0].numpy()]
    # Measuring from one of a column's own values makes the deviation of a constant column exactly 0.
    deviation = (training_features - training_features[:1]).std(0, ddof=1)
    return Record(
        settings=settings,
        layout=layout,
        columns=costs.columns,
        mean=training_features.mean(0).tolist(),
        deviation=np.where(deviation > 0, deviation, 1).tolist(),
        rows={role: [keys[row] for row in part.tolist()] for role, part in zip(ROLES, parts, strict=True)},
        digests=dict(zip(keys, _digests(costs.values), strict=True)) if is_dated else {},
    )


def with_new_split(old: Record, changes: dict[str, Any], costs: Table, features: Table, parts: list[Tensor]) -> Record:
    """Return a record with changed settings and another table's rows. Any that were for training before stay so."""
    was_trained = np.isin(_keys(costs, features, bool(old["digests"])), old["rows"]["training"])
    training, *held_out = parts
    moved = [part[was_trained[part.numpy()]] for part in held_out]
    kept = [part[~was_trained[part.numpy()]] for part in held_out]
    new = new_record(old["settings"] | changes, old["layout"], costs, features, [torch.cat([training, *moved]), *kept])
    return {**new, "mean": old["mean"], "deviation": old["deviation"]}


def read_through(record: Record, path: Paths, read: dict[str, Any]) -> Cases:
    """Read a file as the recorded table was read. The options in `read` serve a file that is saved differently."""
    settings = record["settings"]
    options = options_from(settings["read"] | read)
    cases = Cases(path, options, settings["inputs"], settings["lags"], record["layout"])

    # A few revised rows are usual. If most differ, this is another series, or the same in another unit.
    costs = cases.known_costs()
    if record["digests"] and costs.times is not None:
        found = zip(costs.times.astype(int).tolist(), _digests(costs.values), strict=True)
        is_revised = {time: digest != record["digests"][time] for time, digest in found if time in record["digests"]}
        if revised := [time for time in is_revised if is_revised[time]]:
            difference = (
                f"{len(revised):,} of the {format_count(len(is_revised), 'row')} that the model knows have other costs "
                f"now: {_dates(revised)}"
            )
            if 2 * len(revised) > len(is_revised) > 1:
                raise ValueError(f"{name_of(path)} is not the table that the model was fitted to, since {difference}")
            cases.notes.append(difference)
    return cases


def find_parts(record: Record, path: Paths, costs: Table, features: Table) -> list[Tensor]:
    """Return the positions that the recorded training, validation and test rows have in a table."""
    is_dated = bool(record["digests"])
    problem = f"{name_of(path)} is not the table that the model was fitted to"
    advice = "To use another table, set new_split"
    if is_dated and costs.times is None:
        raise ValueError(f"{problem}, since its rows have no dates. {advice}")

    row_of = {key: row for row, key in enumerate(_keys(costs, features, is_dated))}
    absent = {role: [key for key in keys if key not in row_of] for role, keys in record["rows"].items()}
    if counts := [format_count(len(keys), f"{role} row") for role, keys in absent.items() if keys]:
        dates = _dates([key for keys in absent.values() for key in keys]) if is_dated else ""
        which = f": {dates}" if is_dated else ", which have no dates and are known by their numbers"
        raise ValueError(f"{problem}, since it lacks {format_list(counts)}{which}. {advice}")
    return [torch.from_numpy(np.array([row_of[key] for key in record["rows"][role]], np.int64)) for role in ROLES]


def standardised(record: Record, features: Table) -> Tensor:
    return torch.from_numpy((features.values - record["mean"]) / record["deviation"]).float()


def in_order_of(oracle: Oracle | None, costs: Any, columns: Names | None, unit: float) -> tuple[Any, Names | None]:
    """Put costs (..., k) that have these columns in the order of an oracle's variables. Return them with their names.

    Known costs, divided by `unit`, fill any other variables. If no name is shared, the columns go by position.
    """
    variables = tuple(getattr(oracle, "variable_names", None) or ())
    if oracle is None or not columns or columns == variables or not isinstance(costs, Tensor):
        return costs, columns
    if costs.shape[-1] != len(columns) or not _share_a_name(columns, variables):
        return costs, None
    if positions := positions_of(variables, columns):
        return costs[..., positions], variables
    known = None if oracle.stated_objective is None else in_unit(oracle.stated_objective, unit)
    if (whole := completed(costs, columns, variables, known)) is not None:
        return whole, variables
    difference = how_names_differ(columns, variables, ("the table", "the oracle"))
    raise ValueError(f"the table's columns must be named after the oracle's variables, but {difference}")


@functools.lru_cache  # Every training step asks.
def _share_a_name(columns: Names, variables: Names) -> bool:
    return not set(map(name_key, columns)).isdisjoint(map(name_key, variables))


def _keys(costs: Table, features: Table, is_dated: bool) -> list[int]:
    """Return a number for each row that stays the same when the file is sorted, extended or saved in another format."""
    if is_dated and costs.times is not None:
        return costs.times.astype(int).tolist()
    copies: Counter[int] = Counter()
    keys = []
    for digest in _digests(np.hstack([costs.values, features.values])):
        keys.append(digest + copies[digest])  # Equal rows are told apart by their turn.
        copies[digest] += 1
    return keys


def _digests(values: np.ndarray) -> list[int]:
    # A spreadsheet keeps only 15 digits, so the last ones must not count. Adding zero turns -0.0 into 0.0.
    rows = torch.from_numpy(values + 0.0).float().numpy()
    return [int.from_bytes(hashlib.blake2b(row, digest_size=7).digest()) for row in as_bytes(rows)]


def _dates(times: list[int]) -> str:
    return format_list((time_name(np.datetime64(time, "s")) for time in sorted(times)), 3)
