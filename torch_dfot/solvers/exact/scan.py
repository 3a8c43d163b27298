"""One pass over a large table, with its blocks shared out among threads."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from torch_dfot.runtime.kernels import run_in_chunks, to_numpy
from torch_dfot.solvers.table import CostTable

Found = TypeVar("Found")

# BLAS keeps a product of up to so many multiplications on the calling thread. Threads of its own would compete.
_SERIAL_PRODUCT = 1 << 17
# With fewer rows in such a product, or fewer blocks in the table, it is quicker to let torch's threads multiply.
_FEWEST_TILE_ROWS, _FEWEST_BLOCKS = 32, 4
# So many blocks are done before the caller sees their results, which bounds the memory that those take.
_BLOCKS_AT_ONCE = 64
# About the nanoseconds that a task takes for each entry.
_ENTRY_WORK = 4


def scan(table: CostTable, task: Callable[[slice, np.ndarray], Found]) -> Iterator[Found]:
    """Yield `task(rows, block)` for each block in order. Tasks may change their block, and may run at once."""
    spans, k = table.spans(), table.shape[1]
    tile = 0 if table.sources is None else _SERIAL_PRODUCT // table.sources.numel()
    if table.sources is None or tile < _FEWEST_TILE_ROWS or len(spans) < _FEWEST_BLOCKS:
        yield from (task(rows, to_numpy(block)) for rows, block in table.blocks())
        return
    targets, sources, found = to_numpy(table.targets), to_numpy(table.sources.T), {}

    def run(start: int, stop: int, some: list[slice]) -> None:
        buffer = np.empty((spans[0].stop, k))
        for rows in some[start:stop]:
            found[rows.start] = task(rows, _product(targets[rows], sources, tile, buffer[: rows.stop - rows.start]))

    for first in range(0, len(spans), _BLOCKS_AT_ONCE):
        some = spans[first : first + _BLOCKS_AT_ONCE]
        run_in_chunks(run, len(some), _ENTRY_WORK * k * spans[0].stop, some)
        yield from (found.pop(rows.start) for rows in some)


def _product(left: np.ndarray, right: np.ndarray, tile: int, out: np.ndarray) -> np.ndarray:
    """`left @ right`, `tile` rows at a time."""
    whole = len(left) - len(left) % tile
    with np.errstate(all="ignore"):  # An overflow fails the certificate.
        np.matmul(left[:whole].reshape(-1, tile, len(right)), right, out[:whole].reshape(-1, tile, out.shape[1]))
        np.matmul(left[whole:], right, out[whole:])
    return out
