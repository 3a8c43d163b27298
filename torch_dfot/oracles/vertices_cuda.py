"""The twin of the scan in `vertices.py` on a CUDA device. It adds in the same order, so that ties end alike."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_dfot.runtime.device_kernels import launch

# A program scores a tile of this many cost vectors and vertices at a time. It is a guess, as no GPU was timed.
_TILE = {"ROWS": 64, "VERTICES": 16}


def best_vertex(costs: Tensor, vertices: Tensor, offsets: Tensor) -> Tensor:
    """Return, for each of `costs` (n, d), the first k that minimises `cost·vertices[k] + offsets[k]`."""
    n, d = costs.shape
    index = costs.new_empty(n, dtype=torch.int64)
    problem = (vertices.contiguous(), offsets.contiguous(), len(vertices))
    launch(_scan_vertices, triton.cdiv(n, _TILE["ROWS"]), costs, index, n, d, *problem, **_TILE)
    return index


@triton.jit(do_not_specialize=["n", "d", "count"])
def _scan_vertices(costs, index, n, d, vertices, offsets, count, ROWS: tl.constexpr, VERTICES: tl.constexpr):
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    costs += tl.minimum(row, n - 1) * d
    least = tl.full([ROWS], float("inf"), tl.float64)
    best = tl.zeros([ROWS], tl.int64)
    first = tl.zeros([], tl.int64)
    while first < count:
        k = tl.minimum(first + tl.arange(0, VERTICES), count - 1)
        score = tl.zeros([ROWS, VERTICES], tl.float64)
        group = tl.zeros([], tl.int32)
        while group < d:
            group_score = tl.zeros([ROWS, VERTICES], tl.float64)
            for place in tl.static_range(4):
                if group + place < d:
                    cost = tl.load(costs + group + place).to(tl.float64)
                    amount = tl.load(vertices + k * d + group + place)
                    group_score += cost[:, None] * amount[None, :]
            score += group_score
            group += 4
        score += tl.load(offsets + k)[None, :]

        least_here = tl.min(score, 1)
        best_here = tl.min(tl.where(score == least_here[:, None], k[None, :], count), 1)
        best = tl.where(least_here < least, best_here, best)
        least = tl.minimum(least, least_here)
        first += VERTICES
    tl.store(index + row, best, row < n)
