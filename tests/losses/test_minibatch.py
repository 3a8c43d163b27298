"""The mean distance between random parts of the two batches."""

import copy
import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import SOLVERS, Counted, Problem, normal
from torch_dfot import oracles
from torch_dfot.losses import transport
from torch_dfot.problem import sides

VERTICES = normal(7, 3, seed=5)
ORACLE = oracles.Vertices(VERTICES)
every_solver = pytest.mark.parametrize(("mode", "eps"), SOLVERS)


def reference(x, y, a=None, b=None, mode="optimistic", eps=0.0):
    a, b = (None if weights is None else weights.numpy() for weights in (a, b))
    return Problem(x.numpy(), y.numpy(), VERTICES.numpy(), "min", a, b).reference(mode, eps)


@every_solver
@pytest.mark.parametrize(("n", "m"), [(24, 24), (21, 13), (5, 30)])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_value_is_the_mean_of_the_parts_distances_by_other_solvers(monkeypatch, mode, eps, n, m, is_weighted):
    seen, parts_of = [], transport.parts_of
    monkeypatch.setattr(transport, "parts_of", lambda *given: seen.append(parts_of(*given)) or seen[-1])
    x, y = normal(n, 3) + 0.3, normal(m, 3, seed=1)
    weights = (normal(n, seed=2).exp(), normal(m, seed=3).exp()) if is_weighted else ()
    value = dfot.DFLoss(ORACLE, mode, eps, minibatch=8)(x, y, *weights)

    parts = [[group[p] for group in groups for p in range(len(group.points))] for groups in seen]
    for side, rows in zip(parts, (x, y), strict=True):
        assert torch.equal(torch.cat([part.points for part in side]).unique(dim=0), rows.unique(dim=0))
        assert {len(part.points.unique(dim=0)) for part in side} == {min(8, len(rows))}
    pairs = list(zip(*parts, strict=True))
    distances = [reference(own.points, data.points, own.weights, data.weights, mode, eps) for own, data in pairs]
    shares = [own.weights.sum() * data.weights.sum() for own, data in pairs] if is_weighted else None
    assert value.item() == pytest.approx(np.average(distances, weights=shares), rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"realism": 0}], ids=str)
@pytest.mark.parametrize("is_weighted", [False, True])
def test_it_does_not_matter_how_many_parts_are_worked_on_at_a_time(monkeypatch, options, is_weighted):
    def value_and_gradients():
        inputs = [normal(50, 3), normal(37, 3, seed=1)] + [normal(50).exp(), normal(37).exp()] * is_weighted
        value = dfot.DFLoss(ORACLE, minibatch=8, **options)(*(part.requires_grad_() for part in inputs))
        return value, torch.autograd.grad(value, inputs)

    all_at_once = value_and_gradients()
    monkeypatch.setattr(sides, "_CPU_ENTRIES", 3 * 8**2)
    assert_close(value_and_gradients(), all_at_once)


def test_over_many_calls_it_is_the_mean_over_all_subsets():
    x, y = normal(5, 3) + 0.3, normal(4, 3, seed=1)
    subsets = ([list(rows) for rows in itertools.combinations(range(count), 3)] for count in (5, 4))
    expected = torch.tensor([reference(x[i], y[j]) for i, j in itertools.product(*subsets)]).mean()
    loss = dfot.DFLoss(ORACLE, minibatch=3)
    values = torch.stack([loss(x, y) for _ in range(600)])
    assert (values.mean() - expected).abs() < 3 * values.std() / 600**0.5


@given(st.integers(0, 10**6), st.integers(2, 6), st.integers(2, 5))
def test_the_parts_never_do_better_than_the_whole_batch(seed, size, count):
    x, y = normal(2, size * count, 3, seed=seed)
    optimistic, robust = (dfot.DFLoss(ORACLE, mode, minibatch=size)(x, y) for mode in ("optimistic", "robust"))
    assert reference(x, y) - 1e-9 <= optimistic <= robust <= reference(x, y, mode="robust") + 1e-9


def test_batches_that_fit_in_one_part_get_their_own_distance():
    x, y, b = normal(9, 3), normal(14, 3, seed=1), normal(14).exp()
    assert dfot.DFLoss(ORACLE, minibatch=14)(x, y, None, b) == dfot.DFLoss(ORACLE)(x, y, None, b)


@pytest.mark.parametrize(
    "options", [{}, {"eps": 0.3}, {"mode": "robust"}, {"mode": "independent"}, {"symmetry": "js", "eps": 0.3}], ids=str
)
def test_the_gradients_in_y_and_the_weights_are_exact(options):
    loss = dfot.DFLoss(ORACLE, minibatch=4, tol=1e-12, **options).eval()
    x = normal(10, 3).requires_grad_()
    inputs = [part.requires_grad_() for part in (normal(7, 3, seed=1), normal(10).exp(), normal(7, seed=2).exp())]
    assert torch.autograd.gradcheck(lambda *others: loss(x, *others), inputs)
    assert torch.autograd.gradcheck(lambda y: loss(x, y), inputs[0])


@pytest.mark.parametrize("options", [{"realism": 0}, {"realism": 1}, {"gradient": "debiased"}, {"gradient": "softmax"}])
def test_no_gradient_changes_the_value_or_the_oracles_work(options):
    x, y = normal(2, 50, 3)
    oracle = Counted(ORACLE)
    expected = dfot.DFLoss(oracle, minibatch=8)(x, y)
    assert oracle.count == 100
    value = dfot.DFLoss(ORACLE, minibatch=8, **options)(x.requires_grad_(), y)
    assert value == expected
    assert torch.autograd.grad(value, x)[0].any()


def test_training_deals_anew_and_a_state_dict_resumes_the_deals():
    x, y = normal(2, 40, 3)
    loss, resumed = dfot.DFLoss(ORACLE, minibatch=8), dfot.DFLoss(ORACLE, minibatch=8)
    with torch.inference_mode():
        assert loss(x, y) != loss(x, y)
    loss.load_state_dict(loss.state_dict())
    resumed.load_state_dict(loss.state_dict())
    assert copy.deepcopy(loss)(x, y) == resumed(x, y) == loss(x, y)
    loss.eval()
    assert loss(x, y) == loss(x, y)


def test_padding_and_batching_change_nothing():
    x, y = normal(2, 2, 30, 3)
    a = 1.0 * (torch.arange(30) < torch.tensor([[30], [11]]))
    values = dfot.DFLoss(ORACLE, minibatch=8, reduction="none")(x, y, a)
    alone = [dfot.DFLoss(ORACLE, minibatch=8)(x[p, :n], y[p]) for p, n in enumerate((30, 11))]
    assert_close(values, torch.stack(alone))


def test_a_log_may_be_on_either_side():
    x, y = normal(2, 40, 3)
    assert dfot.DFLoss(ORACLE, minibatch=8)(dfot.Decisions(ORACLE(y[:1].expand(40, 3))), y).item() == pytest.approx(
        reference(y[:1], y)
    )
    loss = dfot.DFLoss(ORACLE, gradient="debiased", minibatch=8)
    value = loss(x.requires_grad_(), dfot.Decisions(ORACLE(y[:1].expand(40, 3))))
    assert value.item() == pytest.approx(reference(y[:1], x.detach()))
    assert torch.autograd.grad(value, x)[0].any()
    with pytest.raises(ValueError, match="so it is not feasible"):
        loss(x, dfot.Decisions(9 * ORACLE(y)))


def test_a_solve_that_stops_short_is_reported():
    x, y = normal(2, 64, 3)
    with pytest.raises(dfot.ConvergenceError):
        dfot.DFLoss(ORACLE, minibatch=32, max_iter=1)(x, y)
    loss = dfot.DFLoss(ORACLE, minibatch=32, max_iter=1, strict=False)
    loss(x, y)
    assert not loss.converged
