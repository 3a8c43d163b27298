"""Three public data sets, with a day as a cost vector.

Each takes a path. Without one it looks in `$DFOT_DATA_DIR`, and then downloads to the user's cache.
"""

import csv
import functools
import io

import torch
from torch import Tensor

from experiments.tasks.battery import Battery
from experiments.tasks.task import Task
from torch_dfot.datasets import load_energy_knapsack
from torch_dfot.datasets.files import PathLike, load_file
from torch_dfot.oracles import TopK

_HOURS = tuple(range(24))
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
    """The (count, 24) table of a published file that has a row for each hour. `hour` may end in a time."""
    reader = csv.DictReader(io.StringIO(content.decode("utf-8-sig", errors="replace"), newline=None), restval="")
    if missing := sorted({day, hour, value} - set(reader.fieldnames or ())):
        raise ValueError(f"it does not start with a comma-separated header that names {' and '.join(missing)}")
    days: dict[str, list[tuple[int, float]]] = {}
    for row in reader:
        date, time = row[day].strip().partition(" ")[0], row[hour].strip().rpartition(" ")[2]
        try:
            days.setdefault(date, []).append((int(time.partition(":")[0]), float(row[value])))
        except ValueError:
            found = f"{row[hour]!r} for {hour} and {row[value]!r} for {value}"
            raise ValueError(f"line {reader.line_num} should hold an hour and a number, but has {found}") from None
    by_hour = (zip(*sorted(entries), strict=True) for entries in days.values())
    complete = [values for hours, values in by_hour if hours == _HOURS]
    if len(complete) != count:
        raise ValueError(f"it has {len(complete):,} complete days, not {count:,}, so it is cut off or edited")
    return torch.tensor(complete, dtype=torch.float64)
