"""A data module for the user's own table."""

import os
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from torch_dfot.runtime.checks import as_count, as_number
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.frames import Names
from torch_dfot.tables.cases import read_cases
from torch_dfot.tables.options import Options

from .data import TaskDataModule

# The decision MMD needs two rows a side.
_FEWEST_ROWS = 2


class TableDataModule(TaskDataModule):
    """The rows of a CSV, TSV, Excel, Parquet or NumPy file, split for training, validation and test.

    Batches are `costs`; or with `inputs` or `lags`, `(inputs, costs)`. Inputs are standardised on the training rows.

    Args:
        path: the file, or a pattern for several. It may name environment variables, as in `$DATA/prices-*.csv`.
        read: keywords for `tables.read_table`, such as `{"value": "price", "missing": "drop-rows"}`.
        inputs: the columns that are features and not costs. In a long table, such a column gives a feature for each
            item. Name only what is known before a row's costs are, such as a forecast.
        validation: the share of the rows for validation.
        test: the share for the test.
        shuffle: whether the split is random. If not, the first rows train and the last test, as suits a forecaster.
        unit: what the costs are divided by. Training is easiest near 1, and regrets are logged in this unit.
        batch_size: rows in a training batch.
        steps_per_epoch: training batches between validations.
        seed: fixes the split and all draws.
        lags: the costs of so many rows earlier are inputs too: `[1, 7]` for the day before and the week before. The
            rows are then sorted by their dates and never shuffled, so that no model sees the future.

    Attributes:
        columns: after `setup`, the names of the costs, in the order that the oracle must have.
        input_columns: after `setup`, the names of the inputs, in the order in which a model gets them.
    """

    columns: Names | None = None
    input_columns: Names = ()
    lags: tuple[int, ...] = ()  # For modules that were pickled without this setting.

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
        lags: list[int] | None = None,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        if isinstance(inputs, str):
            raise ValueError(f"inputs must be a list of names, got {inputs!r}")
        if not isinstance(lags, Iterable | None):
            raise ValueError(f"lags must be a list, such as [1, 7], got {lags!r}")
        self.path = path
        self.read = dict(read or {})
        self.inputs = list(inputs or ())
        self.lags = tuple(as_count(lag, "each of lags") for lag in lags or ())
        self.shuffle = shuffle
        self.unit = as_number(unit, "unit", strict=True)
        self._shares = as_number(validation, "validation", 0, 1), as_number(test, "test", 0, 1)
        if unknown := sorted(self.read.keys() - {field.name for field in fields(Options)}):
            raise ValueError(f"read must hold keywords of read_table, got {', '.join(unknown)}")
        Options(**self.read)

    def setup(self, stage: str) -> None:
        path = self.path if os.path.exists(self.path) else os.path.expandvars(self.path)
        costs, inputs = read_cases(path, Options(**self.read), self.inputs, self.lags)
        self.columns = costs.columns
        self.input_columns = inputs.columns or ()
        parts = self._split(len(costs))
        tensors = [torch.from_numpy(costs.values / self.unit).float()]
        if self.input_columns:
            features = torch.from_numpy(inputs.values)
            deviation, centre = torch.std_mean(features[parts[0]], 0)
            tensors.insert(0, ((features - centre) / deviation.where(deviation > 0, 1.0)).float())
        self._train, self.validation, self.test = (tuple(tensor[rows] for tensor in tensors) for rows in parts)

    def draw(self, generator: torch.Generator) -> Tensor | tuple[Tensor, ...]:
        rows = self._some(torch.arange(len(self._train[0]), device=CPU), generator)
        batch = tuple(tensor[rows] for tensor in self._train)
        return batch if len(batch) > 1 else batch[0]

    def _split(self, count: int) -> tuple[Tensor, ...]:
        held_out = [round(share * count) for share in self._shares]
        sizes = [count - sum(held_out), *held_out]
        if any(size < _FEWEST_ROWS and share > 0 for size, share in zip(sizes, (1, *self._shares), strict=True)):
            raise ValueError(
                f"the {count:,} rows of {self.path} would give {sizes[0]} for training, {sizes[1]} for validation and "
                f"{sizes[2]} for the test; each needs {_FEWEST_ROWS}, unless its share is 0"
            )
        shuffled = torch.randperm(count, generator=self._split_generator(), device=CPU)
        # With lags, a random split would make the costs of held-out rows the inputs of training rows.
        return (shuffled if self.shuffle and not self.lags else shuffled.sort().values).split(sizes)
