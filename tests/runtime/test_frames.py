"""Frames of pandas and polars, wherever arrays go."""

import datetime
from decimal import Decimal

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import normal
from tests.registry import program_from
from torch_dfot import oracles, stats

pd, pl = pytest.importorskip("pandas"), pytest.importorskip("polars")
ORACLE, NAMES = oracles.Knapsack([1, 2, 3, 4], 5), ["a", "b", "c", "d"]
X, Y = normal(2, 30, 4) + 1


@pytest.fixture(params=["pandas", "polars"])
def frame(request):
    def build(points, order=NAMES, names=NAMES):
        library = pd if request.param == "pandas" else pl
        return library.DataFrame({names[j]: np.asarray(points)[:, j] for j in map(NAMES.index, order)})

    return build


def metric(x, y):
    running = pytest.importorskip("torch_dfot.lightning").DFDistanceMetric(ORACLE)
    running.update(x, x)
    running.update(y, y[:5])
    return running.compute()


def law(x, y):
    result = dfot.solve_semidiscrete(x, [y] * 200, ORACLE, tol=0.3, strict=False)
    return result.value, result.assign(y, torch.Generator().manual_seed(0))


CALLS = {
    "solve": lambda x, y: dfot.solve(x, y, ORACLE).value,
    "batch": lambda x, y: dfot.solve([x, y], [y, y], ORACLE).value,
    "forecast": lambda x, y: dfot.solve(x, Y, ORACLE).coupling.forecast(y),
    "w2": lambda x, y: dfot.w2_coupling(x, y).forecast(y),
    "loss": lambda x, y: dfot.DFLoss(ORACLE)(x, y),
    "spo+": lambda x, y: dfot.SPOPlusLoss(ORACLE)(x, y),
    "spo_loss": lambda x, y: dfot.spo_loss(x, y, ORACLE),
    "spo_cost": lambda x, y: dfot.spo_cost(x, y, ORACLE),
    "divergence": lambda x, y: dfot.df_divergence(x, y, ORACLE, np.ones((30, 30))),
    "bound": lambda x, y: dfot.bounds.w1_bound(x, y, ORACLE),
    "mmd": lambda x, y: stats.decision_mmd(x, y, ORACLE),
    "pairwise": lambda x, y: stats.pairwise_distances([x, y], ORACLE),
    "menu": lambda x, y: dfot.reduce_scenarios(x, ORACLE, 3).regrets(y),
    "barycenter": lambda x, y: dfot.barycenter([x, y], ORACLE).points,
    "clusters": lambda x, y: dfot.cluster_samples([x, y, y], ORACLE, 2).distances,
    "anomalies": lambda x, y: stats.anomaly_p_values(x, y, ORACLE),
    "regret bound": lambda x, y: stats.regret_bound(x, y, ORACLE, 0.5).contains(y, x),
    "law": law,
    "law loss": lambda x, y: dfot.SemiDiscreteDFLoss(ORACLE, [y], samples=30)(x),
    "metric": metric,
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_columns_are_matched_by_name(frame, call):
    assert_close(call(frame(X), frame(Y, "cadb")), call(X, Y))


def test_the_same_data_in_another_order_show_no_drift(frame):
    test = stats.drift_test(frame(X), frame(X, "dcba"), ORACLE)
    assert (test.distance, test.p_value) == (0, 1)


def test_a_log_keeps_its_names(frame):
    log, expected = dfot.Decisions(frame(ORACLE(X))), np.ones((30, 30))
    assert dfot.solve(log, frame(Y, "dcba"), ORACLE).value == dfot.solve(X, Y, ORACLE).value
    assert_close(*(dfot.df_divergence(*pair, ORACLE, expected) for pair in ((log, frame(Y, "dcba")), (X, Y))))


def test_other_names_go_by_position_with_a_warning_that_lists_them(frame):
    with pytest.warns(UserWarning, match="by position, since only x has 'c' and 'd', and only y has 'C' and 'e'"):
        value = dfot.solve(frame(X), frame(Y, names="abCe"), ORACLE).value
    assert value == dfot.solve(X, Y, ORACLE).value
    with pytest.raises(ValueError, match="got 4 and 3 columns: only x has 'd'"):
        dfot.solve(frame(X), frame(Y, "abc"), oracles.TopK(1))


def test_repeated_names_go_by_position():
    x, y = pd.DataFrame(X.numpy(), columns=list("aabc")), pd.DataFrame(Y.numpy(), columns=list("abac"))
    assert dfot.solve(x, x, ORACLE).value == 0
    with pytest.warns(UserWarning, match="'a' repeat"):
        assert dfot.solve(x, y, ORACLE).value == dfot.solve(X, Y, ORACLE).value


def test_a_programs_variables_set_the_order(frame, tmp_path):
    (tmp_path / "p.lp").write_text(
        "Maximize\n a + b + c + d\nSubject To\n a + 2 b + 3 c + 4 d <= 5\nBinary\n a b c d\nEnd"
    )
    program = oracles.Cached(oracles.LinearProgram.from_file(tmp_path / "p.lp"))
    assert_close(program(frame(Y, "dcba")), ORACLE(Y))
    result = dfot.solve(frame(X, "cabd"), frame(Y, "bdca"), program)
    assert_close(result.value, dfot.solve(X, Y, ORACLE).value)
    assert result.coupling.names == tuple(NAMES)
    assert_close(program(frame(Y, names="wxyz")), ORACLE(Y))
    with pytest.warns(UserWarning, match="only the oracle has 'd'"):
        program(frame(Y, names="abce"))


PROGRAM = "Maximize\n a + b + c + 9 d\nSubject To\n a + 2 b + 3 c + 4 d <= 5\nBinary\n a b c d\nEnd"


@pytest.mark.parametrize(
    "call",
    [
        lambda x, y, oracle: dfot.DFLoss(oracle)(x, y),
        lambda x, y, oracle: dfot.SPOPlusLoss(oracle)(x, y),
        lambda x, y, oracle: dfot.DFEnergyLoss(oracle)(torch.stack([x, x], 1), y),
        lambda x, y, oracle: dfot.SemiDiscreteDFLoss(oracle, [y], samples=30)(x),
        lambda x, y, oracle: dfot.solve(y, x, oracle).value,
        lambda x, y, oracle: dfot.reweight(x, y, oracle),
        lambda x, y, oracle: stats.decision_mmd(x, y, oracle),
    ],
)
def test_a_model_on_the_scale_of_a_frame_in_another_order_is_refused(frame, call):
    program = program_from(PROGRAM)
    data = frame(Y, "bdca")
    standardised = (Y - Y.mean(0)) / Y.std(0, correction=0)
    perfect = dfot.models.Rescaled(torch.nn.Identity(), data)(standardised[:, [1, 3, 2, 0]])
    with pytest.raises(ValueError, match=r"in another order, and \w+ has no names"):
        call(perfect, data, program)

    data = data[list(program.variable_names)]
    perfect = dfot.models.Rescaled(torch.nn.Identity(), data)(standardised)
    assert_close(call(perfect, data, program), call(perfect, Y, program))
    assert dfot.DFLoss(program)(perfect, data) == 0


@pytest.mark.parametrize("variables", [["a", "c"], [0, 2], slice(0, 3, 2), [True, False, True, False]])
def test_complete_matches_a_frames_columns_by_name(frame, variables):
    program = program_from(PROGRAM)
    expected = torch.stack([Y[:, 0], torch.ones(30), Y[:, 2], torch.full((30,), 9)], 1)
    assert_close(program.complete(frame(Y, "ca"), variables), expected)
    assert_close(program.complete(frame(Y, "ac", names="wxyz"), variables), expected)
    with pytest.raises(ValueError, match="only variables has 'c', and only costs has 'b'"):
        program.complete(frame(Y, "ab"), variables)


def test_a_labelled_series_is_one_cost_vector():
    row = pd.Series(Y[0].numpy(), NAMES)[::-1]
    assert_close(dfot.spo_loss(pd.DataFrame(X.numpy(), columns=NAMES), row, ORACLE), dfot.spo_loss(X, Y[0], ORACLE))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_results_have_the_frames_precision(frame, dtype):
    assert dfot.solve(frame(X.to(dtype)), frame(Y.to(dtype)), ORACLE).value.dtype == dtype


def test_nullable_and_decimal_columns_are_read():
    columns = {"a": [1, 4], "b": [2.5, 0.5], "c": [True, False], "d": [Decimal("0.5"), Decimal("9.0")]}
    weights = pd.Series([3, 1], dtype="Int64"), pl.Series([3, 1])
    frames = pd.DataFrame(columns).convert_dtypes(), pl.DataFrame(columns)
    for table, own in zip(frames, weights, strict=True):
        coupling = dfot.solve(table, table, ORACLE, own).coupling
        assert (coupling.x.tolist(), coupling.a.tolist()) == ([[1, 2.5, 1, 0.5], [4, 0.5, 0, 9]], [0.75, 0.25])
        assert coupling.x.dtype == torch.float64


@pytest.mark.parametrize("library", [lambda columns: pd.DataFrame(columns).convert_dtypes(), pl.DataFrame])
@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([datetime.date(2024, 1, 1)] * 2, "its column 'odd' holds"),
        ([datetime.datetime(2024, 1, 1)] * 2, "its column 'odd' holds"),
        (["1", "2"], "its column 'odd' holds"),
        ([1, None], r"got nan at index \(1, 1\), in the column 'odd'"),
        ([True, None], r"got nan at index \(1, 1\), in the column 'odd'"),
    ],
)
def test_a_column_that_is_not_all_numbers_is_named(library, column, message):
    with pytest.raises(ValueError, match=f"^y .*{message}"):
        dfot.solve([[1, 2]], library({"fine": [1.5, 2.5], "odd": column}), oracles.TopK(1))
