"""Lightning's own callbacks and options, and settings that change during a run."""

import copy

import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, LambdaCallback, WeightAveraging
from torch.testing import assert_close

import torch_dfot as dfot
from tests.lightning.modules import Regressor, loader, pairs, quiet_trainer
from tests.reference import Counted, normal
from tests.treatments import one_rank
from torch_dfot import oracles
from torch_dfot.lightning import DFDistanceMetric, DFEvaluation, DistributionMatcher, GridDataModule
from torch_dfot.models import MLP

TOP_TWO = oracles.TopK(2)


def sampler(oracle=TOP_TWO, items=4, **options):
    torch.manual_seed(0)
    return DistributionMatcher(MLP(3, items), dfot.DFLoss(oracle, **options), noise_dim=3)


def small_grid():
    return GridDataModule(2, 2, held_out=8, batch_size=8, steps_per_epoch=2)


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")  # The test needs no averaging callback.
@pytest.mark.parametrize("averaging", [lambda: EMAWeightAveraging(decay=0.9999), WeightAveraging], ids=["EMA", "SWA"])
@pytest.mark.parametrize(
    ("build", "rows", "cols"),
    [
        (lambda: oracles.GridShortestPath(5, 5), 5, 5),
        (lambda: oracles.LinearProgram([[1, 1, 1, 1]], [2], sense="max"), 2, 2),
    ],
    ids=["grid", "program"],
)
def test_a_checkpoint_of_averaged_weights_holds_the_same_problem(tmp_path, averaging, build, rows, cols):
    data = GridDataModule(rows, cols, held_out=8, batch_size=8, steps_per_epoch=5)
    items = build().dim
    trainer = quiet_trainer(tmp_path, max_epochs=2, callbacks=[averaging()])
    trained = sampler(build(), items)
    trainer.fit(trained, data)
    tested = sampler(build(), items)
    checkpoint = trainer.checkpoint_callback.best_model_path
    quiet_trainer(tmp_path).test(tested, data, ckpt_path=checkpoint, verbose=False)
    assert_close(tested.model.state_dict(), trained.model.state_dict())
    costs = normal(1000, items)
    for module in (trained, tested, copy.deepcopy(trained)):
        assert torch.equal(module.loss.oracle(costs), build()(costs))


def test_true_half_precision_names_its_remedy(tmp_path):
    options = {"max_epochs": 3, "enable_checkpointing": False}
    with_zero_gradient = sampler(oracles.TopK(4), realism=0)  # Adam then divides 0 by an ε that float16 rounds to 0.
    with pytest.raises(ValueError, match=r'x must be finite.* float16 is the likely cause.* "bf16-true"'):
        quiet_trainer(tmp_path, precision="16-true", **options).fit(with_zero_gradient, small_grid())
    trainer = quiet_trainer(tmp_path, precision="bf16-true", callbacks=[DFEvaluation(TOP_TWO)], **options)
    trainer.fit(sampler(), small_grid())
    assert trainer.callback_metrics["val_df_robust"] > 0


def batches_of_a_fit(folder, data, **options):
    seen = []
    recorder = LambdaCallback(on_train_batch_start=lambda trainer, module, batch, index: seen.append(batch))
    quiet_trainer(folder, callbacks=[recorder], enable_checkpointing=False, **options).fit(sampler(), data)
    return torch.stack(seen)


def test_reloading_and_a_second_fit_go_on_to_new_batches(tmp_path):
    unbroken = batches_of_a_fit(tmp_path, small_grid(), max_epochs=4)
    assert len(unbroken.unique(dim=0)) == 8
    reloaded = batches_of_a_fit(tmp_path, small_grid(), max_epochs=4, reload_dataloaders_every_n_epochs=1)
    assert torch.equal(reloaded, unbroken)
    data = small_grid()
    assert torch.equal(torch.cat([batches_of_a_fit(tmp_path, data, max_epochs=2) for _ in range(2)]), unbroken)


@pytest.mark.parametrize("count", [1, 2])
def test_overfitting_repeats_its_batches(tmp_path, count):
    seen = batches_of_a_fit(tmp_path, small_grid(), max_epochs=3, overfit_batches=count)
    assert len(seen.unique(dim=0)) == count
    assert torch.equal(seen, seen[:count].repeat(3, 1, 1))


def test_the_callback_solves_each_row_once(tmp_path):
    oracle = Counted(TOP_TWO)
    trainer = quiet_trainer(tmp_path, callbacks=[DFEvaluation(oracle)])
    (logged,) = trainer.validate(Regressor(), loader(40), verbose=False)
    assert "val_df_regret" in logged
    assert oracle.count == 80


def test_eps_is_annealed_from_a_callback(tmp_path):
    inputs, y = pairs(8)
    module = DistributionMatcher(Regressor(), dfot.DFLoss(TOP_TWO, eps=9.0), lr=0.0)
    evaluation = DFEvaluation(TOP_TWO, ["optimistic"])
    logged = []

    def anneal(trainer, module):
        module.loss.eps = evaluation.eps = 0.5**trainer.current_epoch

    def record(trainer, module):
        logged.append([trainer.callback_metrics[name] for name in ("train_distance", "val_df_optimistic")])

    callbacks = [evaluation, LambdaCallback(on_train_epoch_start=anneal, on_train_epoch_end=record)]
    quiet_trainer(tmp_path, max_epochs=3, callbacks=callbacks).fit(module, loader(8), loader(8))
    x = Regressor()(inputs)
    assert_close(logged, [[dfot.solve(x, y, TOP_TWO, eps=eps).value] * 2 for eps in (1, 0.5, 0.25)])


def test_the_callbacks_settings_are_checked_and_live(tmp_path):
    callback = DFEvaluation(oracles.TopK(1))
    for name, value in (("eps", -1), ("modes", ["best"]), ("modes", "robust"), ("mode", "robust"), ("oracle", None)):
        with pytest.raises(ValueError, match=name):
            setattr(callback, name, value)
    callback.oracle, callback.modes, callback.mmd, callback.paired = TOP_TWO, ["robust"], False, False
    (logged,) = quiet_trainer(tmp_path, callbacks=[callback]).validate(Regressor(), loader(8), verbose=False)
    inputs, y = pairs(8)
    assert logged == {"val_df_robust": dfot.solve(Regressor()(inputs), y, TOP_TWO, mode="robust").value.item()}


def test_a_metrics_settings_hold_from_its_next_result():
    x, y = normal(2, 20, 4)
    metric = DFDistanceMetric(oracles.TopK(1))
    metric.update(x, y)
    arguments = {"oracle": oracles.TopK(1)}
    for name, value in (("eps", 0.5), ("mode", "robust"), ("oracle", TOP_TWO)):
        before = metric.compute()
        setattr(metric, name, value)
        arguments[name] = value
        assert before != metric.compute() == dfot.solve(x, y, **arguments).value
    with pytest.raises(ValueError, match="eps must be"):
        metric.eps = -1
    metric.max_iter = 1
    with pytest.raises(dfot.ConvergenceError):
        metric.compute()


def test_a_metric_keeps_its_points_in_one_order_of_items():
    named = oracles.TopK(1)
    named.variable_names = ["b", "a"]
    metric = DFDistanceMetric(oracles.TopK(1))
    metric.update([[0.0, 1.0]], [[3.0, 0.0]])
    with pytest.raises(ValueError, match=r"call reset\(\)"):
        metric.oracle = named
    metric.reset()
    metric.oracle = named
    costs = pytest.importorskip("pandas").DataFrame({"a": [3.0], "b": [0.0]})
    with pytest.raises(ValueError, match="x has no names"):
        metric([[0.0, 1.0]], costs)
    assert metric(costs[["b", "a"]], costs) == 0


def test_a_copy_of_a_metric_stays_on_its_group():
    with one_rank():
        group = torch.distributed.new_group([0])
        twin = copy.deepcopy(DFDistanceMetric(oracles.TopK(1), process_group=group))
        assert twin.process_group is group
        assert twin([[0.0, 1.0]], [[3.0, 0.0]]) == 3
