"""The base class of all oracles, and the checks and error messages that they share.

A call goes through `check_dim`, `clipped` and `as_costs` to `minimize`. A training step takes the same way from
`problem/`, but ends in `listed_minimizers`, whose default is `minimize`.
"""

import math
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, nn

from torch_dfot.oracles.polytope import Polytope
from torch_dfot.oracles.stated import Sense, StatedProblem
from torch_dfot.oracles.variables import Variables, positions_in
from torch_dfot.runtime.arrays import Array, from_numpy, to_numpy
from torch_dfot.runtime.checks import (
    FLATTEN_IMAGES,
    ArrayLike,
    as_count,
    as_finite,
    as_real,
    import_extra,
    result_dtype,
)
from torch_dfot.runtime.device_kernels import CudaForm, has_triton
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.entry import entry_point
from torch_dfot.runtime.frames import ColumnOrder, Names, column_names, how_names_differ, positions_of, with_known_costs
from torch_dfot.runtime.full_precision import full_precision

# The end of a message about an argument that seems to have an entry for each sample.
ONE_FEASIBLE_SET = (
    "constraints cannot vary by sample, as each decision must be open to every cost vector. Group the samples that "
    "share their constraints, give each group its own oracle, and add up the groups' losses"
)
# The end of a message about a solver that failed where a cost was negative, as a new network's outputs are.
IF_NEVER_NEGATIVE = (
    "If true costs are never negative, as in a covering problem or for Dijkstra's algorithm, give the oracle "
    "nonnegative=True, which clips a model's outputs at zero"
)


class Oracle(StatedProblem):
    """The base class of decision problems: a module that maps cost vectors to their best decisions.

    For a cost vector c, an oracle returns a solution of a problem with a linear objective:

        w*(c) = argmin c·w  over w in S        (argmax, if sense="max")

    The feasible set S is the same for all cost vectors, and is usually a polytope. Both c and w have d coordinates,
    which we call items. The decision w holds the amount of each item, and c holds the cost of one unit of it.

    To write your own oracle, make a subclass:

    - Implement `minimize`. With `sense="max"` it is handed the negated vectors, so it always minimises.
    - Break ties by a rule that depends on the cost vector alone, and not on the batch or on earlier calls.
    - Pass the problem's tensors to `register_buffer`. In an oracle, that keeps them away from the tools that treat
      buffers as model state, such as weight averaging.
    - Set `nonnegative = True` if the solver needs non-negative costs.

    Args:
        sense: "min" if the vectors are costs, or "max" if they are rewards.
        dim: the length d of a cost vector, or None if any length will do.

    Attributes:
        sense: "min" or "max", as given.
        dim: the length of a cost vector, or None.
        nonnegative: whether the oracle needs non-negative costs. If so, each vector is clipped at zero before it is
            solved, and a negative observed cost, such as one in the `y` of a loss, is an error.
        variable_names: the names of the d items, in the order of the costs, or None if the oracle knows no names.

    Raises:
        ValueError: if `sense` is neither "min" nor "max".

    Examples:
        >>> class Box(Oracle):
        ...     def minimize(self, costs):
        ...         return (costs < 0).to(costs.dtype)
        >>> Box(sense="max")([[2.0, -1.0]])
        tensor([[1., 0.]])

    References:
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 1.1.

    See Also:
        - `oracles.Function`: makes an oracle from a function, without a subclass.
        - `oracles.LinearProgram`: makes one from the constraints of a linear or mixed-integer program.
    """

    nonnegative = False
    # Statistics merge decisions that differ by less than this share of their size.
    decision_resolution = 0.0
    # If this is False, the oracle's decisions may be suboptimal, so finding a better one is no sign of a mistake.
    always_optimal = True
    # The relaxation is the feasible set once these of its columns are whole numbers. With None, it never is.
    _integer_columns: slice | None = None

    def __init__(self, sense: Sense = "min", dim: int | None = None) -> None:
        super().__init__()
        self.sense = sense
        self.dim = dim

    @entry_point
    def forward(self, costs: ArrayLike) -> Tensor:
        """Return the best decision for each cost vector.

        Args:
            costs: the cost vectors, (..., d), as a tensor, an array, nested lists or a data frame. If a frame's
                columns have the oracle's `variable_names`, they are matched by name.

        Returns:
            The decisions, (..., d), on the device of `costs` and without a gradient. They are float64 for float64
            costs, and float32 for narrower ones. Integers and lists of numbers give torch's default dtype.

        Raises:
            ValueError: if `costs` is not finite, or its last dimension does not suit the problem.
        """
        vectors = as_finite(costs, "costs").detach()
        vectors = self.new_column_order().arranged(vectors, costs, "costs")
        self.check_dim(vectors, "costs")
        if vectors.numel() == 0:
            return torch.zeros_like(vectors, dtype=result_dtype(costs))

        to_minimize = self.as_costs(self.clipped(vectors))
        with full_precision(vectors.device):
            decisions = self.minimize(to_minimize.reshape(-1, vectors.shape[-1]))
        return decisions.to(result_dtype(costs)).reshape(vectors.shape)

    def new_column_order(self, fixed_names: Names | None = None, owner: str = "x") -> ColumnOrder:
        """Return what matches a call's frames to the variables, or to the `fixed_names` of an earlier input `owner`."""
        return ColumnOrder(self.variable_names, fixed_names, owner, self.stated_objective)

    def check_dim(self, costs: Tensor, name: str) -> None:
        """Require that the problem has its data, and that the last dimension of `costs` suits it."""
        self._follow_changes()
        if costs.ndim > 0 and costs.shape[-1] > 0 and self.dim in (None, costs.shape[-1]):
            return

        advice = ""
        if any(math.prod(costs.shape[axis:]) == self.dim for axis in range(costs.ndim - 1)):
            advice = f"; {FLATTEN_IMAGES}"
        elif self.stated_objective is not None:
            advice = "; if the other costs are known, use oracle.complete(costs, variables), or name the columns"
        raise ValueError(
            f"{name} must have shape (..., {self.dim or 'd'}) for this {type(self).__name__} oracle, "
            f"got {tuple(costs.shape)}{advice}"
        )

    def clipped(self, vectors: Array) -> Array:
        """Return the user's vectors, clipped at zero if the oracle needs non-negative costs."""
        return vectors.clip(min=0) if self.nonnegative else vectors

    def as_costs(self, vectors: Array) -> Array:
        """Turn the user's vectors into costs to minimise. This is the only place that reads the sense."""
        return -vectors if self.sense == "max" else vectors

    def minimize(self, costs: Tensor) -> Tensor:
        """Return the decisions that minimise the costs, whatever the sense. Every subclass implements this.

        Args:
            costs: the cost vectors, (n, d), already negated if `sense` is "max". The tensor is float32 or float64,
                finite, detached and not empty. It must not be changed.

        Returns:
            The decisions, (n, d), on the device of `costs`, in a floating dtype that holds them exactly.

        Raises:
            NotImplementedError: if the subclass does not implement it.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement minimize(costs)")

    def listed_minimizers(self, costs: Any) -> tuple[Any, Any]:
        """Minimise a model's cost vectors (n, d), and return `(decisions, index)`.

        By default the decisions are (n, d), one for each vector, and the index is None. An oracle that can list its
        distinct decisions cheaply returns those, (K, d), with each vector's position among them, (n,).
        """
        return self.minimize(costs), None

    @property
    def takes_arrays(self) -> bool:
        """Whether `listed_minimizers` also takes and returns NumPy arrays."""
        return hasattr(self.minimize, "on_arrays")

    def _cuda_form(self, dim: int) -> CudaForm | None:
        """Return the twin of an `on_arrays` method on a CUDA device, or None if no kernel takes this problem."""
        return None

    @property
    def stated_objective(self) -> Tensor | None:
        """Return the known costs (d,) that `complete` uses, or None if the oracle has none.

        The package reads this and never `objective`, since a user's subclass may mean something else by that name.
        """
        return None

    def complete(self, costs: ArrayLike, variables: Variables) -> Tensor:
        """Turn the costs of some variables into whole cost vectors, whose other entries are the known costs.

        Use it when a model predicts only some of a program's costs. The known costs are the oracle's `objective`.

        Args:
            costs: the costs of k variables, (..., k). The result is differentiable in them. If a frame's columns are
                named after variables, they are matched by name.
            variables: the k variables that the costs belong to, in the same order. They may be given as names from
                `variable_names`, as positions, as a slice or as a boolean mask.

        Returns:
            The cost vectors, (..., d), on the device of `costs`. They are float64 if `costs` is, or if a known cost has
            more digits than float32 holds, and otherwise float32.

        Raises:
            ValueError: if the oracle has no `objective`, if a variable is unknown or repeated, or if `costs` does not
                have one entry for each of `variables`, or names others.

        Examples:
            >>> from torch_dfot import oracles
            >>> program = oracles.LinearProgram(
            ...     A_eq=[[1, 1, 1]], b_eq=[1], objective=[5, 0, 7]
            ... )
            >>> program.complete([[2.0], [9.0]], [1])
            tensor([[5., 2., 7.],
                    [5., 9., 7.]])

        See Also:
            - `oracles.LinearProgram.from_file`: keeps the costs in a file as the `objective`.
        """
        if self.stated_objective is None:
            raise ValueError(
                f"this {type(self).__name__} oracle has no known costs to complete from; give LinearProgram or Cvxpy "
                "an objective, or read a file with LinearProgram.from_file"
            )
        positions = positions_in(variables, self.variable_names, len(self.stated_objective))

        given = costs if isinstance(costs, Tensor) else as_real(costs, "costs")
        given = given.to(result_dtype(costs))
        if given.shape[-1:] != (len(positions),):
            raise ValueError(
                f"costs must have shape (..., {len(positions)}), one for each of variables, got {tuple(given.shape)}"
            )

        columns = column_names(costs) or ()
        if self.variable_names and not set(columns).isdisjoint(self.variable_names):
            wanted = [self.variable_names[position] for position in positions]
            if positions_of(wanted, columns) is None:
                difference = how_names_differ(wanted, columns, ("variables", "costs"))
                raise ValueError(f"the columns of costs must be those of variables, but {difference}")
            positions = positions_in(columns, self.variable_names, len(self.stated_objective))
        return with_known_costs(given, positions, self.stated_objective)

    def to_pyepo(self, dim: int | None = None) -> Any:
        """Return this problem as a PyEPO `optModel`, for its losses, data sets and metrics. Needs the `pyepo` extra.

        PyEPO asks for one cost vector at a time, on the host. So `SPOPlusLoss` is far quicker than PyEPO's own SPO+.

        Args:
            dim: the length d of a cost vector. Only an oracle that takes any length needs it, as `TopK` does.

        Returns:
            The model, which asks this oracle whenever it is solved. It has no `addConstr` and no `relax`.

        Raises:
            ImportError: if PyEPO is not installed.
            ValueError: if `dim` is needed and missing, or does not suit the oracle.

        See Also:
            - `oracles.PyEPO`: makes an oracle from a PyEPO model.
        """
        import_extra("pyepo", "pyepo")
        from torch_dfot.oracles.opt_model import OracleModel

        if dim is None and self.dim is None:
            raise ValueError(f"a {type(self).__name__} oracle takes any number of costs, so pass it as to_pyepo(dim)")
        size = as_count(self.dim if dim is None else dim, "dim")
        self.check_dim(torch.zeros(size, device=CPU), "a vector of length dim")
        return OracleModel(self, size)

    def constraints(self, variable: Any) -> list[Any]:
        """Return the feasible set as cvxpy constraints, to decide by another objective. Needs the `cvx` extra.

        The set is exact: where the oracle takes whole items, paths or listed vertices, the constraints bring their own
        integer variables.

        Args:
            variable: the decision, as a plain cvxpy variable with d entries. A matrix is flattened row by row.

        Returns:
            The constraints, which `variable` meets if and only if it is a feasible decision.

        Raises:
            ImportError: if cvxpy is not installed.
            ValueError: if `variable` is not a real cvxpy variable of a size that suits the oracle, or if the oracle
                cannot state its set exactly. That holds for trees, tours and paths in graphs with cycles, and for
                `PyEPO`, `Function` and your own `minimize`.

        Examples:
            >>> import cvxpy as cp
            >>> from torch_dfot import oracles
            >>> w = cp.Variable(3)
            >>> worst = cp.minimum(w @ [9, 0, 4], w @ [0, 9, 4])
            >>> problem = cp.Problem(cp.Maximize(worst), oracles.TopK(1).constraints(w))
            >>> round(problem.solve("HIGHS"))
            4

        See Also:
            - `oracles.Cvxpy`: makes an oracle from cvxpy constraints.
            - `reweight`: gives scenarios the weights to decide with.
        """
        import_extra("cvxpy", "cvx")
        from torch_dfot.oracles.to_cvxpy import entries_of

        entries = entries_of(variable)
        self.check_dim(torch.zeros(entries.size, device=CPU), "variable")
        # A subclass with its own `minimize` may have another set than the one that it inherits.
        if not type(self).minimize.__module__.startswith("torch_dfot."):
            self._refuse_constraints()
        return self._constraints_on(entries)

    def _constraints_on(self, entries: Any) -> list[Any]:
        from torch_dfot.oracles.to_cvxpy import mixed_integer_constraints

        return mixed_integer_constraints(*self._feasible_set(entries.size), entries)

    def _feasible_set(self, dim: int) -> tuple[Polytope, np.ndarray]:
        """Return the linear relaxation, and a mask of its columns that must be integers."""
        if self._integer_columns is None:
            self._refuse_constraints()
        polytope = self.relaxation(dim)
        is_integer = np.zeros(len(polytope.lower), bool)
        is_integer[self._integer_columns] = True
        return polytope, is_integer

    def _refuse_constraints(self) -> NoReturn:
        raise ValueError(
            f"this {type(self).__name__} oracle cannot state its feasible set exactly, as it only knows how to solve "
            "for it. Write the constraints in cvxpy yourself, or list the decisions in oracles.Vertices"
        )

    def relaxation(self, dim: int) -> Polytope:
        """Return the linear relaxation of the feasible set, for cost vectors of length `dim`."""
        raise ValueError(
            f"a {type(self).__name__} oracle cannot state its linear relaxation, which "
            'gradient="cvxpylayers" needs; choose another gradient, or use LinearProgram or Cvxpy'
        )

    def improving_rays(self, costs: Tensor) -> Tensor:
        """Return for each cost (n, d) a feasible direction in which it falls for ever, or zeros if none is known."""
        return torch.zeros_like(costs, dtype=torch.float64)

    def extra_repr(self) -> str:
        return f"sense={self.sense!r}, dim={self.dim}"


def on_arrays(method: Callable[[Any, np.ndarray], np.ndarray]) -> Callable[[Any, Any], Any]:
    """Turn a method on float64 NumPy arrays into an oracle's `minimize`. Use it as a decorator.

    The new method returns an array if it is given an array, and a tensor on the same device if it is given a tensor.
    On a CUDA device, the oracle's `_cuda_form` answers in its place, if there is one.
    """

    def minimize(self: Oracle, costs: Tensor | np.ndarray) -> Tensor | np.ndarray:
        self._follow_changes()
        if not isinstance(costs, Tensor):
            return method(self, to_numpy(costs))
        key = ("cuda form", costs.shape[1])
        if has_triton(costs.device) and key not in self.cache:
            self.cache[key] = self._cuda_form(costs.shape[1])
        if self.cache.get(key) is None:
            return from_numpy(method(self, to_numpy(costs)), costs.device)
        return self.cache[key].solve(costs, lambda rows: method(self, to_numpy(rows)))

    # `Oracle.takes_arrays` looks for this mark.
    minimize.on_arrays = True  # type: ignore[attr-defined]
    return minimize


def check_oracle(oracle: object) -> None:
    if isinstance(oracle, list | tuple | nn.ModuleList):
        raise ValueError(f"oracle must be one Oracle, got a {type(oracle).__name__}; {ONE_FEASIBLE_SET}")
    if not isinstance(oracle, Oracle):
        raise ValueError(
            f"oracle must be a torch_dfot.oracles.Oracle, got {type(oracle).__name__}; "
            "wrap a function in oracles.Function, or a PyEPO model in oracles.PyEPO"
        )


def check_single(value: object, name: str) -> None:
    """Raise `ValueError` if a parameter of the problem is an array, which suggests a value for each sample."""
    if isinstance(value, list) or getattr(value, "ndim", 0) > 0:
        raise ValueError(f"{name} must be a single value, got an array; {ONE_FEASIBLE_SET}")
