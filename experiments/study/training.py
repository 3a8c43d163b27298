"""What every run of the study shares: one optimiser, and one way to tune."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from experiments.report import Row

Setting = dict[str, Any]
Loss = Callable[[Tensor, Tensor], Tensor]

MODELS = ("small", "flexible")
TUNING_SEED = 1000  # Apart from those of the reported runs, which count from 0.


class Cell(NamedTuple):
    """One entry of the study's tables."""

    task: str
    model: str
    method: str

    def row(self, setting: Setting, seed: int, scores: Row) -> Row:
        """The record of one run."""
        described = ", ".join(f"{name} {value}" for name, value in setting.items())
        return {**self._asdict(), "setting": described, "seed": seed, **scores}


def train(model: nn.Module, objective: Callable[[], Tensor], lr: float, steps: int) -> float:
    """Adam with cosine decay. Returns the seconds of processor time that it took."""
    optimizer = torch.optim.Adam(model.parameters(), lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    start = time.process_time()
    for _ in range(steps):
        optimizer.zero_grad()
        objective().backward()
        optimizer.step()
        schedule.step()
    return time.process_time() - start


def tune(
    score: Callable[[Setting], float], settings: Sequence[Setting], *follow_ups: Callable[[Setting], Setting | None]
) -> Setting:
    """Take the one of `settings` with the least score, and then each kind of follow-up for as long as it helps."""
    scores = list(map(score, settings))
    least = min(scores)
    best = settings[scores.index(least)]
    for follow_up in follow_ups:
        while (candidate := follow_up(best)) is not None and (own := score(candidate)) < least:
            least, best = own, candidate
    return best
