"""The real tasks with their dates and with what is known the day before, for samplers that take inputs."""

import datetime
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from experiments.tasks.real import SMARD_FILE, data_file, zone_options
from torch_dfot.datasets import load_energy_knapsack
from torch_dfot.oracles import Knapsack, Oracle, Storage, TopK
from torch_dfot.tables.cases import Cases
from torch_dfot.tables.options import Options

WEEKS, DATES = SPLITS = ("held-out weeks", "later dates")
_TRAIN, _VALIDATION, _TEST = range(3)
_HELD_OUT_SHARE = 0.2
_FOLDS = 5
# The energy file gives each row's weekday, week and month but no year. From this day on, they fit the calendar.
_FIRST_ENERGY_DAY = datetime.date(2011, 11, 1)


class Days(NamedTuple):
    """Inputs (n, k) and cost vectors (n, d), in float32."""

    inputs: Tensor
    costs: Tensor


class DatedTask(NamedTuple):
    """Days in time order, their decision problem, and a changed one that a log of its decisions says less about."""

    oracle: Oracle
    changed_oracle: Oracle
    features: Tensor
    costs: Tensor
    dates: Sequence[datetime.date]
    compressed: bool = True  # Whether the standardised inputs go through asinh, which tames price spikes.

    def split(self, kind: str, fold: int = 0) -> tuple[Days, Days, Days]:
        """The training, validation and test days. Their inputs are the features and the calendar, standardised."""
        mondays = torch.tensor([date.toordinal() - date.weekday() for date in self.dates])
        weeks, week_of_day = mondays.unique(return_inverse=True)
        part = (_dealt(len(weeks), fold) if kind == WEEKS else _in_time_order(len(weeks)))[week_of_day]

        inputs = torch.cat([self.features, _calendar(self.dates)], 1)
        deviation, centre = torch.std_mean(inputs[part == _TRAIN], 0)
        inputs = (inputs - centre) / deviation.where(deviation > 0, 1.0)
        if self.compressed:
            inputs = inputs.asinh()
        train, validation, test = (Days(inputs[part == p].float(), self.costs[part == p].float()) for p in range(3))
        return train, validation, test


def _in_time_order(weeks: int) -> Tensor:
    """Each week's part: the last fifth test, and the fifth before validate."""
    held_out = round(_HELD_OUT_SHARE * weeks)
    return torch.tensor([_TRAIN] * (weeks - 2 * held_out) + [_VALIDATION] * held_out + [_TEST] * held_out)


def _dealt(weeks: int, fold: int) -> Tensor:
    """Each week's part: a random fifth always validate, and the others take turns to test.

    A few weeks of price spikes weigh so much in a mean that one test set would say more of them than of a method.
    """
    place = torch.randperm(weeks, generator=torch.Generator().manual_seed(0))
    part = torch.where(place % _FOLDS == fold % _FOLDS, _TEST, _TRAIN)
    return part.where(place >= _HELD_OUT_SHARE * weeks, _VALIDATION)


def battery() -> DatedTask:
    """PJM's prices, from the day's load forecast and temperatures, and the prices of the day before."""
    options = Options(value="da_price", missing="drop-rows")
    inputs = ["load_forecast", "temp_dca"]
    return _from_file(Storage(2, 0.5), Storage(1, 0.5), "pjm_storage_data.csv", options, inputs, [1])


def bike() -> DatedTask:
    """The rentals, from the day's weather, whether it is a working day, and the rentals of the day before."""
    options = Options(value="cnt", missing="drop-rows")
    inputs = ["temp", "hum", "weathersit", "workingday"]
    return _from_file(TopK(6), TopK(9), "bike_hour.csv", options, inputs, [1])


def energy() -> DatedTask:
    """The energy prices, from their file's four forecasts for each half hour and its mark for holidays."""
    data = load_energy_knapsack()
    holidays = data.features[:, 0, :1]
    forecasts = data.features[:, :, 4:].flatten(1)
    weekdays = data.features[:, 0, 1].long()
    steps = weekdays.diff(prepend=weekdays[:1]) % 7  # The file skips a few days.
    dates = [_FIRST_ENERGY_DAY + datetime.timedelta(day) for day in steps.cumsum(0).tolist()]
    smaller = Knapsack(data.oracle.weights, data.oracle.capacity.item() * 2 / 3)
    return DatedTask(data.oracle, smaller, torch.cat([holidays, forecasts], 1), data.values / 100, dates)


def battery_in_zone(zone: str) -> DatedTask:
    """A bidding zone's prices, from those of the day before and of the week before."""
    return _from_file(Storage(2, 0.5), Storage(1, 0.5), SMARD_FILE, zone_options(zone), [], [1, 7])


def _from_file(
    oracle: Oracle, changed: Oracle, name: str, options: Options, inputs: list[str], lags: list[int]
) -> DatedTask:
    costs, features = Cases(data_file(name), options, inputs, lags).complete()
    assert costs.times is not None
    dates = costs.times.astype("datetime64[D]").tolist()
    return DatedTask(oracle, changed, torch.from_numpy(features.values), torch.from_numpy(costs.values), dates)


def _calendar(dates: Sequence[datetime.date]) -> Tensor:
    """The weekday, one-hot, and the time of year as a point on a circle."""
    weekdays = torch.eye(7)[[date.weekday() for date in dates]]
    angles = torch.tensor([2 * math.pi * date.timetuple().tm_yday / 365.25 for date in dates])
    return torch.column_stack([weekdays, angles.sin(), angles.cos()])


# Compressed inputs make the plain energy score a stronger rival. This task shows by how much.
UNCOMPRESSED = "battery-uncompressed"
# The same tasks are held out as in the study of samplers without inputs.
DATED_TASKS: dict[str, Callable[[], DatedTask]] = {
    "battery": battery,
    UNCOMPRESSED: lambda: battery()._replace(compressed=False),
    "bike": bike,
    "energy": energy,
    "netherlands": partial(battery_in_zone, "Netherlands"),
    "germany": partial(battery_in_zone, "Germany/Luxembourg"),
    "sweden": partial(battery_in_zone, "Sweden 4"),
    "italy": partial(battery_in_zone, "Northern Italy"),
}
