"""Three public data sets, with a day as a cost vector.

Each takes a path. Without one it looks in `$DFOT_DATA_DIR`, and then downloads to the user's cache.
"""

import functools

import torch
from torch import Tensor

from experiments.tasks.battery import Battery
from experiments.tasks.task import Task
from torch_dfot.datasets import load_energy_knapsack
from torch_dfot.datasets.files import PathLike, load_file
from torch_dfot.oracles import TopK
from torch_dfot.tables.options import Options
from torch_dfot.tables.reading import table_in

_PJM_URL = (
    "https://raw.githubusercontent.com/locuslab/e2e-model-learning/"
    "2bf43848ac26e25321fea7bfeddf2a24135aa192/battery_storage/storage_data.csv"
)
_BIKE_URL = (
    "https://raw.githubusercontent.com/hcancelik/dlnd-first-neural-network/"
    "e4a46b648ae5425e4723a1a34f3af06987d36b48/Bike-Sharing-Dataset/hour.csv"
)


def energy(path: PathLike | None = None) -> Task:
    """A knapsack over 48 half-hourly prices, divided by 100, on 789 days (Mandi et al., 2024)."""
    data = load_energy_knapsack(path)
    return Task(data.oracle, data.values / 100, 480)


def battery(path: PathLike | None = None) -> Task:
    """A battery that trades at PJM's day-ahead prices, on 2,190 days (Donti, Amos and Kolter, 2017)."""
    parse = functools.partial(_complete_days, day="datetime", hour="datetime", value="da_price", count=2190)
    return Task(Battery(), load_file(path, "pjm_storage_data.csv", _PJM_URL, parse, check=parse), 1314)


def bike(path: PathLike | None = None) -> Task:
    """Staff the six busiest hours of a bike-sharing scheme, on 655 days (Fanaee-T and Gama, 2013)."""
    parse = functools.partial(_complete_days, day="dteday", hour="hr", value="cnt", count=655)
    return Task(TopK(6), load_file(path, "bike_hour.csv", _BIKE_URL, parse, check=parse), 393)


def _complete_days(content: bytes, day: str, hour: str, value: str, count: int) -> Tensor:
    """The (count, 24) table of a published file that has a row for each hour."""
    days = table_in(content, Options(time=day, item=hour, value=value, missing="drop-rows")).values
    if days.shape != (count, 24):
        found = f"{len(days):,} complete days of {days.shape[1]} hours"
        raise ValueError(f"it has {found}, not {count:,} of 24, so it is cut off or edited")
    return torch.from_numpy(days)
