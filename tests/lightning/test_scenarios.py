"""Samplers with inputs, and logs as targets, in the metric, the callback and the matcher."""

import numpy as np
import pytest
import torch
from lightning import LightningModule
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MetricCollection

import torch_dfot as dfot
from tests.lightning.modules import quiet_trainer
from tests.ranks import run_ranks
from tests.reference import normal
from torch_dfot import oracles
from torch_dfot.lightning import (
    DecisionMMDMetric,
    DFDistanceMetric,
    DFEvaluation,
    DistributionMatcher,
    ScenarioScoresMetric,
    TableDataModule,
)
from torch_dfot.models import MLP
from torch_dfot.stats import decision_mmd, scenario_scores

TOP = oracles.TopK(2)
SCENARIOS = normal(21, 3, 4).float()
OUTCOMES = normal(21, 4, seed=1).float()
SCORES = scenario_scores(SCENARIOS, OUTCOMES, TOP)._asdict()
outside_a_trainer = pytest.mark.filterwarnings("ignore:You are trying to `self.log")


class Passing(LightningModule):
    def __init__(self, target=lambda costs: costs):
        super().__init__()
        self.target = target
        self.unused = torch.nn.Linear(1, 1)

    def validation_step(self, batch, batch_idx):
        return {"x": batch[0], "y": self.target(batch[1])}


def as_log(costs):
    return dfot.Decisions(TOP(costs))


def logged(folder, module, callback, count=21, **options):
    trainer = quiet_trainer(folder, callbacks=[callback], **options)
    trainer.validate(module, DataLoader(TensorDataset(SCENARIOS[:count], OUTCOMES[:count]), 4), verbose=False)
    return {name.removeprefix("val_df_"): score for name, score in trainer.callback_metrics.items()}


def test_the_metric_weighs_every_case_alike_whatever_its_batch_and_its_number_of_scenarios():
    metric = ScenarioScoresMetric(TOP)
    first = metric(SCENARIOS[:1], OUTCOMES[:1])
    second = metric(SCENARIOS[1:, :2], OUTCOMES[1:])
    assert_close(first, scenario_scores(SCENARIOS[:1], OUTCOMES[:1], TOP)._asdict())
    assert_close(metric.compute(), {name: (first[name] + 20 * second[name]) / 21 for name in first})
    with pytest.raises(ValueError, match="m at least 2"):
        metric.update(OUTCOMES, OUTCOMES)


def test_two_metrics_in_a_collection_keep_their_own_oracles():
    collection = MetricCollection({"top": ScenarioScoresMetric(TOP), "least": ScenarioScoresMetric(oracles.TopK(1))})
    for rows in (slice(5), slice(5, None)):
        collection.update(SCENARIOS[rows], OUTCOMES[rows])
    scores = collection.compute()
    assert_close(scores["top_regret"], SCORES["regret"])
    assert_close(scores["least_regret"], scenario_scores(SCENARIOS, OUTCOMES, oracles.TopK(1)).regret)


def test_only_the_decision_mmd_metric_takes_a_log_as_its_target():
    metric = DecisionMMDMetric(TOP)
    assert_close(metric(SCENARIOS[:, 0], as_log(OUTCOMES)), decision_mmd(SCENARIOS[:, 0], OUTCOMES, TOP))
    metric.update(OUTCOMES, OUTCOMES)
    with pytest.raises(ValueError, match="y must be Decisions in every update, or in none"):
        metric.compute()
    with pytest.raises(ValueError, match="no cost vectors"):
        DFDistanceMetric(TOP).update(OUTCOMES, as_log(OUTCOMES))


def test_the_callback_adds_the_scenario_scores_to_those_of_the_pooled_rows(tmp_path):
    scores = logged(tmp_path, Passing(), DFEvaluation(TOP))
    assert_close({name: scores[f"scenario_{name}"] for name in SCORES}, SCORES)
    assert_close(scores["optimistic"], dfot.solve(SCENARIOS.flatten(0, 1), OUTCOMES, TOP).value)
    assert "regret" not in scores
    unpaired = logged(tmp_path, Passing(), DFEvaluation(TOP, paired=False))
    assert_close(unpaired, {name: score for name, score in scores.items() if not name.startswith("scenario")})


def test_against_a_log_the_callback_logs_what_needs_no_costs(tmp_path):
    mmd = decision_mmd(SCENARIOS.flatten(0, 1), OUTCOMES, TOP)
    scores = logged(tmp_path, Passing(as_log), DFEvaluation(TOP, geomloss=True))
    assert_close(scores, {"mmd": mmd, "scenario_decisions": SCORES["decisions"]})
    with pytest.raises(ValueError, match="needs mmd=True"):
        logged(tmp_path, Passing(as_log), DFEvaluation(TOP, paired=False, mmd=False))


def check_ranks(rank, count, folder):
    for cases in (21, 1):
        expected = scenario_scores(SCENARIOS[:cases], OUTCOMES[:cases], TOP)
        scores = logged(folder, Passing(), DFEvaluation(TOP), cases, devices=count, strategy="ddp")
        assert_close([scores[f"scenario_{name}"] for name in SCORES], list(expected))
        scores = logged(folder, Passing(as_log), DFEvaluation(TOP), cases, devices=count, strategy="ddp")
        assert_close(scores["scenario_decisions"], expected.decisions)
    for split in (21, 2):
        metric = ScenarioScoresMetric(TOP)
        rows = slice(split, None) if rank else slice(split)
        if len(OUTCOMES[rows]):
            metric.update(SCENARIOS[rows], OUTCOMES[rows])
        assert_close(metric.compute(), SCORES)


def test_two_processes_score_each_case_once(tmp_path):
    run_ranks(check_ranks, 2, tmp_path)


@pytest.fixture
def path(tmp_path):
    """Each day's prices are nearly those of the day before, moved on by one item."""
    noise = np.random.default_rng(0).normal(size=(600, 4))
    prices = noise.copy()
    for day in range(1, 600):
        prices[day] = 0.9 * np.roll(prices[day - 1], 1) + 0.4 * noise[day]
    dates = np.datetime64("2020-01-01") + np.arange(600)
    rows = [",".join(map(str, [date, *own])) for date, own in zip(dates, prices, strict=True)]
    (tmp_path / "prices.csv").write_text("\n".join(["date,a,b,c,d", *reversed(rows)]))
    return tmp_path / "prices.csv"


def test_no_training_batch_depends_on_a_held_out_day(path, monkeypatch):
    def parts():
        data = TableDataModule("$FOLDER/prices.csv", lags=[1, 3], batch_size=600)
        data.setup("fit")
        return next(iter(data.train_dataloader())), data.validation

    monkeypatch.setenv("FOLDER", str(path.parent))
    batch, validation = parts()
    header, *newest_first = path.read_text().splitlines()
    held_out = [f"{line[:10]},9,8,7,6" for line in newest_first[: 2 * len(validation[1])]]
    path.write_text("\n".join([header, *held_out, *newest_first[len(held_out) :]]))
    same_batch, other_validation = parts()
    assert_close(same_batch, batch, rtol=0, atol=0)
    assert (other_validation[1] == torch.tensor([9, 8, 7, 6])).all()


@pytest.mark.parametrize("lags", [[0], [-1], [1.5], 7])
def test_a_lag_must_look_back(path, lags):
    with pytest.raises(ValueError, match="lags must be"):
        TableDataModule(path, lags=lags)


def test_the_matcher_trains_a_sampler_on_earlier_rows(path, tmp_path):
    torch.manual_seed(0)
    module = DistributionMatcher(MLP(4 + 4, 4, [32]), dfot.DFEnergyLoss(TOP), noise_dim=4, decay_steps=150)
    data = TableDataModule(path, lags=[1], batch_size=32, steps_per_epoch=150)
    trainer = quiet_trainer(tmp_path, max_steps=150, callbacks=[DFEvaluation(TOP, [])])
    trainer.fit(module, data)
    inputs, outcomes = data.validation
    scenarios = module.sample(8, inputs)
    blind = scenario_scores(scenarios[torch.randperm(len(inputs))], outcomes, TOP)
    assert trainer.callback_metrics["val_df_scenario_decisions"] < 0.6 * blind.decisions
    assert trainer.callback_metrics["val_df_scenario_costs"] < 0.6 * blind.costs
    checkpoint = trainer.checkpoint_callback.best_model_path
    loaded = DistributionMatcher.load_from_checkpoint(checkpoint, model=MLP(8, 4, [32]), loss=dfot.DFEnergyLoss(TOP))
    assert loaded(inputs).shape == (len(inputs), 8, 4)


@outside_a_trainer
@pytest.mark.parametrize(
    ("losses", "views"),
    [
        ((dfot.DFEnergyLoss(TOP), dfot.SPOPlusLoss(TOP)), (lambda x: x, lambda x: x.mean(1))),
        ((dfot.DFLoss(TOP), dfot.DFEnergyLoss(TOP)), (lambda x: x[:, 0], lambda x: x)),
    ],
)
def test_each_loss_sees_the_scenarios_in_the_form_that_it_needs(losses, views):
    module = DistributionMatcher(MLP(4 + 2, 4), *losses, noise_dim=2, scenarios=3)
    outputs = []
    module.model.register_forward_hook(lambda _, __, output: outputs.append(output.view(21, 3, 4)))
    total = module.training_step((SCENARIOS[:, 0], OUTCOMES), 0)
    assert_close(total, sum(loss(view(outputs[0]), OUTCOMES) for loss, view in zip(losses, views, strict=True)))


@outside_a_trainer
def test_a_model_may_draw_its_own_scenarios_and_a_batch_may_hold_a_log():
    loss = dfot.DFEnergyLoss(TOP, realism=0)
    module = DistributionMatcher(torch.nn.Identity(), loss)
    for batch in ({"inputs": SCENARIOS, "decisions": TOP(OUTCOMES)}, (SCENARIOS, as_log(OUTCOMES))):
        assert_close(module.training_step(batch, 0), SCORES["decisions"])


def test_the_matcher_learns_from_a_log_alone(tmp_path):
    torch.manual_seed(0)
    log = TOP(torch.arange(4.0) + torch.randn(256, 4))
    loader = DataLoader([{"decisions": row} for row in log], 64)
    module = DistributionMatcher(MLP(4, 4), dfot.DFLoss(TOP, gradient="debiased"), noise_dim=4, lr=0.05, decay_steps=80)
    trainer = quiet_trainer(tmp_path, max_epochs=20, check_val_every_n_epoch=20, callbacks=[DFEvaluation(TOP)])
    before = trainer.validate(module, loader, verbose=False)[0]["val_df_mmd"]
    trainer.fit(module, loader, loader)
    assert trainer.callback_metrics["val_df_mmd"] < before / 10


@outside_a_trainer
@pytest.mark.parametrize(
    ("batch", "message"),
    [
        (OUTCOMES, r"needs batches of \(inputs, costs\), got costs"),
        ((OUTCOMES[:, :3], OUTCOMES), "has inputs=6, but got 5"),
        ({"inputs": OUTCOMES, "costs": OUTCOMES, "decisions": OUTCOMES}, "costs or decisions, but not both"),
    ],
)
def test_a_batch_that_does_not_suit_the_sampler_is_named(batch, message):
    with pytest.raises(ValueError, match=message):
        DistributionMatcher(MLP(6, 4), dfot.DFEnergyLoss(TOP), noise_dim=2).training_step(batch, 0)
