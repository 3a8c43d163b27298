import numpy as np
import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from torch.nn.functional import normalize, pad
from torch.testing import assert_close

import torch_dfot as dfot
from tests.gradients.test_debiased import MANY, MEANS, by_first_cost, standard_errors, weighted_alike
from tests.reference import KINDS, normal, random_problem
from torch_dfot import oracles
from torch_dfot.gradients import folds as folds_module
from torch_dfot.gradients.moves import Folds, moves_of
from torch_dfot.models import MLP, Rescaled
from torch_dfot.solvers.settings import Settings
from torch_dfot.stats import cost_mmd, decision_mmd

exact_and_entropic = pytest.mark.parametrize("eps", [0.0, 0.3])


def gradient_of(x, y, a=None, b=None, oracle=MANY, realism=0.5, **options):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(dfot.DFLoss(oracle, realism=realism, **options)(x, y, a, b), x)[0]


def derivatives(n, m, trials, level=0.0, scale=1.0, change=lambda x, y: (x, y), **options):
    """For each fresh batch, the gradient in the level, the scale and the spread of a model of `MEANS + Z`."""
    found = []
    for trial in range(trials):
        noise = normal(n, 20, seed=2 * trial)
        x, *rest = change(level + scale * (MEANS + noise), MEANS + normal(m, 20, seed=2 * trial + 1))
        gradient = gradient_of(x, *rest, **options)
        x = x * (x.abs() < 1e9)
        found.append(torch.stack([gradient.sum(), (gradient * x).sum(), (gradient * (x - MEANS)).sum()]))
    return torch.stack(found)


def with_scattered_markers(x, y):
    return (points.masked_fill(points.roll(1, 1).frac().abs() < 0.1, -1e30) for points in (x, y))


def heavy_tailed(x, y):
    return (points * points[:, :1].exp() for points in (x, y))


@pytest.mark.parametrize(
    ("n", "m", "options"),
    [
        (32, 32, {}),
        (32, 32, {"realism": 1}),
        (32, 32, {"realism": 0.1, "eps": 0.5}),
        (2, 2, {}),
        (33, 7, {}),
        (15, 200, {}),
        (32, 32, {"change": by_first_cost}),
        (32, 32, {"change": weighted_alike}),
        (32, 32, {"change": heavy_tailed}),
        (32, 32, {"change": with_scattered_markers}),
    ],
)
def test_at_the_target_the_expected_gradient_vanishes(n, m, options):
    assert standard_errors(derivatives(n, m, 300, **options)) < 3.3


def test_it_vanishes_with_two_decisions_and_two_points():
    oracle, means = oracles.TopK(1), torch.tensor([1.0, 0.0])
    batches = ((means + normal(10, 2, seed=seed)).split([2, 8]) for seed in range(1500))
    assert standard_errors(torch.stack([gradient_of(x, y, oracle=oracle).sum(0) for x, y in batches])) < 3


@pytest.mark.parametrize(
    ("wrong", "column", "sign"),
    [({"level": 0.2}, 0, 1), ({"level": -0.2}, 0, -1), ({"scale": 1.2}, 1, 1), ({"scale": 0.8}, 1, -1)],
)
@pytest.mark.parametrize("realism", [0.5, 1])
def test_descent_corrects_a_level_and_a_scale_that_change_no_decision(wrong, column, sign, realism):
    found = derivatives(32, 32, 40, realism=realism, **wrong)[:, column]
    assert found.mean().sign() == sign
    assert standard_errors(found) > 8


def test_above_zero_auto_means_debiased():
    x, y = normal(2, 40, 20)
    assert torch.equal(gradient_of(x, y), gradient_of(x, y, gradient="debiased"))


def test_at_one_neither_the_oracle_nor_eps_matters():
    x, y, a = normal(41, 20), normal(30, 20, seed=1), normal(41).exp()
    blind = gradient_of(x, y, a, realism=1)
    for oracle, eps in ((oracles.TopK(1, "min"), 0.0), (oracles.Vertices(torch.ones(1, 20)), 0.0), (MANY, 5.0)):
        assert torch.equal(gradient_of(x, y, a, oracle=oracle, realism=1, eps=eps), blind)


def test_at_one_each_fold_follows_scipys_matchings(monkeypatch):
    seen = []
    monkeypatch.setattr(folds_module, "moves_of", lambda *given: seen.extend(given[0].points) or moves_of(*given))
    x, y = normal(2, 160, 20)
    gradient = gradient_of(x, y, realism=1, minibatch=40)

    def rows_in(sample, points):
        return (points[:, None] == sample).all(2).nonzero()[:, 1]

    for position, sample in enumerate((x, y, x)):
        assert sorted(torch.cat([rows_in(sample, fold[position]) for fold in seen]).tolist()) == list(range(160))
    for own, data, peers in seen:
        assert not len(rows_in(own, peers))
        moves = directions(own, data) - directions(own, peers)
        assert_close(gradient[rows_in(x, own)], at_unit_length(moves) / 160)


def directions(points, targets):
    return normalize(points - targets[linear_sum_assignment(torch.cdist(points, targets))[1]])


def at_unit_length(moves):
    return moves / moves.square().sum(1).mean().sqrt()


@given(st.integers(0, 10**6), st.floats(0.1, 0.9))
def test_a_folds_three_moves_match_their_definitions(seed, realism):
    points = normal(3, 9, 20, seed=seed)
    decisions = -MANY(points)
    spreads = (points @ decisions.flatten(0, 1).T).std(2, correction=0, keepdim=True)
    own, *targets = points
    scaled = 2 * own / (spreads[0] + spreads[0].mean())

    def partner_decisions(side):
        table = decisions[0] @ (points[side] / spreads[side]).T + 0.3 * scaled @ decisions[side].T
        return decisions[side][linear_sum_assignment(table)[1]]

    by_decision = partner_decisions(1) - partner_decisions(2)
    inwards = decisions[0].mean(0) - decisions[0]
    share = ((scaled * by_decision).sum() / (scaled * inwards).sum()).clamp(-1, 1)
    by_decision -= share**2 / (share**2 + 0.01) * (share + share.clamp(-0.1, 0.1)) * inwards
    by_cost = directions(own, targets[0]) - directions(own, targets[1])
    own_objectives, *others = (points * decisions).sum(2).numpy()
    in_data, in_peers = (9 * ot.emd_1d(own_objectives, other) @ other for other in others)
    by_objective = torch.tensor(in_peers - in_data)[:, None] * decisions[0]

    weights = 1.5 * (1 - realism), realism, realism * (1 - realism)
    moves = by_decision, by_cost, by_objective
    expected = sum(weight * at_unit_length(move) for weight, move in zip(weights, moves, strict=True))
    for is_weighted in (False, True):
        folds = Folds(points[None], decisions[None], torch.full((1, 9), 1 / 9, dtype=torch.float64), is_weighted, False)
        assert_close(moves_of(folds, realism, Settings())[0], expected)


@pytest.mark.parametrize("side", ["a", "b"])
def test_weights_count_as_repeated_rows_do(side):
    def mean_gradient(change):
        batches = (change(MEANS + normal(64, 20, seed=s), MEANS + normal(64, 20, seed=s + 99)) for s in range(30))
        return torch.stack([gradient_of(*batch).sum(0) for batch in batches]).mean(0)

    def weighted(x, y):
        weights = 1 + 4.0 * ((x if side == "a" else y)[:, 0] > MEANS[0])
        return (x, y, weights) if side == "a" else (x, y, None, weights)

    def repeated(x, y):
        counts = weighted(x, y)[-1].long()
        return (x.repeat_interleave(counts, 0), y) if side == "a" else (x, y.repeat_interleave(counts, 0))

    found, expected = mean_gradient(weighted)[0], mean_gradient(repeated)[0]
    assert expected.abs() > 0.05
    assert found.item() == pytest.approx(expected.item(), rel=0.2)


def test_where_all_points_share_one_decision_the_costs_still_train():
    x, y = normal(2, 40, 3) + torch.tensor([50.0, 0, 0])
    gradient = gradient_of(x + torch.tensor([0, 5.0, 0]), y, oracle=oracles.TopK(1)).sum(0)
    assert gradient[1] > 0.3 > gradient[2].abs()


@exact_and_entropic
@pytest.mark.parametrize("unit", [1e-12, 0.7, 3e7, 1e12])
def test_the_units_of_the_costs_do_not_matter(eps, unit):
    x, y = normal(41, 20), 1 + normal(30, 20, seed=1)
    assert_close(gradient_of(unit * x, unit * y, eps=unit * eps), gradient_of(x, y, eps=eps))


def test_nor_do_those_of_the_decisions():
    x, y, vertices = normal(41, 6), normal(30, 6, seed=1), normal(12, 6, seed=2)
    small, large = (gradient_of(x, y, oracle=oracles.Vertices(unit * vertices)) for unit in (1e-9, 1e9))
    assert_close(small, large)


@exact_and_entropic
def test_padding_and_batching_change_nothing(eps):
    x, y, sizes = normal(2, 70, 20), normal(2, 40, 20, seed=1), [(70, 33), (9, 40)]
    a, b = normal(2, 70).exp(), normal(2, 40).exp()
    for p, (n, m) in enumerate(sizes):
        x[p, n:], a[p, n:], y[p, m:], b[p, m:] = 777, 0, 777, 0
    batched = gradient_of(x, y, a, b, eps=eps, reduction="sum")
    for p, (n, m) in enumerate(sizes):
        assert_close(batched[p, :n], gradient_of(x[p, :n], y[p, :m], a[p, :n], b[p, :m], eps=eps))
        assert not batched[p, n:].any()


@exact_and_entropic
@pytest.mark.parametrize(("in_x", "in_y"), [(-1e30, -1e30), (-1e20, -1e20), (-9.0, -1e30)])
def test_a_forbidden_choice_changes_nothing(eps, in_x, in_y):
    x, y = normal(2, 30, 20)
    marked = gradient_of(pad(x, (1, 0), value=in_x), pad(y, (1, 0), value=in_y), eps=eps)
    assert_close(marked, pad(gradient_of(x, y, eps=eps), (1, 0)))


def test_markers_in_some_rows_leave_the_pull_on_the_ordinary_costs():
    def marked_data(x, y):
        return x, list(with_scattered_markers(x, y))[1]

    plain, marked = (derivatives(64, 64, 20, level=1.0, realism=1, **own) for own in ({}, {"change": marked_data}))
    assert marked[:, 0].mean().item() == pytest.approx(plain[:, 0].mean().item(), rel=0.1)


def test_markers_that_leave_no_column_give_a_finite_gradient():
    x, y = pad(normal(8, 1), (1, 0), value=-1e30), pad(normal(8, 1, seed=1), (0, 1), value=-1e30)
    assert gradient_of(x, y, oracle=oracles.TopK(1)).isfinite().all()


@pytest.mark.parametrize("realism", [0.5, 1])
def test_a_model_that_outputs_zeros_is_pulled_towards_the_data(realism):
    y = 3 * MEANS + normal(16, 20)
    gradient = gradient_of(torch.zeros_like(y), y, realism=realism).sum(0)
    assert torch.cosine_similarity(gradient, -y.mean(0), 0) > 0.5


def test_identical_points_get_no_gradient():
    assert not gradient_of(MEANS.expand(9, 20), MEANS.expand(5, 20), normal(9).exp()).any()


@given(st.integers(0, 10**6), st.sampled_from(KINDS), st.sampled_from([0.0, 1e-6, 1e6]), st.floats(0.01, 1))
def test_the_moves_are_of_about_unit_length(seed, kind, eps, realism):
    problem = random_problem(seed, kind, n=2 + seed % 90)
    x, y, oracle, a, b = problem.arguments
    if a is not None and np.count_nonzero(a) < 2:
        a[:2] = 1.0
    gradient = gradient_of(torch.tensor(x), y, a, b, oracle, realism, eps=eps)
    assert gradient.norm(dim=1).sum() <= 1.6


def heavy_tailed_costs(count):
    """A level and a scale that change no decision, around small differences that do."""
    scale = (0.9 * torch.randn(count, 1)).exp()
    return 100 * scale * (2 + (MEANS.float() + torch.randn(count, 20)) / 20)


def trained(loss, steps=400):
    """With the study's network and budget."""
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        model = Rescaled(MLP(32, 20, [128]), heavy_tailed_costs(1000))
        optimizer = torch.optim.Adam(model.parameters(), 0.02)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        for _ in range(steps):
            x, y = model(torch.randn(256, 32)), heavy_tailed_costs(256)
            optimizer.zero_grad()
            (loss(x) if isinstance(loss, dfot.SemiDiscreteDFLoss) else loss(x, y)).backward()
            optimizer.step()
            schedule.step()
        x, y = model(torch.randn(20_000, 32)).detach(), heavy_tailed_costs(20_000)
    worth = (x * MANY(x)).sum() / (y * MANY(y)).sum()
    return decision_mmd(x[:1500], y[:1500], MANY), cost_mmd(x[:1500], y[:1500]), worth.item()


@pytest.mark.parametrize(
    "loss",
    [
        dfot.DFLoss(MANY),
        dfot.DFLoss(MANY, minibatch=64),
        dfot.DFLoss(MANY, solve_share=0.5),
        dfot.SemiDiscreteDFLoss(MANY, heavy_tailed_costs, samples=256),
    ],
    ids=["exact", "minibatch", "pooled", "semi-discrete"],
)
def test_a_sampler_learns_the_decisions_the_costs_and_their_worth(loss):
    decisions, costs, worth = trained(loss)
    assert decisions < 0.02
    assert costs < 0.01
    assert worth == pytest.approx(1, abs=0.05)


def test_each_end_of_the_range_is_the_better_one_at_its_own_part():
    aware, blind = (trained(dfot.DFLoss(MANY, gradient="debiased", realism=end)) for end in (0, 1))
    assert aware[0] + 0.005 < blind[0]
    assert blind[1] < 0.01 < 0.1 < aware[1]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        *((lambda bad=bad: dfot.DFLoss(MANY, realism=bad), r"realism must be .* \[0, 1\]") for bad in (-0.1, 2, True)),
        (lambda: dfot.DFLoss(MANY, realism=float("nan")), "realism must be a finite number"),
        (lambda: dfot.DFLoss(MANY, gradient="spo+", realism=0.5), "realism=0.5 needs gradient=.debiased."),
        (lambda: dfot.DFLoss(MANY, "robust", realism=1), "realism=1 needs mode=.optimistic., got 'robust'"),
        (lambda: dfot.DFLoss(MANY, symmetry="sum", realism=0.5), "realism=0.5 needs symmetry=None"),
        (lambda: dfot.SemiDiscreteDFLoss(MANY, heavy_tailed_costs, "independent", realism=0.5), "needs mode"),
        (lambda: gradient_of(normal(1, 20), normal(9, 20)), "realism compare .* at least 2 with weight, got 1"),
        (
            lambda: dfot.DFLoss(MANY, realism=0.5)(dfot.Decisions(MANY(normal(9, 20))), normal(9, 20)),
            "realism=0.5 needs the cost vectors of x",
        ),
        (
            lambda: dfot.SemiDiscreteDFLoss(MANY, heavy_tailed_costs, realism=0.5)(dfot.Decisions(MANY(normal(9, 20)))),
            "realism=0.5 needs the cost vectors of x",
        ),
    ],
)
def test_what_makes_no_sense_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
