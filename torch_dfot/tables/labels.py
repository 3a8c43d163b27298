"""A column's distinct texts, which name the rows or the items of a long table."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from torch_dfot.runtime.frames import Names


class Labels(NamedTuple):
    """A column of text in dictionary encoding: row i holds `names[codes[i]]`. The distinct `names` are its labels."""

    names: Names
    codes: np.ndarray

    @staticmethod
    def of(cells: pa.Array) -> "Labels":
        """Encode a column, with its labels in order of first appearance."""
        encoded = cells.dictionary_encode()
        return Labels(tuple(encoded.dictionary.to_pylist()), np.asarray(encoded.indices, np.int64))

    def take(self, rows: np.ndarray) -> "Labels":
        """Keep these rows. All the labels stay, even those that no row has any longer."""
        return Labels(self.names, self.codes[rows])

    def renamed(self, names: Sequence[str]) -> "Labels":
        """Give each label a new name. Those that get the same become one."""
        return Labels.of(pa.array(names, pa.string())).take(self.codes)

    def sorted_by(self, keys: Sequence[Any]) -> "Labels":
        """Sort the labels by `keys`, which has a key for each label."""
        order = sorted(range(len(keys)), key=keys.__getitem__)
        names = tuple(self.names[code] for code in order)
        new_code_of = np.argsort(order)
        return Labels(names, new_code_of[self.codes])

    def grouped_by(self, keys: np.ndarray) -> "Labels":
        """Give the rows that share a key the label of the first of them, and sort the labels by their keys."""
        _, first_rows, codes = np.unique(keys, return_index=True, return_inverse=True)
        names = tuple(self.names[code] for code in self.codes[first_rows].tolist())
        return Labels(names, codes)


def first_rows_of(codes: np.ndarray) -> np.ndarray:
    """Return the first row that has each code, in the order of the codes."""
    _, first_rows = np.unique(codes, return_index=True)
    return first_rows


def codes_of(values: np.ndarray) -> np.ndarray:
    """Return each value's index among the sorted distinct values."""
    _, codes = np.unique(values, return_inverse=True)
    return codes


def combined_codes(*columns: np.ndarray) -> np.ndarray:
    """Return a code for each row's combination of several columns' codes. They count from 0 without a gap."""
    combined = np.zeros(len(columns[0]), np.int64)
    for codes in columns:
        combined = codes_of(combined * (codes.max() + 1) + codes)
    return combined


def count_distinct(*columns: np.ndarray) -> int:
    """Count the distinct codes of one column, or the distinct combinations of several columns' codes."""
    return int(combined_codes(*columns).max()) + 1
