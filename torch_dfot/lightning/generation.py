"""Draw a trained model's scenarios as its table would state them, a bounded number at a time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_dfot.lightning.record import read_through, standardised
from torch_dfot.runtime.checks import as_count, as_finite
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.frames import Names, is_frame
from torch_dfot.runtime.memory import require_memory
from torch_dfot.runtime.randomness import derived_seed, draw_seed, seeded
from torch_dfot.tables.reading import Paths, log_notes
from torch_dfot.tables.table import Table, with_rows

# The draws of a seed depend on this, so it is the same on every machine.
_ROWS_AT_ONCE = 4096
_SECONDS_BEFORE_PROGRESS = 2


class Scenarios:
    """The scenarios that `DistributionMatcher.generate` describes, as an iterable of small tables."""

    def __init__(
        self, module: Any, count: int, data: Paths | None, seed: int | None, read: dict[str, Any] | None, progress: bool
    ) -> None:
        self._module = module
        self._count = as_count(count, "count")
        self._seed = draw_seed(torch.default_generator) if seed is None else as_count(seed, "seed", 0)
        self._progress = progress
        if module.unit is None:
            raise ValueError(
                "this module does not know its table's unit and columns. Load a checkpoint of this release, or first "
                "pass it to Trainer.validate with its data module; or call sample, which draws in the model's own unit"
            )

        self.cases: Table | None = None  # The labels and times of the rows to draw for, if the model takes inputs.
        if module.takes_inputs:
            if module.record is None:
                raise ValueError("this model takes inputs that came from no table; call sample(count, inputs)")
            if data is None or is_frame(data):
                raise ValueError("this model takes inputs; set data to a file like the one that it was fitted to")
            cases = read_through(module.record, data, read or {})
            features = cases.blank()
            self._inputs = standardised(module.record, features)
            self.cases = replace(features, values=features.values[:, :0], columns=None)
            log_notes(data, cases.notes)
        elif data is not None:
            raise ValueError(f"this model takes no inputs, so it has no use for {data}")
        self.total = self._count * (1 if self.cases is None else len(self.cases))

    def __iter__(self) -> Iterator[Table]:
        from tqdm import tqdm

        record = self._module.record
        delay = _SECONDS_BEFORE_PROGRESS
        with tqdm(total=self.total, unit=" scenarios", leave=False, delay=delay, disable=not self._progress) as bar:
            for start in range(0, self.total, _ROWS_AT_ONCE):
                rows = np.arange(start, min(start + _ROWS_AT_ONCE, self.total))
                costs = self._module.in_data_unit(self._draw(rows))
                values = _with_own_digits(as_finite(costs, "the model's output").to(CPU))
                columns = record and record["columns"]
                if columns and values.shape[1:] != (len(columns),):
                    raise ValueError(f"the model gives {values.shape[-1]} costs, but its table has {len(columns)}")
                yield self._labelled(values, columns, start)
                bar.update(len(rows))

    def table(self) -> Table:
        start = 0
        for part in self:
            if start == 0:
                shape = (self.total, *part.values.shape[1:])
                alternative = "write them to a file with torch-dfot sample"
                require_memory(self.total * part.values[0].nbytes, f"a table of {self.total:,} scenarios", alternative)
                values = np.empty(shape)
            values[start : start + len(part)] = part.values
            start += len(part)
        return self._labelled(values, part.columns, 0)

    def _labelled(self, values: np.ndarray, columns: Names | None, start: int) -> Table:
        """Return the scenarios from the row `start` on as a table, each with the label and the time of its case."""
        if self.cases is None:
            return Table(values, columns)
        cases = with_rows(self.cases, np.arange(start, start + len(values)) // self._count)
        return replace(cases, values=values, columns=columns)

    @torch.no_grad()
    def _draw(self, rows: np.ndarray) -> Tensor:
        """Return the model's outputs for these rows of the result, as in validation: without dropout and the like."""
        module = self._module
        modes = [(part, part.training) for part in module.model.modules()]
        module.model.eval()
        try:
            with seeded(derived_seed(self._seed, int(rows[0])), module.device):
                if self.cases is None:
                    return module.sample(len(rows))
                inputs = self._inputs[rows // self._count].to(module.device, module.dtype)
                outputs = module(inputs) if module.scenarios is None else module.sample(1, inputs)
        finally:
            for part, is_training in modes:
                part.training = is_training

        if outputs.ndim == 3:  # A model may give several scenarios at once, which then take turns.
            return outputs[np.arange(len(rows)), rows % self._count % outputs.shape[1]]
        if self._count > 1:
            raise ValueError("this model predicts one cost vector a row, so ask for 1; DFEnergyLoss trains a sampler")
        return outputs


def _with_own_digits(costs: Tensor) -> np.ndarray:
    """Return costs in float64, where 5.1 in float32 stays 5.1 and does not become 5.099999904632568."""
    import pyarrow as pa

    shortest_text = pa.array(costs.numpy().ravel()).cast(pa.string())
    return np.array(shortest_text.cast(pa.float64())).reshape(costs.shape)
