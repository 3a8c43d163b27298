"""Telling a real shift from sampling noise."""

from torch_dfot.stats.comparison import Comparison, compare
from torch_dfot.stats.drift import DriftTest, drift_test
from torch_dfot.stats.intervals import Interval, confidence_interval
from torch_dfot.stats.items import ItemChanges
from torch_dfot.stats.mmd import decision_mmd
from torch_dfot.stats.pairwise import pairwise_distances
from torch_dfot.stats.reliability import ReliabilityWarning

__all__ = [
    "Comparison",
    "DriftTest",
    "Interval",
    "ItemChanges",
    "ReliabilityWarning",
    "compare",
    "confidence_interval",
    "decision_mmd",
    "drift_test",
    "pairwise_distances",
]
