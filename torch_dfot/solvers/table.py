"""The cost table that every solver reads, a block of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic

import numpy as np
import torch
from torch import Tensor

from torch_dfot.runtime.arithmetic import product
from torch_dfot.runtime.arrays import Array, from_numpy, to_numpy

# These two constants affect only speed. The `tuning` benchmark times them.
# A block on the CPU takes 2 MB in float64, so it stays in the cache between the passes over it.
_CPU_BLOCK_ENTRIES = 1 << 18
# A table with at most this many sources is stored by column, since torch is slow along short rows.
_NARROW_SOURCES = 128

# A block on an accelerator takes 256 MB, since large blocks mean few launches. It is a guess, as none was timed.
_ACCELERATOR_BLOCK_ENTRIES = 1 << 25
# However many sources there are, a block has at least this many rows, so that it is still a matrix product. It is a
# round figure.
_FEWEST_BLOCK_ROWS = 32


@dataclass
class CostTable(Generic[Array]):
    """The m×K float64 table `C[j, k] = targets[j]·sources[k]`, which is stored whole only if it is small.

    Without `sources`, `targets` is the table itself. Both may have a leading batch dimension. They are arrays for the
    exact solver, and tensors for the entropic one.
    """

    targets: Array
    sources: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """Return (m, K), the numbers of targets and of sources."""
        m = self.targets.shape[-2]
        k = self.targets.shape[-1] if self.sources is None else self.sources.shape[-2]
        return m, k

    def dense(self) -> Array:
        """Return the whole table. The caller must not change it."""
        if self.sources is None:
            return self.targets
        return _matrix_product(self.targets, self.sources.mT)

    def spans(self) -> list[slice]:
        """Return the rows of each block, as slices."""
        m, k = self.shape
        is_on_cpu = str(self.targets.device) == "cpu"
        block_entries = _CPU_BLOCK_ENTRIES if is_on_cpu else _ACCELERATOR_BLOCK_ENTRIES
        block_rows = max(_FEWEST_BLOCK_ROWS, block_entries // k)
        return [slice(start, min(start + block_rows, m)) for start in range(0, m, block_rows)]

    def new_dense(self) -> Array:
        """Return an uninitialised m×K array, in the memory layout that is quickest for this shape."""
        m, k = self.shape
        return self._empty(k, m).T if k <= _NARROW_SOURCES else self._empty(m, k)

    def blocks(self, out: Array | None = None) -> Iterator[tuple[slice, Array]]:
        """Yield `(rows, block)` for each block of the table, in order.

        The caller may change a block, but the next one overwrites it. If an m×K array `out` is given, the blocks are
        views of its rows instead, and so are all kept.
        """
        spans = self.spans()
        buffer_rows = spans[0].stop if spans and out is None else 0
        buffer = self._empty(buffer_rows, self.shape[1])
        for rows in spans:
            block = buffer[: rows.stop - rows.start] if out is None else out[rows]
            if self.sources is None:
                block[:] = self.targets[rows]
            else:
                _matrix_product(self.targets[rows], self.sources.T, block)
            yield rows, block

    def transposed(self) -> "CostTable[Array]":
        if self.sources is None:
            return CostTable(self.targets.T)
        return CostTable(self.sources, self.targets)

    def mean_costs(self, b: Array) -> Array:
        """Return `b @ C`, which is each source's cost averaged over the targets."""
        if self.sources is None:
            return b @ self.targets
        return self.sources @ (b @ self.targets)

    def expected_costs(self, a: Array) -> Array:
        """Return `C @ a`, which is each target's cost averaged over the sources."""
        if self.sources is None:
            return self.targets @ a
        return self.targets @ (a @ self.sources)

    def with_targets(self, index: Array | slice) -> "CostTable[Array]":
        if isinstance(index, slice):
            return CostTable(self.targets[index], self.sources)
        if isinstance(self.targets, Tensor):
            return CostTable(self.targets.index_select(0, index), self.sources)
        return CostTable(self.targets.take(index, 0), self.sources)

    def with_sources(self, index: Array | slice) -> "CostTable[Array]":
        if self.sources is None:
            return CostTable(self.targets[:, index])
        return CostTable(self.targets, self.sources[index])

    def problem(self, which: int | slice | None) -> "CostTable[Array]":
        """Index the batch: an integer picks one problem, a slice picks some, and None makes a batch of one."""
        sources = None if self.sources is None else self.sources[which]
        return CostTable(self.targets[which], sources)

    def as_arrays(self) -> "CostTable[np.ndarray]":
        sources = None if self.sources is None else to_numpy(self.sources)
        return CostTable(to_numpy(self.targets), sources)

    def on(self: "CostTable[np.ndarray]", device: torch.device) -> "CostTable[Tensor]":
        sources = None if self.sources is None else from_numpy(self.sources, device)
        return CostTable(from_numpy(self.targets, device), sources)

    def _empty(self, *shape: int) -> Array:
        if isinstance(self.targets, Tensor):
            return self.targets.new_empty(shape)
        return np.empty(shape)


def _matrix_product(left: Array, right: Array, out: Array | None = None) -> Array:
    if isinstance(left, Tensor):
        return torch.matmul(left, right, out=out)
    return product(left, right, out)
