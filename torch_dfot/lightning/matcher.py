"""A LightningModule that trains a model to match a distribution of cost vectors."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_dfot.losses import DFEnergyLoss
from torch_dfot.losses.transport import TransportLoss
from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.logs import CostsOrLog, Decisions
from torch_dfot.runtime.checks import as_count, as_number
from torch_dfot.runtime.entry import warn
from torch_dfot.runtime.frames import completion_note, positions_of_some, with_known_costs
from torch_dfot.runtime.markers import in_unit
from torch_dfot.runtime.randomness import derived_seed, seeded
from torch_dfot.semidiscrete.loss import SemiDiscreteDFLoss

from .framework import LightningModule
from .table_data import TableDataModule

_BATCH_KEYS = ("inputs", "costs", "decisions", "unpaired_inputs", "unpaired_costs")
# By default, a case gets this many scenarios for `DFEnergyLoss`. Four would train about as well, but more make the
# logged regret less noisy.
_DEFAULT_SCENARIOS = 8


class DistributionMatcher(LightningModule):
    """A LightningModule that trains a sampler or a predictor of cost vectors with Adam.

    It minimises `weight·loss + paired_loss`. `loss` compares all of the model's cost vectors in a batch with all of the
    data's. `paired_loss` sees only the pairs: the rows whose inputs and costs belong together. The two terms are logged
    as `train_distance` and `train_paired`, and the total as `train_loss`. The validation and test steps return what
    `DFEvaluation` needs.

    A batch takes one of three forms:

    - `costs`, of shape (B, d), to train a sampler.
    - `(inputs, costs)`, to train a predictor.
    - A dict with any of the keys `inputs`, `costs`, `unpaired_inputs` and `unpaired_costs`. For a loss that learns from
      a log of past decisions, it may have the key `decisions` in place of `costs`.

    With `DFEnergyLoss` and `noise_dim`, it trains a sampler that takes inputs, and gives several scenarios for each
    case (each row of inputs). The model gets each case's inputs several times, with fresh noise appended. Beside that
    loss, a `DFLoss` sees one scenario of each case, and any other `paired_loss` sees their mean. Without `noise_dim`,
    the model must itself map inputs to scenarios (B, m, d), or draw its own noise if `scenarios` is set.

    If a `TableDataModule` names only some of the variables in a program's file, the model predicts just those. The
    costs that the file states for the others complete both the model's and the data's cost vectors.

    Each step seeds its own randomness, so a resumed run ends exactly as an unbroken one does.

    Args:
        model: the network, which maps inputs (B, k) or Gaussian noise (B, noise_dim) to cost vectors (B, d).
        loss: a module that is called as `loss(x, y)` on the model's and the data's cost vectors, such as `DFLoss` or
            `DFEnergyLoss`. It may also be a `SemiDiscreteDFLoss`, which holds its own target, or None.
        paired_loss: a module that is called as `paired_loss(x, y)` on the pairs, such as `SPOPlusLoss` or
            `torch.nn.MSELoss`.
        noise_dim: the length of a sampler's noise vector. Without it, a sampler is called with the number of points to
            draw.
        weight: the factor by which `loss` is multiplied.
        lr: Adam's learning rate.
        decay_steps: the number of steps over which the learning rate falls to zero along a cosine. Without it, the rate
            is constant.
        seed: the seed of the noise, and of any other randomness within a step.
        scenarios: the number m of scenarios that are drawn for each case, at least 2. The default is 8 if there is a
            `DFEnergyLoss` and a `noise_dim`.

    Raises:
        ValueError: if `loss` and `paired_loss` are both None, or a number is out of range. A step raises it if its
            batch has none of the forms above, or lacks the pairs that `paired_loss` or `DFEnergyLoss` needs.

    Examples:
        >>> from torch_dfot import DFLoss, oracles
        >>> loss = DFLoss(oracles.GridShortestPath(5, 5))
        >>> module = DistributionMatcher(nn.Linear(2, 40), loss, noise_dim=2)
        >>> module.sample(3).shape
        torch.Size([3, 40])

    See Also:
        - `DFEvaluation`: scores the model after each validation or test epoch.
        - `TableDataModule`: makes batches from a file of costs.
        - `DFLoss`, `DFEnergyLoss`: the losses for a distribution of costs, and for scenarios given inputs.
    """

    scenarios: int | None = None  # This default also serves modules that were pickled before the setting existed.
    # If a table has only some of the oracle's variables, this holds their positions among all the variables, and the
    # oracle's own costs (d,) in the table's unit.
    _table_layout: tuple[list[int], Tensor] | None = None

    def __init__(
        self,
        model: nn.Module,
        loss: nn.Module | None,
        paired_loss: nn.Module | None = None,
        *,
        noise_dim: int | None = None,
        weight: float = 1.0,
        lr: float = 1e-2,
        decay_steps: int | None = None,
        seed: int = 0,
        scenarios: int | None = None,
    ) -> None:
        super().__init__()
        if loss is None and paired_loss is None:
            raise ValueError("loss and paired_loss cannot both be None")

        # The modules are left out of the hyperparameters, so that checkpoints load with weights_only=True.
        self.save_hyperparameters(ignore=["model", "loss", "paired_loss"], logger=False)
        self.model = model
        self.loss = loss
        self.paired_loss = paired_loss
        self.noise_dim = None if noise_dim is None else as_count(noise_dim, "noise_dim")
        self.decay_steps = None if decay_steps is None else as_count(decay_steps, "decay_steps")
        self.weight = as_number(weight, "weight")
        self.lr = as_number(lr, "lr")
        self.seed = as_count(seed, "seed", 0)
        if scenarios is not None:
            self.scenarios = as_count(scenarios, "scenarios", 2)
        elif noise_dim is not None and self._has_energy_loss():
            self.scenarios = _DEFAULT_SCENARIOS

    def forward(self, inputs: Tensor) -> Tensor:
        """Return the model's cost vectors for a batch of inputs.

        Args:
            inputs: the features of B cases, (B, k).

        Returns:
            One prediction for each case, (B, d); or m scenarios for each, (B, m, d), if the model draws scenarios.
        """
        if self.scenarios is None:
            return self.model(inputs)
        return self.sample(self.scenarios, inputs)

    def sample(self, count: int, inputs: Tensor | None = None) -> Tensor:
        """Draw cost vectors from a sampler.

        Args:
            count: the number of cost vectors to draw; with `inputs`, the number for each case.
            inputs: the features of B cases, (B, k), if the sampler takes any.

        Returns:
            Cost vectors of shape (count, d), or (B, count, d) with `inputs`.
        """
        if inputs is None:
            if self.noise_dim is None:
                return self.model(count)
            return self.model(self._noise(count))

        repeated = inputs.repeat_interleave(count, 0)
        if self.noise_dim is not None:
            if repeated.ndim == 1:  # Each case has a single feature.
                repeated = repeated[:, None]
            noise = self._noise(*repeated.shape[:-1])
            repeated = torch.cat([repeated, noise], -1)
        return self.model(repeated).unflatten(0, (len(inputs), count))

    def setup(self, stage: str) -> None:
        """Find out whether the data module's table has only some of the oracle's variables, and warn if so."""
        self._table_layout = None
        table = getattr(self.trainer, "datamodule", None)
        oracle = getattr(self.loss, "oracle", None)
        if oracle is None:
            oracle = getattr(self.paired_loss, "oracle", None)
        if not isinstance(table, TableDataModule) or not isinstance(oracle, Oracle) or oracle.stated_objective is None:
            return

        columns = table.columns or ()
        variables = oracle.variable_names or ()
        positions = positions_of_some(columns, variables)
        if positions is not None:
            warn(completion_note(table.path, columns, variables))
            known_costs = in_unit(oracle.stated_objective, table.unit)
            self._table_layout = (positions, known_costs)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """Log the terms of the loss on a batch, and return their weighted sum."""
        # The last key is 0 here and 1 in validation, so that the two never share their noise.
        step_seed = derived_seed(self.seed, self.global_rank, self.global_step, batch_idx, 0)
        terms: dict[str, Any] = {}
        with seeded(step_seed, self.device):
            x, y, pair_count = self._cost_vectors(batch)
            if self.loss is not None:
                terms["train_distance"] = self._distance_term(x, y)
            if self.paired_loss is not None:
                if pair_count == 0:
                    raise ValueError("paired_loss needs batches with inputs and costs, got one without pairs")
                paired_y = y if pair_count == len(y) else y[:pair_count]
                terms["train_paired"] = self._paired_term(self.paired_loss, x[:pair_count], paired_y)

        total = self.weight * terms.get("train_distance", 0.0) + terms.get("train_paired", 0.0)
        self.log_dict(terms, batch_size=len(x))
        self.log("train_loss", total, prog_bar=True, batch_size=len(x))
        return total

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any]:
        """Return, for `DFEvaluation`, the model's and the data's cost vectors and whether all their rows are pairs."""
        step_seed = derived_seed(self.seed, self.global_rank, dataloader_idx, batch_idx, 1)
        with seeded(step_seed, self.device):
            x, y, pair_count = self._cost_vectors(batch)
        return {"x": x, "y": y, "paired": pair_count == len(x) == len(y)}

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any]:
        """Return the model's and the data's cost vectors, as a validation step does."""
        return self.validation_step(batch, batch_idx, dataloader_idx)

    def configure_optimizers(self) -> Any:
        """Return Adam, with a learning rate that is updated after every step."""
        optimizer = torch.optim.Adam(self.parameters(), self.lr)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._learning_rate_factor(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _learning_rate_factor(self, step: int) -> float:
        """Return the factor on the learning rate, which falls from 1 to 0 along half a cosine wave."""
        if self.decay_steps is None:
            return 1.0
        progress = min(step / self.decay_steps, 1)
        return (1 + math.cos(math.pi * progress)) / 2

    def _has_energy_loss(self) -> bool:
        return isinstance(self.loss, DFEnergyLoss) or isinstance(self.paired_loss, DFEnergyLoss)

    def _gives_scenarios(self) -> bool:
        """Return whether the model's outputs are scenarios (B, m, d), and not one cost vector for each case."""
        return self.scenarios is not None or self._has_energy_loss()

    def _noise(self, *shape: int) -> Tensor:
        """Draw standard Gaussian noise of the shape (*shape, noise_dim)."""
        return torch.randn(*shape, self.noise_dim or 0, device=self.device).to(self.dtype)

    def _distance_term(self, x: Tensor, y: CostsOrLog) -> Tensor:
        """Return the value of `loss` on all of the model's and the data's cost vectors."""
        assert self.loss is not None
        if self._gives_scenarios() and isinstance(self.loss, TransportLoss):
            x = x[:, 0]  # This loss needs independent draws, but a case's scenarios share their inputs.
        if isinstance(self.loss, SemiDiscreteDFLoss):  # It draws from a target of its own.
            return self.loss(x)
        return self.loss(x, y)

    def _paired_term(self, loss: nn.Module, x: Tensor, y: CostsOrLog) -> Tensor:
        """Return the value of a paired loss. One that takes no scenarios gets the mean of each case's scenarios."""
        if self._gives_scenarios() and not isinstance(loss, DFEnergyLoss):
            x = x.mean(1)
        return loss(x, y)

    def _cost_vectors(self, batch: Any) -> tuple[Tensor, Any, int]:
        """Run the model on a batch. Return its cost vectors, the data's, and how many of the first rows are pairs."""
        parts = _parts_of(batch)
        if isinstance(self.loss, DFEnergyLoss) and parts.keys() != {"inputs", "costs"}:
            raise ValueError(
                f"DFEnergyLoss needs batches of (inputs, costs), got {', '.join(parts)}. Give TableDataModule inputs "
                "or lags; or for a sampler without inputs, use DFLoss"
            )

        # On both sides, the pairs come first.
        costs = [parts[key] for key in ("costs", "unpaired_costs") if key in parts]
        inputs = [parts[key] for key in ("inputs", "unpaired_inputs") if key in parts]
        has_pairs = "inputs" in parts and "costs" in parts
        pair_count = len(parts["costs"]) if has_pairs else 0

        if inputs:
            x = self(torch.cat(inputs))
        else:
            row_count = sum(len(part) for part in costs)
            x = self.sample(row_count)

        if len(costs) == 1:  # A single part may be a log of decisions, which `torch.cat` would refuse.
            x = self._with_known_costs(x)
            y = self._with_known_costs(costs[0])
        elif costs:
            y = torch.cat(costs)
        else:
            y = x[:0]
        return x, y, pair_count

    def _with_known_costs(self, costs: Any) -> Any:
        """Add the oracle's known costs to costs that have only the columns of the data module's table."""
        if self._table_layout is None:
            return costs
        positions, known_costs = self._table_layout
        if costs.shape[-1] != len(positions):
            return costs
        return with_known_costs(costs, positions, known_costs)


def _parts_of(batch: Any) -> Mapping[str, Any]:
    """Return a batch of any form as a dict of its parts. A log of decisions goes under "costs", as `Decisions`."""
    if isinstance(batch, Tensor | Decisions):
        return {"costs": batch}

    if isinstance(batch, list | tuple) and batch:
        if len(batch) == 1:
            return {"costs": batch[0]}
        return {"inputs": batch[0], "costs": batch[1]}

    if isinstance(batch, Mapping) and batch and batch.keys() <= set(_BATCH_KEYS):
        if "decisions" not in batch:
            return batch
        if "costs" in batch or "unpaired_costs" in batch:
            raise ValueError("a batch may hold costs or decisions, but not both")
        parts = dict(batch)
        parts["costs"] = Decisions(parts.pop("decisions"))
        return parts

    actual = f"the keys {list(batch)}" if isinstance(batch, Mapping) else type(batch).__name__
    raise ValueError(f"a batch must be costs, (inputs, costs), or a dict with keys among {_BATCH_KEYS}, got {actual}")
