"""Runs of consecutive rows, which stay together because rows in time order depend on each other."""

import numpy as np

from torch_dfot.runtime.checks import as_count


def checked_block(block: int | None, sizes: dict[str, int], fewest: int) -> int:
    """The length of a run. Each named sample must hold `fewest` whole ones."""
    length = 1 if block is None else as_count(block, "block")
    for name, size in sizes.items():
        if size < fewest * length:
            runs = "" if length == 1 else f", which is {fewest} blocks of {length}"
            raise ValueError(f"{name} must hold at least {fewest * length:,} points with weight{runs}, got {size:,}")
    return length


def rows_in(blocks: np.ndarray, block: int, size: int) -> np.ndarray:
    """The rows of the numbered blocks, among `size` rows. The last block may be short."""
    rows = (blocks[:, None] * block + np.arange(block)).ravel()
    return rows[rows < size]


def block_count(size: int, block: int) -> int:
    """How many blocks `size` rows make, with a short last one."""
    return -(-size // block)


def block_totals(values: np.ndarray, block: int) -> np.ndarray:
    """The sum of each block's rows."""
    return values if block == 1 else np.add.reduceat(values, np.arange(0, len(values), block))
