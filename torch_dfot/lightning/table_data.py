"""A data module for the user's own table."""

import inspect
import json
import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_dfot.lightning.record import Record, find_parts, new_record, read_through, standardised, with_new_split
from torch_dfot.runtime.checks import as_count, as_flag, as_number
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.frames import Names
from torch_dfot.runtime.markers import in_unit
from torch_dfot.runtime.wording import format_count
from torch_dfot.tables.cases import Cases, Layout
from torch_dfot.tables.options import options_from
from torch_dfot.tables.reading import log_notes
from torch_dfot.tables.table import Table

from .data import TaskDataModule

# Each part of the split needs this many rows, since the decision MMD needs two on each side.
_FEWEST_ROWS = 2


class TableDataModule(TaskDataModule):
    """The cost vectors in a CSV, TSV, Excel, Parquet or NumPy file, split for training, validation and test.

    A batch is `costs` of the shape (B, d), to train a sampler. With `inputs` or `lags`, it is `(inputs, costs)` of the
    shapes (B, k) and (B, d), to train a forecaster. The inputs come in the order of `inputs` and then of `lags`, and
    are standardised on the training rows. The file is read in `setup`.

    The first reading makes a *record* of the table, which is stored in checkpoints. Later runs read the file through
    it, so they have the same columns, unit and standardisation. Each row keeps its role, and new rows get none.

    Args:
        path: the file, or a pattern for several. It may name environment variables, as in `$DATA/prices-*.csv`.
        read: keywords for `tables.read_table`, such as `{"value": "price", "missing": "drop-rows"}`.
        inputs: the names of the columns that are features and not costs. In a long table, which has a row for each time
            and item, such a column gives a feature for each item. Name only what is known before a row's costs are,
            such as a forecast.
        validation: the share of the rows that is held out for validation, from 0 to 1.
        test: the share of the rows that is held out for the test, from 0 to 1.
        shuffle: whether the split is random. If not, the oldest rows are for training and the latest for the test. By
            default it is random only for a sampler without inputs, which forecasts nothing. With `lags` it never is.
        unit: the number by which the costs are divided, for a network that does not take its scale from the data.
            Regrets are logged in this unit.
        batch_size: the number of rows in a training batch.
        steps_per_epoch: the number of training batches between two validations.
        seed: the seed of the split, and of all draws.
        lags: how many steps back to look for earlier costs, which become inputs too. With daily rows, `[1, 7]` gives
            the day before and the week before. A row is dropped if such a day is absent.
        new_split: whether to split this file anew although the model has a record, to fine-tune it or to test it on
            another table. Rows that it was trained on still score nothing.

    Attributes:
        columns: after `setup`, the names of the costs, in the order of a batch. They are matched by name to the
            variables of an oracle that has names.
        input_columns: after `setup`, the names of the inputs, in the order in which a model gets them.

    Raises:
        ValueError: if an argument is invalid, or `read` has an unknown keyword. `setup` raises it if the file cannot be
            read as a table, if a part of the split would have fewer than two rows although its share is not 0, or if
            the file or the arguments do not fit the record.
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
    record: Record | None = None
    # These defaults serve modules that were pickled before the settings existed.
    lags: tuple[int, ...] = ()
    new_split = False
    _is_restored = False  # This says whether the run's checkpoint has had its effect on the split.

    def __init__(
        self,
        path: str,
        read: dict[str, Any] | None = None,
        inputs: list[str] | None = None,
        validation: float = 0.2,
        test: float = 0.2,
        shuffle: bool | None = None,
        unit: float = 1.0,
        batch_size: int = 128,
        steps_per_epoch: int = 100,
        seed: int = 0,
        lags: list[int] | None = None,
        new_split: bool = False,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        if isinstance(inputs, str):
            raise ValueError(f"inputs must be a list of names, got {inputs!r}")
        if not isinstance(lags, Iterable | None):
            raise ValueError(f"lags must be a list, such as [1, 7], got {lags!r}")

        self.path = path
        self.read = _as_plain_data(dict(read or {}))
        self.inputs = list(inputs or ())
        self.lags = tuple(as_count(lag, "each of lags") for lag in lags or ())
        self.shuffle = None if shuffle is None else as_flag(shuffle, "shuffle")
        self.new_split = as_flag(new_split, "new_split")
        self.unit = as_number(unit, "unit", strict=True)
        validation_share = as_number(validation, "validation", 0, 1)
        test_share = as_number(test, "test", 0, 1)
        self._shares = (validation_share, test_share)
        options_from(self.read)  # This checks their values now, and not only when the file is read.

    @property
    def file(self) -> str:
        """Return the path, with its environment variables filled in."""
        return self.path if os.path.exists(self.path) else os.path.expandvars(self.path)

    def setup(self, stage: str) -> None:
        """Read the file, through the record of the trainer's module or its own if there is one."""
        module = self._module()
        self._is_restored = False
        if module and module.predates_records and module.record is None:
            self._read(None, as_before_records=True)
        else:
            self._read((module and module.record) or self.record)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"record": self.record}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take over a checkpoint's record. Lightning hands it over only after `setup`, so the file is read again."""
        super().load_state_dict(state_dict)
        self._is_restored = True
        if state_dict["record"] not in (None, self.record):
            self._read(state_dict["record"])

    def examples(self) -> list[Any]:
        return [self._train]

    def draw(self, generator: torch.Generator) -> Tensor | tuple[Tensor, ...]:
        all_rows = torch.arange(len(self._train[0]), device=CPU)
        rows = self._random_rows(all_rows, generator)
        batch = tuple(tensor[rows] for tensor in self._train)
        return batch if len(batch) > 1 else batch[0]

    def _follow_checkpoint(self) -> None:
        """Follow a checkpoint that held no state of this data module, as none of 0.3.0 does."""
        if self.trainer and self.trainer.ckpt_path and not self._is_restored:
            self._is_restored = True
            record = getattr(self._module(), "record", None)
            self._read(record, as_before_records=record is None)

    def _read(self, record: Record | None, as_before_records: bool = False) -> None:
        """Set the three parts from the file, through a record or with a new one, and give the module that record."""
        shares = dict(zip(("validation", "test"), self._shares, strict=True))
        given = {name: getattr(self, name) for name in ("read", "inputs", "lags", "unit", "shuffle")} | shares
        settings = _as_plain_data(given)
        has_inputs = bool(self.inputs or self.lags)
        if self.lags or self.shuffle is None:
            settings["shuffle"] = not self.lags and (as_before_records or not has_inputs)

        if record is None:
            in_time_order = not (settings["shuffle"] or as_before_records)
            layout = Layout(in_time_order=in_time_order, counts_rows=as_before_records)
            cases = Cases(self.file, options_from(self.read), self.inputs, self.lags, layout)
            costs, features = cases.complete()
            parts = self._split(costs, settings["shuffle"], as_before_records)
            record = new_record(settings, cases.layout, costs, features, parts)
        else:
            self._check_agrees(settings, record["settings"])
            is_another_table = self.new_split and record is not self.record
            cases = read_through({**record, "digests": {}} if is_another_table else record, self.file, self.read)
            costs, features = cases.complete()
            if is_another_table:
                changes = shares | {"read": record["settings"]["read"] | self.read}
                parts = self._split(costs, record["settings"]["shuffle"], as_before_records=False)
                record = with_new_split(record, changes, costs, features, parts)
            parts = find_parts(record, self.file, costs, features)

        if new_count := len(costs) - sum(map(len, parts)):
            cases.notes.append(f"left out {format_count(new_count, 'row')} that came after the split was made")
        if as_before_records:
            cases.notes.append("the checkpoint has no record of its split, so this file must not have changed")
        log_notes(self.file, cases.notes)

        self.record = record
        self.unit = record["settings"]["unit"]
        self.columns = record["columns"]
        self.input_columns = features.columns or ()
        tensors = [in_unit(torch.from_numpy(costs.values), self.unit).float()]
        if self.input_columns:
            tensors.insert(0, standardised(record, features))
        self._train, self.validation, self.test = (tuple(tensor[rows] for tensor in tensors) for rows in parts)
        if module := self._module():
            module.take_from(self)

    def _check_agrees(self, settings: dict[str, Any], recorded: dict[str, Any]) -> None:
        """Refuse an argument that was given, and that the record would overrule."""
        defaults = inspect.signature(TableDataModule).parameters
        names = ["inputs", "lags", "unit"] + ([] if self.new_split else ["validation", "test"])
        if self.shuffle is not None:
            names.append("shuffle")
        for name in names:
            if settings[name] not in (recorded[name], defaults[name].default, []):
                raise ValueError(f"{name} is {settings[name]}, but the model was fitted with {recorded[name]}")

    def _split(self, costs: Table, is_random: bool, as_before_records: bool) -> list[Tensor]:
        """Return the positions of the training, the validation and the test rows."""
        count = len(costs)
        validation_size, test_size = (round(share * count) for share in self._shares)
        train_size = count - validation_size - test_size
        is_needed = np.array([1, *self._shares]) > 0
        ends = np.array([train_size, train_size + validation_size])

        def leaves_enough(ends: np.ndarray) -> bool:
            return bool((np.diff([0, *ends, count])[is_needed] >= _FEWEST_ROWS).all())

        if not leaves_enough(ends):
            raise ValueError(
                f"the {count:,} usable rows of {self.path} would give {train_size} for training, {validation_size} for "
                f"validation and {test_size} for the test; each needs {_FEWEST_ROWS}, unless its share is 0"
            )

        rows = torch.arange(count, device=CPU)
        if is_random:
            rows = torch.randperm(count, generator=self._split_generator(), device=CPU)
        elif costs.times is not None and not as_before_records:
            # Rows that share a time stay together.
            starts = np.append(np.searchsorted(costs.times, costs.times), count)
            ends = starts[ends] if leaves_enough(starts[ends]) else ends
        return list(rows.tensor_split(ends.tolist()))


def _as_plain_data(settings: dict[str, Any]) -> dict[str, Any]:
    """Return settings in the types that a checkpoint may hold, with lists for arrays and text for dates."""

    def plain(value: Any) -> Any:
        if hasattr(value, "tolist"):
            return value.tolist()
        return list(value) if isinstance(value, Iterable) else str(value)

    return json.loads(json.dumps(settings, default=plain))
