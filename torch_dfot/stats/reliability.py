"""Detect data for which the tests and intervals do not hold, and warn of them."""

import numpy as np

from torch_dfot.problem.measure import Measure
from torch_dfot.runtime.entry import warn
from torch_dfot.runtime.wording import format_count
from torch_dfot.tables.table import Table, span_name, time_name

# Rows count as dependent only if their correlation exceeds this many standard errors. Independent rows reach that about
# once in 30,000 samples.
_CLEARLY_DEPENDENT = 4.0
# The correlation must also exceed this, since with less the error bars are hardly too short.
_NOTABLE_CORRELATION = 0.05
# Dependence is measured on this many of the first rows, which is enough to show the least notable correlation.
_PROBED_ROWS = 20_000
# With fewer independent rows or blocks than this, a variance is too rough for an interval.
FEWEST_FOR_INTERVALS = 10
_DAYS_IN_YEAR = 366
# Seasons differ if one side's dates must move by more than this many days on average to match the other's. That is
# reached by a whole year against ten months, and by one month against the next.
_SEASONS_APART = 14.5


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


def warn_if_dependent(samples: dict[str, Measure], y_influences: np.ndarray | None = None) -> None:
    """Warn once if neighbouring rows of a named sample have similar decisions, or those of y similar influences."""
    sequences = [(name, measure.decisions[measure.choice[0, :_PROBED_ROWS]]) for name, measure in samples.items()]
    if y_influences is not None:
        sequences.append(("y", y_influences[:_PROBED_ROWS]))

    for name, values in sequences:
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
            correlation = sum_of_products / sum_of_squares
            message = (
                f"the rows of {name} look serially dependent, with a correlation of {correlation:.2f} between "
                "neighbours, so p-values and intervals will be too confident. Set block to the number of rows that "
                "belong together, such as 7 for days; or to 1, if the rows are independent draws"
            )
            warn(message, ReliabilityWarning)
            return


def warn_if_times_mislead(x: object, y: object) -> None:
    """Warn if two tables overlap in time, or cover different seasons. Do nothing unless both have times."""
    x_times = _known_times(x)
    y_times = _known_times(y)
    if len(x_times) == 0 or len(y_times) == 0:
        return

    first_shared = max(x_times.min(), y_times.min())
    last_shared = min(x_times.max(), y_times.max())
    if first_shared <= last_shared:
        shared = format_count(len(np.intersect1d(x_times, y_times)), "time")
        warn(
            f"the dates of x and those of y overlap from {time_name(first_shared)} to {time_name(last_shared)}, with "
            f"{shared} in both. The test takes the two sides to be independent, and rows that they share hide a change",
            ReliabilityWarning,
        )

    # The days of the year lie on a circle. For the Wasserstein-1 distance between them, the mass that must cross each
    # midnight is free up to a constant, and the median is best.
    surplus = np.cumsum(_shares_by_day(x_times) - _shares_by_day(y_times))
    if np.abs(surplus - np.median(surplus)).sum() > _SEASONS_APART:
        warn(
            f"the seasons differ: the rows of x run from {span_name(x_times)}, and those of y from "
            f"{span_name(y_times)}. A change may only be that of the time of year; to rule that out, compare the same "
            "months",
            ReliabilityWarning,
        )


def _known_times(sample: object) -> np.ndarray:
    if not isinstance(sample, Table) or sample.times is None:
        return np.empty(0)
    return sample.times[~np.isnat(sample.times)]


def _shares_by_day(times: np.ndarray) -> np.ndarray:
    """Return the share of the times that falls on each day of the year, (366,)."""
    since_new_year = times.astype("datetime64[D]") - times.astype("datetime64[Y]")
    days = since_new_year.astype(int)
    return np.bincount(days, minlength=_DAYS_IN_YEAR) / len(days)
