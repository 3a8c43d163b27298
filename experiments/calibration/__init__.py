"""How often the statistics of `torch_dfot.stats` are right, in simulations and on real data."""

from experiments.calibration.drift import alarms, levels
from experiments.calibration.intervals import coverage, variety
from experiments.calibration.real import splits, years
from experiments.calibration.ties import ties, weights

__all__ = ["alarms", "coverage", "levels", "splits", "ties", "variety", "weights", "years"]
