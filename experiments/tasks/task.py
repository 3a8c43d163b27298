"""What an experiment needs to know of a task."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_dfot.oracles import Oracle


class Task(NamedTuple):
    """Cost vectors (n, d), in time order if they have one, and how many of them a model may learn from."""

    oracle: Oracle
    costs: Tensor
    train_size: int

    def split(self, seed: int = 0) -> tuple[Tensor, Tensor]:
        """Training rows and test rows, at random, in float32."""
        order = torch.randperm(len(self.costs), generator=torch.Generator().manual_seed(seed))
        return self.costs[order[: self.train_size]].float(), self.costs[order[self.train_size :]].float()
