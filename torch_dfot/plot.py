"""Pictures of decisions and couplings. Needs the `plot` extra. Each function takes axes and returns them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_dfot.couplings.coupling import Coupling
from torch_dfot.distance import solve
from torch_dfot.oracles.base import Oracle, check_oracle
from torch_dfot.problem.inputs import checked_cloud
from torch_dfot.problem.logs import Source, rows_of
from torch_dfot.problem.measure import normalised
from torch_dfot.runtime.checks import ArrayLike, as_count, as_finite, as_number, as_points, as_weights, import_extra
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.distinct import distinct_rows
from torch_dfot.runtime.kernels import to_numpy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["decision_flow", "decision_regions", "density", "eps_band", "interpolated_density"]

Extent = tuple[float, float, float, float]
_MARKERS = "o^sDv"
# A density is drawn from at most so many pairs: enough to look smooth, and few enough to take about a second.
_DRAWS = 20_000


def decision_regions(
    oracle: Oracle,
    clouds: Mapping[str, ArrayLike] | None = None,
    *,
    extent: Extent | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Colour the plane of 2-D cost vectors by best decision, and scatter named point clouds on it.

    Args:
        oracle: a problem with d = 2.
        clouds: a label for each (n, 2) set of points.
        extent: (left, right, bottom, top). The default is a square around the origin that holds the points.
        ax: the axes to draw on; new ones by default.
    """
    check_oracle(oracle)
    points = {name: checked_cloud(oracle, cloud, None, (name, ""))[0] for name, cloud in (clouds or {}).items()}
    if any(dim not in (None, 2) for dim in [oracle.dim, *(cloud.shape[1] for cloud in points.values())]):
        raise ValueError("decision_regions draws cost vectors with d = 2; for other d, use decision_flow")
    reach = 1.1 * max((cloud.abs().max().item() for cloud in points.values()), default=1.0) or 1.0
    extent = extent or (-reach, reach, -reach, reach)
    # Regions are cones, so one ring of directions decides the whole plane.
    angle = torch.linspace(-torch.pi, torch.pi, 1441, dtype=torch.float64, device=CPU)
    decisions, region = distinct_rows(oracle(torch.stack([angle.cos(), angle.sin()], 1)))
    across, up = np.meshgrid(np.linspace(*extent[:2], 600), np.linspace(*extent[2:], 600))
    image = to_numpy(region)[np.rint((np.arctan2(up, across) + np.pi) / (2 * np.pi) * 1440).astype(int)]

    ax = _axes(ax)
    ax.imshow(image % 8, extent=extent, origin="lower", cmap="Pastel2", vmin=-0.5, vmax=7.5, interpolation="nearest")
    for k, decision in enumerate(decisions):
        inside = image == k
        if inside.mean() > 0.03:
            ax.text(
                across[inside].mean(),
                up[inside].mean(),
                f"w = {_name(decision)}",
                ha="center",
                color="0.3",
                size="small",
            )
    for number, (name, cloud) in enumerate(points.items()):
        marker = _MARKERS[number % len(_MARKERS)]
        first, second = to_numpy(cloud).T
        ax.scatter(first, second, s=16, marker=marker, label=name, edgecolors="white", linewidths=0.4, zorder=3)
    if points:
        ax.legend(fontsize="small")
    ax.set(xlabel="cost 1", ylabel="cost 2", xlim=extent[:2], ylim=extent[2:])
    return ax


def decision_flow(coupling: Coupling, *, most: int = 8, ax: "Axes | None" = None) -> "Axes":
    """Draw ribbons from the decisions of x to the best decisions of y. Grey mass keeps its decision.

    Args:
        coupling: one coupling.
        most: how many decisions to show; lighter ones are pooled.
        ax: the axes to draw on; new ones by default.
    """
    flows, most = _checked(coupling).flows(), as_count(most, "most")
    decisions, label = distinct_rows(torch.cat([flows.source_decisions, flows.target_decisions]).cpu())
    made, best, mass = *np.split(label.numpy(), [len(flows.mass)]), to_numpy(flows.mass)
    weight = np.bincount(label, np.r_[mass.sum(1), mass.sum(0)])
    shown = np.argsort(-weight, kind="stable")[: min(most, np.count_nonzero(weight))]
    slot = np.full(len(decisions), len(shown))
    slot[shown] = np.arange(len(shown))
    kept, moved = np.zeros((2, len(shown) + 1, len(shown) + 1))
    same = made[:, None] == best
    np.add.at(kept, (slot[made][:, None], slot[best]), mass * same)
    np.add.at(moved, (slot[made][:, None], slot[best]), mass * ~same)
    names = [_name(decisions[k]) or f"decision {rank + 1}" for rank, k in enumerate(shown)] + ["others"]

    ax, total = _axes(ax), kept + moved
    left, right = (_draw_column(ax, side, total.sum(1 - side), names) for side in (0, 1))
    across = np.linspace(0, 1, 50)
    ease = across**2 * (3 - 2 * across)
    for k, other in zip(*total.nonzero(), strict=True):
        for amount, colour in ((kept[k, other], "0.6"), (moved[k, other], f"C{k % 10}")):
            top = left[k] + ease * (right[other] - left[k])
            ax.fill_between(across, top, top + amount, color=colour, alpha=0.5, linewidth=0)
            left[k], right[other] = left[k] + amount, right[other] + amount
    ax.set(xlim=(-0.6, 1.6), ylim=(max(left.max(), right.max()) + 0.02, -0.1))
    for side, title in enumerate(("decided for x", "best for y")):
        ax.text(side, -0.03, title, ha="center")
    ax.set_axis_off()
    return ax


def density(
    points: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    bandwidth: float | None = None,
    extent: Sequence[float] | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draw the density of weighted points, by SciPy's `gaussian_kde`: a curve in 1-D, filled contours in 2-D.

    Args:
        points: (n, 1) or (n, 2).
        weights: (n,).
        bandwidth: the width of the smoothing, as a fraction of the data's. The default is Scott's rule.
        extent: (left, right), or (left, right, bottom, top).
        ax: the axes to draw on; new ones by default.
        **style: passed to Matplotlib's `plot` or `contourf`.
    """
    from scipy.stats import gaussian_kde

    cloud = as_points(points, "points", batched=False)
    if cloud.shape[1] > 2:
        raise ValueError(f"points must have one or two coordinates, got shape {tuple(cloud.shape)}")
    mass = normalised(None if weights is None else as_weights(weights, "weights", cloud), cloud)
    data, width = to_numpy(cloud).T, None if bandwidth is None else as_number(bandwidth, "bandwidth", strict=True)
    try:
        estimate = gaussian_kde(data, width, to_numpy(mass))
    except (np.linalg.LinAlgError, ValueError):
        raise ValueError("points must spread in every direction to have a density; scatter them instead") from None
    margin = 3 * np.sqrt(estimate.covariance.diagonal())
    limits = np.c_[data.min(1) - margin, data.max(1) + margin] if extent is None else np.reshape(extent, (-1, 2))
    grid = np.meshgrid(*(np.linspace(low, high, 300 if len(data) == 1 else 70) for low, high in limits))
    height, ax = estimate(np.reshape(grid, (len(data), -1))).reshape(grid[0].shape), _axes(ax)
    if len(data) == 1:
        ax.plot(*grid, height, **style)
        ax.set_ylabel("density")
    else:
        ax.contourf(*grid, height, levels=style.pop("levels", 12), cmap=style.pop("cmap", "Blues"), **style)
    return ax


def interpolated_density(
    coupling: Coupling, t: float, *, dims: Sequence[int] = (0, 1), ax: "Axes | None" = None, **options: Any
) -> "Axes":
    """Draw the density of `(1 − t)·X + t·Y` along one or two coordinates `dims`; `options` go to `density`."""
    t, (n, d), m = as_number(t, "t", 0, 1), _checked(coupling).x.shape, len(coupling.b)
    dims = [0] if d == 1 else list(dims)
    if not all(0 <= dim < d for dim in dims):
        raise ValueError(f"dims must be coordinates below d = {d}, got {dims}")
    if n * m <= _DRAWS:
        points, weights = coupling.interpolate(t)
    else:
        i, j = coupling.sample(_DRAWS, torch.Generator().manual_seed(0))
        points, weights = coupling.x[i].lerp(coupling.y[j], t), None
    # The pairs are many, but they hold no more information than the points that they were made from.
    options.setdefault("bandwidth", min(n, m) ** (-1 / (len(dims) + 4)))
    ax = density(points[:, dims], weights, ax=ax, **options)
    ax.set(**{axis: f"cost {dim + 1}" for axis, dim in zip(("xlabel", "ylabel"), dims, strict=False)})
    return ax


def eps_band(
    x: Source,
    y: ArrayLike,
    oracle: Oracle,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    eps: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the optimistic and the robust value as they close in on the independent one with growing ε.

    `eps` lists the positive values to solve at. The default spans four decades around the exact values' gap.
    """
    as_points(rows_of(x), "x", batched=False)

    def value(mode: Any, strength: float = 0.0) -> float:
        return solve(x, y, oracle, a, b, mode, strength).value.item()

    exact = {"robust": value("robust"), "optimistic": value("optimistic")}
    gap = exact["robust"] - exact["optimistic"] or 1.0
    strengths = gap * np.logspace(-2.5, 1.5, 25) if eps is None else np.sort(to_numpy(as_finite(eps, "eps")), None)
    curves = {mode: [value(mode, as_number(e, "eps", strict=True)) for e in strengths] for mode in exact}
    ax = _axes(ax)
    ax.fill_between(strengths, curves["optimistic"], curves["robust"], color="0.92")
    for (mode, curve), colour in zip(curves.items(), ("C3", "C0"), strict=True):
        ax.plot(strengths, curve, color=colour, label=mode)
        ax.axhline(exact[mode], color=colour, linestyle=":", label=f"{mode}, ε = 0")
    ax.axhline(value("independent"), color="0.3", linestyle="--", label="independent")
    ax.set(xscale="log", xlabel="ε", ylabel="DF distance")
    ax.legend(fontsize="small")
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    return import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1] if ax is None else ax


def _checked(coupling: object) -> Coupling:
    if not isinstance(coupling, Coupling):
        raise ValueError(f"coupling must be one Coupling, such as result.coupling, got {type(coupling).__name__}")
    return coupling


def _name(decision: Tensor) -> str:
    """A short name, or none."""
    if len(decision) <= 5:
        return "(" + ", ".join(f"{entry + 0:.3g}" for entry in decision.tolist()) + ")"
    items = decision.nonzero()[:, 0].tolist()
    return "{" + ", ".join(map(str, items)) + "}" if len(items) <= 4 and (decision[items] == 1).all() else ""


def _draw_column(ax: "Axes", side: int, sizes: np.ndarray, names: list[str]) -> np.ndarray:
    """Draw one side's bars, and return where each starts."""
    steps = (sizes + 0.05) * (sizes > 0)
    tops = steps.cumsum() - steps
    for k in sizes.nonzero()[0]:
        outwards = 2 * side - 1
        ax.fill_between([side, side + 0.04 * outwards], tops[k], tops[k] + sizes[k], color=f"C{k % 10}", linewidth=0)
        label, align = f"{names[k]}  {sizes[k]:.0%}", "left" if side else "right"
        ax.text(side + 0.06 * outwards, tops[k] + sizes[k] / 2, label, ha=align, va="center", size="small")
    return tops
