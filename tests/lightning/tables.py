"""A made-up table, and short runs on it."""

import numpy as np
import pytest
import torch

import torch_dfot as dfot
from tests.lightning.modules import quiet_trainer
from torch_dfot.lightning import DistributionMatcher, TableDataModule
from torch_dfot.models import MLP

pd = pytest.importorskip("pandas")
TOP = dfot.oracles.TopK(1)
MEANS = {"b": 200.0, "c": 900.0, "a": 50.0}


def prices(count=400):
    """Costs of distinct sizes that follow the wind. A longer table starts with the rows of a shorter one."""
    wind, *noise = np.random.default_rng(0).normal(size=(count, 4)).T
    costs = {name: mean + 10 * wind + own for (name, mean), own in zip(MEANS.items(), noise, strict=True)}
    return pd.DataFrame({"date": pd.date_range("2023-01-01", periods=count), **costs, "wind": wind}).round(
        dict.fromkeys([*MEANS, "wind"], 3)
    )


def saved(frame, folder, name="prices.csv", **options):
    frame.to_csv(folder / name, index=False, **options)
    return str(folder / name)


def matcher(has_inputs=False, **options):
    torch.manual_seed(0)
    return DistributionMatcher(MLP(hidden=[16]), (dfot.DFEnergyLoss if has_inputs else dfot.DFLoss)(TOP), **options)


def fitted(folder, frame, steps=2, module=None, **options):
    """Return the module, its data and its checkpoint after a run on this table."""
    data = TableDataModule(saved(frame, folder), steps_per_epoch=steps, batch_size=64, **options)
    module = module or matcher(bool(data.inputs or data.lags), decay_steps=steps)
    trainer = quiet_trainer(folder, max_steps=steps)
    trainer.fit(module, data)
    return module, data, trainer.checkpoint_callback.best_model_path


def parts(data):
    return [data.examples()[0], data.validation, data.test]
