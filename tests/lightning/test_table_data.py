import re
import warnings

import numpy as np
import pytest
import torch

import torch_dfot as dfot
from tests.lightning.modules import quiet_trainer
from tests.lightning.test_command import QUICK, installed_command
from tests.registry import program_from
from torch_dfot.lightning import DFEvaluation, DistributionMatcher, TableDataModule

COSTS = np.random.default_rng(0).normal(size=(50, 3)).round(3)


@pytest.fixture
def path(tmp_path):
    """A month's number, which is an id unless it is named as an input; and a gap in the last row's."""
    rows = [f"2024-01-01,{n % 12 if n < 50 else ''},{a},{b},{c}" for n, (a, b, c) in enumerate([*COSTS, (1, 2, 3)])]
    (tmp_path / "own.csv").write_text("\n".join(["date,month,a,b,c", *rows]))
    return str(tmp_path / "own.csv")


def test_a_sampler_gets_each_row_in_one_part(path):
    data = TableDataModule(path, unit=2)
    data.setup("fit")
    parts = [next(iter(data.train_dataloader())), *data.validation, *data.test]
    assert (data.columns, [len(part) for part in parts]) == (("a", "b", "c"), [31, 10, 10])
    np.testing.assert_allclose(np.sort(2 * torch.cat(parts), 0), np.sort([*COSTS, (1, 2, 3)], 0), 1e-6)


def test_a_forecaster_gets_pairs_in_time_order_with_inputs_scaled_by_the_training_rows(path):
    data = TableDataModule(path, {"missing": "drop-rows"}, ["month"], shuffle=False)
    data.setup("fit")
    months, (inputs, costs) = np.arange(50) % 12, data.test
    np.testing.assert_allclose(costs, COSTS[40:], 1e-6)
    np.testing.assert_allclose(inputs[:, 0], (months[40:] - months[:30].mean()) / months[:30].std(ddof=1), 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"read": {"colums": ["a"]}}, "keywords of read_table, got colums"),
        ({"inputs": ["wind"]}, "no header with the columns wind"),
        ({"inputs": ["month"]}, "line 52 has nothing for month"),
        ({"validation": 0.5, "test": 0.5}, "for training"),
    ],
)
def test_a_mistake_is_named(path, options, message):
    with pytest.raises(ValueError, match=message):
        TableDataModule(path, **options).setup("fit")


def test_a_config_trains_the_users_model_on_the_users_table(path, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import torch\nclass Net(torch.nn.Linear):\n    def __init__(self, items: int): super().__init__(1, items)\n"
    )
    (tmp_path / "run.yaml").write_text("""
    model:
      model: {class_path: mine.Net, init_args: {items: 3}}
      loss:
        class_path: torch_dfot.DFLoss
        init_args: {oracle: &oracle {class_path: torch_dfot.oracles.TopK, init_args: {k: 1}}}
    data:
      class_path: torch_dfot.lightning.TableDataModule
      init_args: {path: own.csv, inputs: [month], read: {missing: drop-rows}, steps_per_epoch: 2}
    trainer:
      callbacks: [{class_path: torch_dfot.lightning.DFEvaluation, init_args: {oracle: *oracle}}]
    """)
    run = installed_command(tmp_path, "fit", "--config", "run.yaml", "--trainer.max_steps=2", *QUICK)
    assert re.search(r"val_df_regret \d", run.stdout), run.stderr
    assert "dropped 1 row" in run.stderr


def test_a_table_that_names_some_variables_trains_a_model_of_those_alone(path, tmp_path):
    oracle = program_from("min\n c + 3 plant + b + a\nst\n a + b + c + plant = 1\nend")
    module = DistributionMatcher(torch.nn.Linear(2, 3), dfot.DFLoss(oracle), noise_dim=2)
    data = TableDataModule(path, unit=2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", ".*names 3 of the 4 variables")
        quiet_trainer(tmp_path, max_steps=2, callbacks=[DFEvaluation(oracle)]).fit(module, datamodule=data)
    assert len(caught) == 1
    (costs,) = data.validation
    step = module.validation_step(costs, 0)
    assert torch.equal(step["y"], torch.stack([costs[:, 2], torch.full((10,), 1.5), costs[:, 1], costs[:, 0]], 1))
    assert step["x"][:, 1].tolist() == [1.5] * 10


def test_the_unit_leaves_a_marker_a_marker(tmp_path):
    (tmp_path / "costs.csv").write_text("a,b\n" + "".join(f"{row}.5,1e20\n" for row in range(20)))
    data = TableDataModule(tmp_path / "costs.csv", unit=100)
    data.setup("fit")
    (costs,) = data.test
    assert (costs[:, 0] < 0.2).all()
    assert (costs[:, 1] == 1e20).all()
