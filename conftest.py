"""The examples in docstrings run as tests. Those that need a missing extra are left out."""

import gc
import os
from importlib import import_module
from importlib.util import find_spec

# Tests run in one process for each core, so more threads would only wait for each other.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OMP_NUM_THREADS", "1")

# Without a GPU, Triton's interpreter runs the GPU kernels on CPU tensors.
if not import_module("torch").cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")

_NEEDS = {
    "torch_dfot/lightning": "lightning",
    "torch_dfot/pytorch_lightning": "lightning",
    "torch_dfot/oracles/cvxpy.py": "cvxpy",
    "torch_dfot/oracles/opt_model.py": "pyepo",
    "torch_dfot/oracles/pyepo.py": "pyepo",
}

collect_ignore = [path for path, module in _NEEDS.items() if find_spec(module) is None]
collect_ignore_glob = [] if find_spec("triton") else ["torch_dfot/*cuda.py"]


def pytest_addoption(parser):
    parser.addoption("--strict-warnings", action="store_true", help="let a dependency's deprecation fail a test")


def pytest_configure(config):
    if config.getoption("strict_warnings"):
        filters = config.getini("filterwarnings")
        filters[:] = [line for line in filters if not line.startswith("default:")]


def pytest_collection_finish():
    # The libraries and the list of tests live to the end, so the garbage collector need not search them again.
    gc.collect()
    gc.freeze()


def pytest_unconfigure():
    gc.unfreeze()  # Triton's bindings report at exit whatever was never collected.
