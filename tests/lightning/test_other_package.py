import pickle
from importlib import import_module

import torch
from torch.testing import assert_close

import torch_dfot as dfot
from torch_dfot.models import MLP


def test_a_pytorch_lightning_trainer_runs_as_a_lightning_one_does(tmp_path):
    oracle, scores = dfot.oracles.GridShortestPath(3, 3), []
    for package in ("lightning", "pytorch_lightning"):
        ours = import_module(f"torch_dfot.{package}")
        assert ours.__all__ == dfot.lightning.__all__
        torch.manual_seed(0)
        module = pickle.loads(pickle.dumps(ours.DistributionMatcher(MLP(4, 12, [8]), dfot.DFLoss(oracle), noise_dim=4)))
        quiet = {
            "logger": False,
            "enable_progress_bar": False,
            "accelerator": "cpu",
            "default_root_dir": tmp_path / package,
        }
        trainer = import_module(package).Trainer(max_steps=6, callbacks=[ours.DFEvaluation(oracle)], **quiet)
        trainer.fit(module, ours.GridDataModule(3, 3, held_out=50, batch_size=16, steps_per_epoch=3))
        scores.append(trainer.callback_metrics)
    assert "val_df_mmd" in scores[0]
    assert_close(*scores)


def test_only_the_metrics_are_shared_between_the_packages():
    first, second = (import_module(f"torch_dfot.{package}") for package in ("lightning", "pytorch_lightning"))
    for name in first.__all__:
        assert (getattr(first, name) is getattr(second, name)) == name.endswith("Metric")
