"""Find how much memory is free, and refuse a problem that cannot fit before the system has to kill the process."""

import contextlib
import ctypes
import math
import os
from collections.abc import Iterator
from pathlib import Path

import torch

from torch_dfot.errors import TooLargeError
from torch_dfot.runtime.devices import CPU

# Up to 128 MB is granted unchecked, since asking the system would take as long as a small solve.
_NOT_WORTH_CHECKING = 1 << 27
_PROC = Path("/proc")
_CGROUP = Path("/sys/fs/cgroup")
# When memory runs out, torch and Python raise a plain RuntimeError that holds one of these texts. The last appears when
# there is no memory for a new thread's stack.
_SIGNS_OF_NO_MEMORY = ("DefaultCPUAllocator", "std::bad_alloc", "can't start new thread")


def require_memory(size: float, what: str, alternative: str, device: torch.device = CPU) -> None:
    """Raise `TooLargeError` unless `size` bytes are free on `device`.

    The message says that `what` needs the memory, and ends with the `alternative` that the user has.
    """
    if not fits_in_memory(size, device):
        raise TooLargeError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, but {free_memory(device) / 1e9:,.1f} GB is free; "
            f"{alternative}"
        )


def is_allocation_failure(error: Exception) -> bool:
    """Return whether NumPy, Numba or torch ran out of the CPU's memory, in a step that no check foresaw."""
    if isinstance(error, MemoryError):
        return not isinstance(error, TooLargeError)
    return any(sign in str(error) for sign in _SIGNS_OF_NO_MEMORY)


def fits_in_memory(size: float, device: torch.device = CPU) -> bool:
    return size <= _NOT_WORTH_CHECKING or size <= free_memory(device)


def free_memory(device: torch.device = CPU) -> float:
    """Return the bytes that this process can still allocate, or infinity if the system does not say."""
    if device.type == "cuda":
        cached_by_torch = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free_on_device, _ = torch.cuda.mem_get_info(device)
        return free_on_device + cached_by_torch
    tightest_limit = min(_host_limits(), default=math.inf)
    return max(0.0, tightest_limit)


def _host_limits() -> Iterator[float]:
    """Yield every upper bound on the CPU's free memory, in bytes, that this system reports."""
    skip_if_unavailable = contextlib.suppress(OSError, ValueError, KeyError, AttributeError, ImportError)
    with skip_if_unavailable:
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with skip_if_unavailable:
        yield _proc_bytes("meminfo", "MemAvailable")
    with skip_if_unavailable:
        # On Windows, eight 64-bit words stand for a MEMORYSTATUSEX: first its size, and third the free physical memory.
        status = (ctypes.c_uint64 * 8)(64)
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):  # type: ignore[attr-defined]
            yield status[2]

    # Version 2 and version 1 of control groups name their files differently.
    for path in _control_groups():
        with skip_if_unavailable:
            yield from _group_limits(_CGROUP / path, "memory.max", "memory.current")
        with skip_if_unavailable:
            folder = _CGROUP / "memory" / path
            yield from _group_limits(folder, "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")

    with skip_if_unavailable:  # These are the limits on the process's address space and data, as from `ulimit`.
        import resource

        for kind, usage_field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            soft_limit, _ = resource.getrlimit(kind)
            if soft_limit != resource.RLIM_INFINITY:
                yield soft_limit - _proc_bytes("self/status", usage_field)


def _control_groups() -> set[Path]:
    """Return this process's Linux control groups and their ancestors, since any may set a limit, as under SLURM."""
    paths = {Path()}
    with contextlib.suppress(OSError):
        for line in (_PROC / "self/cgroup").read_text().splitlines():
            _, controllers, absolute_path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):  # Under v2, a line names no controllers.
                path = Path(absolute_path.removeprefix("/"))
                paths.add(path)
                paths.update(path.parents)
    return paths


def _group_limits(folder: Path, limit_file: str, usage_file: str, stat_prefix: str = "") -> Iterator[float]:
    """Yield the bytes that are left under a group's limit: first beside this process, then beside the whole group."""
    limit = int((folder / limit_file).read_text())
    yield limit - _proc_bytes("self/status", "VmRSS")

    # The group's other processes count too, but not the file cache, which the system takes back.
    lines = (folder / "memory.stat").read_text().splitlines()
    statistics = dict(line.split() for line in lines)
    file_cache = sum(int(statistics[stat_prefix + field]) for field in ("active_file", "inactive_file"))
    usage = int((folder / usage_file).read_text())
    yield limit - usage + file_cache


def _proc_bytes(file: str, field: str) -> int:
    """Read a line such as "MemAvailable: 1024 kB" from a file under /proc, and return its value in bytes."""
    text = (_PROC / file).read_text()
    _, _, after_field = text.partition(f"{field}:")
    kilobytes, _, _ = after_field.partition("kB")
    return 1024 * int(kilobytes)
