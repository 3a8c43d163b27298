"""An oracle as a PyEPO model. This module imports PyEPO, so only `Oracle.to_pyepo` imports it."""

import numpy as np
from pyepo import EPO
from pyepo.model.opt import optModel
from torch import nn

from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.checks import ArrayLike, as_finite


class OracleModel(optModel):
    """The `optModel` that `Oracle.to_pyepo` returns. PyEPO's pickles name this class, so it must stay here."""

    def __init__(self, oracle: nn.Module, dim: int) -> None:
        self.oracle = oracle
        self._dim = dim
        self.modelSense = EPO.MAXIMIZE if oracle.sense == "max" else EPO.MINIMIZE
        self.setObj(np.zeros(dim))
        super().__init__()

    def get_config(self) -> dict[str, object]:
        # PyEPO's own would keep a copy of the oracle as it is now, and give that to its worker processes.
        return {"oracle": self.oracle, "dim": self._dim}

    def _getModel(self) -> tuple[None, range]:
        return None, range(self._dim)

    def setObj(self, c: ArrayLike) -> None:
        costs = as_finite(c, "c").detach()
        if costs.shape != (self._dim,):
            raise ValueError(f"c must be one cost vector, of shape ({self._dim},), got {tuple(costs.shape)}")
        self._costs = costs.double().clone()

    def solve(self) -> tuple[np.ndarray, float]:
        if (self.modelSense == EPO.MAXIMIZE) != (self.oracle.sense == "max"):
            raise ValueError("the oracle and its PyEPO model now differ in their sense; call to_pyepo again")
        decision = to_numpy(self.oracle(self._costs))
        return decision, float(to_numpy(self._costs) @ decision)
