"""Arrays whose columns have names: pandas and polars data frames, and tables read from files.

Neither library is imported here. A value can be one of their data frames only if the user has already imported it.
"""

import numbers
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.devices import lacks_float64
from torch_dfot.runtime.entry import warn
from torch_dfot.runtime.wording import format_list

Names: TypeAlias = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class NamedColumns:
    """An array, with the names of the entries of its last dimension if those are known."""

    values: Any
    columns: Names | None

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)


class NamedDecisions(NamedColumns):
    """The rows of a log of decisions. Unlike costs, they are never completed from the oracle's objective."""


class ColumnOrder:
    """A common order for the columns of several arguments, which are matched by name.

    The first argument with named columns fixes the order. That is the order of the oracle's variables if the argument
    has the same names, and the argument's own order otherwise. Costs that name only some of the oracle's variables are
    completed from its objective. An array beside a frame whose order is not the oracle's is refused, since it could
    have either order.

    Args:
        oracle_names: the names of the oracle's variables, if it has any.
        fixed_names: the columns' names in order, if an earlier call has already fixed them.
        owner: what messages call the argument that fixed them.
        objective: the costs that the oracle states for its variables, (d,), if it states any.
    """

    objective: Tensor | None = None
    # These are the labels of an argument without names, and of costs whose columns were put in the oracle's order.
    _unnamed: str | None = None
    _reordered: str | None = None

    def __init__(
        self,
        oracle_names: Sequence[str] | None = None,
        fixed_names: Names | None = None,
        owner: str = "x",
        objective: Tensor | None = None,
    ) -> None:
        self.objective = objective
        self._oracle_names = None if oracle_names is None else tuple(oracle_names)
        self._settled = fixed_names
        self._owner = owner

    @property
    def names(self) -> Names | None:
        """Return the items' names in order: those that are fixed, or else the oracle's, or else None."""
        return self._settled or self._oracle_names

    def arranged(self, points: Tensor, given: object, label: str) -> Tensor:
        """Return `points` with their columns in the common order.

        `given` is the user's argument from which `points` were made, and `label` is what messages call it. If it has
        no names, its columns are matched by position. That also happens, with a warning, if it has the right number of
        columns under other names.
        """
        names = column_names(given)
        is_log = isinstance(given, NamedDecisions)
        if names is None:
            self._unnamed = label
        elif not is_log and names != self._oracle_names and positions_of(self._oracle_names or (), names):
            self._reordered = label
        if self._unnamed and self._reordered:
            unnamed, reordered = self._unnamed, self._reordered
            self._unnamed = self._reordered = None  # A metric keeps its order, and may be given better input next.
            raise ValueError(
                f"{reordered} has the oracle's variables in another order, and {unnamed} has no names to show which of "
                "the two it follows. Select frame[list(oracle.variable_names)] before you use the frame, in "
                "models.Rescaled too"
            )

        if names is None:
            return points
        variables = self._oracle_names or ()
        if not is_log and self.objective is not None:
            whole = completed(points.double(), names, variables, self.objective)
            if whole is not None:
                warn(completion_note(label, names, variables))
                points, names = whole, variables

        if self._settled is None:
            reference, owner = self._fix_order(names, label)
        else:
            reference = self._settled
            owner = self._owner
        if names == reference:
            return points
        positions = positions_of(reference, names)
        if positions is not None:
            return points[..., positions]

        difference = how_names_differ(reference, names, (owner, label))
        if len(names) != len(reference):
            raise ValueError(
                f"{owner} and {label} must have the same last dimension d, got {len(reference)} and {len(names)} "
                f"columns: {difference}"
            )
        warn(f"columns are matched by position, since {difference}")
        return points

    def _fix_order(self, names: Names, label: str) -> tuple[Names, str]:
        """Fix the order from the first named argument. Return the names to compare it with, and their owner."""
        self._settled = names
        self._owner = label
        # A program's variables may well be called x1, x2 and so on, which says nothing about the columns. So the
        # oracle's names count only if the argument shares some of them.
        if self._oracle_names is None or set(names).isdisjoint(self._oracle_names):
            return names, label

        if positions_of(self._oracle_names, names) is not None:
            self._settled = self._oracle_names
            self._owner = "the oracle"
        return self._oracle_names, "the oracle"


def column_names(value: object) -> Names | None:
    """Return the names of a value's columns, or None if it has none.

    A batch of data frames has the names of its first. A pandas series is one cost vector, whose names are its index,
    unless that is the default 0, 1, 2 and so on.
    """
    if isinstance(value, Tensor | np.ndarray):
        return None
    if isinstance(value, list | tuple):
        return column_names(value[0]) if value else None
    if isinstance(value, NamedColumns):
        return value.columns

    frame: Any = value
    if _is_instance(frame, "DataFrame"):
        return tuple(map(str, frame.columns))
    if _is_instance(frame, "Series", ("pandas",)):
        default_index = sys.modules["pandas"].RangeIndex(len(frame))
        if not frame.index.equals(default_index):
            return tuple(map(str, frame.index))
    return None


def is_frame(value: object) -> bool:
    """Return whether `value` is a data frame or a series of pandas or polars."""
    return _is_instance(value, "DataFrame") or _is_instance(value, "Series")


def numbers_of(frame: Any) -> np.ndarray:
    """Return the entries of a data frame or a series as an array, with NaN for missing ones.

    A column that holds anything but numbers raises a `TypeError` that names it.
    """
    if _is_instance(frame, "Series"):
        return _numbers_in(frame)
    # The columns are converted one at a time, since a whole polars frame silently turns its dates into numbers.
    is_pandas = _is_instance(frame, "DataFrame", ("pandas",))
    series = [column for _, column in frame.items()] if is_pandas else frame.get_columns()
    columns = [_numbers_in(column) for column in series]
    return np.stack(columns, 1) if columns else np.zeros(frame.shape)


def float_bytes(frame: Any) -> int:
    """Return 8 if a data frame or a series has a column that needs float64, 4 if it has narrower floats, and else 0."""
    dtypes = [frame.dtype] if _is_instance(frame, "Series") else set(frame.dtypes)
    # The dtypes of NumPy, pandas, Arrow and polars have only their names in common.
    dtype_names = " ".join(str(dtype).lower() for dtype in dtypes)
    if any(word in dtype_names for word in ("float64", "double", "decimal", "object")):
        return 8
    if any(word in dtype_names for word in ("float16", "float32", "float[")):
        return 4
    return 0


def positions_of(wanted: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """Return the position in `names` of each of `wanted`, or None unless both hold the same names, once each."""
    position = {name: index for index, name in enumerate(names)}
    has_repeats = len(position) < len(names)
    if has_repeats or len(wanted) != len(names) or set(wanted) != position.keys():
        return None
    return [position[name] for name in wanted]


def completed(costs: Tensor, names: Names, variables: Sequence[str], objective: Tensor | None) -> Tensor | None:
    """Return `costs` completed from the objective, or None unless their `names` are only some of its variables."""
    has_repeats = len(set(names)) < len(names)
    if objective is None or has_repeats or not names or not set(names) < set(variables):
        return None
    position = {name: index for index, name in enumerate(variables)}
    return with_known_costs(costs, [position[name] for name in names], objective)


def with_known_costs(costs: Tensor, positions: list[int], known: Tensor) -> Tensor:
    """Complete `costs` (..., k) to (..., d). They go to `positions`, and the other entries come from `known` (d,).

    The known costs keep their digits. So the result is float32 only if each of them prints the same in float32.
    """
    is_narrow = lacks_float64(costs)
    if not is_narrow and costs.dtype != torch.float64:
        kept = np.unique(np.delete(to_numpy(known), positions))
        with np.errstate(over="ignore"):
            is_narrow = np.array_equal(kept.astype(np.float32).astype(str).astype(np.float64), kept)
    dtype = torch.float32 if is_narrow else torch.float64
    completed = known.to(dtype).to(costs.device).repeat(*costs.shape[:-1], 1)
    completed[..., positions] = costs.to(dtype)
    return completed


def completion_note(label: str, some: Sequence[str], names: Sequence[str]) -> str:
    """Return a clause for a message, which says which costs were taken from the oracle's objective."""
    given = set(some)
    known = format_list((repr(name) for name in names if name not in given), 5)
    return (
        f"{label} names {len(some)} of the {len(names)} variables, so the oracle's objective gives the costs of {known}"
    )


def how_names_differ(first: Sequence[str], second: Sequence[str], labels: tuple[str, str]) -> str:
    """Return a clause for a message, which lists the names that only one side has, or else those that repeat."""
    first_label, second_label = labels
    in_first = set(first)
    in_second = set(second)
    unshared = {
        first_label: [name for name in first if name not in in_second],
        second_label: [name for name in second if name not in in_first],
    }
    clauses = [f"only {label} has {format_list(map(repr, names), 12)}" for label, names in unshared.items() if names]
    if clauses:
        return ", and ".join(clauses)

    repeated = []
    for names in (first, second):
        repeated += [name for name in names if names.count(name) > 1]
    once_each = dict.fromkeys(repeated)
    return f"the names {format_list(map(repr, once_each))} repeat"


def _is_instance(value: object, class_name: str, libraries: tuple[str, ...] = ("pandas", "polars")) -> bool:
    """Return whether `value` is an instance of the class of this name in one of `libraries`, without importing any."""
    for library in libraries:
        library_class = getattr(sys.modules.get(library), class_name, None)
        if library_class is not None and isinstance(value, library_class):
            return True
    return False


def _numbers_in(column: Any) -> np.ndarray:
    """Return the entries of a series as an array, with NaN for missing ones. Raise `TypeError` if any is no number."""
    array = np.asarray(column)
    if array.dtype.kind in "biuf":
        return array

    # Decimals, and some columns with missing entries, arrive as Python objects.
    is_missing = np.asarray(column.isna() if _is_instance(column, "Series", ("pandas",)) else column.is_null())
    if array.dtype == object and all(isinstance(entry, numbers.Real | Decimal) for entry in array[~is_missing]):
        return np.where(is_missing, np.nan, array).astype(np.float64)
    raise TypeError(f"its column {column.name!r} holds {column.dtype}, not numbers; drop that column, or convert it")
