import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.testing import assert_close

import torch_dfot as dfot
from tests.lightning.modules import loader, pairs, quiet_trainer
from torch_dfot import oracles
from torch_dfot.lightning import DFEvaluation, DistributionMatcher, GridDataModule
from torch_dfot.models import MLP

GRID = oracles.GridShortestPath(3, 3)
LOSSES = {
    "plain": lambda: dfot.DFLoss(GRID, realism=0),
    "debiased": lambda: dfot.DFLoss(GRID, gradient="debiased"),
    "default": lambda: dfot.DFLoss(GRID),
    "minibatch": lambda: dfot.DFLoss(GRID, minibatch=4),
    "perturbed": lambda: dfot.DFLoss(GRID, gradient="perturbed"),
    "semi-discrete": lambda: dfot.SemiDiscreteDFLoss(GRID, lambda count: torch.rand(count, 12), samples=99),
}


def parts(loss):
    torch.manual_seed(0)
    return {"model": torch.nn.Sequential(MLP(3, 12, [8]), torch.nn.Dropout(0.1)), "loss": LOSSES[loss]()}


@pytest.mark.filterwarnings("ignore:Checkpoint directory .* is not empty")  # Lightning says so of every resumed run.
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("stop", [5, 7])
def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path, loss, stop):
    def run(steps, folder, checkpoint=None):
        module = DistributionMatcher(**parts(loss), noise_dim=3, decay_steps=12)
        saver = ModelCheckpoint(tmp_path / folder, "{step}", every_n_train_steps=1, save_top_k=-1)
        trainer = quiet_trainer(tmp_path, max_steps=steps, callbacks=[DFEvaluation(GRID), saver])
        trainer.fit(module, GridDataModule(3, 3, 50, 16, 5), ckpt_path=checkpoint, weights_only=True)
        return module.state_dict()

    unbroken, stopped = run(12, "unbroken"), run(stop, "resumed")
    checkpoint = tmp_path / "resumed" / f"step={stop}.ckpt"
    assert_close(run(12, "resumed", checkpoint), unbroken, rtol=0, atol=0)
    assert_close(torch.load(checkpoint, weights_only=True)["state_dict"], stopped)
    assert DistributionMatcher.load_from_checkpoint(checkpoint, **parts(loss)).noise_dim == 3


@pytest.mark.filterwarnings("ignore:You are trying to `self.log")
def test_the_paired_loss_sees_only_the_pairs():
    oracle, (inputs, costs) = oracles.TopK(1), pairs(9)
    module = DistributionMatcher(MLP(3, 4), dfot.DFLoss(oracle), dfot.SPOPlusLoss(oracle), weight=2)
    batch = {"inputs": inputs[:3], "costs": costs[:3], "unpaired_inputs": inputs[3:], "unpaired_costs": costs[3:7]}
    x = module(inputs)
    assert_close(module.training_step(batch, 0), 2 * module.loss(x, costs[:7]) + module.paired_loss(x[:3], costs[:3]))
    with pytest.raises(ValueError, match="paired_loss needs"):
        module.training_step({"unpaired_inputs": inputs, "unpaired_costs": costs}, 0)
    with pytest.raises(ValueError, match=r"got the keys \['labels'\]"):
        module.training_step({"labels": costs}, 0)


def test_a_predictor_logs_its_paired_regret(tmp_path):
    module = DistributionMatcher(MLP(3, 4), None, torch.nn.MSELoss())
    trainer = quiet_trainer(tmp_path, max_epochs=1, callbacks=[DFEvaluation(oracles.TopK(1))])
    trainer.fit(module, loader(16), loader(16))
    assert trainer.callback_metrics["val_df_regret"] > 0
