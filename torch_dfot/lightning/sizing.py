"""Give a `DistributionMatcher`'s network the sizes and the scale that it lacks, from some training batches."""

import itertools
from typing import Any

import torch

from torch_dfot.lightning.batches import parts_named, parts_of
from torch_dfot.models import needs_data, take_from_data
from torch_dfot.problem.logs import Decisions, array_of
from torch_dfot.runtime.checks import as_real

from .data import EXAMPLE_BATCHES, TaskDataModule
from .framework import Callback, Trainer


class SizeNetwork(Callback):
    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        size_network(pl_module)


def size_network(module: Any) -> None:
    trainer = module.trainer
    if not needs_data(module.model):
        return
    if isinstance(trainer.datamodule, TaskDataModule):
        batches = trainer.datamodule.examples()
    elif trainer.state.fn == "fit":
        batches = list(itertools.islice(trainer.fit_loop._data_source.dataloader(), EXAMPLE_BATCHES))
    else:
        return  # A checkpoint may still bring them.

    parts = [parts_of(batch) for batch in batches]
    costs = [rows for part in parts for rows in parts_named(part, "costs")]
    if not costs:
        raise ValueError("the training batches hold no costs, so the network needs its sizes and its scale")
    if isinstance(costs[0], Decisions):  # A log has no scale, so these rows leave the outputs as they are.
        width = as_real(array_of(costs[0]), "decisions").shape[-1]
        costs = [torch.tensor([[-1.0], [1.0]]).expand(2, width)]

    shape = [module.noise_dim or 0]
    if inputs := parts_named(parts[0], "inputs"):
        shape = list(inputs[0].shape[1:] or (1,))
        if module.scenarios and module.noise_dim:
            shape[-1] += module.noise_dim
    take_from_data(module.model, shape, torch.cat(costs))
    module.model.to(module.dtype)
