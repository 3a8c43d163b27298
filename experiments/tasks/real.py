"""Three public data sets, with a day as a cost vector."""

import torch

from experiments.tasks.battery import Battery
from experiments.tasks.task import Task
from torch_dfot.datasets import load_bike_rentals, load_energy_knapsack, load_pjm_prices
from torch_dfot.oracles import TopK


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
