import pytest
import torch

from tests.devices import DEVICE, OnDevice
from torch_dfot.runtime import device_kernels


@pytest.fixture
def kernel(monkeypatch):
    """Return the device on which the kernels serve, as in a new process.

    Without a GPU it is the CPU, with Triton's interpreter. The kernels then serve the stand-in device too.
    """
    pytest.importorskip("triton")
    monkeypatch.setattr(device_kernels, "_trusted", set())
    monkeypatch.setattr(device_kernels, "_failed", set())
    if torch.cuda.is_available():
        return torch.device("cuda")

    from triton.runtime.interpreter import GridExecutor

    interpret = GridExecutor.__call__

    def on_the_stand_in(self, *arguments, **options):
        interpret(self, *(value.inner if isinstance(value, OnDevice) else value for value in arguments), **options)

    monkeypatch.setattr(device_kernels, "_KERNEL_DEVICES", ("cpu", DEVICE.type))
    monkeypatch.setattr(GridExecutor, "__call__", on_the_stand_in)
    return torch.device("cpu")
