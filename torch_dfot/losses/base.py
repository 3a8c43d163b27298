"""The base class of the losses, which checks their settings and keeps their state between steps."""

from typing import Any

import torch
from torch import Tensor

from torch_dfot.gradients.dual import Reduction
from torch_dfot.oracles.base import Oracle, check_oracle
from torch_dfot.oracles.cached import Cached
from torch_dfot.oracles.pooled import Pool, Pooled
from torch_dfot.runtime.arrays import Array, to_numpy
from torch_dfot.runtime.checks import as_number, check_choice, finite_result
from torch_dfot.runtime.protected import ProtectedModule
from torch_dfot.runtime.replay import Replay


class OracleLoss(ProtectedModule):
    """A loss that has an oracle and a reduction over the batch.

    If `solve_share` is below 1, it also keeps a *pool* of the decisions found so far. In a training step the pool
    answers for most of the model's cost vectors, which spares a slow oracle.
    """

    solve_share = 1.0
    _pool: Pool | None = None
    _pooled_problem: str | None = None  # The oracle's fingerprint when the pool was last used.
    _optional_keys = ("pool",)

    def __init__(self, oracle: Oracle, reduction: Reduction, solve_share: float = 1.0) -> None:
        super().__init__()
        self.oracle = oracle
        self.reduction = reduction
        self.solve_share = solve_share

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, self._checked_setting(name, value))
        if name == "oracle":
            self._pool = None  # The pool's decisions need not be feasible in the new problem.

    def _checked_setting(self, name: str, value: Any) -> Any:
        """Check a value for the attribute `name`, and return it in the form in which it is kept.

        The constructor's arguments and later assignments both pass through here.
        """
        if name == "oracle":
            check_oracle(value)
        elif name == "reduction":
            check_choice(value, name, ("mean", "sum", "none"))
        elif name in ("solve_share", "realism"):
            return as_number(value, name, 0, 1)
        return value

    @property
    def pool(self) -> Tensor | None:
        """A copy of the decisions found so far under `solve_share`, (K, d), or None if there is no pool yet."""
        # torch's distributed checkpoints need an attribute for each key of the state dict.
        return None if self._pool is None else torch.from_numpy(self._pool.decisions.copy())

    def _is_approximate(self, x: Tensor) -> bool:
        """Return whether this call is a training step in which the pool stands in for the oracle."""
        return self.solve_share < 1 and self.training and x.requires_grad and torch.is_grad_enabled()

    def _data_oracle(self) -> Oracle:
        """Return the oracle that decides for the data y.

        If `solve_share` is below 1 it is cached, since solving y at every step would cost more than the share of x.
        """
        if self.solve_share == 1 or isinstance(self.oracle, Cached):
            return self.oracle
        return Cached(self.oracle)

    def _model_oracle(self, x: Tensor, data_decisions: Array, replay: Replay) -> Oracle:
        """Return the oracle that decides for the model's x, and for the vectors that the surrogate asks about.

        In an approximate step it answers from the pool, to which the signed `data_decisions` are added first.
        """
        if not self._is_approximate(x):
            return self.oracle

        problem = self.oracle.problem_fingerprint()
        if self._pooled_problem not in (None, problem):
            self._pool = None
        self._pooled_problem = problem
        pool = self._pool or Pool()
        self._pool = pool
        # Activation checkpointing repeats this call, which must then start from the same decisions.
        known = replay.choose("pool", lambda: pool.decisions)
        oracle = Pooled(self.oracle, self.solve_share, pool, known)
        oracle.learn(self.oracle.as_costs(data_decisions))
        return oracle

    # The pool is not a protected tensor, because its size varies and a state dict must load with or without it.
    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._pool is not None:
            destination[f"{prefix}pool"] = self.pool

    def _load_optional(self, stored: dict[str, Tensor]) -> None:
        pool = stored.get("pool")
        self._pool = None
        self._pooled_problem = None
        # A cast may have rounded the decisions out of the feasible set. A new pool fills within a few steps.
        if pool is not None and pool.dtype == torch.float64 and pool.isfinite().all():
            self._pool = Pool(to_numpy(pool).copy())

    def _reduced(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        return finite_result(reduced(values, self.reduction), dtype)

    def _share_repr(self) -> str:
        """Return the part of the repr that shows `solve_share`, which is empty at the default."""
        return f", solve_share={self.solve_share:g}" if self.solve_share < 1 else ""


def reduced(values: Tensor, reduction: Reduction) -> Tensor:
    if reduction == "none":
        return values
    return values.mean() if reduction == "mean" else values.sum()
