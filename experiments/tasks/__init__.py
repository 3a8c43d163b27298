"""Decision problems, each with a table of cost vectors."""

from collections.abc import Callable

from experiments.tasks import real, synthetic
from experiments.tasks.task import Task

TASKS: dict[str, Callable[[], Task]] = {
    "energy": real.energy,
    "battery": real.battery,
    "bike": real.bike,
    "grid": synthetic.grid,
    "dispatch": synthetic.dispatch,
    "portfolio": synthetic.portfolio,
    "roster": synthetic.roster,
}
