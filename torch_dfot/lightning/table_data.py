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
from torch_dfot.runtime.markers import in_unit
from torch_dfot.tables.cases import read_cases
from torch_dfot.tables.options import Options

from .data import TaskDataModule

# Each part of the split needs this many rows, since the decision MMD needs two on each side.
_FEWEST_ROWS = 2


class TableDataModule(TaskDataModule):
    """The cost vectors in a CSV, TSV, Excel, Parquet or NumPy file, split for training, validation and test.

    A batch is `costs` of the shape (B, d), to train a sampler. With `inputs` or `lags`, it is `(inputs, costs)` of the
    shapes (B, k) and (B, d), to train a forecaster. The inputs are standardised on the training rows. The file is read
    in `setup`.

    Args:
        path: the file, or a pattern for several. It may name environment variables, as in `$DATA/prices-*.csv`.
        read: keywords for `tables.read_table`, such as `{"value": "price", "missing": "drop-rows"}`.
        inputs: the names of the columns that are features and not costs. In a long table, which has a row for each time
            and item, such a column gives a feature for each item. Name only what is known before a row's costs are,
            such as a forecast.
        validation: the share of the rows that is held out for validation, from 0 to 1.
        test: the share of the rows that is held out for the test, from 0 to 1.
        shuffle: whether the split is random. If not, the first rows are for training and the last for the test, as
            suits a forecaster.
        unit: the number by which the costs are divided. Training is easiest with costs near 1. Regrets are logged in
            this unit.
        batch_size: the number of rows in a training batch.
        steps_per_epoch: the number of training batches between two validations.
        seed: the seed of the split, and of all draws.
        lags: how many rows back to look for earlier costs, which become inputs too. With daily rows, `[1, 7]` gives the
            day before and the week before. The rows are then sorted by their dates and never shuffled, so that no model
            sees the future.

    Attributes:
        columns: after `setup`, the names of the costs, in the order that the oracle must have.
        input_columns: after `setup`, the names of the inputs, in the order in which a model gets them.

    Raises:
        ValueError: if an argument is invalid, or `read` has an unknown keyword. `setup` raises it if the file cannot be
            read as a table, or if a part of the split would have fewer than two rows although its share is not 0.
        FileNotFoundError: from `setup`, if there is no file at `path`.

    Examples:
        >>> import pathlib, tempfile
        >>> lines = ["coal,gas"] + [f"{day},{10 - day}" for day in range(10)]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "prices.csv")
        ...     _ = file.write_text("\\n".join(lines))
        ...     data = TableDataModule(str(file), batch_size=4)
        ...     data.setup("fit")
        >>> data.columns
        ('coal', 'gas')
        >>> next(iter(data.train_dataloader())).shape
        torch.Size([4, 2])

    See Also:
        - `tables.read_table`: the layouts of file that are understood, and the keywords for `read`.
        - `DistributionMatcher`: trains a model on these batches.
    """

    columns: Names | None = None
    input_columns: Names = ()
    lags: tuple[int, ...] = ()  # This default serves modules that were pickled before the setting existed.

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
        validation_share = as_number(validation, "validation", 0, 1)
        test_share = as_number(test, "test", 0, 1)
        self._shares = (validation_share, test_share)

        known_keywords = {field.name for field in fields(Options)}
        unknown_keywords = sorted(self.read.keys() - known_keywords)
        if unknown_keywords:
            raise ValueError(f"read must hold keywords of read_table, got {', '.join(unknown_keywords)}")
        Options(**self.read)  # This checks their values now, and not only when the file is read.

    def setup(self, stage: str) -> None:
        """Read the file, split its rows, and scale the inputs and the costs."""
        path = self.path if os.path.exists(self.path) else os.path.expandvars(self.path)
        costs, inputs = read_cases(path, Options(**self.read), self.inputs, self.lags)
        self.columns = costs.columns
        self.input_columns = inputs.columns or ()
        train_rows, validation_rows, test_rows = self._split(len(costs))

        scaled_costs = in_unit(torch.tensor(costs.values), self.unit).float()
        tensors = [scaled_costs]
        if self.input_columns:
            features = _standardised(torch.from_numpy(inputs.values), train_rows)
            tensors = [features, scaled_costs]

        self._train = tuple(tensor[train_rows] for tensor in tensors)
        self.validation = tuple(tensor[validation_rows] for tensor in tensors)
        self.test = tuple(tensor[test_rows] for tensor in tensors)

    def draw(self, generator: torch.Generator) -> Tensor | tuple[Tensor, ...]:
        """Draw a batch of training rows, as `costs` or as `(inputs, costs)`."""
        all_rows = torch.arange(len(self._train[0]), device=CPU)
        rows = self._random_rows(all_rows, generator)
        batch = tuple(tensor[rows] for tensor in self._train)
        return batch if len(batch) > 1 else batch[0]

    def _split(self, count: int) -> tuple[Tensor, ...]:
        """Return the indices of the training, the validation and the test rows, among `count` rows."""
        validation_share, test_share = self._shares
        validation_size = round(validation_share * count)
        test_size = round(test_share * count)
        train_size = count - validation_size - test_size
        if (
            train_size < _FEWEST_ROWS
            or (validation_share > 0 and validation_size < _FEWEST_ROWS)
            or (test_share > 0 and test_size < _FEWEST_ROWS)
        ):
            raise ValueError(
                f"the {count:,} rows of {self.path} would give {train_size} for training, {validation_size} for "
                f"validation and {test_size} for the test; each needs {_FEWEST_ROWS}, unless its share is 0"
            )

        # With lags, a random split would make the costs of held-out rows the inputs of training rows.
        if self.shuffle and not self.lags:
            rows = torch.randperm(count, generator=self._split_generator(), device=CPU)
        else:
            rows = torch.arange(count, device=CPU)
        return rows.split([train_size, validation_size, test_size])


def _standardised(features: Tensor, train_rows: Tensor) -> Tensor:
    """Standardise each column on the training rows, in float32. A column that is constant there is only centred."""
    deviation, mean = torch.std_mean(features[train_rows], dim=0)
    scale = deviation.where(deviation > 0, 1.0)
    return ((features - mean) / scale).float()
