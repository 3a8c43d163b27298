"""Cutting a table by its rows' times, and the warnings that those times allow."""

import datetime

import numpy as np
import pytest

from torch_dfot import oracles, stats
from torch_dfot.tables import Table

DAYS = np.arange("2022-01-01", "2025-01-01", dtype="datetime64[D]")
TABLE = Table(np.random.default_rng(0).normal(size=(len(DAYS), 3)), None, tuple(map(str, DAYS)), times=DAYS)


@pytest.mark.parametrize(
    "time",
    [2024, "2024", "2024-01", "2024-01-01", "20240101", "2023-12-31 12:00", datetime.date(2024, 1, 1), DAYS[730]],
    ids=str,
)
def test_a_row_at_the_limit_belongs_to_the_later_side(time):
    before, rest = TABLE.split_at(time)
    assert (before.rows[-1], rest.rows[0]) == ("2023-12-31", "2024-01-01")
    np.testing.assert_array_equal(np.vstack([before, rest]), TABLE)
    np.testing.assert_array_equal(np.r_[before.times, rest.times], DAYS)


@pytest.mark.parametrize(
    ("table", "limits", "message"),
    [
        (TABLE, (2025, 2026), "no rows from 2025 and before 2026: they run from 2022-01-01 to 2024-12-31"),
        (TABLE, ("01/02/2024",), "must be written as 2024, 2024-01-31"),
        (TABLE, ("2024-01-01T00:00Z",), "must have no offset"),
        (Table(TABLE.values, None), (2024,), "its rows have no dates"),
        (Table(np.eye(2), None, times=np.array(["2024", "NaT"], "M8[s]")), (2024,), "its row 2 has no date"),
    ],
    ids=range(5),
)
def test_a_cut_that_cannot_be_made_is_named(table, limits, message):
    with pytest.raises(ValueError, match=message):
        table.between(*limits)


@pytest.mark.parametrize("test", [stats.compare, stats.drift_test])
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ((2023, 2024), (2024, "2024-09"), "seasons differ: .* x run from 2023-01-01 to 2023-12-31, .* to 2024-08-31"),
        (("2023-01", "2023-04"), ("2024-06", "2024-09"), "seasons differ"),
        ((2022, 2024), (2023, 2025), "overlap from 2023-01-01 to 2023-12-31, with 365 times in both"),
    ],
    ids=range(3),
)
def test_dates_that_may_explain_a_verdict_get_a_warning(test, old, new, message):
    with pytest.warns(stats.ReliabilityWarning, match=message):
        test(TABLE.between(*old), TABLE.between(*new), oracles.TopK(1))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ((2022, 2024), (2024, 2025)),
        (("2022-07", "2023-07"), (2024, 2025)),
        (("2022-12", "2023-03"), ("2023-12", "2024-03")),
    ],
    ids=range(3),
)
def test_the_same_seasons_get_no_warning(old, new, recwarn):
    stats.compare(TABLE.between(*old), TABLE.between(*new), oracles.TopK(1))
    assert not recwarn
