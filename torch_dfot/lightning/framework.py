"""Lightning's classes. The files beside this one import them relatively, so that they serve both of its packages."""

from lightning import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import CombinedLoader

__all__ = ["Callback", "CombinedLoader", "LightningDataModule", "LightningModule", "TensorBoardLogger", "Trainer"]
