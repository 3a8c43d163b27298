"""A column's distinct texts, which name the rows or the items of a long table."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from torch_dfot.runtime.frames import Names


class Labels(NamedTuple):
    """A column's distinct texts, and the index into them of each row."""

    names: Names
    codes: np.ndarray

    @staticmethod
    def of(cells: pa.Array) -> "Labels":
        """Label a column, in order of first appearance."""
        encoded = cells.dictionary_encode()
        return Labels(tuple(encoded.dictionary.to_pylist()), np.asarray(encoded.indices).astype(np.int64))

    def take(self, rows: np.ndarray) -> "Labels":
        """Keep the names, and the codes of these rows."""
        return Labels(self.names, self.codes[rows])

    def renamed(self, names: Sequence[str]) -> "Labels":
        """Give each label a new name. Those that get the same become one."""
        return Labels.of(pa.array(names, pa.string())).take(self.codes)

    def sorted_by(self, keys: Sequence[Any]) -> "Labels":
        """Put the labels in the order of a key for each."""
        order = sorted(range(len(keys)), key=keys.__getitem__)
        return Labels(tuple(self.names[place] for place in order), np.argsort(order)[self.codes])

    def grouped_by(self, keys: np.ndarray) -> "Labels":
        """Make one label of the rows that share a key, in the order of the keys. It is named as its first row was."""
        _, first_rows, codes = np.unique(keys, return_index=True, return_inverse=True)
        return Labels(tuple(self.names[code] for code in self.codes[first_rows].tolist()), codes)


def first_rows_of(codes: np.ndarray) -> np.ndarray:
    """Return the first row that has each code, in the order of the codes."""
    return np.unique(codes, return_index=True)[1]


def combined(*codes: np.ndarray) -> np.ndarray:
    """Number the different combinations of several columns' codes from 0."""
    result = np.zeros(len(codes[0]), np.int64)
    for own in codes:
        result = np.unique(result * (own.max() + 1) + own, return_inverse=True)[1]
    return result


def count_of(*codes: np.ndarray) -> int:
    """Count the different combinations of several columns' codes."""
    return int(combined(*codes).max()) + 1
