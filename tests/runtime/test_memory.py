import ctypes
from types import SimpleNamespace

import pytest

from torch_dfot import TooLargeError
from torch_dfot.runtime import memory

MB = 10**6


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUP", tmp_path / "cgroup")

    def write(files):
        for name, content in (files | {"proc/self/status": "VmRSS: 0 kB"}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return write


def test_a_limit_above_a_nested_group_counts_with_all_that_is_used_in_it(write):
    job = {"max": 900 * MB, "current": 700 * MB, "stat": f"active_file {40 * MB}\ninactive_file {60 * MB}"}
    write({f"cgroup/slurm/job/memory.{name}": content for name, content in job.items()})
    write({"proc/self/cgroup": "0::/slurm/job/step/task", "cgroup/slurm/job/step/task/memory.max": "max"})
    assert memory.free_memory() == 300 * MB
    with pytest.raises(TooLargeError, match=r"needs 0.4 GB of memory, but 0.3 GB is free"):
        memory.require_memory(400 * MB, "a table", "use fewer points")


def test_a_nested_group_of_the_first_version(write):
    write(
        {"proc/self/cgroup": "5:cpu:/other\n4:memory:/slurm/job", "cgroup/memory/slurm/memory.limit_in_bytes": 200 * MB}
    )
    assert memory.free_memory() == 200 * MB


def test_windows_is_asked_through_its_own_call(write, monkeypatch):
    def fill(reference):
        status = ctypes.cast(reference, ctypes.POINTER(ctypes.c_uint64))
        status[1], status[2] = 900 * MB, 250 * MB
        return status[0] == 64

    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill)), False)
    assert memory.free_memory() == 250 * MB
