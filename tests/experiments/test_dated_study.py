"""The parts of the study that have dates: samplers with inputs, and learning from a log."""

import datetime
import itertools
import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

pytest.importorskip("lightning")
pytest.importorskip("sklearn")

from experiments.study import conditional, dated_results, logs, risk
from experiments.study.cells import run_and_save
from experiments.study.training import Cell, tune_on_ladder
from experiments.tasks import dated
from tests.conftest import data_file
from tests.experiments.test_tasks import FILES
from tests.reference import normal
from torch_dfot.datasets import load_energy_knapsack
from torch_dfot.oracles import Storage, TopK

DATES = [datetime.date(2024, 1, 1) + datetime.timedelta(day) for day in range(350)]


def tiny_task():
    costs = torch.column_stack([torch.arange(350.0) / 1000, normal(350, 3)])  # The first cost tells the day.
    return dated.DatedTask(TopK(1), TopK(2), normal(350, 2, seed=1), costs, DATES)


def days_of(part):
    return set((1000 * part.costs[:, 0]).round().long().tolist())


def test_later_dates_come_after_all_the_others():
    assert [days_of(part) for part in tiny_task().split(dated.DATES)] == [
        set(range(*ends)) for ends in ((0, 210), (210, 280), (280, 350))
    ]


def test_whole_weeks_are_held_out_and_each_fold_tests_other_ones():
    folds = [[days_of(part) for part in tiny_task().split(dated.WEEKS, fold)] for fold in range(5)]
    for parts in folds:
        assert sorted(itertools.chain(*parts)) == list(range(350))
        assert all(len(part) == 7 * len({day // 7 for day in part}) for part in parts)
        assert parts[1] == folds[0][1]
    assert sorted(itertools.chain(folds[0][1], *(parts[2] for parts in folds))) == list(range(350))


@pytest.mark.parametrize("name", ["battery", "bike", "energy", "sweden"])
def test_a_real_task_is_in_time_order(name):
    data_file(FILES[name])
    task = dated.DATED_TASKS[name]()
    assert all(earlier < later for earlier, later in itertools.pairwise(task.dates))
    assert all(part.inputs.isfinite().all() for part in task.split(dated.DATES))
    if name == "energy":
        assert [date.month for date in task.dates] == load_energy_knapsack().features[:, 0, 3].tolist()


@pytest.mark.parametrize(
    ("part", "method"), [(part, method) for part in (conditional, logs) for method in part.METHODS], ids=str
)
def test_every_method_is_tuned_and_then_run_from_each_seed(part, method, monkeypatch, tmp_path):
    monkeypatch.setitem(dated.DATED_TASKS, "tiny", tiny_task)
    first, second = run_and_save(Cell("tiny", part.MODEL, method, dated.WEEKS), tmp_path, 2, 0.002, resume=False)
    score = "decisions" if part is conditional else "changed MMD"
    assert math.isfinite(first[score])
    assert first[score] != second[score]


def test_the_ladder_is_followed_both_ways_and_no_setting_is_run_twice():
    tried = []

    def score(setting):
        tried.append(tuple(setting.values()))
        return abs(math.log(setting["lr"] / 0.3)) + abs(math.log(setting["weight"] / 0.1))

    first = [{"lr": lr, "weight": 1.0} for lr in (0.01, 0.03)]
    assert tune_on_ladder(score, first, ["weight", "lr", "steps"]) == {"lr": 0.3, "weight": 0.1}
    assert len(tried) == len(set(tried))


def test_the_variogram_score_is_its_definition_without_the_pairs_of_a_draw_with_itself():
    scenarios = normal(1, 3, 4).float()
    outcome = normal(1, 4, seed=1).float()
    terms = []
    for i, j in itertools.combinations(range(4), 2):
        errors = (scenarios[0, :, i] - scenarios[0, :, j]).abs().sqrt() - (outcome[0, i] - outcome[0, j]).abs().sqrt()
        terms += [first * second for first, second in itertools.combinations(errors, 2)]
    assert_close(conditional.variogram_score(scenarios, outcome), torch.stack(terms).mean())


def test_the_risk_averse_schedule_hedges_and_for_a_point_forecast_is_its_best_decision():
    rewards = np.repeat([[3.0, 0.0], [0.0, 1.0]], 10, 0)
    assert risk.risk_averse_schedule(rewards, TopK(1)) == pytest.approx([0.25, 0.75])
    prices = 1 + normal(30, 24)
    profits = -(prices * Storage(2, 0.5)(prices)).sum(1)
    cvar = risk.held_out_cvar(prices[:, None].expand(-1, 10, -1), prices, Storage(2, 0.5))
    assert cvar == pytest.approx(profits.sort().values[:3].mean().item())


def test_a_change_gets_a_star_only_beyond_the_noise_of_paired_runs():
    plain, steady, erratic = ([{"costs": own} for own in runs] for runs in ((5, 15, 10), (4, 14, 9), (9, 8, 10)))
    assert [dated_results.star(runs, plain, "costs") for runs in (steady, erratic)] == ["*", ""]
