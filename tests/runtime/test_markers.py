import numpy as np
import pytest

from tests.reference import normal
from torch_dfot.runtime.markers import with_markers_as_nan, without_markers

COSTS = normal(40, 6).numpy()
SCATTERED = normal(40, 6, seed=1).numpy() > 1


@pytest.mark.parametrize(
    ("marked", "where"),
    [
        (np.where(SCATTERED, 1e30, COSTS), SCATTERED),
        (np.where(SCATTERED, -9999.0, COSTS), SCATTERED),
        (np.where(~SCATTERED, 1e6, COSTS), ~SCATTERED),
        (COSTS + 1e5 * SCATTERED, SCATTERED),
        (np.where(SCATTERED, 1e30 * np.exp(COSTS), COSTS), SCATTERED),
        (np.where(SCATTERED, np.where(COSTS > 0, 1e30, 1e5), COSTS), SCATTERED),
        (np.where(SCATTERED, 1e9, COSTS > 0), SCATTERED),
    ],
    ids=["huge", "negative", "most entries", "added", "varying", "two markers", "among zeros and ones"],
)
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_markers_are_found(marked, where, unit):
    assert np.array_equal(np.isnan(with_markers_as_nan(unit * marked)), where)


@pytest.mark.parametrize(
    "costs",
    [
        np.exp(4 * normal(400, 6).numpy()),
        np.where(SCATTERED, 1e-17, COSTS),
        (2 + np.tanh(COSTS)) * [1e4, 1e4, 1, 1, 1, 1],
        1e9 + COSTS,
        np.zeros((3, 2)),
    ],
    ids=["heavy tail", "rounding errors", "fixed and variable costs", "high level", "zeros"],
)
def test_ordinary_costs_are_no_markers(costs):
    assert np.array_equal(with_markers_as_nan(costs), costs)


def test_a_marker_gets_another_rows_cost_unless_its_column_has_none():
    first, second = np.array([[1.0, np.nan, 5.0], [np.nan, np.nan, 6.0], [np.nan, np.nan, 7.0]]), np.full((1, 3), 9.0)
    assert [part.tolist() for part in without_markers([first, second])] == [
        [[1, 0, 5], [1, 0, 6], [1, 0, 7]],
        [[9, 0, 9]],
    ]
