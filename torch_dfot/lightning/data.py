"""Data modules for the grid, energy and Parkinson's tasks."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from torch_dfot.datasets import GridTask, load_energy_knapsack, load_parkinsons
from torch_dfot.runtime.checks import as_count
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.randomness import derived_seed

from .framework import LightningDataModule

# Scores are taken over a whole epoch, so this round figure only bounds the memory of a forward pass.
_EVALUATION_BATCH = 1024
# A network that lacks its scale takes it from so many batches.
EXAMPLE_BATCHES = 32
# About 60% of the days or patients train, and the rest are shared between validation and test.
_ENERGY_TRAIN_DAYS = 480
_ENERGY_VALIDATION_DAYS = 120
_PARKINSONS_TRAIN_PATIENTS = 24  # There are 42 in all.
_PARKINSONS_VALIDATION_PATIENTS = 9
# Visits are about weekly. One for each patient is too few to train on, so three weeks either side count too.
_PARKINSONS_OFFSETS = range(-21, 22, 7)
# A visit stands for a day if it is at most this many days away, so no visit stands for two of those weekly days.
_PARKINSONS_WINDOW = 3


class RandomBatches:
    """A training loader whose batches never run out. Each is drawn with a seed that comes from its serial number.

    Lightning saves the number of batches drawn in a checkpoint, and so resumes exactly. The data module holds that
    count, since Lightning makes a new loader at every reload and at every `fit`, and does not always save a loader.
    """

    def __init__(self, data: "TaskDataModule") -> None:
        self.data = data

    def __len__(self) -> int:
        return self.data.steps_per_epoch

    def __iter__(self) -> Iterator[Any]:
        data = self.data
        rank = data.trainer.global_rank if data.trainer else 0
        if getattr(data.trainer, "overfit_batches", 0):
            data.batches_drawn = 0  # To overfit, every epoch must repeat the same batches.
        for _ in range(len(self)):
            data.batches_drawn += 1
            batch_seed = derived_seed(data.seed, rank, data.batches_drawn)
            yield data.draw(torch.Generator().manual_seed(batch_seed))

    def state_dict(self) -> dict[str, int]:
        return {"drawn": self.data.batches_drawn}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.data.batches_drawn = state["drawn"]


class TaskDataModule(LightningDataModule):
    """The base of the data modules, with random training batches and fixed validation and test sets.

    A subclass sets the tensors `validation` and `test` in `setup`, and implements `draw`.
    """

    validation: tuple[Tensor, ...]
    test: tuple[Tensor, ...] = ()
    batches_drawn = 0
    unit = 1.0  # The data's costs are divided by this.

    def __init__(self, batch_size: int, steps_per_epoch: int, seed: int) -> None:
        super().__init__()
        self.batch_size = as_count(batch_size, "batch_size")
        self.seed = as_count(seed, "seed", 0)
        self.steps_per_epoch = as_count(steps_per_epoch, "steps_per_epoch")

    def draw(self, generator: torch.Generator) -> Any:
        """Draw one training batch, in a form that `DistributionMatcher` takes."""
        raise NotImplementedError

    def examples(self) -> list[Any]:
        """Return training batches from which a network can take its sizes and its scale."""
        generator = self._split_generator()
        return [self.draw(generator) for _ in range(EXAMPLE_BATCHES)]

    def state_dict(self) -> dict[str, Any]:
        return {"drawn": self.batches_drawn}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self.trainer is None or self.trainer.state.fn == "fit":
            self.batches_drawn = state_dict["drawn"]

    def train_dataloader(self) -> RandomBatches:
        self._follow_checkpoint()
        return RandomBatches(self)

    def val_dataloader(self) -> DataLoader[Any]:
        self._follow_checkpoint()
        return DataLoader(TensorDataset(*self.validation), batch_size=_EVALUATION_BATCH)

    def test_dataloader(self) -> DataLoader[Any]:
        self._follow_checkpoint()
        return DataLoader(TensorDataset(*self.test), batch_size=_EVALUATION_BATCH)

    def predict_dataloader(self) -> DataLoader[Any]:
        return self.test_dataloader()

    def _module(self) -> Any:
        """Return the trainer's module if it is a `DistributionMatcher`, or else None."""
        module = self.trainer and self.trainer.lightning_module
        return module if hasattr(module, "take_from") else None

    def _follow_checkpoint(self) -> None:
        """Supply what a checkpoint lacked. Lightning restores it after `setup`, and before it asks for a loader."""
        if module := self._module():
            module.take_from(self)

    def _split_generator(self) -> torch.Generator:
        """Return a new generator for splitting the data, whose draws are the same on every rank and in every stage."""
        return torch.Generator().manual_seed(derived_seed(self.seed))

    def _random_rows(self, rows: Tensor, generator: torch.Generator) -> Tensor:
        """Draw `batch_size` of the rows without replacement, or all of them if there are fewer."""
        order = torch.randperm(len(rows), generator=generator, device=CPU)
        return rows[order[: self.batch_size]]


class GridDataModule(TaskDataModule):
    """Synthetic arc costs for shortest paths on a grid, to train a sampler.

    Every training batch is a fresh draw from `datasets.GridTask`, of the shape (batch_size, d), where d is the number
    of arcs. The validation and test sets are drawn once.

    Args:
        rows: the number of rows of nodes in the grid.
        cols: the number of columns of nodes in the grid.
        held_out: the number of cost vectors in the validation set, and also in the test set.
        batch_size: the number of cost vectors in a training batch.
        steps_per_epoch: the number of training batches between two validations.
        seed: the seed of the task's distribution, and of all draws from it.

    Attributes:
        task: the `datasets.GridTask`, whose `oracle` finds the shortest paths.

    Raises:
        ValueError: if a size is not a positive integer, or `seed` is negative.

    Examples:
        >>> data = GridDataModule(rows=5, cols=5, batch_size=32)
        >>> next(iter(data.train_dataloader())).shape
        torch.Size([32, 40])

    See Also:
        - `DistributionMatcher`: trains a model on these batches.
        - `oracles.GridShortestPath`: the decision problem.
    """

    def __init__(
        self,
        rows: int = 5,
        cols: int = 5,
        held_out: int = 8192,
        batch_size: int = 256,
        steps_per_epoch: int = 100,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        self.task = GridTask(rows, cols, seed)
        self.held_out = as_count(held_out, "held_out")

    def setup(self, stage: str) -> None:
        held_out_costs = self.task.sample(2 * self.held_out, self._split_generator())
        validation, test = held_out_costs.chunk(2)
        self.validation = (validation,)
        self.test = (test,)

    def draw(self, generator: torch.Generator) -> Tensor:
        return self.task.sample(self.batch_size, generator)


class EnergyDataModule(TaskDataModule):
    """Real energy prices for a knapsack problem, to train a sampler or a forecaster.

    A cost vector holds one day's 48 half-hourly prices, divided by 100. The days are shuffled and split into 480 for
    training, 120 for validation and 189 for the test.

    For a sampler, a batch is the costs, (B, 48). For a forecaster, a training batch is a dict: `inputs` (B, 48, 8) and
    `costs` (B, 48) come from the paired days, and `unpaired_inputs` and `unpaired_costs` are drawn separately from the
    other days. Its validation and test batches are `(inputs, costs)`. The inputs are standardised on the training days.

    Args:
        path: the data file or its folder. Without it, the file is taken from `$DFOT_DATA_DIR`, or else downloaded once
            to `~/.cache/torch_dfot`.
        pairs: None, to train a sampler. To train a forecaster, the number of training days whose features and prices
            are known to belong together, from 1 to 480.
        batch_size: the number of days in a training batch. For a forecaster, a batch has up to this many unpaired days,
            and up to this many pairs beside them.
        steps_per_epoch: the number of training batches between two validations.
        seed: the seed of the split, and of all draws.

    Raises:
        ValueError: if a number is out of range. `setup` raises it if the file is damaged.
        FileNotFoundError: from `setup`, if there is no file at `path`.

    Examples:
        >>> for_a_sampler = EnergyDataModule()
        >>> for_a_forecaster = EnergyDataModule(pairs=30)

    See Also:
        - `datasets.load_energy_knapsack`: the data, with their source, their licence and their oracle.
        - `DistributionMatcher`: trains a model on these batches.
    """

    unit = 100.0  # This brings the prices near the size of a new network's outputs.

    def __init__(
        self,
        path: str | None = None,
        pairs: int | None = None,
        batch_size: int = 128,
        steps_per_epoch: int = 100,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        self.path = path
        self.pairs = None if pairs is None else as_count(pairs, "pairs")
        if self.pairs is not None and self.pairs > _ENERGY_TRAIN_DAYS:
            raise ValueError(f"pairs must be at most the {_ENERGY_TRAIN_DAYS} training days, got {pairs}")

    def setup(self, stage: str) -> None:
        data = load_energy_knapsack(self.path)
        days = torch.randperm(len(data.values), generator=self._split_generator(), device=CPU)
        boundaries = [_ENERGY_TRAIN_DAYS, _ENERGY_TRAIN_DAYS + _ENERGY_VALIDATION_DAYS]
        self._train, validation_days, test_days = days.tensor_split(boundaries)

        deviation, mean = torch.std_mean(data.features[self._train], dim=(0, 1))
        self._inputs = ((data.features - mean) / deviation).float()
        self._costs = (data.values / self.unit).float()

        tensors = (self._costs,) if self.pairs is None else (self._inputs, self._costs)
        self.validation = tuple(tensor[validation_days] for tensor in tensors)
        self.test = tuple(tensor[test_days] for tensor in tensors)

    def draw(self, generator: torch.Generator) -> Tensor | dict[str, Tensor]:
        if self.pairs is None:
            days = self._random_rows(self._train, generator)
            return self._costs[days]

        paired_days = self._random_rows(self._train[: self.pairs], generator)
        other_days = self._train[self.pairs :]
        input_days = self._random_rows(other_days, generator)
        cost_days = self._random_rows(other_days, generator)
        return {
            "inputs": self._inputs[paired_days],
            "costs": self._costs[paired_days],
            "unpaired_inputs": self._inputs[input_days],
            "unpaired_costs": self._costs[cost_days],
        }


class ParkinsonsDataModule(TaskDataModule):
    """The costs of care plans for Parkinson's patients, to predict a late day's costs from an early day's.

    The 42 patients are split into 24 for training, 9 for validation and 9 for the test. Training sees the two days'
    visits without knowing which belong to the same patient: a batch is a dict of `unpaired_inputs` from the early day
    and `unpaired_costs` from the late day. Validation and test batches are `(inputs, costs)`, which pair each patient's
    own visits. The visits up to three weeks either side of the two days are used too.

    Args:
        path: the data file or its folder. Without it, the file is taken from `$DFOT_DATA_DIR`, or else downloaded once
            to `~/.cache/torch_dfot`.
        early: the day of the study whose costs are the model's inputs, at least 21.
        late: the day of the study whose costs the model predicts, at least 21.
        batch_size: the number of visits from each of the two days in a training batch.
        steps_per_epoch: the number of training batches between two validations.
        seed: the seed of the split, and of all draws.

    Raises:
        ValueError: if a number is out of range. `setup` raises it if the file is damaged, or if a day is so late that
            there are no visits three weeks after it.
        FileNotFoundError: from `setup`, if there is no file at `path`.

    Examples:
        >>> data = ParkinsonsDataModule(early=50, late=150)

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 6.2.

    See Also:
        - `datasets.load_parkinsons`: the data, with their source and their oracle.
        - `DistributionMatcher`: trains a model on these batches.
    """

    def __init__(
        self,
        path: str | None = None,
        early: int = 50,
        late: int = 150,
        batch_size: int = 128,
        steps_per_epoch: int = 50,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        self.path = path
        self.early = as_count(early, "early", 21)
        self.late = as_count(late, "late", 21)

    def setup(self, stage: str) -> None:
        data = load_parkinsons(self.path)
        patients = []
        early_costs = []
        late_costs = []
        for offset in _PARKINSONS_OFFSETS:
            early = data.snapshot(self.early + offset, _PARKINSONS_WINDOW)
            late = data.snapshot(self.late + offset, _PARKINSONS_WINDOW)
            # Both snapshots are sorted by patient, so the rows of the patients who are in both line up.
            has_late_visit = torch.isin(early.patient, late.patient)
            has_early_visit = torch.isin(late.patient, early.patient)
            patients.append(early.patient[has_late_visit])
            early_costs.append(early.costs[has_late_visit].float())
            late_costs.append(late.costs[has_early_visit].float())

        patient_of_pair, inputs, costs = map(torch.cat, (patients, early_costs, late_costs))

        def pairs_of(group: Tensor) -> tuple[Tensor, Tensor]:
            is_in_group = torch.isin(patient_of_pair, group)
            return inputs[is_in_group], costs[is_in_group]

        everyone = data.patient.unique()
        order = torch.randperm(len(everyone), generator=self._split_generator(), device=CPU)
        boundaries = [_PARKINSONS_TRAIN_PATIENTS, _PARKINSONS_TRAIN_PATIENTS + _PARKINSONS_VALIDATION_PATIENTS]
        self._train, self.validation, self.test = map(pairs_of, everyone[order].tensor_split(boundaries))

    def draw(self, generator: torch.Generator) -> dict[str, Tensor]:
        """Draw early and late visits separately, so that a batch does not show which belong together."""
        inputs, costs = self._train
        return {
            "unpaired_inputs": self._random_rows(inputs, generator),
            "unpaired_costs": self._random_rows(costs, generator),
        }
