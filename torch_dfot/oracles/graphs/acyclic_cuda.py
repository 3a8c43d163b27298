"""The twin of `acyclic.py` on a CUDA device. Each thread takes one cost vector, and reads only what it wrote itself."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_dfot.runtime.device_kernels import launch

_WARP = 32


def cheapest_paths(costs: Tensor, start: Tensor, item: Tensor, head: Tensor, source: int) -> Tensor:
    """Return, for each row of `costs`, a 1 on the arcs of its cheapest path in an `AcyclicGraph`."""
    n, d = costs.shape
    programs = triton.cdiv(n, _WARP)
    to_target = costs.new_empty(programs, source + 1, _WARP, dtype=torch.float64)
    leave_by = torch.empty_like(to_target, dtype=torch.int32)
    decisions = torch.zeros_like(costs, dtype=torch.float64)
    graph = (start, item, head, source)
    launch(_mark_paths, programs, costs, decisions, n, d, *graph, to_target, leave_by, LANES=_WARP, num_warps=1)
    return decisions


@triton.jit(do_not_specialize=["n", "d", "source"])
def _mark_paths(costs, decisions, n, d, start, item, head, source, to_target, leave_by, LANES: tl.constexpr):
    program = tl.program_id(0).to(tl.int64)
    lane = tl.arange(0, LANES)
    row = program * LANES + lane
    is_real = row < n
    to_target += program * (source + 1) * LANES + lane
    leave_by += program * (source + 1) * LANES + lane

    tl.store(to_target, 0.0)
    node = tl.full([], 1, tl.int32)
    while node <= source:
        arc = tl.load(start + node)
        stop = tl.load(start + node + 1)
        least = tl.full([LANES], float("inf"), tl.float64)
        best_arc = tl.zeros([LANES], tl.int64) + arc
        while arc < stop:
            cost = tl.load(costs + row * d + tl.load(item + arc), is_real, 0.0).to(tl.float64)
            length = cost + tl.load(to_target + tl.load(head + arc) * LANES)
            best_arc = tl.where(length < least, arc, best_arc)
            least = tl.minimum(length, least)
            arc += 1
        tl.store(to_target + node * LANES, least)
        tl.store(leave_by + node * LANES, best_arc.to(tl.int32))
        node += 1

    at = tl.where(is_real, source, 0).to(tl.int64)
    while tl.max(at, 0) > 0:
        taken = tl.load(leave_by + at * LANES, at > 0, 0)
        tl.store(decisions + row * d + tl.load(item + taken), 1.0, at > 0)
        at = tl.load(head + taken, at > 0, 0)
