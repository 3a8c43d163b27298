import numpy as np
import pytest
from scipy.stats import norm

import torch_dfot as dfot
from tests.reference import normal
from torch_dfot import oracles, plot

Figure = pytest.importorskip("matplotlib.figure").Figure
SIMPLEX = oracles.TopK(1, "min")


@pytest.fixture
def ax():
    return Figure().subplots()


def test_regions_are_coloured_and_named_by_decision(ax):
    assert plot.decision_regions(SIMPLEX, {"model": normal(9, 2)}, extent=(-1, 1, -1, 1), ax=ax) is ax
    image = ax.images[0].get_array()
    assert image[-1, 0] == image[400, 200] != image[0, -1]
    side = {text.get_text(): np.sign(np.subtract(*text.get_position())) for text in ax.texts}
    assert side == {"w = (1, 0)": -1, "w = (0, 1)": 1}
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), normal(9, 2))


def test_the_flow_shows_each_sides_masses(ax):
    points = [[0.0, 1.0], [1.0, 0.0]]
    plot.decision_flow(dfot.solve(points, points, SIMPLEX, [3, 1], [2, 3]).coupling, ax=ax)
    assert [text.get_text() for text in ax.texts[:4]] == ["(1, 0)  75%", "(0, 1)  25%", "(1, 0)  40%", "(0, 1)  60%"]


def test_the_flow_pools_light_decisions(ax):
    plot.decision_flow(dfot.solve(normal(50, 9), normal(50, 9, seed=1), oracles.TopK(5)).coupling, most=2, ax=ax)
    assert sum(text.get_text().startswith("others") for text in ax.texts) == 2


@pytest.mark.parametrize("count", [100, 2000])
def test_the_interpolated_density_has_the_interpolants_mean(ax, count):
    x = norm.ppf((np.arange(count)[:, None] + 0.5) / count)
    grid, height = plot.interpolated_density(dfot.w2_coupling(x, x + 8), 0.25, ax=ax).lines[0].get_data()
    assert np.trapezoid(height, grid) == pytest.approx(1, abs=0.01)
    assert np.trapezoid(height * grid, grid) == pytest.approx(2, abs=0.03)


def test_the_band_closes_in_on_the_independent_value(ax):
    lines = plot.eps_band(normal(30, 3), normal(40, 3, seed=1), SIMPLEX, ax=ax).lines
    values = {line.get_label(): np.array(line.get_ydata()) for line in lines}
    assert (np.diff(values["optimistic"]) > 0).all()
    assert (np.diff(values["robust"]) < 0).all()
    assert values["optimistic"][-1] == pytest.approx(values["independent"][0], rel=0.02)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda ax: plot.decision_regions(oracles.Assignment(2), ax=ax), "d = 2"),
        (lambda ax: plot.decision_flow(None, ax=ax), "^coupling must be one Coupling"),
        (lambda ax: plot.density(np.ones((5, 2)), ax=ax), "^points must spread"),
        (lambda ax: plot.density(normal(5, 3), ax=ax), "^points must have one or two"),
        (lambda ax: plot.eps_band([[0, 1]], [[1, 0]], SIMPLEX, eps=[0], ax=ax), "^eps must be"),
    ],
)
def test_what_cannot_be_drawn_is_named(ax, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(ax)
