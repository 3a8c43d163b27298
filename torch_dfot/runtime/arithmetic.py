"""Arithmetic on NumPy arrays that several layers need."""

from typing import Any

import numpy as np
import torch

from torch_dfot.runtime.arrays import Array
from torch_dfot.runtime.kernels import kernel

# NumPy's BLAS computes a product on the calling thread if it takes at most this many multiplications.
_SERIAL_PRODUCT = 1 << 17
# A larger product is cut into tiles of that size if a tile has at least this many rows. Tiles are then quicker than
# torch's threads.
_FEWEST_TILE_ROWS = 32


def divide_or_zero(numerator: Any, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator != 0, denominator, np.inf)


@np.errstate(all="ignore")  # An overflow needs no warning, since it fails a certificate or the check of the result.
def product(left: np.ndarray, right: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Multiply matrices, or batches of them, without using NumPy's threads, which would compete with torch's.

    A small product goes straight to NumPy. A large one is cut into tiles of rows that NumPy computes on the calling
    thread, if `right` is thin, and goes to torch otherwise.
    """
    row_count = left.shape[-2]
    tile_rows = _tile_rows(right)
    if row_count <= tile_rows or right.size == 0:
        return np.matmul(left, right, out)

    if out is None:
        out = np.empty((*left.shape[:-1], right.shape[-1]))  # NumPy asks for large pages, which are quicker to fill.
    if not is_thin(right):
        torch.matmul(torch.from_numpy(left), torch.from_numpy(right), out=torch.from_numpy(out))
        return out

    # The full tiles make one batched product, and the rows that are left over make another.
    right = np.ascontiguousarray(right)
    tile_count = row_count // tile_rows
    tiled_rows = tile_count * tile_rows
    tiled_shape = (*left.shape[:-2], tile_count, tile_rows, -1)
    left_tiles = left[..., :tiled_rows, :].reshape(tiled_shape)
    out_tiles = out[..., :tiled_rows, :].reshape(tiled_shape)
    np.matmul(left_tiles, right[..., None, :, :], out_tiles)
    np.matmul(left[..., tiled_rows:, :], right, out[..., tiled_rows:, :])
    return out


def is_thin(right: np.ndarray) -> bool:
    """Return whether `product` multiplies by this matrix on the calling thread, however many rows the other has."""
    return _tile_rows(right) >= _FEWEST_TILE_ROWS


def _tile_rows(right: np.ndarray) -> int:
    """Return the most rows that NumPy multiplies by `right` without using its threads."""
    multiplications_per_row = max(right.shape[-2] * right.shape[-1], 1)
    return _SERIAL_PRODUCT // multiplications_per_row


def dot(left: np.ndarray, right: np.ndarray) -> float:
    """Return the dot product. Unlike BLAS, this sums pairwise, and in the same order on any number of threads."""
    return float(np.add.reduce(left * right))


def sum_by_index(index: Array, weights: Array, count: int) -> Array:
    """Return, for each of `count` indices, the sum of the normalised weights that have that index."""
    # Adding and removing 1 rounds a weight to a multiple of 2⁻⁵², and such multiples add exactly. The small remainders
    # are summed separately, so that even a million equal weights have the right total.
    rounded = (weights + 1.0) - 1.0
    if isinstance(weights, torch.Tensor):
        zeros = weights.new_zeros(count)
        return zeros.index_add(0, index, rounded) + zeros.index_add(0, index, weights - rounded)
    rounded_sums = np.bincount(index, rounded, count)
    remainder_sums = np.bincount(index, weights - rounded, count)
    return np.add(rounded_sums, remainder_sums, dtype=np.float64)


def sum_rows_by_index(
    index: np.ndarray, factors: np.ndarray, rows: np.ndarray, taken: np.ndarray, count: int
) -> np.ndarray:
    """Return `count` rows, where row k is the sum of `factors[e]·rows[taken[e]]` over all e with `index[e] == k`."""
    totals = np.zeros((count, rows.shape[1]))
    _add_rows(index, factors, rows, taken, totals)
    return totals


@kernel
def _add_rows(index: np.ndarray, factors: np.ndarray, rows: np.ndarray, taken: np.ndarray, totals: np.ndarray) -> None:
    for entry in range(len(index)):
        destination = index[entry]
        factor = factors[entry]
        row = taken[entry]
        for column in range(rows.shape[1]):
            totals[destination, column] += factor * rows[row, column]
