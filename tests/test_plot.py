import numpy as np
import pytest
from scipy.stats import norm

import torch_dfot as dfot
from tests.reference import normal
from torch_dfot import oracles, plot, stats
from torch_dfot.tables import Table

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


def named(points):
    """With dollar signs, which Matplotlib would fail to read as mathematics."""
    return Table(np.asarray(points), tuple(f"$_{j}_$" for j in range(points.shape[1])))


def labels(ticks):
    return [tick.get_text() for tick in ticks]


def test_the_flow_groups_distinct_decisions_and_its_key_shows_what_they_use(ax):
    halves = np.repeat(np.eye(2), 24, 1) * 2
    x, y = (normal(200, 48, seed=s).numpy() + halves[(np.arange(200) < cut) * 1] for s, cut in enumerate((50, 150)))
    plot.decision_flow(
        dfot.solve(named(x), named(y), oracles.TopK(12)).coupling, most=1, ax=ax
    ).figure.draw_without_rendering()
    (key,) = ax.child_axes
    shares = [int(text.get_text().split()[-1][:-1]) for text in ax.texts[:4]]
    uses_second_half = key.images[0].get_array()[:, 24:].sum(1) > 11
    assert sorted(uses_second_half) == [False, True]
    assert shares == [*np.where(uses_second_half, 25, 75), *np.where(uses_second_half, 75, 25)]
    assert labels(key.get_yticklabels()) == ["group 1", "others"]
    assert labels(key.get_xticklabels()) == list(named(x).columns)


def test_long_decisions_get_a_key_and_short_ones_their_items_names(ax):
    points, oracle = np.arange(40.0) * [[1], [1], [-1]], oracles.TopK(20)
    key = plot.decision_flow(dfot.solve(points, points, oracle).coupling, ax=ax).child_axes[0]
    assert labels(ax.texts[:2]) == ["decision 1  67%", "decision 2  33%"]
    np.testing.assert_array_equal(key.images[0].get_array(), oracle(points[1:]))
    short = plot.decision_flow(dfot.solve(named(points), points, oracles.TopK(1)).coupling, ax=Figure().subplots())
    assert (short.texts[0].get_text(), short.child_axes) == ("{$_39_$}  67%", [])


@pytest.mark.parametrize("d", [48, 300])
def test_item_use_shows_before_and_after_and_names_what_changed(ax, d):
    x, y = normal(2, 150, d)
    y[:, 7] += 3
    report = stats.compare(named(x), named(y), oracles.TopK(d // 4))
    plot.item_use(report, ax=ax).figure.draw_without_rendering()
    np.testing.assert_allclose([bar.get_height() for bar in ax.containers[0]], report.items.before)
    (more,) = (own for own in ax.containers if own.get_label() == "new: used more")
    assert more.lines[0].get_xydata().tolist() == [[7, report.items.after[7]]]
    assert labels(tick for tick in ax.get_xticklabels() if tick.get_fontweight() == "bold") == ["$_7_$"]
    assert len(ax.get_xticklabels()) <= 48


def test_regions_fit_points_far_from_the_origin(ax):
    points = 1000 + normal(50, 2)
    image = plot.decision_regions(SIMPLEX, {"far": named(points)}, ax=ax).images[0]
    left, right, bottom, top = image.get_extent()
    assert 995 < left < points[:, 0].min() < points[:, 0].max() < right < 1005
    across, up = np.meshgrid(np.linspace(left, right, 600), np.linspace(bottom, top, 600))
    assert np.mean((image.get_array() == image.get_array()[-1, 0]) == (across < up)) > 0.998
    assert (ax.get_xlabel(), ax.get_ylabel()) == named(points).columns


def test_a_spike_does_not_squeeze_a_density(ax):
    points = normal(500, 1)
    points[0] = 1e4
    grid, height = plot.density(points, ax=ax).lines[0].get_data()
    assert np.abs(grid).max() < 5
    assert height.max() == pytest.approx(norm.pdf(0), rel=0.15)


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
        (lambda ax: plot.item_use(None, ax=ax), "^comparison must be"),
        (lambda ax: plot.density(np.ones((5, 2)), ax=ax), "^points must spread"),
        (lambda ax: plot.density(normal(5, 3), ax=ax), "^points must have one or two"),
        (lambda ax: plot.eps_band([[0, 1]], [[1, 0]], SIMPLEX, eps=[0], ax=ax), "^eps must be"),
    ],
)
def test_what_cannot_be_drawn_is_named(ax, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(ax)


def test_the_regret_of_menus_is_drawn_until_none_is_left(ax):
    y, held_out = normal(2, 60, 4)
    plot.menu_regret(y, SIMPLEX, held_out=held_out, ax=ax)
    menus = [dfot.reduce_scenarios(y, SIMPLEX, k) for k in range(1, 5)]
    assert ax.lines[0].get_ydata() == pytest.approx([menu.regret.item() for menu in menus])
    assert ax.lines[1].get_ydata() == pytest.approx([menu.regrets(held_out).mean().item() for menu in menus])
