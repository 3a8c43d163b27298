import pytest
import torch
from geomloss import SamplesLoss
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from torch.testing import assert_close

import torch_dfot as dfot
from tests.lightning.modules import Regressor, loader, pairs, quiet_trainer
from tests.ranks import run_ranks
from tests.reference import MODES, normal
from torch_dfot import oracles
from torch_dfot.lightning import DecisionMMDMetric, DFDistanceMetric, DFEvaluation, DistributionMatcher, GridDataModule
from torch_dfot.models import MLP

SIMPLEX, TOP_TWO = oracles.TopK(1, "min"), oracles.TopK(2)


def expected(template, oracle, count, seed=0):
    inputs, y = pairs(count, seed)
    x = Regressor()(inputs)
    scores = {mode: dfot.solve(x, y, oracle, mode=mode).value for mode in MODES}
    scores["regret"] = dfot.spo_loss(x, y, oracle).sum() / (y * oracle(y)).sum(1).abs().sum()
    if count > 1:
        scores["mmd"] = dfot.stats.decision_mmd(x, y, oracle)
        scores["cost_mmd"] = dfot.stats.cost_mmd(x, y)
        scores["objective_error"] = dfot.stats.objective_error(x, y, oracle)
        scores["mmd_total"] = scores["mmd"] / torch.pdist(oracle(y)).mean() + scores["cost_mmd"]
    return {template.format(name): score for name, score in scores.items()}


@pytest.mark.parametrize(("stage", "prefix"), [("validate", "val"), ("test", "test")])
@pytest.mark.parametrize("inference_mode", [True, False])
def test_two_callbacks_on_two_dataloaders(tmp_path, stage, prefix, inference_mode):
    callbacks = [DFEvaluation(SIMPLEX), DFEvaluation(TOP_TWO, name="top")]
    trainer = quiet_trainer(tmp_path, callbacks=callbacks, inference_mode=inference_mode)
    getattr(trainer, stage)(Regressor(), [loader(21), loader(13, seed=4)], verbose=False)
    wanted = {}
    for name, oracle in (("df", SIMPLEX), ("top", TOP_TWO)):
        wanted |= expected(f"{prefix}_{name}_{{}}_0", oracle, 21) | expected(f"{prefix}_{name}_{{}}_1", oracle, 13, 4)
    assert_close(trainer.callback_metrics, wanted)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_checkpoints_and_early_stopping_follow_its_names(tmp_path, precision):
    best = ModelCheckpoint(tmp_path, "{val_df_robust:.2f}", monitor="val_df_robust")
    callbacks = [DFEvaluation(SIMPLEX), best, EarlyStopping("val_df_optimistic", min_delta=99, patience=2)]
    trainer = quiet_trainer(tmp_path, callbacks=callbacks, max_epochs=9, precision=precision)
    trainer.fit(Regressor(), loader(16), loader(21))
    assert trainer.current_epoch == 3
    assert best.best_model_path.endswith(f"val_df_robust={best.best_model_score:.2f}.ckpt")


def test_extract_geomloss_and_the_figure(tmp_path):
    pytest.importorskip("matplotlib")
    callback = DFEvaluation(
        SIMPLEX,
        ["optimistic"],
        paired=False,
        extract=lambda module, batch, _: (-batch[1], batch[1]),
        mmd=False,
        geomloss=True,
        figure=True,
    )
    trainer, y = quiet_trainer(tmp_path, callbacks=[callback]), pairs(21)[1]
    trainer.validate(Regressor(), loader(21), verbose=False)
    wanted = {"val_df_optimistic": dfot.solve(-y, y, SIMPLEX).value, "val_df_geomloss": SamplesLoss()(-y, y)}
    assert_close(trainer.callback_metrics, wanted)
    assert (tmp_path / "val_df_flow_step0.png").stat().st_size > 5000


def logged(folder, x, y, oracle=SIMPLEX):
    callback = DFEvaluation(oracle, [], paired=False, extract=lambda module, batch, _: (x, y))
    trainer = quiet_trainer(folder, callbacks=[callback])
    return trainer.validate(Regressor(), loader(1), verbose=False)[0]


def test_the_total_prefers_the_sampler_that_is_right_on_both_counts_in_any_units(tmp_path):
    x, y = 3 + normal(2, 600, 4) * torch.tensor([1.0, 0.1, 0.1, 0.1]) + 10 * normal(2, 600, 1, seed=1)
    samplers = {"right": x, "wrong costs": 2 * x, "wrong decisions": x + torch.tensor([0, -0.5, 0, 0])}
    scores = {name: logged(tmp_path, sample, y) for name, sample in samplers.items()}
    assert scores["wrong costs"]["val_df_mmd"] == scores["right"]["val_df_mmd"]
    assert scores["wrong decisions"]["val_df_cost_mmd"] < 0.01
    totals = [own["val_df_mmd_total"] for own in scores.values()]
    assert 10 * abs(totals[0]) < min(totals[1:])
    in_other_units = logged(tmp_path, 2e6 * x, 1e6 * y, oracles.Vertices(1e3 * torch.eye(4)))
    assert in_other_units["val_df_mmd_total"] == pytest.approx(totals[1], rel=1e-5)


def test_the_total_shows_a_missing_tail_that_the_cost_mmd_does_not(tmp_path):
    x, y = 30 + 10 * normal(2, 4000, 4)
    y[::100, 0] = 9000
    right = x.index_put((torch.arange(4000)[::110], torch.tensor(0)), torch.tensor(9000.0).double())
    with_tail, without = (logged(tmp_path, sample, y) for sample in (right, x))
    assert without["val_df_cost_mmd"] < 0.01
    assert abs(with_tail["val_df_mmd_total"]) < 0.02 < 0.1 < without["val_df_mmd_total"]
    assert logged(tmp_path, 1e3 * x, 1e3 * y)["val_df_mmd_total"] == pytest.approx(without["val_df_mmd_total"])


def test_markers_do_not_hide_wrong_costs(tmp_path):
    x, y = (normal(2, 600, 4) / 4).exp()
    y[::7, 0] = 1e30
    right, wrong = (logged(tmp_path, sample, y)["val_df_mmd_total"] for sample in (x, 100 * x))
    assert right < 0.02 < 100 < wrong


def test_a_large_epochs_cost_mmd_comes_from_random_rows_whatever_their_order(tmp_path):
    x, y = 0.3 + normal(200_000, 4), normal(200_000, 4, seed=1)
    score = logged(tmp_path, x, y)["val_df_cost_mmd"]
    assert score == pytest.approx(dfot.stats.cost_mmd(x[:8000], y[:8000]).item(), abs=0.01)
    assert logged(tmp_path, x[x[:, 0].argsort()], y.flip(0))["val_df_cost_mmd"] == score


def test_scores_with_nothing_to_divide_by_are_left_out(tmp_path):
    assert logged(tmp_path, normal(9, 4), torch.zeros(9, 4)).keys() == {"val_df_mmd"}
    one_decision = logged(tmp_path, normal(9, 4), normal(9, 4, seed=1) - 99 * torch.eye(4)[0])
    total = one_decision["val_df_mmd"] + one_decision["val_df_cost_mmd"]
    assert one_decision["val_df_mmd_total"] == pytest.approx(total)


def test_the_figure_goes_to_tensorboard(tmp_path):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    logger = TensorBoardLogger(tmp_path)
    quiet_trainer(tmp_path, callbacks=[DFEvaluation(SIMPLEX, figure=True)], logger=logger).validate(
        Regressor(), loader(9)
    )
    assert events.EventAccumulator(logger.log_dir).Reload().Tags()["images"] == ["val_df_flow"]


def test_mistakes_are_named(tmp_path):
    with pytest.raises(ValueError, match="give each its own"):
        quiet_trainer(tmp_path, callbacks=[DFEvaluation(SIMPLEX), DFEvaluation(TOP_TWO)]).validate(
            Regressor(), loader(9)
        )
    with pytest.raises(ValueError, match="found no cost vectors"):
        DFEvaluation(SIMPLEX).on_validation_batch_end(None, None, None, torch.ones(2, 2), 0)


def check_ddp(rank, count, folder):
    options = {"devices": count, "strategy": "ddp", "enable_checkpointing": False}
    for size in (21, 1):
        trainer = quiet_trainer(folder, callbacks=[DFEvaluation(SIMPLEX)], **options)
        trainer.validate(Regressor(), loader(size), verbose=False)
        assert_close(trainer.callback_metrics, expected("val_df_{}", SIMPLEX, size))

    x, y = normal(2, 9, 4)
    for split in (9, 2):
        metric, mmd = DFDistanceMetric(SIMPLEX), DecisionMMDMetric(SIMPLEX)
        rows = slice(split, None) if rank else slice(split)
        if len(x[rows]):
            metric.update(x[rows], y[rows])
            mmd.update(x[rows], y[rows])
        assert_close(metric.compute(), dfot.solve(x, y, SIMPLEX).value)
        assert_close(mmd.compute(), dfot.stats.decision_mmd(x, y, SIMPLEX))

    torch.manual_seed(1)  # A few networks start so near the data that they cannot gain two thirds.
    oracle = oracles.GridShortestPath(3, 3)
    options |= {"max_steps": 60, "precision": "bf16-mixed"}
    for loss, score in (
        (dfot.DFLoss(oracle, group="world", realism=0), "val_df_optimistic"),
        (dfot.DFLoss(oracle, gradient="debiased", group="world"), "val_df_mmd"),
        (dfot.DFLoss(oracle, gradient="debiased"), "val_df_mmd"),
        (dfot.DFLoss(oracle, realism=0.5), "val_df_mmd_total"),
    ):
        module = DistributionMatcher(MLP(4, 12, [16]), loss, noise_dim=4)
        trainer = quiet_trainer(folder, callbacks=[DFEvaluation(oracle)], **options)
        data = GridDataModule(3, 3, held_out=501, batch_size=32, steps_per_epoch=30)
        before = trainer.validate(module, data, verbose=False)[0][score]
        trainer.fit(module, data)
        assert trainer.callback_metrics[score] < before / 3


def test_two_processes(tmp_path):
    run_ranks(check_ddp, 2, tmp_path)
