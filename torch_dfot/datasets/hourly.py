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


def load_pjm_prices(path: PathLike | None = None) -> Table:
    """Load PJM's hourly day-ahead prices of 2011 to 2016, from Donti, Amos and Kolter (2017); Apache-2.0.

    Args:
        path: the file or its folder. Without it, the file is taken from `$DFOT_DATA_DIR`, or else
            downloaded once to `~/.cache/torch_dfot`.

    Returns:
        2,190 days in order, of 24 prices in dollars per MWh. `rows` and `times` hold their dates.
    """
    parse = functools.partial(_complete_days, day="datetime", hour="datetime", value="da_price", count=2190)
    return load_file(path, "pjm_storage_data.csv", _PJM_URL, parse, check=parse)


def battery_oracle() -> LinearProgram:
    """A battery that trades at a day's 24 prices, such as those of `load_pjm_prices`, for a YAML config to name.

    It minimises the cost of its net purchases. It buys or sells up to 0.5 MWh an hour, starts empty, and holds 2 MWh.
    """
    charge = np.tri(24)  # The charge is the running total of the purchases.
    return LinearProgram(np.vstack([charge, -charge]), [2] * 24 + [0] * 24, bounds=(-0.5, 0.5))


def load_bike_rentals(path: PathLike | None = None) -> Table:
    """Load the hourly rentals of UCI Bike Sharing, by Hadi Fanaee-T and João Gama (2013); CC BY 4.0.

    Args:
        path: as for `load_pjm_prices`.

    Returns:
        The 655 complete days of 2011 and 2012 in order, of 24 counts. `times` holds their dates, and `rows` the
        same as month/day/year.
    """
    parse = functools.partial(_complete_days, day="dteday", hour="hr", value="cnt", count=655)
    return load_file(path, "bike_hour.csv", _BIKE_URL, parse, check=parse)


def _complete_days(content: bytes, day: str, hour: str, value: str, count: int) -> Table:
    days = table_in(content, Options(time=day, item=hour, value=value, missing="drop-rows"))
    if days.values.shape != (count, 24):
        found = f"{len(days):,} complete days of {days.values.shape[1]} hours"
        raise ValueError(f"it has {found}, not {count:,} of 24, so it is cut off or edited")
    return days
