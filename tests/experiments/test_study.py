"""The training study's parts, and its cells for a moment each. Its figures are not tested."""

import json
import math

import pytest
import torch
from scipy.stats import spearmanr
from torch.testing import assert_close

pytest.importorskip("lightning")
pytest.importorskip("sklearn")

from experiments.study import baselines, flow, forecasters, methods, results, samplers, scores, weights
from experiments.study.cells import all_cells, run_and_save
from experiments.study.forecast_data import ENERGY, FORECAST_TASKS
from experiments.study.training import Cell, train, tune
from experiments.tasks import TASKS, TUNING_TASKS
from experiments.tasks.task import Task
from tests.reference import normal
from torch_dfot.oracles import TopK
from torch_dfot.stats import cost_mmd


@pytest.fixture
def tiny_task(monkeypatch):
    monkeypatch.setitem(TASKS, "tiny", lambda: Task(TopK(2), normal(300, 5).exp(), 260))
    monkeypatch.setattr(samplers, "_SCORED_POINTS", 300)
    monkeypatch.setattr(samplers, "scores", lambda sample, *_: {"total": sample[:, 0].cumsum(0).sum().item()})


@pytest.mark.parametrize("method", [*methods.METHODS, methods.BY_REALISM[1.0]])
def test_every_sampler_is_tuned_and_then_run_from_each_seed(method, tiny_task):
    first, second = samplers.run_cell(Cell("tiny", "small", method), seeds=2, step_share=0.005)
    assert (first["seed"], second["seed"], first["setting"]) == (0, 1, second["setting"])
    assert math.isfinite(first["total"])
    assert first["total"] != second["total"]


def test_real_data_score_as_a_perfect_sampler_would_and_the_run_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(scores, "_SPLITS", 8)
    cell = Cell("roster", "small", methods.REAL)
    (run,) = run_and_save(cell, tmp_path, 1, 1.0, resume=True)
    assert abs(run["decision MMD"]) < 4 * run["decision noise"] < 0.005
    assert abs(run["cost MMD"]) < 4 * run["cost noise"] < 0.005
    assert run["worth"] == pytest.approx(1)
    assert run["AUC"] == pytest.approx(0.5, abs=0.05)
    assert run["variance"] == pytest.approx(1)
    (file,) = tmp_path.iterdir()
    file.write_text(json.dumps(["kept"]))
    assert run_and_save(cell, tmp_path, 1, 1.0, resume=True) == ["kept"]


@pytest.mark.parametrize("method", ["debiased", "SPOPlusLoss alone", "MSE"])
def test_a_forecaster_is_tuned_and_then_run_from_each_seed(method, energy_file):
    first, second = forecasters.run_cell(Cell(ENERGY, "small", method), seeds=2, step_share=0.01)
    assert first["regret"] != second["regret"]
    assert 0 < first["regret"] < 1


@pytest.mark.parametrize("method", ["MSE + energy distance", "realism", "PyEPO SPO+"])
def test_a_forecaster_is_run_on_pyepos_benchmark(method):
    pytest.importorskip("pyepo")
    first, second = forecasters.run_cell(Cell("path, 20 pairs", "small", method), seeds=2, step_share=0.01)
    assert 0 < first["regret"] != second["regret"]


def test_shifted_pairs_come_from_another_region():
    pytest.importorskip("pyepo")
    batch = FORECAST_TASKS["path, 100 shifted pairs"]([], 128).draw(torch.Generator())
    assert batch["inputs"].shape == (100, 5)
    assert batch["inputs"][:, 0].max() < 0 < batch["unpaired_inputs"][:, 0].max()


def test_a_weighted_sample_scores_as_draws_from_it_do():
    points, sample = normal(2, 30, 3)
    shares = normal(30, seed=1).softmax(0)
    drawn = points[shares.multinomial(200_000, True, generator=torch.Generator().manual_seed(0))]
    found = weights.energy_distance(points, shares, sample) / torch.pdist(sample).mean()
    assert found == pytest.approx(cost_mmd(drawn, sample).item(), abs=0.002)


def test_a_generator_is_scored_with_both_kinds_of_weights(tiny_task):
    (run,) = samplers.run_cell(Cell("tiny", "flexible", methods.COPULA), seeds=1, step_share=0.005)
    assert run["worth, weights"] == pytest.approx(1, abs=0.03)
    assert run["effective share, weights"] < run["effective share, cost weights"] < 1


def test_no_method_gets_fewer_settings_than_ours():
    counts = {method: len(methods.settings(Cell("grid", "small", method))) for method in methods.METHODS[2:]}
    assert min(counts.values()) == counts[methods.OURS]
    assert {len(forecasters.settings(Cell(ENERGY, "small", name))) for name in forecasters.METHODS} == {9}


@pytest.mark.parametrize(("least", "found"), [(2, 2), (6, 6), (20, 9)])
def test_tuning_goes_on_past_the_edge_of_its_grid_while_that_helps(least, found):
    def next_one(best):
        return {"lr": best["lr"] + 1} if 3 <= best["lr"] < 9 else None

    assert tune(lambda setting: abs(setting["lr"] - least), [{"lr": 1}, {"lr": 2}, {"lr": 3}], next_one)["lr"] == found


def test_the_classifier_tells_only_different_distributions_apart():
    first, second = normal(2, 300, 4)
    assert scores.classifier_auc(first, second, 0) == pytest.approx(0.5, abs=0.08)
    assert scores.classifier_auc(first, second + 2, 0) > 0.95


def test_the_fitted_distribution_recovers_a_log_normal():
    logs = 1 + normal(20_000, 3) @ normal(3, 3, seed=1) / 3
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        drawn = (baselines.fitted_distribution(logs.exp() - 0.1, rank=3, shift=0.1)(20_000).double() + 0.1).log()
    assert_close((drawn.mean(0), drawn.T.cov()), (logs.mean(0), logs.T.cov()), atol=0.03, rtol=0)


@pytest.mark.parametrize("power", [1, 2])
def test_blind_debiasing_does_not_shrink_a_sampler_that_is_right(power):
    def derivative(seed):
        scale, (x, y) = torch.ones((), requires_grad=True), normal(2, 16, 8, seed=seed)
        return torch.autograd.grad(baselines.blind_debiased(power)(scale * x, y), scale)[0]

    derivatives = torch.stack([derivative(seed) for seed in range(400)])
    assert derivatives.mean().abs() < 3 * derivatives.std() / 20


@pytest.mark.parametrize("interpolated", [True, False])
def test_the_copula_keeps_the_marginals_and_the_rank_correlations(interpolated):
    data = (normal(2000, 3) @ normal(3, 3, seed=1) / 2).exp().float()
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        drawn = baselines.gaussian_copula(data, 3, 0.0, interpolated)(20_000)
    levels = torch.tensor([0.1, 0.5, 0.9])
    assert_close(drawn.quantile(levels, 0), data.quantile(levels, 0), rtol=0.05, atol=0)
    assert_close(spearmanr(drawn).statistic, spearmanr(data).statistic, atol=0.03, rtol=0)
    assert torch.isin(drawn, data).all() != interpolated


@pytest.mark.parametrize("coordinates", flow.COORDINATES)
def test_the_flow_learns_two_clusters_that_its_gaussian_start_misses(coordinates):
    data = (10 + 3 * normal(600, 1).sign() + normal(600, 2, seed=1) / 2).float()
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        field = flow.Flow(data, coordinates)
        before = cost_mmd(field.sample(600), data)
        train(field, lambda: field.loss(data[torch.randperm(600)[:128]]), 0.01, 300)
        assert cost_mmd(field.sample(600), data) < before / 3


def made_up_runs(cell):
    """Ours scores 0.004 on both counts. The flow beats it on the battery, and the copula ties with it on energy."""
    known = {methods.REAL: 0.001, methods.OURS: 0.004}
    known |= {"battery": {methods.FLOW: 0.002}, "energy": {methods.COPULA: 0.00399}}.get(cell.task, {})
    mmds = [known.get(cell.method, 0.05) + 1e-4 * seed for seed in (-1, 0, 1)]
    names = ("decision MMD", "cost MMD", "changed MMD", "decisions", "costs", "mean regret", "CVaR")
    weighted = ("decision MMD", "cost MMD", "worth", "effective share", "warnings")
    names += tuple(f"{score}, {kind}" for score in weighted for kind in weights.KINDS)
    return [cell.row({}, 0, dict.fromkeys(names, mmd) | {"worth": 1.0, "seconds": 1.0}) for mmd in mmds]


def test_the_verdicts_tell_wins_from_ties_and_losses_and_the_trade_is_drawn(tmp_path):
    runs = {cell: made_up_runs(cell) for cell in all_cells()}
    found = {task: results.verdict(runs, task) for task in TASKS}
    assert [found[task]["our decisions against it"] for task in ("bike", "energy", "battery")] == ["win", "tie", "loss"]
    assert [task for task in TASKS if found[task]["better on both"] != "none"] == ["battery"]
    assert found["bike"]["costs"] == pytest.approx(3)
    assert [task for task in TASKS if not found[task]["held out"]] == list(TUNING_TASKS)
    results.write_results(tmp_path, runs)
    assert {"trade.png", "verdicts.md", "germany.csv", "weights.md", "inputs.md", "logs.md"} <= {
        own.name for own in tmp_path.iterdir()
    }
