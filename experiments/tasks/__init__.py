"""Decision problems, each with a table of cost vectors."""

from collections.abc import Callable
from functools import partial

from experiments.tasks import real, synthetic
from experiments.tasks.task import Task

# The gradients were designed, and their constants chosen, on these.
TUNING_TASKS: dict[str, Callable[[], Task]] = {
    "energy": real.energy,
    "battery": real.battery,
    "bike": real.bike,
    "netherlands": partial(real.battery_in_zone, "Netherlands"),
    "grid": synthetic.grid,
    "dispatch": synthetic.dispatch,
}
# Keep these out of any tuning, so that they go on showing how a gradient does on a new problem. The zones were named
# before any run, as three unlike markets: the largest, a Nordic one, and one south of the Alps.
HELD_OUT_TASKS: dict[str, Callable[[], Task]] = {
    "germany": partial(real.battery_in_zone, "Germany/Luxembourg"),
    "sweden": partial(real.battery_in_zone, "Sweden 4"),
    "italy": partial(real.battery_in_zone, "Northern Italy"),
    "portfolio": synthetic.portfolio,
    "roster": synthetic.roster,
}
TASKS = TUNING_TASKS | HELD_OUT_TASKS
