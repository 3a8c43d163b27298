"""The bytes that two ranks hand to `torch.distributed` for a solve."""

import functools
import json
import os
import socket
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch.multiprocessing.spawn import spawn

import torch_dfot as dfot
from experiments.benchmarks.harness import require_agreement, vertex_workload
from experiments.report import Row

_RANKS = 2


def rows() -> Iterator[Row]:
    """Exact and entropic solves, and a training step, at two sizes."""
    with tempfile.TemporaryDirectory() as folder:
        spawn(_rank, (folder,), _RANKS)
        yield from json.loads(Path(folder, "rows.json").read_text())


def _rank(rank: int, folder: str) -> None:
    os.environ["GLOO_SOCKET_IFNAME"] = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=_RANKS, rank=rank)
    sizes: list[int] = []

    def counted(collective: Callable[..., Any], tensor: torch.Tensor, *arguments: Any) -> Any:
        sizes.append(tensor.nbytes)
        return collective(tensor, *arguments)

    for name in ("all_reduce", "broadcast"):
        setattr(dist, name, functools.partial(counted, getattr(dist, name)))
    table = []
    for m in (10**5, 10**6):
        x, y, oracle = vertex_workload(m)
        for case, eps, trains in (
            ("exact", 0.0, False),
            ("exact, with a plain gradient", 0.0, True),
            ("ε = 0.01", 0.01, False),
        ):
            sizes.clear()
            loss = dfot.DFLoss(oracle, eps=eps, group="world", realism=0)
            value = loss(x[rank::_RANKS].requires_grad_(trains), y[rank::_RANKS])
            require_agreement(value.detach(), dfot.solve(x, y, oracle, eps=eps).value)
            share = f"{sum(sizes) / (x.nbytes + y.nbytes):.2%}"
            table.append(
                {"case": case, "m": m, "collectives": len(sizes), "kB": sum(sizes) / 1e3, "of the data": share}
            )
    if rank == 0:
        Path(folder, "rows.json").write_text(json.dumps(table))
    dist.destroy_process_group()
