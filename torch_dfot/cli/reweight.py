"""The command `torch-dfot reweight`, which weighs a table of scenarios so that it decides as the history does."""

import json
import sys
from argparse import Namespace
from dataclasses import replace

import numpy as np
import torch

from torch_dfot.cli.files import (
    WeightedTable,
    check_choice_remains,
    check_writable,
    match_columns,
    read_tables,
    split_off_weights,
)
from torch_dfot.cli.options import collected_warnings, generator_of, reworded
from torch_dfot.cli.spec import oracle_from
from torch_dfot.oracles import Cached, Oracle
from torch_dfot.problem.sides import checked_sides
from torch_dfot.reweighting import reweight
from torch_dfot.runtime.checks import as_count
from torch_dfot.runtime.randomness import invert_cumulative, numpy_generator
from torch_dfot.runtime.shards import ALONE
from torch_dfot.runtime.wording import format_count, item_names
from torch_dfot.stats.mmd import cost_rows, decision_rows, mean_distances
from torch_dfot.stats.objectives import objective_distance
from torch_dfot.tables.table import Table, with_rows
from torch_dfot.tables.writing import is_weight_heading, write_weighted

Scores = dict[str, float | None]

_ARGUMENT_NAMES = {"x": "SCENARIOS", "y": "HISTORY"}
# One run of rows in this many is held out. Neighbouring days are alike, so a run is a week if the rows allow.
_HELD_OUT_EVERY = 4
_LONGEST_RUN = 7
_FEWEST_RUNS = 20
# A history is often a publisher's long table, while scenarios have a row each. These options then hold for it alone.
_EXPORT_OPTIONS = ("value", "time", "item", "where", "resample", "repair_dst")


def run(arguments: Namespace) -> int:
    """Write the weighted scenarios or draws from them, print their scores, and return the exit status."""
    paths = [path for path in (arguments.scenarios, arguments.history, arguments.held_out) if path is not None]
    check_writable("the file for --out", arguments.out, (".csv",), [*paths, arguments.oracle], arguments.force)
    if arguments.draw is not None:
        as_count(arguments.draw, "--draw")

    oracle = Cached(oracle_from(arguments.oracle))
    as_read = _read(paths, arguments)
    scenarios, history, *others = match_columns(paths, as_read, oracle, arguments.by_position)
    check_choice_remains(arguments.history, history, oracle)

    def weights_for(data: WeightedTable) -> np.ndarray:
        options = {"realism": arguments.realism, "progress": sys.stderr.isatty()}
        return reweight(scenarios, data, oracle, data.weights, **options).numpy()

    with reworded(_ARGUMENT_NAMES):
        fitted, held_out = (history, others[0]) if others else _split(history, generator_of(arguments))
        with collected_warnings(_ARGUMENT_NAMES) as cautions:
            weights = weights_for(history)
    # The warnings that matter are those about the written weights.
    with reworded({"x": "HISTORY", "y": "the held-out table"}), collected_warnings(_ARGUMENT_NAMES):
        scored_weights = weights if others else weights_for(fitted)
        scores = {
            "before": _scores(scenarios, held_out, oracle),
            "after": _scores(replace(scenarios, weights=scored_weights), held_out, oracle),
            "resampled history": _scores(fitted, held_out, oracle),
            "real data": _scores(fitted, held_out, oracle, x_is_sample=True),
        }

    _write(as_read[0], weights, arguments)
    effective = 1 / (weights @ weights)
    if arguments.json:
        summary = {"scores": scores, "held_out_rows": len(held_out), "effective_scenarios": effective}
        print(json.dumps(summary | {"scenarios": len(weights), "warnings": cautions}, indent=2, allow_nan=False))
    else:
        print(f"Scores on {format_count(len(held_out), 'row')} held out of the fit. Lower is better.")
        print(f"{'':17}{'decision MMD':>14}{'cost MMD':>14}{'objective error':>17}")
        for name, own in scores.items():
            decisions, costs, objectives = ("none" if score is None else f"{score:z.4f}" for score in own.values())
            print(f"{name:17}{decisions:>14}{costs:>14}{objectives:>17}")
        print(f"\nThe weights in use are fitted to all {format_count(len(history), 'row')} of the history.")
        print(f"The effective number of scenarios is {effective:,.0f} of {len(weights):,}.", flush=True)
    for caution in cautions:
        print(f"\nWarning: {caution}.", file=sys.stderr)
    return 0


def _read(paths: list[str], arguments: Namespace) -> list[WeightedTable]:
    """Return the scenarios without any earlier weights, and then the other tables with theirs."""
    first, *tables = read_tables(paths, arguments, optional_for_first=_EXPORT_OPTIONS)
    samples = [split_off_weights(path, table, arguments.weights) for path, table in zip(paths[1:], tables, strict=True)]
    for name in first.columns or ():
        is_weights = name == arguments.weights or is_weight_heading(name)
        if is_weights and first.values.shape[1] > samples[0].values.shape[1]:
            print(f"{paths[0]}: its column {name!r} gives way to the new weights", file=sys.stderr)
            first = split_off_weights(paths[0], first, name)
    return [WeightedTable(first.values, first.columns, first.rows, first.notes, first.times), *samples]


def _split(history: WeightedTable, generator: torch.Generator | None) -> tuple[WeightedTable, WeightedTable]:
    """Return the rows to fit and those to hold out. The held-out runs are spread over the history, and its seasons."""
    weights = history.weights
    rows = np.arange(len(history)) if history.times is None else history.times.argsort(kind="stable")
    if weights is not None:
        rows = rows[weights[rows] > 0]
    if len(rows) < 2 * _HELD_OUT_EVERY:
        raise ValueError(f"y needs {2 * _HELD_OUT_EVERY} rows to hold some out, but has {len(rows)}; pass --held-out")

    run_length = np.clip(len(rows) // _FEWEST_RUNS, 1, _LONGEST_RUN)
    stretch, place = np.divmod(np.arange(len(rows)) // run_length, _HELD_OUT_EVERY)
    is_held_out = place == numpy_generator(generator).integers(_HELD_OUT_EVERY, size=stretch[-1] + 1)[stretch]

    def part(chosen: np.ndarray) -> WeightedTable:
        return replace(with_rows(history, chosen), weights=None if weights is None else weights[chosen])

    return part(rows[~is_held_out]), part(rows[is_held_out])


def _scores(sample: WeightedTable, held_out: WeightedTable, oracle: Oracle, x_is_sample: bool = False) -> Scores:
    """Score a discrete distribution, or with `x_is_sample` its source. A score that would divide by zero is None."""
    sides = checked_sides(oracle, sample, held_out, sample.weights, held_out.weights)
    model, data = (side.pooled(ALONE) for side in sides)
    shares = (model.shares, data.shares)
    decisions = mean_distances(*decision_rows(model, data, oracle), *shares, x_is_sample=x_is_sample)
    costs = mean_distances(*cost_rows(model.points, data.points), *shares, x_is_sample=x_is_sample)
    distance, size = objective_distance(model, data, oracle)
    return {
        "decision_mmd": decisions.energy_distance.item(),
        "cost_mmd": (costs.energy_distance / costs.within_y).item() if costs.within_y > 0 else None,
        "objective_error": (distance / size).item() if size > 0 else None,
    }


def _write(scenarios: Table, weights: np.ndarray, arguments: Namespace) -> None:
    """Write the scenarios as they were read, with their weights and labels, or else draws from them."""
    names = item_names(scenarios.columns, scenarios.values.shape[1])
    if arguments.draw is None:
        write_weighted(arguments.out, names, weights.tolist(), scenarios.values.tolist(), scenarios.rows)
        return
    # Evenly spaced draws take each scenario as often as its weight asks, to within one.
    random = numpy_generator(generator_of(arguments))
    levels = 1 - (random.permutation(arguments.draw) + random.random()) / arguments.draw
    drawn = invert_cumulative(torch.from_numpy(weights.cumsum()), torch.from_numpy(levels))
    write_weighted(arguments.out, names, None, scenarios.values[drawn.numpy()].tolist())
