"""The twin of `sweeps.py` on a CUDA device. Each thread takes one cost vector, and reads only what it wrote itself."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_dfot.oracles.graphs.sweeps import MOST_SWEEPS
from torch_dfot.runtime.device_kernels import launch
from torch_dfot.runtime.transfers import to_host

_WARP = 32


def cheapest_paths(
    costs: Tensor, tail: Tensor, head: Tensor, item: Tensor, node_count: int, source: int, target: int
) -> Tensor | None:
    """Return, for each row of `costs`, a 1 on the entries that its cheapest path pays, given the fields of a `Sweep`.

    If some row does not converge, the result is None: only the host has Dijkstra's algorithm, which then breaks ties.
    """
    n, d = costs.shape
    programs = triton.cdiv(n, _WARP)
    distance = costs.new_full((programs, node_count, _WARP), torch.inf, dtype=torch.float64)
    reached_by = torch.empty_like(distance, dtype=torch.int32)
    decisions = torch.zeros_like(costs, dtype=torch.float64)
    done = costs.new_empty(n, dtype=torch.int8)
    graph = (tail, head, item, len(tail), node_count, source, target)
    work_space = (distance, reached_by)
    options = {"MOST_SWEEPS": MOST_SWEEPS, "LANES": _WARP, "num_warps": 1}
    launch(_sweep_paths, programs, costs, decisions, done, n, d, *graph, *work_space, **options)
    (all_done,) = to_host(done.all())
    return decisions if all_done else None


def terrain_paths(costs: Tensor, *sweep: Any) -> Tensor | None:
    """Do the same for a `TerrainPath`, whose every path is on the first cell and the last."""
    maps = costs.clone()
    maps[:, -1].zero_()
    decisions = cheapest_paths(maps, *sweep)
    if decisions is not None:
        decisions[:, 0].fill_(1.0)
    return decisions


@triton.jit(do_not_specialize=["n", "d", "arc_count", "node_count", "source", "target"])
def _sweep_paths(
    costs, decisions, done, n, d, tail, head, item, arc_count, node_count, source, target, distance, reached_by,
    MOST_SWEEPS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    lane = tl.arange(0, LANES)
    row = program * LANES + lane
    is_real = row < n
    distance += program * node_count * LANES + lane
    reached_by += program * node_count * LANES + lane

    tl.store(distance + source * LANES, 0.0)
    changes = tl.full([LANES], 1, tl.int32)
    sweep = tl.full([], 0, tl.int32)
    while (tl.max(changes, 0) > 0) & (sweep < MOST_SWEEPS):
        changes = tl.zeros([LANES], tl.int32)
        arc = tl.full([], 0, tl.int32)
        while arc < arc_count:
            cost = tl.load(costs + row * d + tl.load(item + arc), is_real, 0.0).to(tl.float64)
            length = tl.load(distance + tl.load(tail + arc) * LANES) + tl.maximum(cost, 0.0)
            at_head = tl.load(head + arc) * LANES
            is_shorter = is_real & (length < tl.load(distance + at_head))
            tl.store(distance + at_head, length, is_shorter)
            tl.store(reached_by + at_head, arc, is_shorter)
            changes += is_shorter.to(tl.int32)
            arc += 1
        sweep += 1

    has_converged = (changes == 0) & (tl.load(distance + target * LANES) < float("inf"))
    tl.store(done + row, has_converged.to(tl.int8), is_real)
    at = tl.where(has_converged, target, source).to(tl.int64)
    while tl.max((at != source).to(tl.int32), 0) > 0:
        is_under_way = at != source
        taken = tl.load(reached_by + at * LANES, is_under_way, 0)
        tl.store(decisions + row * d + tl.load(item + taken), 1.0, is_under_way)
        at = tl.where(is_under_way, tl.load(tail + taken), at)
