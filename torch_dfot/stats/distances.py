"""Euclidean distances among many points, one tile at a time, so that memory grows only with the number of points."""

import torch
from torch import Tensor

from torch_dfot.runtime.devices import cumulative_sums

# A tile is square, with this many rows. It takes 2 MB, which stays in the CPU's cache.
_TILE = 512
# On an accelerator a tile takes 128 MB, since each makes the host wait. It is a guess, as none was timed.
_ACCELERATOR_TILE = 4096
# A squared distance below this share of the squared lengths has lost half its digits to cancellation in the matrix
# product, and is computed again directly.
_CANCELLATION_SHARE = 1e-8


class DistanceMatrix:
    """The distances among `points`, to multiply by. They are stored for later products if they fit in `room` bytes."""

    def __init__(self, points: Tensor, room: float = 0) -> None:
        self.points = points
        count, dim = points.shape
        entries = count * (count + len(_tiles(points)[0])) // 2
        is_stored = dim > 1 and entries * points.element_size() <= room
        # The tiles share one block. Kept apart, they would pin the freed work space that lies between them.
        self._unused = points.new_empty(entries if is_stored else 0)
        self._kept: dict[tuple[int, int], Tensor] = {}

    def __matmul__(self, masses: Tensor) -> Tensor:
        """Return the product with masses (n, k)."""
        if self.points.shape[1] == 1:
            return _product_on_a_line(self.points[:, 0], masses)

        product = torch.zeros_like(masses)
        tiles = list(zip(_tiles(self.points), _tiles(masses), _tiles(product), strict=True))
        for i, (rows, row_masses, row_sums) in enumerate(tiles):
            # The matrix is symmetric, so a tile below the diagonal serves for its mirror image too.
            for j, (columns, column_masses, column_sums) in enumerate(tiles[: i + 1]):
                tile = self._kept.get((i, j))
                if tile is None:
                    tile = distances(rows, columns)
                    if len(self._unused):
                        self._kept[i, j] = self._unused[: tile.numel()].view_as(tile).copy_(tile)
                        self._unused = self._unused[tile.numel() :]
                row_sums += tile @ column_masses
                if j < i:
                    column_sums += tile.T @ row_masses
        return product


def distances_to_sample(points: Tensor, sample: Tensor, weights: Tensor) -> Tensor:
    """Return each point's mean distance to a sample with these weights, (n,)."""
    parts = list(zip(_tiles(sample), _tiles(weights), strict=True))
    means = points.new_zeros(len(points))
    for rows, row_means in zip(_tiles(points), _tiles(means), strict=True):
        for columns, column_weights in parts:
            row_means += distances(rows, columns) @ column_weights
    return means


def distances(rows: Tensor, columns: Tensor) -> Tensor:
    """Return the distance from each point in `rows` to each point in `columns`.

    They come from a matrix product, as `‖r‖² + ‖c‖² − 2·r·c`, except for the pairs that are too close for that.
    """
    shifted_rows = rows - rows[0]
    shifted_columns = columns - rows[0]
    squared_lengths = shifted_rows.square().sum(1)[:, None] + shifted_columns.square().sum(1)
    squares = torch.addmm(squared_lengths, shifted_rows, shifted_columns.T, alpha=-2)

    threshold = squared_lengths.mul_(_CANCELLATION_SHARE)
    close_pairs = (squares < threshold).nonzero()
    for pairs in close_pairs.split(max(len(rows), _TILE)):
        i, j = pairs.T
        squares[i, j] = (rows[i] - columns[j]).square().sum(1)
    return squares.sqrt_()


def _tiles(rows: Tensor) -> tuple[Tensor, ...]:
    return rows.split(_TILE if rows.is_cpu else _ACCELERATOR_TILE)


def _product_on_a_line(positions: Tensor, masses: Tensor) -> Tensor:
    """Return the product in linear time. The step between two neighbours counts for all the mass on its far side."""
    positions, order = positions.sort()
    steps = positions.diff()
    sorted_masses = masses[order].T
    from_below = cumulative_sums(steps * cumulative_sums(sorted_masses)[:, :-1])
    from_above = cumulative_sums(steps.flip(0) * cumulative_sums(sorted_masses.flip(1))[:, :-1]).flip(1)

    product = torch.zeros_like(masses)
    product[order[1:]] += from_below.T
    product[order[:-1]] += from_above.T
    return product
