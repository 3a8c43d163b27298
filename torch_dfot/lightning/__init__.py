"""Metrics, a callback, a module and data for PyTorch Lightning. Needs the `lightning` extra."""

from torch_dfot.runtime.checks import import_extra

import_extra("lightning", "lightning")

from torch_dfot.lightning.data import EnergyDataModule, GridDataModule, ParkinsonsDataModule  # noqa: E402
from torch_dfot.lightning.evaluation import DFEvaluation  # noqa: E402
from torch_dfot.lightning.loading import load  # noqa: E402
from torch_dfot.lightning.matcher import DistributionMatcher  # noqa: E402
from torch_dfot.lightning.metrics import (  # noqa: E402
    CostMMDMetric,
    DecisionMMDMetric,
    DFDistanceMetric,
    NormalizedRegretMetric,
    ObjectiveErrorMetric,
    ScenarioScoresMetric,
)
from torch_dfot.lightning.table_data import TableDataModule  # noqa: E402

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
    "load",
]
