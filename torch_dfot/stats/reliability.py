"""Detect data for which the tests and intervals do not hold, and warn of them."""

import numpy as np

from torch_dfot.problem.measure import Measure
from torch_dfot.runtime.entry import warn

# Rows count as dependent only if their correlation exceeds this many standard errors. Independent rows reach that about
# once in 30,000 samples.
_CLEARLY_DEPENDENT = 4.0
# The correlation must also exceed this, since with less the error bars are hardly too short.
_NOTABLE_CORRELATION = 0.05
# Dependence is measured on this many of the first rows, which is enough to show the least notable correlation.
_PROBED_ROWS = 20_000
# With fewer independent rows or blocks than this, a variance is too rough for an interval.
FEWEST_FOR_INTERVALS = 10


class ReliabilityWarning(UserWarning):
    """A warning that the data are outside the conditions under which a statistical method holds.

    The result is still returned, but it may mislead. The message gives the cause, such as rows that depend on their
    neighbours, too few rows, a distance near zero, or scenarios that no weights can mend.

    See Also:
        - `stats.compare`, `stats.drift_test`, `stats.confidence_interval` and `stats.pairwise_distances`: issue it.
        - `reweight`: issues it too.
    """


def describe_if_mostly_distinct(measure: Measure, name: str) -> str | None:
    """Return a clause for a warning if a sample has more than one decision for every two points, and otherwise None."""
    choice = measure.choice[measure.weights > 0]
    distinct = len(np.unique(choice))
    if 2 * distinct > len(choice):
        return f"the {len(choice):,} points of {name} lead to {distinct:,} distinct decisions"
    return None


def warn_if_dependent(samples: dict[str, Measure], series: dict[str, np.ndarray] | None = None) -> None:
    """Warn once if neighbouring rows of a sample have similar decisions, or similar values in one of the `series`.

    Both dicts are keyed by the samples' names. A series has one value for each row of its sample.
    """
    sequences = []
    for name, measure in samples.items():
        decisions = measure.decisions[measure.choice[0, :_PROBED_ROWS]]
        sequences.append((name, decisions))
    if series is not None:
        sequences.extend(series.items())

    for name, values in sequences:
        correlation = _clear_autocorrelation(values[:_PROBED_ROWS])
        if correlation > 0:
            message = (
                f"the rows of {name} look serially dependent, with a correlation of {correlation:.2f} between "
                "neighbours, so p-values and intervals will be too confident. Set block to the number of rows that "
                "belong together, such as 7 for days; or to 1, if the rows are independent draws"
            )
            warn(message, ReliabilityWarning)
            return


def _clear_autocorrelation(values: np.ndarray) -> float:
    """Return the correlation of each row with the next, or 0 if it is small or chance could explain it."""
    rows = (values - values[0]).reshape(len(values), -1)
    rows -= rows.mean(0)
    rows /= np.abs(rows).max() or 1.0

    neighbour_products = np.einsum("ij,ij->i", rows[1:], rows[:-1])
    sum_of_products = neighbour_products.sum()
    sum_of_squares = np.square(rows).sum()
    standard_error = np.linalg.norm(neighbour_products)
    is_significant = sum_of_products > _CLEARLY_DEPENDENT * standard_error
    is_notable = sum_of_products > _NOTABLE_CORRELATION * sum_of_squares
    if is_significant and is_notable:
        return float(sum_of_products / sum_of_squares)
    return 0.0
