"""Assigning a loss's setting is checked, and has the effect of passing it to the constructor."""

import pickle

import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import normal
from torch_dfot import oracles

TOP_TWO = oracles.TopK(2)
X, Y = normal(12, 4) + torch.arange(4) / 2, normal(12, 4, seed=1)


def against_a_stream(oracle, target=(Y,), samples=12, **options):
    return dfot.SemiDiscreteDFLoss(oracle, target, samples=samples, **options)


INPUTS = {
    dfot.DFLoss: (X, Y),
    dfot.SPOPlusLoss: (X, Y),
    dfot.DFEnergyLoss: (X.view(4, 3, 4), Y[:4]),
    against_a_stream: (X,),
}
SHARED = [("oracle", oracles.TopK(1))]
TRANSPORT = [*SHARED, ("eps", 5.0), ("mode", "robust"), ("gradient", "softmax"), ("realism", 0.0)]
CHANGES = {
    dfot.DFLoss: [*TRANSPORT, ("minibatch", 4), ("symmetry", "sum"), ("solve_share", 0.0), ("eps", torch.tensor(0.5))],
    dfot.SPOPlusLoss: [*SHARED, ("reduction", "sum"), ("solve_share", 0.0)],
    dfot.DFEnergyLoss: [*SHARED, ("reduction", "sum"), ("realism", 1.0)],
    against_a_stream: [*TRANSPORT, ("target", (2 * Y,)), ("samples", 6)],
}


def step(loss, kind):
    x, *others = INPUTS[kind]
    x = x.clone().requires_grad_()
    if hasattr(loss, "noise_seed"):  # Every step gets the same deal.
        loss.noise_seed.zero_()
    if loss.solve_share < 1:  # With one decision in the pool, an approximate step differs from an exact one.
        others = [Y[:1].expand_as(Y)]
    value = loss(x, *others)
    return torch.cat([value.detach().view(1), torch.autograd.grad(value, x)[0].flatten()])


@pytest.mark.parametrize(("kind", "name", "value"), [(kind, *change) for kind in CHANGES for change in CHANGES[kind]])
def test_an_assigned_setting_acts_as_an_argument_does(kind, name, value):
    loss = kind(TOP_TWO)
    before = step(loss, kind)
    setattr(loss, name, value)
    expected = step(kind(**{"oracle": TOP_TWO, name: value}), kind)
    assert getattr(loss, name) is value or getattr(loss, name) == value
    assert not torch.allclose(before, expected)
    for twin in (pickle.loads(pickle.dumps(loss)), loss):
        assert_close(step(twin, kind), expected)


def test_the_solvers_limits_are_live():
    loss = dfot.DFLoss(TOP_TWO, eps=0.05)
    loss.max_iter = 1
    with pytest.raises(dfot.ConvergenceError):
        loss(X, Y)
    loss.strict = False
    loss(X, Y)
    assert not loss.converged
    loss.tol = 2.0
    loss(X, Y)
    assert loss.converged


def test_an_assigned_generator_decides_the_draws():
    def seeded():
        return torch.Generator().manual_seed(3)

    target = torch.distributions.Normal(torch.zeros(4), 1.0)
    loss = dfot.SemiDiscreteDFLoss(TOP_TWO, target, samples=20)
    loss.generator = seeded()
    assert loss(X) == dfot.SemiDiscreteDFLoss(TOP_TWO, target, samples=20, generator=seeded())(X)


@pytest.mark.parametrize(
    ("kind", "options", "name", "value", "message"),
    [
        (dfot.DFLoss, {}, "eps", -1, "eps must be a finite number"),
        (dfot.DFLoss, {}, "mode", "best", "mode must be one of"),
        (dfot.DFLoss, {}, "tol", 0, "tol must be a finite number"),
        (dfot.DFLoss, {}, "max_iter", 0.5, "max_iter must be an integer"),
        (dfot.DFLoss, {}, "strict", "no", "strict must be True or False"),
        (dfot.DFLoss, {}, "backend", "geomloss", "eps must be positive"),
        (dfot.DFLoss, {}, "group", "all", "group must be a torch.distributed process group"),
        (dfot.DFLoss, {}, "symmetry", "both", "symmetry must be one of"),
        (dfot.DFLoss, {}, "gradient", "exact", "gradient must be one of"),
        (dfot.DFLoss, {"gradient": "debiased"}, "mode", "robust", 'needs mode="optimistic"'),
        (dfot.DFLoss, {"mode": "robust"}, "realism", 0.5, 'needs mode="optimistic"'),
        (dfot.DFLoss, {"realism": 0.5}, "symmetry", "sum", "needs symmetry=None"),
        (dfot.DFLoss, {"realism": 0.5}, "gradient", "spo+", 'needs gradient="debiased"'),
        *((dfot.DFLoss, {}, "minibatch", bad, "minibatch must be an integer of at least 2") for bad in (1, 8.0, True)),
        (against_a_stream, {}, "minibatch", 8, "SemiDiscreteDFLoss has no minibatch"),
        (dfot.DFEnergyLoss, {}, "realism", None, "realism must be a finite number"),
        (dfot.DFEnergyLoss, {}, "realism", 2, "realism must be a finite number"),
        (dfot.SPOPlusLoss, {}, "reduction", "max", "reduction must be one of"),
        (dfot.SPOPlusLoss, {}, "solve_share", -0.1, "solve_share must be a finite number"),
        (dfot.SPOPlusLoss, {}, "oracle", torch.nn.Identity(), "oracle must be a torch_dfot.oracles.Oracle"),
        (against_a_stream, {}, "samples", 0, "samples must be an integer"),
        (against_a_stream, {}, "target", Y, "target must be a torch Distribution"),
        (against_a_stream, {}, "solve_share", 0.5, "SemiDiscreteDFLoss has no solve_share"),
    ],
)
def test_a_bad_assignment_is_refused_and_changes_nothing(kind, options, name, value, message):
    loss = kind(TOP_TWO, **options)
    before = getattr(loss, name)
    with pytest.raises(ValueError, match=message):
        setattr(loss, name, value)
    assert getattr(loss, name) is before
    assert_close(step(loss, kind), step(kind(TOP_TWO, **options), kind))
