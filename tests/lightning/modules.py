"""A user's module, which knows nothing of torch_dfot."""

import torch
from lightning import LightningModule, Trainer
from torch.utils.data import DataLoader, TensorDataset

from tests.reference import normal


class Regressor(LightningModule):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(normal(3, 4, seed=7).float())

    def forward(self, inputs):
        return inputs @ self.weight

    def training_step(self, batch, batch_idx):
        return (self(batch[0]) - batch[1]).square().mean()

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        return self.training_step(batch, batch_idx)

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def pairs(count, seed=0):
    return normal(count, 3, seed=seed).float(), normal(count, 4, seed=seed + 1).float()


def loader(count, seed=0):
    return DataLoader(TensorDataset(*pairs(count, seed)), 8)


def quiet_trainer(folder, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    return Trainer(default_root_dir=folder, **quiet | options)
