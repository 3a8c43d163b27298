import copy
import dataclasses
import math

import pytest
import torch
from scipy.stats import norm
from torch.distributions import Normal
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torch_dfot as dfot
from tests.reference import SOLVERS, normal
from torch_dfot import oracles

SIMPLEX = oracles.TopK(1, "min")
TWO_POINTS, SHARE, MEAN = -torch.eye(2).double(), 0.8, torch.tensor([0.5, 0.0]).double()
every_solver = pytest.mark.parametrize(("mode", "eps"), SOLVERS)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def closed_form(mode, gap=0.5):
    """Decision 0 has mass SHARE. It costs D = y[0] − y[1] ~ N(gap, 2) more than decision 1."""
    spread = math.sqrt(2)
    tail = {"optimistic": -1, "independent": 0, "robust": 1}[mode] * spread * norm.pdf(norm.ppf(SHARE))
    return SHARE * gap + tail - (gap * norm.cdf(-gap / spread) - spread * norm.pdf(gap / spread))


def solve_gaussian(target=None, **options):
    target = Normal(MEAN, 1.0) if target is None else target
    return dfot.solve_semidiscrete(TWO_POINTS, target, SIMPLEX, [SHARE, 1 - SHARE], **options)


@pytest.mark.parametrize("mode", ["optimistic", "independent", "robust"])
def test_a_gaussian_target_matches_its_closed_form_within_its_standard_error(mode):
    results = [solve_gaussian(mode=mode, tol=0.02, generator=seeded(seed)) for seed in range(40)]
    scores = torch.stack([(result.value - closed_form(mode)) / result.stderr for result in results])
    assert all(result.converged and result.stderr < 0.02 for result in results)
    assert scores.mean().abs() < 0.6
    assert 0.7 < scores.std() < 1.4


@every_solver
@pytest.mark.parametrize("sense", ["min", "max"])
def test_a_discrete_target_is_split_on_ties(mode, eps, sense):
    x, atoms, oracle = normal(40, 3), normal(3, 3, seed=1), oracles.Vertices(normal(6, 3, seed=2), sense)

    def target(count):
        return atoms[torch.randint(3, (count,))]

    result = dfot.solve_semidiscrete(x, target, oracle, None, mode, eps, generator=seeded())
    exact = dfot.solve(x, atoms, oracle, None, None, mode, eps)
    assert (result.value - exact.value).abs() < 4 * result.stderr + 1e-3
    fresh = atoms.repeat(30_000, 1)
    assigned = result.assign(fresh, seeded())
    shares = (assigned[:, None] == result.decisions).all(2).double().mean(0)
    assert (shares - result.mass).abs().sum() < 0.03
    regret = (fresh * (assigned - oracle(fresh))).sum(1).mean().abs()
    assert regret.item() == pytest.approx(exact.regret.item(), abs=0.03)


@pytest.mark.parametrize("eps", [0.0, 0.2])
def test_a_sample_larger_than_the_reservoir(eps):
    x, oracle, law = normal(50, 64), oracles.Vertices(normal(5, 64, seed=1) / 8), Normal(torch.zeros(64), 1.0)
    sizes = []
    result = dfot.solve_semidiscrete(
        x, lambda count: sizes.append(count) or law.sample((count,)), oracle, eps=eps, tol=0.006, generator=seeded()
    )
    assert result.sample_count == sum(sizes) > 10 * max(sizes)
    assert result.mass_error <= 0.006
    assert (result.value - dfot.solve(x, normal(200_000, 64, seed=2), oracle, eps=eps).value).abs() < 6 * result.stderr


def true_mass_error(result, points):
    assigned = result.assign(points, seeded())
    return ((assigned[:, None] == result.decisions).all(2).double().mean(0) - result.mass).abs().sum().item()


@pytest.mark.parametrize(("mode", "eps"), [("optimistic", 0.0), ("robust", 0.0), ("optimistic", 0.02), ("robust", 3.0)])
def test_the_masses_are_within_the_tolerance_on_points_of_our_own(mode, eps):
    x, law, points = normal(500, 4) + torch.arange(4), Normal(torch.zeros(4), 1.0), normal(500_000, 4, seed=1)
    for seed in range(3):
        result = dfot.solve_semidiscrete(x, law, SIMPLEX, None, mode, eps, 0.006, seeded(seed))
        assert result._estimator.takes_newton_steps
        assert true_mass_error(result, points) < 0.007


@pytest.mark.parametrize("eps", [0.0, 1e-4])
@pytest.mark.parametrize("tied_share", [0.5, 0.03])
def test_distinct_points_that_tie_are_split(eps, tied_share):
    def target(count):
        points = torch.randn(count, 2, dtype=torch.float64)
        return points.where(torch.rand(count, 1) > tied_share, points[:, :1])

    result = dfot.solve_semidiscrete(
        TWO_POINTS, target, SIMPLEX, [0.503, 0.497], eps=eps, tol=0.004, generator=seeded()
    )
    assert not result._estimator.takes_newton_steps
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        assert true_mass_error(result, target(2_000_000)) < 0.005


def test_newton_steps_that_miss_give_way_to_solves(monkeypatch):
    monkeypatch.setattr("torch_dfot.semidiscrete.estimator.inverse_curvature", lambda *_: -9 * torch.eye(2).double())
    result = solve_gaussian(tol=0.005, generator=seeded())
    assert not result._estimator.takes_newton_steps
    assert true_mass_error(result, normal(500_000, 2) + MEAN) < 0.006


def test_a_target_that_drifts_does_not_converge():
    stream = (normal(4000, 2, seed=step) + MEAN * step for step in range(100))
    with pytest.raises(dfot.ConvergenceError, match="the stream ended"):
        solve_gaussian(stream, tol=0.02)


def test_a_generator_repeats_and_spares_the_global_state(capsys):
    state = torch.get_rng_state()
    assert solve_gaussian(generator=seeded()).value == solve_gaussian(generator=seeded(), progress=True).value
    assert torch.equal(torch.get_rng_state(), state)
    assert "semi-discrete" in capsys.readouterr().err


def test_streams():
    points = normal(80_000, 2) + MEAN
    for stream in (
        iter(points.split(777)),
        DataLoader(TensorDataset(points), 5000),
        [part.numpy() for part in points.split(9000)],
    ):
        result = solve_gaussian(stream, tol=0.02)
        assert (result.value - closed_form("optimistic")).abs() < 4 * result.stderr


def test_running_out_of_draws_is_never_quiet():
    short = (normal(3000, 2) + MEAN).split(100)
    with pytest.raises(dfot.ConvergenceError, match="the stream ended"):
        solve_gaussian(short, tol=1e-3)
    with pytest.raises(dfot.ConvergenceError, match="takes about"):
        solve_gaussian(tol=1e-9)
    capped = solve_gaussian(tol=1e-6, max_samples=5000, strict=False, generator=seeded())
    assert not capped.converged
    assert capped.sample_count <= 5000


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (normal(5, 2), "use solve"),
        (Normal(torch.zeros(3), 1.0), "d = 2"),
        (lambda count: torch.zeros(5, 2), "that it is asked for"),
        (lambda count: torch.full((count, 2), math.nan), "target must be finite"),
        ([], "at least 1,536 points"),
    ],
)
def test_a_bad_target_is_named(target, message):
    with pytest.raises(ValueError, match=message):
        solve_gaussian(target)


@pytest.mark.parametrize("mode", ["optimistic", "independent", "robust"])
def test_the_loss_and_its_gradient_in_a_reparameterised_target(mode):
    mean = MEAN.clone().requires_grad_()
    loss = dfot.SemiDiscreteDFLoss(SIMPLEX, Normal(mean, 1.0), mode, samples=100_000, generator=seeded())
    value = loss(TWO_POINTS, [SHARE, 1 - SHARE])
    value.backward()
    slope = (closed_form(mode, 0.5001) - closed_form(mode, 0.4999)) / 0.0002
    assert value.item() == pytest.approx(closed_form(mode), abs=0.01)
    assert_close(mean.grad, torch.tensor([slope, -slope]).double(), rtol=0, atol=0.01)


@pytest.mark.parametrize("eps", [0.0, 0.05])
@pytest.mark.parametrize("gradient", ["auto", "debiased", "softmax", "perturbed"])
def test_the_loss_trains_x(eps, gradient):
    law, oracle = Normal(torch.arange(4.0) / 2, 1.0), oracles.TopK(2)
    loss = dfot.SemiDiscreteDFLoss(oracle, law, eps=eps, gradient=gradient, samples=1000, generator=seeded())
    x = (normal(64, 4) / 3 - law.mean).requires_grad_()
    before, optimizer = loss(x).item(), torch.optim.Adam([x], 0.1)
    for _ in range(60):
        optimizer.zero_grad()
        loss(x).backward()
        optimizer.step()
    assert loss(x) < 0.2 * before


@pytest.mark.parametrize(("eps", "samples"), [(0.0, 500), (0.0, 6000), (0.05, 500)])
def test_steps_agree_with_solve_and_an_entropic_one_starts_from_the_last_potentials(eps, samples):
    x, points = normal(100, 6) + torch.arange(6), normal(samples, 6, seed=1)
    loss = dfot.SemiDiscreteDFLoss(SIMPLEX, [points], eps=eps, samples=samples)
    cold = copy.deepcopy(loss)
    first = loss(x)
    assert_close(first, dfot.solve(x, points, SIMPLEX, eps=eps).value)
    assert_close(loss(torch.stack([x, x])), first)
    cold.load_state_dict(loss.state_dict(), strict=True)
    if eps > 0:
        loss.settings = cold.settings = dataclasses.replace(loss.settings, max_iter=12)
        assert_close(loss(x), first)
        with pytest.raises(dfot.ConvergenceError):
            cold(x)


@pytest.mark.parametrize(("points", "cap"), [(1600, 10**8), (10**5, 2400), (60_000, 10**8)])
def test_converged_means_the_same_however_the_draws_end(points, cap):
    x, converged, missed = torch.eye(2).double(), 0, 0
    for seed in range(60):
        stream = normal(points, 2, seed=seed).split(800)
        result = dfot.solve_semidiscrete(x, stream, dfot.oracles.TopK(1), tol=0.025, strict=False, max_samples=cap)
        # The two costs differ by a normal of variance 2, so the potentials give the masses in closed form.
        error = torch.erf(result.potentials.diff().abs() / 2).item()
        converged, missed = converged + result.converged, missed + (result.converged and error > 0.025)
    assert missed <= 2
    assert converged == 0 if min(points, cap) < 10_000 else converged > 50
