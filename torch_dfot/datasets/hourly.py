"""Two public files with a row for each hour, read as a cost vector for each day."""

import functools

import numpy as np

from torch_dfot.datasets.files import PathLike, load_file
from torch_dfot.oracles import LinearProgram
from torch_dfot.tables.options import Options
from torch_dfot.tables.reading import table_in
from torch_dfot.tables.table import Table

_PJM_URL = (
    "https://raw.githubusercontent.com/locuslab/e2e-model-learning/"
    "2bf43848ac26e25321fea7bfeddf2a24135aa192/battery_storage/storage_data.csv"
)
_BIKE_URL = (
    "https://raw.githubusercontent.com/hcancelik/dlnd-first-neural-network/"
    "e4a46b648ae5425e4723a1a34f3af06987d36b48/Bike-Sharing-Dataset/hour.csv"
)
_HOURS = 24


def load_pjm_prices(path: PathLike | None = None) -> Table:
    """Load PJM's hourly day-ahead prices of 2011 to 2016, from Donti, Amos and Kolter (2017); Apache-2.0.

    Args:
        path: the file `pjm_storage_data.csv`, or its folder. Without it, the file is taken from `$DFOT_DATA_DIR`,
            or else downloaded once to the user's cache folder.

    Returns:
        A `Table` of 2,190 days in order, whose `values`, (2190, 24), are prices in dollars per MWh. Its `rows` and
        `times` hold the dates.

    Raises:
        FileNotFoundError: if there is no file at `path`.
        OSError: if the download fails.
        ValueError: if the file is damaged or is not this data set.

    Examples:
        >>> from torch_dfot import datasets
        >>> datasets.load_pjm_prices().values.shape  # doctest: +SKIP
        (2190, 24)

    References:
        - Donti, Amos and Kolter (2017). Task-based End-to-end Model Learning in Stochastic Optimization. NeurIPS.

    See Also:
        - `oracles.Storage`: a decision problem for these prices, as in `Storage(capacity=2, power=0.5)`.
    """
    parse = functools.partial(_complete_days, day="datetime", hour="datetime", value="da_price", count=2190)
    return load_file(path, "pjm_storage_data.csv", _PJM_URL, parse)


def battery_oracle() -> LinearProgram:
    """Return the problem of a battery that trades at a day's 24 prices, as a general linear program.

    The decision w holds each hour's net purchase in MWh. The battery buys or sells up to 0.5 MWh an hour, starts empty,
    and holds 2 MWh:

        minimise    Σ_t price[t]·w[t]
        subject to  −0.5 ≤ w[t] ≤ 0.5  and  0 ≤ w[0] + … + w[t] ≤ 2  for each hour t

    Returns:
        A `LinearProgram` with d = 24.

    See Also:
        - `oracles.Storage`: `Storage(2, 0.5)` is the same problem, and is solved far more quickly.
        - `datasets.load_pjm_prices`: real prices for it.
    """
    charge = np.tri(_HOURS)  # The charge is the running total of the purchases.
    at_most_full = [2] * _HOURS
    at_least_empty = [0] * _HOURS
    return LinearProgram(np.vstack([charge, -charge]), at_most_full + at_least_empty, bounds=(-0.5, 0.5))


def load_bike_rentals(path: PathLike | None = None) -> Table:
    """Load the hourly rentals of UCI Bike Sharing, by Hadi Fanaee-T and João Gama (2013); CC BY 4.0.

    Args:
        path: the file `bike_hour.csv`, or its folder. Without it, the file is taken from `$DFOT_DATA_DIR`,
            or else downloaded once to the user's cache folder.

    Returns:
        A `Table` of the 655 complete days of 2011 and 2012 in order, whose `values`, (655, 24), count the rentals. Its
        `times` holds the dates, and its `rows` the same as month/day/year.

    Raises:
        FileNotFoundError: if there is no file at `path`.
        OSError: if the download fails.
        ValueError: if the file is damaged or is not this data set.

    Examples:
        >>> from torch_dfot import datasets
        >>> datasets.load_bike_rentals().values.shape  # doctest: +SKIP
        (655, 24)

    References:
        - Fanaee-T and Gama (2013). Event Labeling Combining Ensemble Detectors and Background Knowledge. Progress in
          Artificial Intelligence.

    See Also:
        - `oracles.TopK`: chooses the busiest hours of a day.
    """
    parse = functools.partial(_complete_days, day="dteday", hour="hr", value="cnt", count=655)
    return load_file(path, "bike_hour.csv", _BIKE_URL, parse)


def _complete_days(content: bytes, day: str, hour: str, value: str, count: int) -> Table:
    """Read a table of `count` complete days from a file whose columns are named `day`, `hour` and `value`."""
    days = table_in(content, Options(time=day, item=hour, value=value, missing="drop-rows"))
    if days.values.shape != (count, _HOURS):
        actual = f"{len(days):,} complete days of {days.values.shape[1]} hours"
        raise ValueError(f"it has {actual}, not {count:,} of {_HOURS}, so it is cut off or edited")
    return days
