"""Public data sets, with a day as a cost vector."""

import os
from pathlib import Path

import torch

from experiments.tasks.battery import Battery
from experiments.tasks.task import Task
from torch_dfot.datasets import load_bike_rentals, load_energy_knapsack, load_pjm_prices
from torch_dfot.oracles import TopK
from torch_dfot.tables.options import Options
from torch_dfot.tables.reading import table_in

_SMARD_FILE = "smard_hourly_2023_2025.csv"


def energy() -> Task:
    """A knapsack over 48 half-hourly prices, divided by 100, on 789 days."""
    data = load_energy_knapsack()
    return Task(data.oracle, data.values / 100, 480)


def battery() -> Task:
    """A battery that trades at PJM's day-ahead prices, on 2,190 days."""
    return Task(Battery(), torch.from_numpy(load_pjm_prices().values), 1314)


def bike() -> Task:
    """Staff the six busiest hours of a bike-sharing scheme, on 655 days."""
    return Task(TopK(6), torch.from_numpy(load_bike_rentals().values), 393)


def battery_in_zone(zone: str) -> Task:
    """The same battery at the day-ahead prices of a European bidding zone, on the 790 days that have 24 hours."""
    file = Path(os.environ.get("DFOT_DATA_DIR", "."), _SMARD_FILE).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"{_SMARD_FILE} is not in $DFOT_DATA_DIR; docs/api.md says where it is published")
    prices = f"{zone} [€/MWh] Original resolutions"
    options = Options(time="Start date", item="Start date", value=prices, missing="drop-rows")
    days = table_in(file.read_bytes(), options)
    return Task(Battery(), torch.from_numpy(days.values), 474)
