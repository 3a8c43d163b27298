"""A checkpoint alone gives scenarios in its table's terms."""

import sys
import tracemalloc

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torch_dfot as dfot
from tests.lightning.modules import loader, pairs, quiet_trainer
from tests.lightning.tables import MEANS, TOP, fitted, matcher, pd, prices, saved
from tests.ranks import run_ranks
from tests.registry import program_from
from torch_dfot.lightning import DistributionMatcher, EnergyDataModule, TableDataModule, generation, load
from torch_dfot.models import MLP, Rescaled

COSTS = prices()[["date", *MEANS]]
LEVELS = np.array(list(MEANS.values()))


def with_blank_days(*winds, count=400):
    frame = prices(count + len(winds))
    frame.loc[count:, [*MEANS]] = np.nan
    frame.loc[count:, "wind"] = winds
    return frame


@pytest.mark.parametrize("unit", [1, 100])
def test_scenarios_have_the_files_names_and_units(tmp_path, unit):
    module, data, checkpoint = fitted(tmp_path, COSTS.assign(fee=5.1, banned=1e30), steps=60, unit=unit)
    (tmp_path / "prices.csv").unlink()
    table = load(checkpoint).generate(5000, seed=1)
    assert (table.columns, table.rows, table.values.shape) == (data.columns, None, (5000, 5))
    np.testing.assert_allclose(table.values[:, :3].mean(0), LEVELS, atol=3)
    np.testing.assert_allclose(table.values[:, :3].std(0), 10, rtol=0.25)
    np.testing.assert_allclose(table.values[:, 3:], [[5.1, 1e30]] * 5000, rtol=0 if unit == 1 else 1e-6)
    np.testing.assert_array_equal(table.values, module.generate(5000, seed=1).values)
    assert len(np.unique(table.values, axis=0)) == 5000


def test_draws_follow_the_seed_or_else_torchs_generator_and_leave_the_module_as_it_was():
    module = DistributionMatcher(torch.nn.Sequential(MLP(2, 3), torch.nn.Dropout(0.5)), dfot.DFLoss(TOP), noise_dim=2)
    torch.manual_seed(0)
    state = torch.get_rng_state()
    seeded = [module.generate(9, seed=seed).values for seed in (1, 1, 2)]
    assert torch.equal(torch.get_rng_state(), state)
    free = [module.generate(9).values for _ in range(2)]
    torch.manual_seed(0)
    assert [np.array_equal(seeded[0], other) for other in seeded[1:]] == [True, False]
    assert [np.array_equal(free[0], other) for other in (free[1], module.generate(9).values)] == [False, True]
    assert seeded[0].all()
    assert all(part.training for part in module.modules())


def test_a_model_with_inputs_draws_for_each_blank_row(tmp_path):
    _, data, checkpoint = fitted(tmp_path, with_blank_days(2, -2), steps=150, inputs=["wind"])
    table = load(checkpoint).generate(3000, data.path)
    assert table.rows == ("2024-02-05",) * 3000 + ("2024-02-06",) * 3000
    windy, calm = table.split_at("2024-02-06")
    np.testing.assert_allclose([windy.values.mean(0), calm.values.mean(0)], [LEVELS + 20, LEVELS - 20], atol=2)

    # Neither the history nor the order of the columns matters.
    alone = saved(with_blank_days(2, -2).iloc[400:, ::-1], tmp_path, "alone.csv")
    assert_close(*(load(checkpoint).generate(5, path, seed=0).values for path in (alone, data.path)))


def test_a_long_table_and_a_single_row_may_hold_tomorrows_inputs(tmp_path):
    frame = with_blank_days(2)
    long = frame.melt(["date", "wind"], var_name="zone", value_name="price")
    for name, table, read in (("long", long, {"value": "price", "item": "zone", "time": "date"}), ("wide", frame, {})):
        (folder := tmp_path / name).mkdir()
        module, _, _ = fitted(folder, table, inputs=["wind"], read=read)
        path = saved(table[table.date == "2024-02-05"], folder, "tomorrow.csv")
        assert module.generate(2, path).rows == ("2024-02-05",) * 2


class Echo(torch.nn.Linear):
    """It predicts its last three inputs, which shows what it was given."""

    def __init__(self):
        super().__init__(1, 1)

    def forward(self, inputs):
        return inputs[:, -3:] + 0 * self.bias


@pytest.mark.parametrize(
    ("frame", "label", "source"),
    [
        (prices(), "2024-02-05", 398),
        (prices(407)[::-1], "2024-02-12", 405),
        (prices(407)[-2:], "2024-02-12", 405),
        (with_blank_days(0), "2024-02-05", 398),
    ],
)
def test_a_model_with_lags_draws_for_the_day_after_the_last_known_one(tmp_path, frame, label, source):
    module = DistributionMatcher(Echo(), None, torch.nn.MSELoss())
    fitted(tmp_path, COSTS, module=module, lags=[1, 2])
    table = module.generate(1, saved(frame.drop(columns="wind"), tmp_path))
    training = prices()[[*MEANS]].values[: len(module.record["rows"]["training"])]
    standardised = (prices(407)[[*MEANS]].values[source] - training.mean(0)) / training.std(0, ddof=1)
    assert table.rows == (label,)
    np.testing.assert_allclose(table.values[0], standardised, atol=1e-6)
    with pytest.raises(ValueError, match="one cost vector a row, so ask for 1"):
        module.generate(2, tmp_path / "prices.csv")


def test_days_beyond_the_reach_of_the_lags_are_left_out_with_a_note(tmp_path, caplog):
    module, data, _ = fitted(tmp_path, with_blank_days(1, 1, 1), inputs=["wind"], lags=[2])
    assert module.generate(1, data.path).rows == ("2024-02-05", "2024-02-06")
    assert "left out 2024-02-07" in caplog.text


def test_rows_without_dates_are_labelled_by_their_numbers(tmp_path):
    module, data, _ = fitted(tmp_path, with_blank_days(1, 2).drop(columns="date"), inputs=["wind"])
    assert module.generate(1, data.path).rows == ("401", "402")


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (None, "takes inputs; set data"),
        (prices(), "has no row whose costs are blank"),
        (with_blank_days(np.nan, 1), "lacks an input for 2024-02-05: line 402 has nothing for wind"),
        (with_blank_days(1).drop(index=399), "lacks an input for 2024-02-05: it has no row 1 step earlier"),
        (with_blank_days(1).replace({prices().a[399]: None}), "for the lag 1, line 401 has nothing for a"),
        (with_blank_days(1).drop(columns="date"), "not labelled by dates"),
        (with_blank_days(1).assign(b=lambda frame: frame.b / 10), "is not the table that the model was fitted to"),
    ],
)
def test_what_keeps_tomorrow_from_being_drawn_is_named(tmp_path, frame, message):
    module, _, _ = fitted(tmp_path, prices(), inputs=["wind"], lags=[1])
    with pytest.raises(ValueError, match=message):
        module.generate(5, None if frame is None else saved(frame, tmp_path))


def test_many_scenarios_take_little_memory_beside_the_result_and_show_progress(capsys, monkeypatch):
    module = DistributionMatcher(MLP(4, 24, [8]), dfot.DFLoss(TOP), noise_dim=4)
    batches = []
    module.model.register_forward_hook(lambda _, __, outputs: batches.append((len(outputs), outputs.requires_grad)))
    module.generate(10)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(generation, "_SECONDS_BEFORE_PROGRESS", 0)
    tracemalloc.start()
    table = module.generate(100_000)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1.25 * table.values.nbytes
    assert max(batches) == (4096, False)
    assert "/100000" in capsys.readouterr().err
    with pytest.raises(dfot.TooLargeError, match="torch-dfot sample"):
        module.generate(10**13)


def test_scenarios_are_clipped_as_the_loss_saw_them(tmp_path):
    program = program_from("min\n a + b + c\nst\n a + b + c >= 1\nend", nonnegative=True)
    module = DistributionMatcher(MLP(2, 3), dfot.DFLoss(program), noise_dim=2)
    _, _, checkpoint = fitted(tmp_path, COSTS, module=module)
    assert load(checkpoint).generate(100).values.min() == 0


def test_the_energy_prices_come_in_their_own_unit(tmp_path, energy_file):
    module = DistributionMatcher(MLP(), dfot.DFLoss(TOP))
    quiet_trainer(tmp_path, max_steps=1).fit(module, EnergyDataModule(energy_file))
    real = dfot.datasets.load_energy_knapsack(energy_file).values
    assert module.generate(500).values.mean() == pytest.approx(real.mean().item(), rel=0.1)


def test_a_tables_loader_without_its_data_module_brings_the_unit_too(tmp_path):
    data = TableDataModule(saved(COSTS, tmp_path), unit=100)
    data.setup("fit")
    module = matcher()
    quiet_trainer(tmp_path, max_steps=1).fit(module, data.train_dataloader(), data.val_dataloader())
    np.testing.assert_allclose(module.generate(500).values.mean(0), LEVELS, atol=10)


def test_the_trainer_predicts_the_test_rows_in_the_files_unit(tmp_path):
    for name, options, shape in (("sampler", {}, (80, 3)), ("scenarios", {"lags": [1]}, (80, 8, 3))):
        (folder := tmp_path / name).mkdir()
        _, data, checkpoint = fitted(folder, COSTS, unit=100, **options)
        (predicted,) = quiet_trainer(folder).predict(load(checkpoint), TableDataModule(data.path))
        assert predicted.shape == shape
        np.testing.assert_allclose(predicted.flatten(0, -2).mean(0), LEVELS, atol=10)


def test_the_trainer_predicts_from_pairs_or_from_inputs_alone(tmp_path):
    module = DistributionMatcher(MLP(3, 4), dfot.SPOPlusLoss(TOP))
    inputs, _ = pairs(20)
    for batches in (loader(20), DataLoader(inputs, 8), DataLoader([{"inputs": row} for row in inputs], 8)):
        assert_close(torch.cat(quiet_trainer(tmp_path).predict(module, batches)), module(inputs))


@pytest.mark.parametrize(
    ("network", "inputs", "sizes"),
    [
        (lambda: MLP(hidden=[5]), (3,), [(5, 3), (4, 5)]),
        (lambda: MLP(outputs=4), (3,), [(4, 3)]),
        (lambda: MLP(), (4, 7), [(1, 7)]),
        (lambda: MLP(residual=True), (4,), [(4, 4)]),
        (lambda: Rescaled(MLP(3, 4)), (3,), [(4, 3)]),
    ],
)
@pytest.mark.filterwarnings("ignore:You defined a `validation_step`")
@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_a_network_takes_its_sizes_from_any_loader_and_then_from_its_checkpoint(
    tmp_path, network, inputs, sizes, precision
):
    features = torch.randn(16, *inputs)
    module = DistributionMatcher(network(), None, torch.nn.MSELoss())
    trainer = quiet_trainer(tmp_path, max_epochs=1, precision=precision)
    trainer.fit(module, DataLoader(list(zip(features, 500 + torch.randn(16, 4), strict=True)), 8))
    assert [tuple(weight.shape) for weight in module.parameters() if weight.ndim == 2] == sizes
    checkpoint = trainer.checkpoint_callback.best_model_path
    features = features.to(module.dtype)
    for loaded in (load(checkpoint), load(checkpoint, model=network())):
        assert_close(loaded(features), module(features), rtol=0, atol=0)
    if isinstance(module.model, Rescaled):
        assert module(features).mean().item() == pytest.approx(500, abs=3)


@pytest.mark.parametrize("network", [MLP(), Rescaled(torch.nn.Identity())])
def test_a_network_without_sizes_says_so(network):
    with pytest.raises(ValueError, match=r"has no (sizes|scale) yet"):
        network(torch.zeros(2, 3))


def test_numpys_numbers_leave_a_checkpoint_plain(tmp_path):
    module = matcher(lr=np.float64(0.01), weight=np.float32(2), noise_dim=np.int64(3), decay_steps=np.int32(9))
    read = {"columns": np.array(["a", "b"]), "na_values": {np.float64(-99)}}
    _, _, checkpoint = fitted(tmp_path, COSTS, module=module, unit=np.float32(2), shuffle=np.True_, read=read)
    assert torch.load(checkpoint, weights_only=True)["hyper_parameters"]["lr"] == 0.01
    assert load(checkpoint).generate(2).columns == ("a", "b")


def test_a_loaded_module_trains_on_only_with_a_loss(tmp_path):
    _, data, checkpoint = fitted(tmp_path, COSTS)
    with pytest.raises(ValueError, match="pass loss to load"):
        load(checkpoint).training_step(data.test, 0)
    module = load(checkpoint, loss=dfot.DFLoss(TOP))
    quiet_trainer(tmp_path, max_steps=1, enable_checkpointing=False).fit(module, TableDataModule(data.path))
    assert module.loss.noise_seed == 3


@pytest.mark.parametrize("trust_code", [False, True])
@pytest.mark.parametrize(
    "description",
    [
        {"class_path": "marks.Net"},
        {"class_path": "torch_dfot.models.Rescaled", "init_args": {"model": {"class_path": "marks.Net"}}},
        {"class_path": "marks.mark"},
        {"class_path": "torch_dfot.tables.read_table", "init_args": {"path": "absent.csv"}},
    ],
)
def test_loading_builds_only_modules_and_imports_only_what_is_allowed(tmp_path, monkeypatch, description, trust_code):
    (tmp_path / "marks.py").write_text(
        "import pathlib, torch\nclass Net(torch.nn.Identity): pass\ndef mark() -> None: pathlib.Path('mark').touch()\n"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "marks", raising=False)
    state = {"model.mean": torch.ones(2), "model.deviation": torch.ones(2)} if "Rescaled" in str(description) else {}
    torch.save({"state_dict": state, "torch_dfot": {"network": description}}, "own.ckpt")

    if trust_code and "Net" in str(description):
        assert "Net" in repr(load("own.ckpt", trust_code=True))
    else:
        with pytest.raises(ValueError, match="cannot be loaded" if trust_code else "set trust_code to allow it"):
            load("own.ckpt", trust_code=trust_code)
    assert trust_code or "marks" not in sys.modules
    assert not (tmp_path / "mark").exists()


def test_a_checkpoint_from_a_gpu_loads_without_one(tmp_path, monkeypatch):
    module, _, checkpoint = fitted(tmp_path, COSTS)
    with monkeypatch.context() as patch:
        contents = torch.load(checkpoint, weights_only=True)
        patch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:7")
        torch.save(contents, checkpoint)
    with pytest.raises(RuntimeError, match="CUDA"):
        torch.load(checkpoint, weights_only=True)
    assert_close(load(checkpoint).generate(3, seed=0).values, module.generate(3, seed=0).values)


def test_a_file_that_cannot_be_loaded_is_named(tmp_path):
    _, _, checkpoint = fitted(tmp_path, COSTS, module=DistributionMatcher(Echo(), dfot.DFLoss(TOP), noise_dim=3))
    with pytest.raises(ValueError, match="pass one like it to load as model"):
        load(checkpoint)
    assert load(checkpoint, model=Echo()).generate(2).columns == tuple(MEANS)

    with open(checkpoint, "rb") as file:
        (tmp_path / "cut.ckpt").write_bytes(file.read()[:-100])
    (tmp_path / "empty.ckpt").touch()
    torch.save({"state_dict": {}, "more": pd.Timestamp(0)}, tmp_path / "objects.ckpt")
    torch.save(Echo().state_dict(), tmp_path / "weights.pt")
    for name in ("cut.ckpt", "empty.ckpt", "objects.ckpt", "weights.pt", "prices.csv"):
        with pytest.raises(ValueError, match=rf"{name} is (no|not a) checkpoint"):
            load(tmp_path / name)
    with pytest.raises(FileNotFoundError, match=r"absent\.ckpt does not exist"):
        load(tmp_path / "absent.ckpt")


def test_weight_averaging_sees_the_network_with_its_sizes(tmp_path):
    trainer = quiet_trainer(tmp_path, max_steps=4, callbacks=[EMAWeightAveraging(decay=0.5)])
    trainer.fit(module := matcher(), TableDataModule(saved(COSTS, tmp_path), steps_per_epoch=4))
    path = trainer.checkpoint_callback.best_model_path
    unaveraged = torch.load(path, weights_only=True)["current_model_state"]["model.model.layers.0.weight"]
    assert not torch.equal(module.model.model.layers[0].weight, unaveraged)
    assert_close(load(path).generate(3, seed=0).values, module.generate(3, seed=0).values)


def check_ranks(rank, count, folder):
    module = DistributionMatcher(MLP(hidden=[8]), dfot.DFLoss(TOP))
    torch.manual_seed(rank)
    trainer = quiet_trainer(folder, max_steps=2, devices=count, strategy="ddp")
    trainer.fit(module, TableDataModule(str(folder / "prices.csv"), unit=100, steps_per_epoch=2))
    loaded = load(trainer.checkpoint_callback.best_model_path)
    assert_close(loaded.generate(3, seed=0).values, module.generate(3, seed=0).values)


def test_two_processes_size_and_save_one_network(tmp_path):
    saved(COSTS, tmp_path)
    run_ranks(check_ranks, 2, tmp_path)


def test_bare_weights_give_no_scenarios_until_they_meet_their_table(tmp_path):
    trained, data, _ = fitted(tmp_path, COSTS, unit=100)
    module = matcher()
    module.load_state_dict(trained.state_dict())
    with pytest.raises(ValueError, match="does not know its table's unit"):
        module.generate(3)
    quiet_trainer(tmp_path).validate(module, TableDataModule(data.path, unit=100), verbose=False)
    assert_close(module.generate(3, seed=0).values, trained.generate(3, seed=0).values)


@pytest.mark.filterwarnings("ignore:You defined a `validation_step`")
def test_a_log_gives_a_network_its_sizes_but_no_scale(tmp_path):
    module = DistributionMatcher(MLP(), dfot.DFLoss(TOP, gradient="debiased"))
    log = DataLoader([{"decisions": row} for row in torch.eye(5)], 5)
    quiet_trainer(tmp_path, max_steps=1).fit(module, log)
    assert (module.model.mean.tolist(), module.model.deviation.tolist()) == ([0] * 5, [1] * 5)


def test_only_a_scale_that_was_left_out_takes_any_width_from_a_state_dict():
    state = Rescaled(torch.nn.Identity(), torch.eye(3)).state_dict()
    Rescaled(torch.nn.Identity()).load_state_dict(state)
    with pytest.raises(RuntimeError, match="size mismatch for mean"):
        Rescaled(torch.nn.Identity(), torch.eye(2)).load_state_dict(state)
