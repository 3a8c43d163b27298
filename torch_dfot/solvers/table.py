"""The cost table that every solver reads, a block of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic

import numpy as np
import torch
from torch import Tensor

from torch_dfot.runtime.arithmetic import product
from torch_dfot.runtime.arrays import Array, from_numpy, to_numpy

# These decide speed alone, and the `tuning` benchmark times them.
_CPU_BLOCK_ENTRIES = 1 << 18  # 2 MB in float64: a block stays in the CPU's cache between the passes over it.
_NARROW_SOURCES = 128  # A table with no more sources is stored by column, since torch is slow along short rows.

# 256 MB: large blocks mean few launches. It is a guess, as no accelerator was timed.
_ACCELERATOR_BLOCK_ENTRIES = 1 << 25
# However many sources there are, a block has this many rows, so that it is still a matrix product. A round figure.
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
        """(m, K): the numbers of targets and of sources."""
        width = self.targets.shape[-1] if self.sources is None else self.sources.shape[-2]
        return self.targets.shape[-2], width

    def dense(self) -> Array:
        """The whole table. The caller must not change it."""
        return self.targets if self.sources is None else _product(self.targets, self.sources.mT)

    def spans(self) -> list[slice]:
        """The rows of each block."""
        m, k = self.shape
        entries = _CPU_BLOCK_ENTRIES if str(self.targets.device) == "cpu" else _ACCELERATOR_BLOCK_ENTRIES
        size = max(_FEWEST_BLOCK_ROWS, entries // k)
        return [slice(start, min(start + size, m)) for start in range(0, m, size)]

    def new_dense(self) -> Array:
        """Room for the whole table."""
        m, k = self.shape
        return self._empty(k, m).T if k <= _NARROW_SOURCES else self._empty(m, k)

    def blocks(self, out: Array | None = None) -> Iterator[tuple[slice, Array]]:
        """Yield `(rows, block)` in order. A block is the caller's to change, until the next overwrites it.

        With `out`, blocks are its rows, and stay.
        """
        spans = self.spans()
        buffer = self._empty(spans[0].stop if spans and out is None else 0, self.shape[1])
        for rows in spans:
            block = buffer[: rows.stop - rows.start] if out is None else out[rows]
            if self.sources is None:
                block[:] = self.targets[rows]
            else:
                _product(self.targets[rows], self.sources.T, block)
            yield rows, block

    def transposed(self) -> "CostTable[Array]":
        """The table with its sources and targets swapped."""
        return CostTable(self.targets.T) if self.sources is None else CostTable(self.sources, self.targets)

    def mean_costs(self, b: Array) -> Array:
        """`b @ C`: each source's cost, averaged over the targets."""
        return b @ self.targets if self.sources is None else self.sources @ (b @ self.targets)

    def expected_costs(self, a: Array) -> Array:
        """`C @ a`: each target's cost, averaged over the sources."""
        return self.targets @ (a if self.sources is None else a @ self.sources)

    def with_targets(self, index: Array | slice) -> "CostTable[Array]":
        """The table of some targets."""
        if isinstance(index, slice):
            return CostTable(self.targets[index], self.sources)
        if isinstance(self.targets, Tensor):
            return CostTable(self.targets.index_select(0, index), self.sources)
        return CostTable(self.targets.take(index, 0), self.sources)

    def with_sources(self, index: Array | slice) -> "CostTable[Array]":
        """The table of some sources."""
        if self.sources is None:
            return CostTable(self.targets[:, index])
        return CostTable(self.targets, self.sources[index])

    def problem(self, which: int | slice | None) -> "CostTable[Array]":
        """The table of one problem, or of some, of a batch. None makes a batch of one."""
        return CostTable(self.targets[which], None if self.sources is None else self.sources[which])

    def as_arrays(self) -> "CostTable[np.ndarray]":
        """The same table in NumPy."""
        return CostTable(to_numpy(self.targets), None if self.sources is None else to_numpy(self.sources))

    def on(self: "CostTable[np.ndarray]", device: torch.device) -> "CostTable[Tensor]":
        """The same table in torch."""
        sources = None if self.sources is None else from_numpy(self.sources, device)
        return CostTable(from_numpy(self.targets, device), sources)

    def _empty(self, *shape: int) -> Array:
        return self.targets.new_empty(shape) if isinstance(self.targets, Tensor) else np.empty(shape)


def _product(left: Array, right: Array, out: Array | None = None) -> Array:
    return torch.matmul(left, right, out=out) if isinstance(left, Tensor) else product(left, right, out)
