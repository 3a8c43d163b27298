"""Find the distinct rows of a matrix, and order rows by their content."""

import functools

import numpy as np
import torch
from torch import Tensor

from torch_dfot.runtime.arrays import Array, from_numpy, to_numpy
from torch_dfot.runtime.kernels import kernel


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Return `(distinct, index)` with `distinct[index] == rows`; `distinct` is float64."""
    if isinstance(rows, np.ndarray):
        first, index = label_rows(to_numpy(rows))
        return to_numpy(rows.take(first, 0)), index
    if not rows.is_cpu:
        return _distinct_on_device(rows.double())
    distinct, index = distinct_rows(to_numpy(rows))
    return torch.from_numpy(distinct), torch.from_numpy(index)


def _distinct_on_device(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Group the rows by a hash, which is far quicker to sort than they are. Only a collision has them sorted."""
    bits = (rows + 0.0).contiguous().view(torch.int64)  # Adding zero turns -0.0 into 0.0.
    factors = from_numpy(_column_factors(rows.shape[1]).view(np.int64), rows.device)
    codes, index = ((bits ^ (bits >> 32)) * factors).sum(1).unique(return_inverse=True)
    member = index.new_empty(len(codes)).scatter_(0, index, torch.arange(len(rows), device=rows.device))
    distinct = rows[member]
    return (distinct, index) if torch.equal(distinct[index], rows) else rows.unique(dim=0, return_inverse=True)


def representatives_within(rows: np.ndarray, radius: float) -> np.ndarray:
    """Group rows that are nearly equal, and return for each row the position of its group's representative.

    The grouping is greedy: a row that has no group yet comes to represent all such rows near it. No entry of a row
    differs from that of its representative by more than `radius`.
    """
    from scipy.spatial import KDTree

    tree = KDTree(rows)
    representatives = np.full(len(rows), -1)
    # The rows are visited by their content, so that it does not matter which sample a row came from.
    for row in order_by_content(rows):
        if representatives[row] < 0:
            neighbours = np.array(tree.query_ball_point(rows[row], radius, p=np.inf))
            ungrouped = neighbours[representatives[neighbours] < 0]
            representatives[ungrouped] = row
    return representatives


def varying_part(rows: Tensor) -> Tensor:
    """Zero the columns in which all rows agree: they decide nothing, and a huge cost there would drown the rest."""
    first_row = rows[..., :1, :]
    column_varies = (rows != first_row).any(-2, keepdim=True)
    return rows * column_varies


def as_bytes(rows: np.ndarray) -> list[bytes]:
    """Return the bytes of each row, which can serve as its key in a dict."""
    row_dtype = f"V{rows.itemsize * rows.shape[1]}"  # One entry of this dtype holds a whole row's raw bytes.
    return np.ascontiguousarray(rows).view(row_dtype).ravel().tolist()


def label_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows in the order of their first appearance.

    Returns:
        The position at which each of the K distinct rows first appears, (K,); and the number of every row, (n,).
    """
    first = np.empty(len(rows), np.int64)
    index = np.empty(len(rows), np.int64)
    slot_count = 1 << (2 * len(rows)).bit_length()  # This power of two keeps the hash table less than half full.
    slots = np.zeros(slot_count, np.int64)
    count = _label_rows(rows, _column_factors(rows.shape[1]), slots, first, index)
    return first[:count], index


def order_by_content(rows: Array) -> Array:
    """Return the indices that sort the rows by one fixed projection, whatever their present order and their units."""
    direction = _column_factors(rows.shape[1]) / 2.0**64  # Along it, any two different rows almost surely differ.
    # A matrix product could round equal rows differently, according to their place.
    if isinstance(rows, Tensor):
        return (rows * from_numpy(direction, rows.device)).sum(1).argsort()
    return np.einsum("id,d->i", rows, direction).argsort()


@functools.cache
def _column_factors(count: int) -> np.ndarray:
    """Return a fixed, random, odd 64-bit factor for each column, to hash rows with."""
    return np.random.default_rng(0).bit_generator.random_raw(count) | np.uint64(1)


@kernel
def _label_rows(rows: np.ndarray, factors: np.ndarray, slots: np.ndarray, first: np.ndarray, index: np.ndarray) -> int:
    """Fill in `first` and `index` for `label_rows`, and return the number of distinct rows.

    `slots` is a hash table with linear probing. A slot holds the number of a distinct row plus one, or 0 if it is
    empty. Sorting the rows, as `torch.unique` does, would take a hundred times longer.
    """
    golden_ratio = np.uint64(0x9E3779B97F4A7C15)  # Multiplying by these bits mixes a row's hash code.
    half_word = np.uint64(32)
    slot_mask = len(slots) - 1
    count = 0
    for row in range(len(rows)):
        # Hash the bits of the row's entries.
        code = np.uint64(0)
        for column in range(rows.shape[1]):
            bits = np.float64(rows[row, column] + 0.0).view(np.uint64)  # Adding zero turns -0.0 into 0.0.
            code += (bits ^ (bits >> half_word)) * factors[column]
        mixed_code = (code ^ (code >> half_word)) * golden_ratio
        slot = np.int64(mixed_code >> half_word) & slot_mask

        # Probe until the slot is empty or holds an equal row.
        while slots[slot]:
            earlier_row = first[slots[slot] - 1]
            is_equal = True
            for column in range(rows.shape[1]):
                is_equal &= rows[row, column] == rows[earlier_row, column]
            if is_equal:
                break
            slot = (slot + 1) & slot_mask

        if not slots[slot]:
            first[count] = row
            count += 1
            slots[slot] = count
        index[row] = slots[slot] - 1
    return count
