"""What `realism=None` means."""

import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import normal
from torch_dfot import oracles

TOP_TWO = oracles.TopK(2)
X, Y = normal(2, 12, 5)


def against_samples(x, a=None, **options):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(dfot.DFLoss(TOP_TWO, **options)(x, Y.expand(*x.shape[:-2], -1, -1), a), x)[0]


def against_a_stream(x, a=None, **options):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(dfot.SemiDiscreteDFLoss(TOP_TWO, [Y], samples=12, **options)(x, a), x)[0]


both_losses = pytest.mark.parametrize("gradient_of", [against_samples, against_a_stream])


@both_losses
@pytest.mark.parametrize("options", [{}, {"eps": 0.3}, {"gradient": "auto"}], ids=str)
def test_it_is_a_half_where_that_applies(gradient_of, options):
    found = gradient_of(X, **options)
    assert torch.equal(found, gradient_of(X, realism=0.5, **options))
    assert not torch.allclose(found, gradient_of(X, realism=0, **options))


@both_losses
@pytest.mark.parametrize(
    "options",
    [
        *({"mode": mode} for mode in ("robust", "independent")),
        *({"gradient": name} for name in ("debiased", "spo+", "softmax", "perturbed")),
    ],
    ids=str,
)
def test_it_is_zero_in_other_modes_and_with_a_named_gradient(gradient_of, options):
    assert torch.equal(gradient_of(X, **options), gradient_of(X, realism=0, **options))


@pytest.mark.parametrize("symmetry", ["sum", "js"])
def test_it_is_zero_with_a_symmetry(symmetry):
    assert torch.equal(against_samples(X, symmetry=symmetry), against_samples(X, symmetry=symmetry, realism=0))


@both_losses
def test_a_single_row_gets_the_plain_gradient_whatever_shares_its_batch(gradient_of):
    plain = gradient_of(X[:1], gradient="spo+")
    assert plain.any()
    assert torch.equal(gradient_of(X[:1]), plain)
    weights = torch.stack([torch.eye(12)[0], torch.ones(12)])
    single, whole = gradient_of(X.expand(2, -1, -1), weights, reduction="sum")
    assert_close(single[:1], plain)
    assert_close(whole, gradient_of(X, weights[1], realism=0.5))


def test_a_log_may_still_be_x():
    assert_close(dfot.DFLoss(TOP_TWO)(dfot.Decisions(TOP_TWO(X)), Y), dfot.solve(X, Y, TOP_TWO).value)


def test_the_default_follows_later_assignments():
    loss = dfot.DFLoss(TOP_TWO).eval()
    x = X.clone().requires_grad_()
    (before,) = torch.autograd.grad(loss(x, Y), x)
    loss.mode = "robust"
    assert torch.equal(torch.autograd.grad(loss(x, Y), x)[0], against_samples(X, mode="robust"))
    loss.mode = "optimistic"
    assert torch.equal(torch.autograd.grad(loss(x, Y), x)[0], before)
    assert loss.realism is None
