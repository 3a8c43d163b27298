"""The cost table that every solver reads, a block of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

# These decide speed alone, and the `tuning` benchmark times them.
_CPU_BLOCK_ENTRIES = 1 << 18  # 2 MB in float64: a block stays in the CPU's cache between the passes over it.
_NARROW_SOURCES = 128  # A table with no more sources is stored by column, since torch is slow along short rows.

# 256 MB: large blocks mean few launches. It is a guess, as no accelerator was timed.
_ACCELERATOR_BLOCK_ENTRIES = 1 << 25
# However many sources there are, a block has this many rows, so that it is still a matrix product. A round figure.
_FEWEST_BLOCK_ROWS = 32


@dataclass(frozen=True)
class CostTable:
    """The m×K float64 table `C[j, k] = targets[j]·sources[k]`, which is never stored whole.

    Without `sources`, `targets` is the table itself. Both may have a leading batch dimension.
    """

    targets: Tensor
    sources: Tensor | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """(m, K): the numbers of targets and of sources."""
        width = self.targets.shape[-1] if self.sources is None else self.sources.shape[-2]
        return self.targets.shape[-2], width

    def dense(self) -> Tensor:
        """The whole table. The caller must not change it."""
        return self.targets if self.sources is None else self.targets @ self.sources.mT

    def stored(self) -> "CostTable":
        """The same table, computed once. It must be on the CPU, where NumPy's large pages are quicker to fill."""
        if self.sources is None:
            return self
        return CostTable(torch.mm(self.targets, self.sources.T, out=torch.from_numpy(np.empty(self.shape))))

    def spans(self) -> list[slice]:
        """The rows of each block."""
        m, k = self.shape
        entries = _CPU_BLOCK_ENTRIES if self.targets.device.type == "cpu" else _ACCELERATOR_BLOCK_ENTRIES
        size = max(_FEWEST_BLOCK_ROWS, entries // k)
        return [slice(start, min(start + size, m)) for start in range(0, m, size)]

    def new_dense(self) -> Tensor:
        """Room for the whole table."""
        m, k = self.shape
        return self.targets.new_empty(k, m).T if k <= _NARROW_SOURCES else self.targets.new_empty(m, k)

    def blocks(self, out: Tensor | None = None) -> Iterator[tuple[slice, Tensor]]:
        """Yield `(rows, block)` in order. A block is the caller's to change, until the next overwrites it.

        With `out`, blocks are its rows, and stay.
        """
        spans = self.spans()
        buffer = self.targets.new_empty(spans[0].stop if spans and out is None else 0, self.shape[1])
        for rows in spans:
            block = buffer[: rows.stop - rows.start] if out is None else out[rows]
            if self.sources is None:
                yield rows, block.copy_(self.targets[rows])
            else:
                yield rows, torch.mm(self.targets[rows], self.sources.T, out=block)

    def entries(self, target: Tensor, source: Tensor) -> Tensor:
        """`C[target, source]`, pair by pair."""
        if self.sources is None:
            return self.targets[target, source]
        size = max(1, _CPU_BLOCK_ENTRIES // self.sources.shape[1])
        pairs = zip(target.split(size), source.split(size), strict=True)
        return torch.cat(
            [self.targets.index_select(0, j).mul_(self.sources.index_select(0, k)).sum(1) for j, k in pairs]
        )

    def transposed(self) -> "CostTable":
        """The table with its sources and targets swapped."""
        return CostTable(self.targets.T) if self.sources is None else CostTable(self.sources, self.targets)

    def mean_costs(self, b: Tensor) -> Tensor:
        """`b @ C`: each source's cost, averaged over the targets."""
        return b @ self.targets if self.sources is None else self.sources @ (b @ self.targets)

    def expected_costs(self, a: Tensor) -> Tensor:
        """`C @ a`: each target's cost, averaged over the sources."""
        return self.targets @ (a if self.sources is None else a @ self.sources)

    def with_targets(self, index: Tensor | slice) -> "CostTable":
        """The table of some targets."""
        rows = self.targets[index] if isinstance(index, slice) else self.targets.index_select(0, index)
        return CostTable(rows, self.sources)

    def with_sources(self, index: Tensor | slice) -> "CostTable":
        """The table of some sources."""
        if self.sources is None:
            return CostTable(self.targets[:, index])
        return CostTable(self.targets, self.sources[index])

    def problem(self, which: int | slice | None) -> "CostTable":
        """The table of one problem, or of some, of a batch. None makes a batch of one."""
        return CostTable(self.targets[which], None if self.sources is None else self.sources[which])

    def cpu(self) -> "CostTable":
        """The same table on the CPU."""
        if self.targets.is_cpu:
            return self
        return CostTable(self.targets.cpu(), None if self.sources is None else self.sources.cpu())
