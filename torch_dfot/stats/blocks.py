"""Blocks of consecutive rows, which stay together because rows in time order depend on each other."""

import numpy as np

from torch_dfot.runtime.checks import as_count


def checked_block(block: int | None, sizes: dict[str, int], fewest: int) -> int:
    """Return the length of a block, which is 1 by default, and require `fewest` whole blocks in each sample.

    `sizes` maps each sample's name to its number of rows.
    """
    length = 1 if block is None else as_count(block, "block")
    fewest_rows = fewest * length
    for name, size in sizes.items():
        if size < fewest_rows:
            in_blocks = "" if length == 1 else f", which is {fewest} blocks of {length}"
            raise ValueError(f"{name} must hold at least {fewest_rows:,} points with weight{in_blocks}, got {size:,}")
    return length


def rows_in_blocks(block_indices: np.ndarray, block: int, size: int) -> np.ndarray:
    """Return the indices of the rows in the given blocks, for a sample of `size` rows whose last block may be short."""
    first_rows = block_indices[:, None] * block
    rows = (first_rows + np.arange(block)).ravel()
    return rows[rows < size]


def block_totals(values: np.ndarray, block: int) -> np.ndarray:
    if block == 1:
        return values
    first_rows = np.arange(0, len(values), block)
    return np.add.reduceat(values, first_rows)
