"""A data module for the user's own table."""

from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from torch_dfot.runtime.checks import as_number
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.frames import Names
from torch_dfot.tables import Table, read_table
from torch_dfot.tables.options import Options, find_columns
from torch_dfot.tables.reading import read_together

from .data import TaskDataModule

# The decision MMD needs two rows a side.
_FEWEST_ROWS = 2


class TableDataModule(TaskDataModule):
    """The rows of a CSV, TSV, Excel, Parquet or NumPy file, split for training, validation and test.

    Batches are `costs`, for a sampler; or with `inputs`, pairs for a forecaster.

    Args:
        path: the file.
        read: keywords for `tables.read_table`, such as `{"value": "price", "missing": "drop-rows"}`.
        inputs: the columns that are features and not costs. They are standardised on the training rows.
        validation: the share of the rows for validation.
        test: the share for the test.
        shuffle: whether the split is random. If not, the first rows train and the last test, as suits a forecaster.
        unit: what the costs are divided by. Training is easiest near 1, and regrets are logged in this unit.
        batch_size: rows in a training batch.
        steps_per_epoch: training batches between validations.
        seed: fixes the split and all draws.

    Attributes:
        columns: after `setup`, the names of the costs, in the order that the oracle must have.
    """

    columns: Names | None = None

    def __init__(
        self,
        path: str,
        read: dict[str, Any] | None = None,
        inputs: list[str] | None = None,
        validation: float = 0.2,
        test: float = 0.2,
        shuffle: bool = True,
        unit: float = 1.0,
        batch_size: int = 128,
        steps_per_epoch: int = 100,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        self.path, self.read, self.inputs, self.shuffle = path, dict(read or {}), list(inputs or ()), shuffle
        self.unit = as_number(unit, "unit", strict=True)
        self._shares = as_number(validation, "validation", 0, 1), as_number(test, "test", 0, 1)
        if unknown := sorted(self.read.keys() - {field.name for field in fields(Options)}):
            raise ValueError(f"read must hold keywords of read_table, got {', '.join(unknown)}")
        Options(**self.read)

    def setup(self, stage: str) -> None:
        table = self._table()
        features = find_columns(self.inputs, table.columns)
        items = [j for j in range(table.values.shape[1]) if j not in features]
        self.columns = table.columns and tuple(table.columns[j] for j in items)
        values, rows = torch.from_numpy(table.values), self._split(len(table))
        columns = [(values[:, items] / self.unit).float()]
        if features:
            deviation, centre = torch.std_mean(values[rows[0]][:, features], 0)
            columns.insert(0, ((values[:, features] - centre) / deviation.where(deviation > 0, 1.0)).float())
        self._train, self.validation, self.test = (tuple(column[own] for column in columns) for own in rows)

    def draw(self, generator: torch.Generator) -> Tensor | tuple[Tensor, ...]:
        rows = self._some(torch.arange(len(self._train[0]), device=CPU), generator)
        return tuple(column[rows] for column in self._train) if self.inputs else self._train[0][rows]

    def _table(self) -> Table:
        """The costs and the inputs, read together so that they lose the same rows."""
        if not self.inputs:
            return read_table(self.path, **self.read)
        names = self.read.get("columns")
        if names is None:
            options = Options(**self.read)
            names = read_together([self.path], [replace(options, ignore=[*options.ignore, *self.inputs])])[0].columns
        others = {key: value for key, value in self.read.items() if key != "columns"}
        return read_table(self.path, columns=[*(names or ()), *self.inputs], **others)

    def _split(self, count: int) -> tuple[Tensor, ...]:
        held_out = [round(share * count) for share in self._shares]
        sizes = [count - sum(held_out), *held_out]
        if any(size < _FEWEST_ROWS and share > 0 for size, share in zip(sizes, (1, *self._shares), strict=True)):
            raise ValueError(
                f"the {count:,} rows of {self.path} would give {sizes[0]} for training, {sizes[1]} for validation and "
                f"{sizes[2]} for the test; each needs {_FEWEST_ROWS}, unless its share is 0"
            )
        shuffled = torch.randperm(count, generator=self._split_generator(), device=CPU)
        return (shuffled if self.shuffle else shuffled.sort().values).split(sizes)
