"""Plots of the density of points, and of the distributions that a coupling interpolates."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torch_dfot.couplings.coupling import Coupling
from torch_dfot.plot.axes import axes_or_new, checked_coupling, name_axes
from torch_dfot.problem.measure import normalised
from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.checks import ArrayLike, as_number, as_points, as_weights
from torch_dfot.runtime.frames import column_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A density is drawn from at most this many pairs: enough to look smooth, and few enough to take about a second.
_MOST_PAIRS = 20_000
# The view may leave out this much mass at each end of an axis, so that a few spikes do not squeeze the rest.
_TAIL = 0.01
# A density is evaluated at this many points along a curve, and at this many along each side of a contour plot.
_CURVE_POINTS = 300
_CONTOUR_POINTS = 70


def density(
    points: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    bandwidth: float | None = None,
    extent: Sequence[float] | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draw the density of weighted points: a curve in one dimension, or filled contours in two.

    The density is a Gaussian kernel estimate, by SciPy's `gaussian_kde`.

    Args:
        points: the points, (n, 1) or (n, 2). A frame's columns name the axes.
        weights: non-negative weights of the points, (n,). The default is equal weights.
        bandwidth: the width of the smoothing, as a fraction of the points' standard deviation. The default is Scott's
            rule.
        extent: the view, as (left, right) or (left, right, bottom, top). The default fits the points, and leaves out a
            few far outliers.
        ax: the axes to draw on. The default is those of a new figure.
        **style: passed to Matplotlib's `plot` or `contourf`.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: if the points are not finite, have more than two coordinates or do not spread in every direction,
            if a weight is negative, or if `bandwidth` is not positive.
        ImportError: if Matplotlib is not installed.

    Examples:
        >>> points = torch.randn(500, 2)
        >>> ax = density(points, cmap="Greens")  # doctest: +SKIP

    See Also:
        - `plot.interpolated_density`: draws a density between the two sides of a coupling.
    """
    from scipy.stats import gaussian_kde

    cloud = as_points(points, "points", batched=False)
    dim = cloud.shape[1]
    if dim > 2:
        raise ValueError(f"points must have one or two coordinates, got shape {tuple(cloud.shape)}")
    checked_weights = None if weights is None else as_weights(weights, "weights", cloud)
    if bandwidth is not None:
        bandwidth = as_number(bandwidth, "bandwidth", strict=True)

    coordinates = to_numpy(cloud).T
    mass = to_numpy(normalised(checked_weights, cloud))
    if extent is None:
        # Outliers would widen the smoothing as well as the axes.
        low, high = _central_range(coordinates, mass)[..., None]
        width = np.where(high > low, high - low, np.inf)
        is_near = (coordinates >= low - width) & (coordinates <= high + width)
        is_kept = is_near.all(0) & (mass > 0)
        coordinates = coordinates[:, is_kept]
        mass = mass[is_kept]
    try:
        estimate = gaussian_kde(coordinates, bandwidth, mass)
    except (np.linalg.LinAlgError, ValueError):
        raise ValueError("points must spread in every direction to have a density; scatter them instead") from None

    if extent is None:
        low, high = _central_range(coordinates, mass)
        margin = 3 * np.sqrt(estimate.covariance.diagonal())
        limits = np.column_stack([low - margin, high + margin])
    else:
        limits = np.reshape(extent, (-1, 2))
    steps = _CURVE_POINTS if dim == 1 else _CONTOUR_POINTS
    ticks = [np.linspace(start, stop, steps) for start, stop in limits]
    grid = np.meshgrid(*ticks)
    # The estimate has total 1, so scale it down by the mass that was left out.
    height = mass.sum() * estimate(np.reshape(grid, (dim, -1))).reshape(grid[0].shape)

    ax = axes_or_new(ax)
    if dim == 1:
        ax.plot(*grid, height, **style)
        ax.set_ylabel("density")
    else:
        style.setdefault("levels", 12)
        style.setdefault("cmap", "Blues")
        ax.contourf(*grid, height, **style)
    names = column_names(points)
    if names is not None:
        name_axes(ax, names, range(dim))
    return ax


def interpolated_density(
    coupling: Coupling, t: float, *, dims: Sequence[int] = (0, 1), ax: "Axes | None" = None, **options: Any
) -> "Axes":
    """Draw the density of `(1 − t)·X + t·Y`, for a pair (X, Y) from a coupling, along one or two coordinates.

    If the two sides make more than 20,000 pairs, that many are drawn at random, with a fixed seed.

    Args:
        coupling: a single coupling, such as `solve(x, y, oracle).coupling`.
        t: the position on the path, from 0 for the distribution of x to 1 for that of y.
        dims: the one or two coordinates to show. It is ignored if d = 1.
        ax: the axes to draw on. The default is those of a new figure.
        **options: passed to `density`, which takes `bandwidth`, `extent` and Matplotlib's styles. The default bandwidth
            is Scott's rule for the size of the smaller side.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: if `coupling` is not a single `Coupling` between cost vectors, if `t` is not in [0, 1], if `dims`
            is not one or two coordinates below d, or if the points do not spread along them.
        ImportError: if Matplotlib is not installed.

    Examples:
        >>> from torch_dfot import oracles, solve
        >>> x, y = torch.randn(2, 100, 2)
        >>> coupling = solve(x, y + 3, oracles.TopK(1)).coupling
        >>> ax = interpolated_density(coupling, 0.5)  # doctest: +SKIP

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 5.2.

    See Also:
        - `Coupling.interpolate`: returns the weighted points themselves.
        - `plot.density`: draws any weighted points.
    """
    t = as_number(t, "t", 0, 1)
    n, d = checked_coupling(coupling).x.shape
    m = len(coupling.b)
    dims = [0] if d == 1 else list(dims)
    if not all(0 <= dim < d for dim in dims):
        raise ValueError(f"dims must be coordinates below d = {d}, got {dims}")

    if n * m <= _MOST_PAIRS:
        points, weights = coupling.interpolate(t)
    else:
        i, j = coupling.sample(_MOST_PAIRS, torch.Generator().manual_seed(0))
        points = coupling.x[i].lerp(coupling.y[j], t)
        weights = None

    # The pairs are many, but they hold no more information than the points that they were made from.
    scotts_rule = min(n, m) ** (-1 / (len(dims) + 4))
    options.setdefault("bandwidth", scotts_rule)
    ax = density(points[:, dims], weights, ax=ax, **options)
    name_axes(ax, coupling.names, dims)
    return ax


def _central_range(coordinates: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Return the low and the high end, (2, dim), of the points (dim, n) without the tails of each coordinate."""
    return np.quantile(coordinates, [_TAIL, 1 - _TAIL], axis=1, weights=mass, method="inverted_cdf")
