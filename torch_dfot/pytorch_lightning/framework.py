"""The same names as in `lightning/framework.py`, from the `pytorch_lightning` package."""

from pytorch_lightning import Callback, LightningDataModule, LightningModule, Trainer
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.utilities import CombinedLoader

__all__ = ["Callback", "CombinedLoader", "LightningDataModule", "LightningModule", "TensorBoardLogger", "Trainer"]
