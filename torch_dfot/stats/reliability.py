"""Where the statistics stop holding."""

from torch_dfot.problem.measure import Measure
from torch_dfot.runtime.entry import warn


class ReliabilityWarning(UserWarning):
    """The data are outside the conditions under which a statistical method holds."""


def warn_if_mostly_distinct(measure: Measure, name: str, consequence: str) -> None:
    """Warn the public function's caller if a sample has more than one decision for every two points."""
    choice = measure.choice[measure.weights > 0]
    if 2 * (distinct := len(choice.unique())) > len(choice):
        message = f"the {len(choice):,} points of {name} lead to {distinct:,} distinct decisions, so {consequence}"
        warn(message, ReliabilityWarning)
