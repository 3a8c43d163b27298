"""A LightningModule that trains a model to match a distribution of cost vectors."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_dfot.runtime.checks import as_count, as_number
from torch_dfot.runtime.randomness import seed_of, seeded
from torch_dfot.semidiscrete.loss import SemiDiscreteDFLoss

from .framework import LightningModule

_KEYS = ("inputs", "costs", "unpaired_inputs", "unpaired_costs")


class DistributionMatcher(LightningModule):
    """Trains a sampler or a predictor with Adam on `weight·loss + paired_loss`.

    A batch is `costs`, for a sampler; or `(inputs, costs)`, for a predictor; or a dict with any of `inputs`,
    `costs`, `unpaired_inputs` and `unpaired_costs`. `loss` sees all of it, and `paired_loss` the pairs. The
    validation and test steps return what `DFEvaluation` needs.

    Each step seeds its own randomness, so a resumed run ends as an unbroken one does.

    Args:
        model: maps inputs, or Gaussian noise, to cost vectors.
        loss: a module called as `loss(x, y)`, such as `DFLoss`; or a `SemiDiscreteDFLoss`.
        paired_loss: a module called as `paired_loss(x, y)`, such as `SPOPlusLoss` or `torch.nn.MSELoss`.
        noise_dim: the size of a sampler's noise. Without it, a sampler is called with the number of points.
        weight: the factor on `loss`.
        lr: the learning rate.
        decay_steps: the steps over which it falls to zero along a cosine. Without them it is constant.
        seed: for the noise, and any other randomness within a step.

    Examples:
        >>> from torch_dfot import DFLoss, oracles
        >>> module = DistributionMatcher(nn.Linear(2, 40), DFLoss(oracles.GridShortestPath(5, 5)), noise_dim=2)
        >>> module.sample(3).shape
        torch.Size([3, 40])
    """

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
    ) -> None:
        super().__init__()
        if loss is None and paired_loss is None:
            raise ValueError("loss and paired_loss cannot both be None")
        # Modules stay out, so that checkpoints load with weights_only=True.
        self.save_hyperparameters(ignore=["model", "loss", "paired_loss"], logger=False)
        self.model, self.loss, self.paired_loss = model, loss, paired_loss
        self.noise_dim = None if noise_dim is None else as_count(noise_dim, "noise_dim")
        self.decay_steps = None if decay_steps is None else as_count(decay_steps, "decay_steps")
        self.weight, self.lr, self.seed = as_number(weight, "weight"), as_number(lr, "lr"), as_count(seed, "seed", 0)

    def forward(self, inputs: Tensor) -> Tensor:
        """The model's cost vectors for these inputs."""
        return self.model(inputs)

    def sample(self, count: int) -> Tensor:
        """Draw `count` cost vectors from a sampler."""
        if self.noise_dim is None:
            return self.model(count)
        return self.model(torch.randn(count, self.noise_dim, device=self.device).to(self.dtype))

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        with seeded(seed_of(self.seed, self.global_rank, self.global_step, batch_idx, 0), self.device):
            x, y, pairs = self._cost_vectors(batch)
            terms = {}
            if self.loss is not None:
                terms["train_distance"] = self.loss(x) if isinstance(self.loss, SemiDiscreteDFLoss) else self.loss(x, y)
            if self.paired_loss is not None:
                if pairs == 0:
                    raise ValueError("paired_loss needs batches with inputs and costs, got one without pairs")
                terms["train_paired"] = self.paired_loss(x[:pairs], y[:pairs])
        total = self.weight * terms.get("train_distance", 0.0) + terms.get("train_paired", 0.0)
        self.log_dict(terms, batch_size=len(x))
        self.log("train_loss", total, prog_bar=True, batch_size=len(x))
        return total

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any]:
        with seeded(seed_of(self.seed, self.global_rank, dataloader_idx, batch_idx, 1), self.device):
            x, y, pairs = self._cost_vectors(batch)
        return {"x": x, "y": y, "paired": pairs == len(x) == len(y)}

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any]:
        return self.validation_step(batch, batch_idx, dataloader_idx)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.lr)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._decay(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _decay(self, step: int) -> float:
        return 1.0 if self.decay_steps is None else (1 + math.cos(math.pi * min(step / self.decay_steps, 1))) / 2

    def _cost_vectors(self, batch: Any) -> tuple[Tensor, Tensor, int]:
        """The model's and the data's cost vectors, and how many of the first rows are pairs."""
        parts = _named(batch)
        costs = [parts[key] for key in ("costs", "unpaired_costs") if key in parts]
        inputs = [parts[key] for key in ("inputs", "unpaired_inputs") if key in parts]
        x = self(torch.cat(inputs)) if inputs else self.sample(sum(map(len, costs)))
        pairs = len(parts["costs"]) if {"inputs", "costs"} <= parts.keys() else 0
        return x, torch.cat(costs) if costs else x[:0], pairs


def _named(batch: Any) -> Mapping[str, Tensor]:
    if isinstance(batch, Tensor):
        return {"costs": batch}
    if isinstance(batch, list | tuple) and batch:
        return {"costs": batch[0]} if len(batch) == 1 else {"inputs": batch[0], "costs": batch[1]}
    if isinstance(batch, Mapping) and batch and batch.keys() <= set(_KEYS):
        return batch
    found = f"the keys {list(batch)}" if isinstance(batch, Mapping) else type(batch).__name__
    raise ValueError(f"a batch must be costs, (inputs, costs), or a dict with keys among {_KEYS}, got {found}")
