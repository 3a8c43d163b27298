"""From a config to a file of scenarios, and what the commands leave alone."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from torch.testing import assert_close

import torch_dfot as dfot
from tests.lightning.tables import MEANS, fitted, pd, prices, saved
from tests.lightning.test_command import QUICK
from tests.lightning.test_generation import COSTS, LEVELS, with_blank_days
from tests.processes import run_command
from torch_dfot.lightning import load
from torch_dfot.tables.writing import write_table

CONFIG = """
model:
  model: {class_path: torch_dfot.models.MLP, init_args: {hidden: [8]}}
  loss:
    class_path: torch_dfot.DFLoss
    init_args:
      oracle: &oracle {class_path: torch_dfot.oracles.LinearProgram.from_file, init_args: {path: plan.lp}}
data:
  class_path: torch_dfot.lightning.TableDataModule
  init_args: {path: prices.csv, steps_per_epoch: 3, batch_size: 16}
trainer:
  max_epochs: 2
  callbacks: [{class_path: torch_dfot.lightning.DFEvaluation, init_args: {oracle: *oracle, modes: []}}]
"""


@pytest.fixture
def fit(tmp_path):
    (tmp_path / "run.yaml").write_text(CONFIG)
    (tmp_path / "plan.lp").write_text("min\n a + b + c\nst\n a + b + c = 1\nend")
    saved(COSTS, tmp_path)

    def run(*arguments):
        done = run_command(tmp_path, "fit", "--config", "run.yaml", *QUICK, *arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def suggested(output):
    return shlex.split(output.splitlines()[-1].partition("torch-dfot ")[2])


def latest(folder, version):
    (path,) = folder.glob(f"lightning_logs/version_{version}/checkpoints/epoch=*")
    return path


def test_the_suggested_command_needs_nothing_but_the_checkpoint(fit, tmp_path):
    output = fit()
    assert re.search(r"Best checkpoint, with val_df_mmd_total \S+: lightning_logs/version_0/checkpoints/best", output)
    _, checkpoint, *rest = suggested(output)
    (elsewhere := tmp_path / "elsewhere").mkdir()
    shutil.copy(tmp_path / checkpoint, elsewhere)
    for name in ("plan.lp", "prices.csv", "run.yaml"):
        (tmp_path / name).unlink()

    run = run_command(elsewhere, "sample", "best.ckpt", *rest)
    assert run.stdout == "Wrote 1,000 scenarios to scenarios.csv\n", run.stderr
    assert (elsewhere / "scenarios.csv").read_text().startswith("b,c,a\n")
    written = np.loadtxt(elsewhere / "scenarios.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(written.mean(0), LEVELS, atol=10)
    np.testing.assert_array_equal(written, load(elsewhere / "best.ckpt").generate(1000, seed=0).values)


def test_the_best_checkpoint_is_the_one_with_the_least_score(fit, tmp_path):
    fit("--trainer.max_epochs=6", "--model.lr=0.5", "--trainer.logger=lightning.pytorch.loggers.CSVLogger",
        "--trainer.logger.save_dir=.")  # fmt: skip
    scores = pd.read_csv(next(tmp_path.rglob("metrics.csv"))).val_df_mmd_total.dropna().values
    assert torch.load(next(tmp_path.rglob("best.ckpt")), weights_only=True)["epoch"] == scores.argmin() < 5


def test_a_run_that_stops_before_a_validation_neither_lacks_nor_loses_its_best_checkpoint(fit, tmp_path):
    fit("--trainer.max_steps=2")
    assert load(tmp_path / "lightning_logs/version_0/checkpoints/best.ckpt").generate(1).columns == tuple(MEANS)
    fit("--trainer.logger=false", "--trainer.max_epochs=1")
    best = (tmp_path / "checkpoints/best.ckpt").read_bytes()
    fit("--trainer.logger=false", "--trainer.max_steps=4", "--ckpt_path=checkpoints/epoch=0-step=3.ckpt")
    assert [path.read_bytes() for path in tmp_path.glob("checkpoints/best*")] == [best]


def test_a_network_of_the_users_own_needs_their_word(fit, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import torch\nclass Net(torch.nn.Sequential):\n"
        "    def __init__(self, bend: type[torch.nn.Module]): super().__init__(torch.nn.Linear(2, 3), bend())\n"
    )
    own = {"class_path": "mine.Net", "init_args": {"bend": "torch.nn.Tanh"}}
    network = {"class_path": "torch_dfot.models.Rescaled", "init_args": {"model": own}}
    config = yaml.safe_load(CONFIG)
    config["model"] |= {"model": network, "noise_dim": 2}
    (tmp_path / "run.yaml").write_text(yaml.safe_dump(config))
    *words, flag = suggested(fit())
    refused = run_command(tmp_path, *words)
    assert "needs mine.Net, and to import that runs its code; set --trust-code" in refused.stderr
    assert run_command(tmp_path, *words, flag).returncode == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "scenarios.csv").mean(), LEVELS, atol=11)


def test_a_network_of_torch_needs_none(fit, tmp_path):
    linear = "{class_path: torch.nn.Linear, init_args: {in_features: 2, out_features: 3}}"
    words = suggested(fit(f"--model.model={linear}", "--model.noise_dim=2"))
    assert "--trust-code" not in words
    assert run_command(tmp_path, *words).returncode == 0


def test_a_run_with_max_epochs_resumes_as_an_unbroken_one(fit, tmp_path):
    fit("--trainer.max_epochs=3")
    fit("--trainer.max_epochs=1")
    saved(prices(430)[["date", *MEANS]], tmp_path)
    fit("--trainer.max_epochs=3", "--ckpt_path", latest(tmp_path, 1))
    fit("--trainer.max_epochs=3", "--ckpt_path", latest(tmp_path, 1).with_name("best.ckpt"))
    unbroken, *resumed = (torch.load(latest(tmp_path, run), weights_only=True)["state_dict"] for run in (0, 2, 3))
    assert_close(resumed, [unbroken] * 2, rtol=0, atol=0)


def test_a_run_that_resumes_from_the_best_checkpoint_keeps_its_own_best_under_that_name(fit, tmp_path):
    fit("--trainer.max_epochs=null", "--trainer.max_steps=3")
    resume = ["--ckpt_path", latest(tmp_path, 0).with_name("best.ckpt")]
    output = fit("--trainer.max_epochs=null", "--trainer.max_steps=9", *resume)
    (best,) = latest(tmp_path, 1).parent.glob("best*")
    assert suggested(output)[1] == best.relative_to(tmp_path).as_posix()
    assert best.name == "best.ckpt"


def test_a_resumed_run_takes_the_stated_settings_and_otherwise_the_checkpoints(fit, tmp_path):
    fit("--model.lr=0.003", "--model.noise_dim=5")
    resume = ["--trainer.max_epochs=3", "--ckpt_path", latest(tmp_path, 0)]
    fit(*resume)
    fit(*resume, "--model.lr=0.01")
    fit(*resume, "--model.lr=0")
    checkpoints = [torch.load(latest(tmp_path, version), weights_only=True) for version in range(4)]
    assert [own["optimizer_states"][0]["param_groups"][0]["lr"] for own in checkpoints] == [0.003, 0.003, 0.01, 0]
    weights = [own["state_dict"]["model.model.layers.0.weight"] for own in checkpoints]
    assert [torch.equal(weights[0], later) for later in weights[1:]] == [False, False, True]


def test_a_checkpoint_of_another_model_gets_a_message(fit, tmp_path):
    _, checkpoint, *_ = suggested(fit())
    run = run_command(tmp_path, "test", "--config=run.yaml", "--ckpt_path", checkpoint, "--model.model.hidden=[9]")
    assert "torch-dfot: the checkpoint is of another model" in run.stderr


@pytest.mark.parametrize("text", ["theme: dark\n", "# lightning.pytorch==2.6.0\nmodel: another project's\n"])
def test_no_config_is_overwritten(fit, tmp_path, text):
    (tmp_path / "config.yaml").write_text(text)
    _, checkpoint, *_ = suggested(fit("--trainer.logger=false"))
    saved_config = (tmp_path / "config-v1.yaml").read_text()
    run = run_command(tmp_path, "test", "--config", "config-v1.yaml", "--ckpt_path", checkpoint)
    assert "test_df_mmd" in run.stdout, run.stderr
    assert [(tmp_path / name).read_text() for name in ("config.yaml", "config-v1.yaml")] == [text, saved_config]


def test_tensorboard_gets_the_losss_settings(fit, tmp_path):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

    fit("--model.loss.realism=0.25")
    run = events.EventAccumulator(str(tmp_path / "lightning_logs" / "version_0")).Reload()
    logged = parse_session_start_info_plugin_data(run.PluginTagToContent("hparams")[SESSION_START_INFO_TAG]).hparams
    assert (logged["loss/realism"].number_value, logged["lr"].number_value) == (0.25, 0.01)
    assert logged["loss/mode"].string_value == "optimistic"


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet"])
def test_each_format_holds_the_same_scenarios_with_their_dates_and_names(tmp_path, ending):
    names = {"b": "=1+1", "c": "{=A1}", "a": "€ per MWh"}
    _, data, checkpoint = fitted(tmp_path, with_blank_days(1, 2).rename(columns=names), inputs=["wind"])
    out = tmp_path / f"out.{ending}"
    run = run_command(tmp_path, "sample", checkpoint, "-n", 2100, "--out", out, "--data", data.path, "--seed", 3)
    assert "2,100 scenarios for each of 2024-02-05 and 2024-02-06" in run.stdout, run.stderr
    expected = load(checkpoint).generate(2100, data.path, seed=3)
    written = dfot.tables.read_table(out)
    assert written.columns == expected.columns == tuple(names.values())
    np.testing.assert_array_equal(written.values, expected.values)
    np.testing.assert_array_equal(written.times, expected.times)
    if ending == "csv":
        assert out.read_text("utf-8").startswith("date,'=1+1,")
    if ending == "xlsx":
        assert {cell.data_type for cell in pytest.importorskip("openpyxl").load_workbook(out).active[1]} == {"s"}


def test_sample_replaces_a_file_only_by_force_and_never_its_own_input(tmp_path):
    _, data, checkpoint = fitted(tmp_path, COSTS, lags=[1])
    (tmp_path / "out.csv").write_text("mine")
    sample = ["sample", checkpoint, "-n", 3, "--data", "prices.csv", "--out"]
    for words, message in (
        (["out.csv"], "out.csv exists; choose another name, or pass --force"),
        (["prices.csv", "--force"], "differ from the command's other files"),
        (["out.txt"], "must end in .csv or .xlsx or .parquet"),
        (["out.csv", "--force", "--ignore", "a"], "only the model has 'a'"),
    ):
        assert message in run_command(tmp_path, *sample, *words).stderr
    assert ((tmp_path / "out.csv").read_text(), len(pd.read_csv(data.path))) == ("mine", 400)
    run_command(tmp_path, *sample, "out.csv", "--force")
    assert len(pd.read_csv(tmp_path / "out.csv")) == 3


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path):
    (out := tmp_path / "out.xlsx").write_text("mine")
    with pytest.raises(ValueError, match="too large for an Excel sheet"):
        write_table(out, [], list(map(str, range(17_000))), [[[1.0]] * 17_000])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("run", ["0.1.0", "0.2.0/table", "0.3.0/scenarios"])
def test_an_earlier_releases_checkpoint_samples_after_the_step_that_its_error_names(tmp_path, run):
    shutil.copytree(Path(__file__).parents[1] / "compatibility" / run, tmp_path, dirs_exist_ok=True)
    refused = run_command(tmp_path, "sample", "last.ckpt", "-n", 5, "--out", "out.csv")
    assert "--trainer.max_steps=0" in refused.stderr
    upgrade = run_command(tmp_path, "fit", "--config=config.yaml", "--ckpt_path=last.ckpt", "--trainer.max_steps=0")
    words = suggested(upgrade.stdout)
    sampled = run_command(tmp_path, *words)
    assert len(pd.read_csv(tmp_path / "scenarios.csv")) == 1000, sampled.stderr
    old, new = (torch.load(tmp_path / path, weights_only=True)["state_dict"] for path in ("last.ckpt", words[1]))
    assert_close({key: new[key] for key in old}, old, rtol=0, atol=0)
