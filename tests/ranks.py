"""Run a function of a test module in real gloo processes on the loopback interface."""

import os
import socket
import subprocess
import sys
from datetime import timedelta
from importlib import import_module
from pathlib import Path

import torch.distributed as dist

ROOT = Path(__file__).parent.parent
LOOPBACK = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))


def run_ranks(function, count, folder):
    """Fail with the output of the ranks that fail or hang."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "WORLD_SIZE": str(count),
        "GLOO_SOCKET_IFNAME": LOOPBACK,
    }
    command = [sys.executable, "-m", "tests.ranks", function.__module__, function.__name__, str(folder)]
    logs = [folder / f"rank{rank}.log" for rank in range(count)]
    processes = []
    for rank, log in enumerate(logs):
        environment = os.environ | shared | {"LOCAL_RANK": str(rank), "RANK": str(rank), "OMP_NUM_THREADS": "1"}
        with log.open("w") as output:
            processes.append(subprocess.Popen(command, cwd=ROOT, env=environment, stdout=output, stderr=output))
    try:
        codes = [process.wait(600) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(codes), "\n".join(log.read_text()[-3000:] for log in logs)


if __name__ == "__main__":
    module, name, folder = sys.argv[1:]
    rank, count = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=180), count, rank)
    getattr(import_module(module), name)(rank, count, Path(folder))
    dist.barrier()
    dist.destroy_process_group()
