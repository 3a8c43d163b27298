"""The names of `torch_dfot.lightning`, for a `pytorch_lightning.Trainer`. Needs the `lightning` extra.

Lightning comes as two packages, `lightning` and `pytorch_lightning`, and each refuses the other's classes. So the files
of `torch_dfot.lightning` are loaded a second time as modules of this package. Their relative import of `framework` then
finds the file in this folder, which takes its classes from `pytorch_lightning`. The metrics depend on neither package,
and are simply shared.
"""

# ruff: noqa: F401, F403, F405
from typing import TYPE_CHECKING

from torch_dfot import lightning as _lightning
from torch_dfot.lightning import *

# Python now looks for this package's modules in this folder first, and then in that of `torch_dfot.lightning`.
__path__ = [*__path__, *_lightning.__path__]

if not TYPE_CHECKING:  # Type checkers do not follow `__path__`, and take the names from the star above.
    __all__ = list(_lightning.__all__)
    from .data import EnergyDataModule, GridDataModule, ParkinsonsDataModule
    from .evaluation import DFEvaluation
    from .loading import load
    from .matcher import DistributionMatcher
    from .table_data import TableDataModule
