"""Under DDP the callback scores each cost vector once, however the data and the step lay them out."""

import pytest
import torch
from lightning import LightningModule
from torch.testing import assert_close
from torch.utils.data import BatchSampler, DataLoader, SequentialSampler

import torch_dfot as dfot
from tests.lightning.modules import quiet_trainer
from tests.ranks import run_ranks
from tests.reference import normal
from torch_dfot.lightning import DFEvaluation

ORACLE = dfot.oracles.TopK(2)


class Passing(LightningModule):
    """Items are (..., 2, d): pairs of a prediction and a cost vector."""

    def __init__(self, arrange):
        super().__init__()
        self.arrange, self.unused = arrange, torch.nn.Linear(1, 1)

    def validation_step(self, batch, batch_idx):
        x, y = self.arrange(batch).unbind(-2)
        return {"x": x, "y": y}


class OwnBatches(BatchSampler):
    pass


def layouts(count):
    weeks, days = list(normal(count, 7, 2, 5)), list(normal(count, 2, 5))
    ragged = [normal(1 + 3 * item % 4, 2, 5, seed=item) for item in range(count)]
    yield DataLoader(weeks, 3), lambda batch: batch.flatten(0, 1)
    yield DataLoader(weeks, 3), lambda batch: batch.transpose(0, 1).flatten(0, 1)
    yield DataLoader(weeks, 4), lambda batch: batch
    yield DataLoader(weeks, None), lambda batch: batch
    yield DataLoader(days, None), lambda batch: batch
    yield DataLoader(weeks, batch_sampler=OwnBatches(SequentialSampler(weeks), 4, False)), lambda batch: batch
    yield DataLoader(ragged, 3, collate_fn=torch.cat), lambda batch: batch
    yield DataLoader(weeks, 3), lambda batch: batch[batch[..., 1, 0] > -0.5]


def check_layouts(rank, count, folder):
    for items in (11, 7, 1):
        for number, (loader, arrange) in enumerate(layouts(items)):
            x, y = torch.cat([arrange(batch).reshape(-1, 2, 5) for batch in loader]).unbind(1)
            callback = DFEvaluation(ORACLE, ["optimistic", "independent"], mmd=False)
            trainer = quiet_trainer(folder, callbacks=[callback], devices=count, strategy="ddp")
            trainer.validate(Passing(arrange), loader, verbose=False)
            for mode in ("optimistic", "independent"):
                expected = dfot.solve(x, y, ORACLE, mode=mode).value.item()
                assert_close(
                    trainer.callback_metrics[f"val_df_{mode}"].item(),
                    expected,
                    rtol=1e-6,
                    atol=0,
                    msg=f"{items} {number}",
                )


@pytest.mark.parametrize("ranks", [2, 3])
def test_every_layout_gives_the_one_process_value(tmp_path, ranks):
    run_ranks(check_layouts, ranks, tmp_path)
