"""How often the statistics of `torch_dfot.stats` are right, in simulations and on real data."""

from experiments.calibration.drift import alarms, levels
from experiments.calibration.intervals import coverage, variety
from experiments.calibration.real import splits, years

__all__ = ["alarms", "coverage", "levels", "splits", "variety", "years"]
