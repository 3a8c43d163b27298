import pytest
import torch

from tests.devices import DEVICE, OnDevice
from torch_dfot.solvers.matching import dispatch


@pytest.fixture
def kernel(monkeypatch):
    """Return the device on which the kernel serves, as in a new process.

    Without a GPU it is the CPU, with Triton's interpreter. The kernel then serves the stand-in device too.
    """
    pytest.importorskip("triton")
    monkeypatch.setattr(dispatch, "_trusted", set())
    monkeypatch.setattr(dispatch, "_has_failed", False)
    if torch.cuda.is_available():
        return torch.device("cuda")

    launch = dispatch._launch

    def launch_on_the_stand_in(tables):
        if tables.device != DEVICE:
            return launch(tables)
        return dispatch.Assignment(*map(OnDevice, launch(tables.inner)))

    monkeypatch.setattr(dispatch, "_KERNEL_DEVICES", ("cpu", DEVICE.type))
    monkeypatch.setattr(dispatch, "_launch", launch_on_the_stand_in)
    return torch.device("cpu")
