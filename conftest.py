"""The examples in docstrings run as tests. Those that need a missing extra are left out."""

from importlib.util import find_spec

_NEEDS = {
    "torch_dfot/lightning": "lightning",
    "torch_dfot/pytorch_lightning": "lightning",
    "torch_dfot/oracles/cvxpy.py": "cvxpy",
    "torch_dfot/oracles/pyepo.py": "pyepo",
}

collect_ignore = [path for path, module in _NEEDS.items() if find_spec(module) is None]
