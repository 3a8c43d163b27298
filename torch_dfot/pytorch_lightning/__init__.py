"""The names of `torch_dfot.lightning`, for a `pytorch_lightning.Trainer`. Needs the `lightning` extra.

Lightning comes as two packages, and each refuses the other's classes. So the same files are loaded once more from here,
where their `framework` is the other package.
"""

from typing import TYPE_CHECKING

from torch_dfot import lightning as _twin
from torch_dfot.lightning import (
    CostMMDMetric,
    DecisionMMDMetric,
    DFDistanceMetric,
    NormalizedRegretMetric,
    ObjectiveErrorMetric,
    ScenarioScoresMetric,
)

__path__ = [*__path__, *_twin.__path__]

if TYPE_CHECKING:
    from torch_dfot.lightning import (
        DFEvaluation,
        DistributionMatcher,
        EnergyDataModule,
        GridDataModule,
        ParkinsonsDataModule,
        TableDataModule,
    )
else:
    from .data import EnergyDataModule, GridDataModule, ParkinsonsDataModule
    from .evaluation import DFEvaluation
    from .matcher import DistributionMatcher
    from .table_data import TableDataModule

__all__ = [
    "CostMMDMetric",
    "DFDistanceMetric",
    "DFEvaluation",
    "DecisionMMDMetric",
    "DistributionMatcher",
    "EnergyDataModule",
    "GridDataModule",
    "NormalizedRegretMetric",
    "ObjectiveErrorMetric",
    "ParkinsonsDataModule",
    "ScenarioScoresMetric",
    "TableDataModule",
]
