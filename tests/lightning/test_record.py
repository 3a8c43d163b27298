"""A table keeps its meaning and its split from one run to the next, and time runs forward."""

import logging

import numpy as np
import pytest
import torch
from lightning import LightningModule
from torch.testing import assert_close

import torch_dfot as dfot
from tests.lightning.modules import quiet_trainer
from tests.lightning.tables import MEANS, TOP, fitted, matcher, parts, pd, prices, saved
from tests.registry import program_from
from torch_dfot.lightning import DFEvaluation, DistributionMatcher, TableDataModule, load

WIND = {"inputs": ["wind"]}
RUNS = {
    "sampler": (["date", *MEANS], {}),
    "undated sampler": ([*MEANS], {}),
    "forecaster": (["date", *MEANS, "wind"], {**WIND, "lags": [1, 7], "unit": 10}),
    "undated, shuffled forecaster": ([*MEANS, "wind"], {**WIND, "shuffle": True}),
}
CHANGES = {
    "one more row": lambda frame: frame[:401],
    "a header in capitals": lambda frame: frame.rename(columns=str.upper),
    "newest first": lambda frame: frame[::-1],
    "other order of columns": lambda frame: frame[frame.columns[::-1]],
}


def set_up(path, **options):
    data = TableDataModule(path, **options)
    data.setup("fit")
    return data


def after_test(folder, module, path, checkpoint=None, **options):
    data = TableDataModule(path, **options)
    quiet_trainer(folder).test(module, data, ckpt_path=checkpoint, verbose=False)
    return data


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize(("columns", "options"), RUNS.values(), ids=RUNS)
def test_a_file_that_grows_keeps_its_split_and_its_inputs(tmp_path, columns, options, change):
    module, data, checkpoint = fitted(tmp_path, prices()[columns], **options)
    before = parts(data)
    path = saved(change(prices(450)[columns]), tmp_path)

    from_the_trainer = after_test(tmp_path, matcher(bool(options)), path, checkpoint, **options)
    from_the_module = after_test(tmp_path, load(checkpoint), path)
    quiet_trainer(tmp_path).test(module, data, verbose=False)
    for later in (from_the_trainer, from_the_module, data):
        assert_close(parts(later), before, rtol=0, atol=0)
        assert later.columns == tuple(MEANS)


class Constant(LightningModule):
    """A user's module, which predicts the table's means in the table's order."""

    def __init__(self):
        super().__init__()
        self.means = torch.nn.Parameter(torch.tensor(list(MEANS.values())))

    def training_step(self, batch, batch_idx):
        return 0 * self.means.sum()

    def test_step(self, batch, batch_idx):
        return {"x": self.means.expand_as(batch[-1]), "y": batch[-1]}

    def validation_step(self, batch, batch_idx):
        pass

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def test_the_record_serves_a_users_own_module_too(tmp_path, caplog):
    _, data, checkpoint = fitted(tmp_path, prices(), module=Constant(), **WIND)
    with caplog.at_level(logging.WARNING, "torch_dfot.tables"):
        later = after_test(tmp_path, Constant(), saved(prices(407), tmp_path), checkpoint, **WIND)
    assert_close(parts(later), parts(data), rtol=0, atol=0)
    assert "left out 7 rows" in caplog.text


def test_equal_rows_keep_their_shares_of_each_role(tmp_path):
    counts = pd.DataFrame(np.random.default_rng(0).integers(2, size=(120, 3)), columns=list(MEANS))
    _, data, checkpoint = fitted(tmp_path, counts[:100])
    assert_close(parts(after_test(tmp_path, load(checkpoint), saved(counts, tmp_path))), parts(data))


def test_the_same_table_in_another_format_fits(tmp_path):
    frame = prices()[[*MEANS]] / 3
    _, data, checkpoint = fitted(tmp_path, frame)
    frame.to_excel(tmp_path / "prices.xlsx", index=False)
    for path in (tmp_path / "prices.xlsx", saved(frame, tmp_path, "german.csv", sep=";", decimal=",")):
        assert_close(parts(after_test(tmp_path, load(checkpoint), path)), parts(data))


def test_a_new_gap_drops_no_column_and_a_filled_one_adds_none(tmp_path):
    frame = prices(410).drop(columns="wind").assign(d=1.5)
    options = {"read": {"missing": "drop-columns"}}
    _, data, checkpoint = fitted(tmp_path, frame[:400].assign(d=np.nan), **options)
    frame.loc[405, ["a", "b"]] = np.nan
    later = after_test(tmp_path, matcher(), saved(frame, tmp_path), checkpoint, **options)
    assert_close(parts(later), parts(data))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda frame: frame.drop(columns="c"), {}, "only the model has 'c'"),
        (lambda frame: frame.rename(columns={"c": "e"}), {}, "only the model has 'c', and only the file has 'e'"),
        (lambda frame: frame.assign(e=0.5), {}, "only the file has 'e'; set ignore"),
        (lambda frame: frame.drop(columns="wind"), {}, "no header with the columns wind"),
        (lambda frame: frame[2:-1], {}, "lacks 2 training rows and 1 test row: 2023-01-01, 2023-01-02 and 2024-02-04"),
        (lambda frame: frame.assign(a=frame.a / 10), {}, "400 of the 400 rows that the model knows have other costs"),
        (lambda frame: frame.drop(columns="date"), {}, "its rows have no dates"),
        (lambda frame: frame, {"unit": 5}, "unit is 5.0, but the model was fitted with 1.0"),
        (lambda frame: frame, {"lags": [2]}, r"lags is \[2\], but the model was fitted with \[\]"),
        (lambda frame: frame, {"test": 0.3}, "test is 0.3, but"),
        (lambda frame: frame, {"shuffle": True}, "shuffle is True, but"),
    ],
)
def test_a_file_or_an_argument_that_no_longer_fits_is_named(tmp_path, change, options, message):
    _, _, checkpoint = fitted(tmp_path, prices(), **WIND)
    with pytest.raises(ValueError, match=message):
        after_test(tmp_path, load(checkpoint), saved(change(prices()), tmp_path), **options)


def test_a_revised_row_keeps_its_role_if_it_has_a_date_and_is_missed_otherwise(tmp_path, caplog):
    revised = prices()
    revised.loc[399, "a"] = 1
    _, _, checkpoint = fitted(tmp_path, prices(), **WIND)
    path = saved(revised.assign(e=0.5), tmp_path)
    assert after_test(tmp_path, load(checkpoint), path, read={"ignore": ["e"]}).test[1][-1, 2] == 1
    assert "1 of the 400 rows that the model knows have other costs now: 2024-02-04" in caplog.text

    (other := tmp_path / "undated").mkdir()
    _, _, checkpoint = fitted(other, prices().drop(columns="date"), **WIND)
    with pytest.raises(ValueError, match="lacks 1 test row, which have no dates"):
        after_test(other, load(checkpoint), saved(revised.drop(columns="date"), other))


def test_a_new_split_uses_every_row_but_scores_none_that_trained(tmp_path):
    _, data, checkpoint = fitted(tmp_path, prices(), **WIND, shuffle=True)
    later = after_test(tmp_path, load(checkpoint), saved(prices(600)[100:], tmp_path), new_split=True)
    now_training, _ = parts(later)[0]
    held_out = torch.cat([later.validation[0], later.test[0]])
    assert len(now_training) + len(held_out) == 500
    assert len(held_out) > 100
    costs = [set(map(tuple, part[1].tolist())) for part in (parts(data)[0], later.validation, later.test)]
    assert not costs[0] & (costs[1] | costs[2])
    assert (later.record["mean"], later.record["deviation"]) == (data.record["mean"], data.record["deviation"])


@pytest.mark.parametrize("options", [WIND, WIND | {"shuffle": False}, {"shuffle": False, "read": {"ignore": ["wind"]}}])
@pytest.mark.parametrize("rows", [np.arange(400), np.arange(400)[::-1], np.random.default_rng(0).permutation(400)])
def test_the_latest_days_are_held_out(tmp_path, options, rows):
    data = set_up(saved(prices().iloc[rows], tmp_path, date_format="%d.%m.%Y"), **options)
    assert_close(torch.cat([part[-1] for part in parts(data)]), torch.tensor(prices()[[*MEANS]].values).float())


def test_a_new_split_takes_another_series_of_the_same_days(tmp_path):
    _, data, checkpoint = fitted(tmp_path, prices(), **WIND)
    later = after_test(tmp_path, load(checkpoint), saved(prices().assign(a=1.5), tmp_path), new_split=True)
    assert_close(later.test[0], data.test[0])
    assert later.test[1][:, 2].eq(1.5).all()


def test_rows_of_one_day_stay_on_one_side(tmp_path):
    frame = prices(100).assign(date=prices(100).date.repeat(7).values[:100])
    assert [len(costs) for _, costs in parts(set_up(saved(frame, tmp_path), **WIND))] == [56, 21, 23]


def test_dates_in_doubt_stop_a_forecaster_but_not_a_sampler(tmp_path):
    path = saved(prices(12), tmp_path, date_format="%d/%m/%Y")
    with pytest.raises(ValueError, match="set dayfirst"):
        set_up(path, **WIND)
    assert len(set_up(path, **WIND, read={"dayfirst": True}).test[0]) == len(set_up(path).test[0]) == 2


LP = "min\n a + b + c\nst\n a + b + c = 1\n a <= 0.2\n b <= 0.5\nend"
REVERSED_LP = "min\n c + b + a\nst\n a + b + c = 1\n a <= 0.2\n b <= 0.5\nend"


@pytest.mark.parametrize("is_long", [False, True])
def test_the_losses_and_the_callback_match_columns_by_name(tmp_path, is_long):
    program = program_from(REVERSED_LP if is_long else LP)
    other = program_from(LP if is_long else REVERSED_LP)
    frame = prices()[["date", *MEANS]].assign(a=lambda frame: frame.a + 150)
    data = TableDataModule(saved(frame.melt("date") if is_long else frame, tmp_path), steps_per_epoch=1)
    module = DistributionMatcher(dfot.models.MLP(), dfot.DFLoss(program))
    seen = []
    module.loss.register_forward_pre_hook(lambda _, sides: seen.extend(sides))
    callbacks = [DFEvaluation(program), DFEvaluation(other, name="other")]
    trainer = quiet_trainer(tmp_path, max_steps=1, callbacks=callbacks)
    trainer.fit(module, data)

    means = torch.tensor(frame[program.variable_names].mean().values).float()
    for side in seen:
        assert_close(side.mean(0), means, rtol=0, atol=15)
    step = module.validation_step(data.validation, 0)
    held_out = pd.DataFrame(data.validation[0].numpy(), columns=data.columns)
    expected = dfot.solve(pd.DataFrame(step["x"].detach().numpy(), columns=program.variable_names), held_out, program)
    for name in ("df", "other"):
        assert_close(trainer.callback_metrics[f"val_{name}_optimistic"], expected.value)


def test_the_callback_matches_the_columns_for_a_users_own_module(tmp_path):
    program = program_from(LP)
    frame = prices()[[*MEANS]].assign(c=lambda frame: frame.c - 700)
    data = TableDataModule(saved(frame, tmp_path))
    (scores,) = quiet_trainer(tmp_path, callbacks=[DFEvaluation(program)]).test(Constant(), data, verbose=False)
    expected = dfot.solve(pd.DataFrame([MEANS]), pd.DataFrame(data.test[0].numpy(), columns=data.columns), program)
    assert scores["test_df_optimistic"] == pytest.approx(expected.value.item(), rel=1e-5)


@pytest.mark.parametrize("names", [{"c": "see"}, {"a": "A", "b": "B", "c": "C"}])
def test_names_that_nearly_match_are_refused(tmp_path, names):
    module = DistributionMatcher(dfot.models.MLP(), dfot.DFLoss(program_from(LP)))
    with pytest.raises(ValueError, match=r"named after the oracle's variables, but only the table has"):
        fitted(tmp_path, prices()[[*MEANS]].rename(columns=names), module=module)


@pytest.mark.parametrize("route", ["ckpt_path", "load_from_checkpoint", "own module"])
@pytest.mark.parametrize("lags", [None, [1]])
def test_a_checkpoint_without_a_record_is_tested_on_the_split_of_its_release(tmp_path, route, lags):
    frame = prices().drop(index=range(350, 360))[::-1]
    options = {**WIND, "lags": lags}

    def network():
        return {"model": dfot.models.MLP(4 if lags else 1, 3), "loss": dfot.DFLoss(TOP)}

    def new_module():
        return Constant() if route == "own module" else DistributionMatcher(**network())

    _, data, checkpoint = fitted(tmp_path, frame, module=new_module(), **options)
    old = torch.load(checkpoint, weights_only=True)
    torch.save({key: part for key, part in old.items() if key not in ("torch_dfot", "TableDataModule")}, checkpoint)
    if route == "load_from_checkpoint":
        later = after_test(
            tmp_path, DistributionMatcher.load_from_checkpoint(checkpoint, **network()), data.path, **options
        )
    else:
        later = after_test(tmp_path, new_module(), data.path, checkpoint, **options)

    # That release shuffled the file's rows, or with lags sorted them and counted rows across any gap.
    costs = torch.tensor(frame[[*MEANS]].values.copy()).float()
    order = torch.randperm(390, generator=torch.Generator().manual_seed(dfot.runtime.randomness.derived_seed(0)))
    assert_close(later.test[1], costs.flip(0)[-78:] if lags else costs[order[-78:]])
