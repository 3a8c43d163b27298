"""Public data sets, with a day as a cost vector."""

import os
from pathlib import Path

import torch

from experiments.tasks.task import Task
from torch_dfot.datasets import load_bike_rentals, load_energy_knapsack, load_pjm_prices
from torch_dfot.oracles import Storage, TopK
from torch_dfot.tables.options import Options
from torch_dfot.tables.reading import table_in

SMARD_FILE = "smard_hourly_2023_2025.csv"


def energy() -> Task:
    """A knapsack over 48 half-hourly prices, divided by 100, on 789 days."""
    data = load_energy_knapsack()
    return Task(data.oracle, data.values / 100, 480)


def battery() -> Task:
    """A battery that trades at PJM's day-ahead prices, on 2,190 days."""
    return Task(Storage(2, 0.5), torch.from_numpy(load_pjm_prices().values), 1314)


def bike() -> Task:
    """Staff the six busiest hours of a bike-sharing scheme, on 655 days."""
    return Task(TopK(6), torch.from_numpy(load_bike_rentals().values), 393)


def battery_in_zone(zone: str) -> Task:
    """The same battery at the day-ahead prices of a European bidding zone, on the days that have 24 prices.

    There are 790 such days, but only 727 in Northern Italy, whose prices end with 2024.
    """
    days = table_in(data_file(SMARD_FILE).read_bytes(), zone_options(zone))
    return Task(Storage(2, 0.5), torch.from_numpy(days.values), 474)


def zone_options(zone: str) -> Options:
    """How to read one zone's days from the hourly SMARD file."""
    prices = f"{zone} [€/MWh] Original resolutions"
    return Options(time="Start date", item="Start date", value=prices, missing="drop-rows")


def data_file(name: str) -> Path:
    """The path of a file that the study reads itself, and does not download."""
    file = Path(os.environ.get("DFOT_DATA_DIR", "."), name).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"{name} is not in $DFOT_DATA_DIR; docs/api.md says where it is published")
    return file
