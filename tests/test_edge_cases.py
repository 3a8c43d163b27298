"""Inputs that break similar libraries, in every solver and mode."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import SOLVERS, normal, random_problem
from torch_dfot import oracles

SIMPLEX = oracles.TopK(1, "min")
GRADIENTS = ["auto", "spo+", "softmax", "perturbed"]
every_solver = pytest.mark.parametrize(("mode", "eps"), SOLVERS)


def by_solve(x, y, oracle=SIMPLEX, a=None, b=None, mode="optimistic", eps=0.0, **options):
    return dfot.solve(x, y, oracle, a, b, mode, eps, **options).value


def by_loss(x, y, oracle=SIMPLEX, a=None, b=None, mode="optimistic", eps=0.0, **options):
    return dfot.DFLoss(oracle, mode, eps, reduction="none", **options)(x, y, a, b)


@pytest.fixture(params=[by_solve, by_loss])
def distance(request):
    return request.param


def gradients(x, y, a=None, b=None, oracle=SIMPLEX, **options):
    a, b = (torch.ones(p.shape[:-1]) if w is None else w for p, w in ((x, a), (y, b)))
    leaves = [tensor.clone().requires_grad_() for tensor in (x, y, a, b)]
    return torch.autograd.grad(dfot.DFLoss(oracle, reduction="sum", **options)(*leaves), leaves)


@every_solver
def test_direction_sense_and_ties(distance, mode, eps):
    assert distance([[0, 1]], [[3, 0]], mode=mode, eps=eps) == 3
    assert distance([[3, 0]], [[0, 1]], mode=mode, eps=eps) == 1
    assert distance([[1, 0]], [[0, 2]], oracles.TopK(1), mode=mode, eps=eps) == 2
    x, y = normal(9, 1, 2), normal(9, 1, 2, seed=1)
    x[::2], y[::2] = 0.0, torch.tensor([1.0, 0.0])
    for oracle in (SIMPLEX, oracles.Vertices(torch.eye(2))):
        assert distance(x, y, oracle, mode=mode, eps=eps)[::2].tolist() == [1] * 5


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@every_solver
@pytest.mark.parametrize(
    ("convert", "dtype"),
    [
        (lambda v: torch.tensor(v).long(), torch.float32),
        (lambda v: torch.tensor(v).half(), torch.float32),
        (lambda v: torch.tensor(v.T.copy()).t(), torch.float64),
        (np.ndarray.tolist, torch.float32),
        (read_only, torch.float64),
        (lambda v: v[::-1].copy()[::-1], torch.float64),
        (np.asfortranarray, torch.float64),
        (lambda v: v.astype(">f4"), torch.float32),
        (lambda v: v.astype(np.uint8), torch.float32),
    ],
)
def test_any_array_type(distance, mode, eps, convert, dtype):
    random = np.random.default_rng(0)
    x, y, a = (random.integers(1, 9, shape) * 1.0 for shape in ((6, 3), (7, 3), 6))
    expected = by_solve(torch.tensor(x), torch.tensor(y), a=torch.tensor(a), mode=mode, eps=eps)
    assert_close(distance(convert(x), convert(y), a=convert(a), mode=mode, eps=eps), expected.to(dtype))


@every_solver
def test_weights_are_normalised(distance, mode, eps):
    x, y, options = normal(5, 3), normal(3, 3, seed=1), {"mode": mode, "eps": eps}
    expected = distance(x, y[[0, 0, 1, 2]], **options)
    for b in ([2, 1, 1], np.array([2, 1, 1]) * 8e307, np.array([2, 1, 1]) * 1e-310):
        assert_close(distance(x, y, a=torch.tensor([0.2] * 5), b=b, **options), expected, rtol=1e-8, atol=0)


@every_solver
@pytest.mark.parametrize("gradient", GRADIENTS)
def test_zero_weights_are_absent_points(mode, eps, gradient):
    x, y = normal(2, 8, 5), normal(2, 9, 5, seed=1)
    sizes, options = [(3, 9), (8, 4)], {"mode": mode, "eps": eps}
    a, b = (torch.arange(count) < torch.tensor(sizes)[:, side, None] for side, count in enumerate((8, 9)))
    values, padded = by_loss(x, y, a=a, b=b, **options), gradients(x, y, a * 1.0, b * 1.0, gradient=gradient, **options)
    assert all(part.isfinite().all() for part in padded)
    for p, (n, m) in enumerate(sizes):
        assert_close(values[p], by_solve(x[p, :n], y[p, :m], **options))
        alone = gradients(x[p, :n], y[p, :m], gradient=gradient, **options)
        for whole, part in zip(padded, alone, strict=True):
            assert_close(whole[p, : len(part)], part)
        assert not padded[0][p, n:].any()


@every_solver
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [[np.nan, 1]]}, "^x must be finite"),
        ({"y": [[np.inf, 1]]}, "^y must be finite"),
        ({"y": [[np.inf, -np.inf]]}, "^y must be finite"),
        ({"a": [np.nan]}, "^a must be finite"),
        ({"b": [np.inf]}, "^b must be finite"),
        ({"a": [-1]}, "^a must be non-negative"),
        ({"b": [0]}, "^b must have a positive total"),
        ({"a": [1, 1]}, "^a must hold one weight per point"),
        ({"x": np.zeros((0, 2))}, "^x must hold at least one point"),
        ({"y": []}, "^y must hold at least one point"),
        ({"x": [0, 1]}, "^x must have shape"),
        ({"x": [[0, 1], [2]]}, "^x must be a rectangular array"),
        ({"x": [[1j, 1]]}, "^x must be a rectangular array of real numbers"),
        ({"y": [[1, 2, 3]]}, "^x and y must have the same last dimension"),
        ({"x": [[[0, 1]]]}, "^x and y must have the same batch size"),
        ({"oracle": oracles.Assignment(2)}, r"^x must have shape \(\.\.\., 4\)"),
        ({"oracle": np.argmin}, "^oracle must be"),
        ({"eps": -1}, "^eps must be"),
        ({"eps": np.nan}, "^eps must be"),
        ({"mode": "pessimistic"}, "^mode must be one of"),
        ({"tol": 0}, "^tol must be"),
        ({"max_iter": 0}, "^max_iter must be"),
        ({"backend": "pot"}, "^backend must be one of"),
        ({"group": 3}, "^group must be"),
        ({"y": torch.tensor([[3e38, -3e38]])}, "regret overflows"),
    ],
)
def test_bad_values_are_named(distance, mode, eps, change, message):
    with pytest.raises(ValueError, match=message):
        distance(**{"x": [[0, 1]], "y": [[3, 0]], "mode": mode, "eps": eps} | change)


@pytest.mark.parametrize("mode", ["optimistic", "robust", "independent"])
@pytest.mark.parametrize("eps", [0, 1e-6, 1, 1e6])
@pytest.mark.parametrize("gradient", GRADIENTS)
@pytest.mark.parametrize("count", [1, 6])
def test_one_shared_decision_is_at_distance_zero(mode, eps, gradient, count):
    x = normal(count, 3).abs() * torch.tensor([-1, 1, 1])
    assert by_loss(x, x.flip(0), mode=mode, eps=eps, symmetry="js") == 0
    assert all(part.isfinite().all() for part in gradients(x, x.flip(0), mode=mode, eps=eps, gradient=gradient))


@every_solver
@pytest.mark.parametrize("factor", [1e-12, 1e12])
@pytest.mark.parametrize("size", [(9, 9, 4, 3), (300, 5000, 5, 3), (300, 300, 900, 20)])
def test_values_scale_with_the_costs(mode, eps, factor, size):
    x, y, *rest = random_problem(0, "weighted", *size).arguments
    scaled = by_solve(factor * x, factor * y, *rest, mode, factor * eps)
    assert_close(scaled / factor, by_solve(x, y, *rest, mode, eps), rtol=1e-7, atol=0)


@every_solver
@pytest.mark.parametrize("m", [9, 9000])
@pytest.mark.parametrize("oracle", [SIMPLEX, oracles.TopK(2)])
def test_a_forbidden_choice_changes_nothing(mode, eps, m, oracle):
    x, y, options = normal(8, 4), normal(m, 4, seed=1), {"mode": mode, "eps": eps, "oracle": oracle}
    marked = [torch.nn.functional.pad(p, (1, 0), value=1e30 if oracle.sense == "min" else -1e30) for p in (x, y)]
    assert_close(by_solve(*marked, **options), by_solve(x, y, **options))
    assert_close(dfot.spo_cost(*marked, oracle), dfot.spo_cost(x, y, oracle))
    for gradient in ("spo+", "softmax"):
        with_it, without = (
            gradients(*marked, gradient=gradient, **options),
            gradients(x, y, gradient=gradient, **options),
        )
        assert_close(with_it[0][:, 1:], without[0])
    assert gradients(*marked, gradient="perturbed", **options)[0].abs().max() < 1e3


@pytest.mark.parametrize("m", [40, 8000])
@pytest.mark.parametrize("eps", [0, 0.3])
def test_a_choice_that_only_some_targets_forbid(m, eps):
    x, y = normal(30, 4), normal(m, 4, seed=1)
    dear, forbidden = y.clone(), y.clone()
    dear[::4, 0], forbidden[::4, 0] = 100.0, 1e30
    assert_close(by_solve(x, forbidden, eps=eps), by_solve(x, dear, eps=eps))


@pytest.mark.parametrize("mode", ["optimistic", "robust"])
@pytest.mark.parametrize("size", [(20, 30, 5, 3), (300, 9000, 8, 4), (300, 300, 900, 20)])
def test_extreme_eps(mode, size):
    x, y, *rest = random_problem(1, "weighted", *size).arguments
    assert_close(by_solve(x, 1e3 * y, *rest, mode, 1e-4), by_solve(x, 1e3 * y, *rest, mode), rtol=0, atol=1e-3)
    for eps in (1e6, 1e15):
        assert_close(
            by_solve(x, y, *rest, mode, eps), by_solve(x, y, *rest, "independent"), rtol=0, atol=100 / eps + 1e-11
        )


@every_solver
def test_many_points_with_ten_values(mode, eps):
    x, y, oracle = normal(10, 4), normal(10, 4, seed=1), oracles.Vertices(normal(9, 4, seed=2))
    i, j = torch.randint(10, (2, 100_000), generator=torch.Generator().manual_seed(0))
    expected = by_solve(x, y, oracle, i.bincount(), j.bincount(), mode, eps)
    assert_close(by_solve(x[i], y[j], oracle, mode=mode, eps=eps), expected)
    assert_close(by_solve(x[i.sort().values], y[j.sort().values], oracle, mode=mode, eps=eps), expected)


@pytest.mark.parametrize(("mode", "eps"), [solver for solver in SOLVERS if solver[0] != "independent"])
@pytest.mark.parametrize("size", [(40, 50, 6, 3), (300, 9000, 8, 4), (300, 300, 900, 20)])
def test_a_cap_of_one_iteration(distance, mode, eps, size):
    problem = random_problem(1, "weighted", *size)
    with pytest.raises(dfot.ConvergenceError, match="marginal error"):
        distance(*problem.arguments, mode, eps, max_iter=1)
    result = problem.solve(mode, eps, max_iter=1, strict=False)
    assert not result.converged
    assert result.marginal_error > 1e-9


@every_solver
@pytest.mark.parametrize(
    "context", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu", torch.bfloat16)]
)
@pytest.mark.parametrize("gradient", GRADIENTS)
def test_modes_of_torch_are_left_as_found(mode, eps, context, gradient):
    x, y = normal(200, 30).float().requires_grad_(), normal(200, 30, seed=1).float()
    loss = dfot.DFLoss(oracles.Vertices(normal(600, 30, seed=2)), mode, 3 * eps, gradient=gradient)
    with context():
        before = torch.is_grad_enabled(), torch.get_num_threads(), torch.get_rng_state().tolist()
        value = loss(x, y)
        assert (torch.is_grad_enabled(), torch.get_num_threads(), torch.get_rng_state().tolist()) == before
    assert value == loss(x, y)
    assert torch.autograd.grad(loss(x, y), x)[0].any()


def test_saved_memory_does_not_grow_with_iterations():
    def saved_bytes(**options):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda tensor: sizes.append(tensor.nbytes), lambda packed: packed
        ):
            by_loss(
                normal(50, 5).requires_grad_(),
                normal(60, 5, seed=1).requires_grad_(),
                eps=0.01,
                strict=False,
                **options,
            )
        return sum(sizes)

    assert saved_bytes(max_iter=10) == saved_bytes(max_iter=1000, tol=1e-300) > 0


@every_solver
@pytest.mark.parametrize("gradient", GRADIENTS)
@pytest.mark.parametrize("oracle", [SIMPLEX, oracles.GridShortestPath(3, 3), oracles.Knapsack(range(1, 13), 20)])
@pytest.mark.parametrize("level", [0.0, 0.3])
def test_a_constant_model_gets_a_gradient(mode, eps, gradient, oracle, level):
    x, y = torch.full((16, 12), level), normal(16, 12).float().exp()
    in_x = gradients(x, y, oracle=oracle, mode=mode, eps=eps, gradient=gradient)[0]
    assert 1e-6 < in_x.abs().max() < 1e3


@pytest.mark.parametrize(
    "build",
    [
        lambda oracle: dfot.DFLoss(oracle, eps=0.1, symmetry="sum"),
        dfot.SPOPlusLoss,
        lambda oracle: dfot.DFLoss(oracle, group="world"),
    ],
)
def test_losses_copy_cast_and_load_after_training(build):
    vertices = normal(5, 3).tolist()
    loss, fresh, x, y = (
        build(oracles.Vertices(vertices)),
        build(oracles.Vertices(vertices)),
        normal(9, 3),
        normal(9, 3, seed=1),
    )
    loss(x.requires_grad_(), y).backward()
    torch.save(loss.state_dict(), file := io.BytesIO())
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True), strict=True)
    for twin in (copy.deepcopy(loss), pickle.loads(pickle.dumps(loss)), fresh, copy.deepcopy(loss).double().float()):
        assert twin(x, y) == loss(x, y)


def test_masked_entries_are_refused_and_an_empty_mask_is_not():
    y, oracle = np.ma.masked_greater([[3.0, 0.0], [9.0, 1.0]], 5), oracles.TopK(1, "min")
    for name, arguments in (
        ("y", (y.data, y, oracle)),
        ("x", (list(y), y.data, oracle)),
        ("a", (y.data, y.data, oracle, y[:, 0])),
    ):
        with pytest.raises(ValueError, match=f"{name} must have no masked entries"):
            dfot.solve(*arguments)
    assert dfot.solve([[0, 1]], y[:1], oracle).value == 3
