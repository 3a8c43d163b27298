import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import KINDS, normal, random_problem
from tests.registry import CASES
from torch_dfot import oracles
from torch_dfot.models import MLP
from torch_dfot.stats import decision_mmd

MANY = oracles.TopK(8)  # Of 20 items: nearly all decisions of a batch are distinct.
MEANS = torch.linspace(-1, 1, 20, dtype=torch.float64)
exact_and_entropic = pytest.mark.parametrize("eps", [0.0, 0.3])
with_and_without_realism = pytest.mark.parametrize("realism", [0.0, 0.5])


def gradient_of(x, y, a=None, b=None, oracle=MANY, gradient="debiased", realism=0, **options):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(dfot.DFLoss(oracle, gradient=gradient, realism=realism, **options)(x, y, a, b), x)[0]


def spread_derivatives(n, m, trials, spread=1.0, change=lambda x, y: (x, y), **options):
    """For each fresh batch, the gradient in the spread of the model `MEANS + spread·Z`. The target's is 1."""
    derivatives = []
    for trial in range(trials):
        x, *rest = change(MEANS + spread * normal(n, 20, seed=2 * trial), MEANS + normal(m, 20, seed=2 * trial + 1))
        derivatives.append((gradient_of(x, *rest, **options) * (x - MEANS)).sum())
    return torch.stack(derivatives)


def standard_errors(values):
    """How many of them lie between the mean and zero."""
    return (values.mean(0) / values.std(0) * len(values) ** 0.5).abs().max().item()


def by_first_cost(x, y):
    return x[x[:, 0].argsort()], y[y[:, 0].argsort()]


def data_in_other_units(x, y):
    return x, 50 * y * torch.linspace(-2, 2, len(y)).exp()[:, None]


def weighted_alike(x, y):
    return x, y, *(1.0 + torch.arange(len(points)) % 3 for points in (x, y))


@pytest.mark.parametrize(
    ("n", "m", "options"),
    [
        (32, 32, {}),
        (32, 32, {"eps": 0.5}),
        (3, 5, {}),
        (33, 7, {}),
        (15, 200, {}),
        (32, 32, {"change": by_first_cost}),
        (32, 32, {"change": data_in_other_units}),
        (32, 32, {"change": weighted_alike}),
    ],
)
def test_at_the_target_the_expected_gradient_vanishes(n, m, options):
    assert standard_errors(spread_derivatives(n, m, 400, **options)) < 3


def counts(rows, seed):
    rates = torch.tensor([0.3, 0.5, 0.2, 0.4, 0.1], dtype=torch.float64)
    return torch.poisson(rates.expand(rows, -1), torch.Generator().manual_seed(seed))


def two_decisions(rows, seed):
    return normal(rows, 2, seed=seed) + torch.tensor([1.0, 0.0])


@pytest.mark.parametrize(("draw", "n", "m"), [(two_decisions, 2, 8), (two_decisions, 2, 2), (counts, 2, 8)])
def test_it_vanishes_with_tiny_batches_and_few_decisions(draw, n, m):
    batches = ((draw(n, 2 * trial), draw(m, 2 * trial + 1)) for trial in range(1500))
    assert standard_errors(torch.stack([gradient_of(x, y, oracle=oracles.TopK(1)).sum(0) for x, y in batches])) < 3


@with_and_without_realism
def test_over_many_deals_the_order_of_the_rows_changes_nothing(realism):
    x, y = by_first_cost(counts(24, 0) + normal(24, 5), counts(50, 1))
    loss = dfot.DFLoss(oracles.TopK(2), gradient="debiased", realism=realism)
    x.requires_grad_()
    differences = [torch.autograd.grad(loss(x, y) - loss(x.flip(0), y.flip(0)), x)[0] for _ in range(150)]
    assert standard_errors(torch.stack(differences)) < 4  # The greatest of 120.


@pytest.mark.parametrize("is_built_anew", [False, True])
def test_every_row_of_a_larger_data_set_gets_its_turn(is_built_anew):
    oracle, y = oracles.TopK(1), torch.eye(40).double()
    loss = dfot.DFLoss(oracle, gradient="debiased")
    total = 0
    for step in range(200):
        x = (normal(8, 40, seed=step * is_built_anew) + 99 * y[0]).requires_grad_()
        (dfot.DFLoss(oracle, gradient="debiased") if is_built_anew else loss)(x, y).backward()
        total = total - x.grad.sum(0)[1:] / 200  # This is the share of the steps' partners that were each row.
    assert_close(total, torch.full_like(total, 1 / 40), atol=0.015, rtol=0)


def test_rows_that_share_a_marker_keep_their_own_moves():
    x, y = normal(2, 40, 20)
    x[:20, 0] = y[:20, 0] = -1e30
    gradient = gradient_of(x, y)
    assert len(gradient[:20].unique(dim=0)) == 20
    assert not gradient[:20, 0].any()


def test_a_level_that_changes_no_decision_changes_nothing():
    x, y = normal(2, 40, 20)
    assert_close(gradient_of(x + 5 * normal(40, 1), y - 3), gradient_of(x, y))


def test_uneven_weights_on_one_side_leave_a_small_part_of_the_plain_bias():
    def weighted_data(x, y):
        return x, y, None, normal(len(y)).exp()

    debiased, plain = (spread_derivatives(64, 64, 200, change=weighted_data, gradient=g) for g in ("debiased", "auto"))
    assert debiased.mean().abs() < plain.mean() / 10


def test_it_vanishes_in_the_mean_too_and_the_plain_gradient_does_not():
    def mean_derivatives(gradient):
        batches = (MEANS + normal(2, 32, 20, seed=seed) for seed in range(400))
        return torch.stack([gradient_of(x, y, gradient=gradient).sum(0) for x, y in batches])

    assert standard_errors(mean_derivatives("debiased")) < 3.5
    assert standard_errors(mean_derivatives("auto")) > 10
    plain = spread_derivatives(32, 32, 400, gradient="auto")
    assert plain.mean() > 0  # Descent shrinks a model that is already right.
    assert standard_errors(plain) > 10


@pytest.mark.parametrize("spread", [0.5, 2.0])
def test_away_from_the_target_descent_corrects_the_ratio_of_spread_to_mean(spread):
    def derivative(seed):
        x, y = MEANS + spread * normal(32, 20, seed=2 * seed), MEANS + normal(32, 20, seed=2 * seed + 1)
        gradient = gradient_of(x, y)
        return (gradient * (x - MEANS)).sum() / spread**2 - (gradient * MEANS).sum() / MEANS.square().mean()

    derivatives = torch.stack([derivative(seed) for seed in range(100)])
    assert derivatives.mean().sign() == np.sign(spread - 1)
    assert standard_errors(derivatives) > 5


def test_with_equal_sizes_the_total_is_the_difference_of_the_mean_decisions():
    x, y = normal(2, 64, 20)
    assert_close(gradient_of(x, y).sum(0), MANY(x).mean(0) - MANY(y).mean(0))


def test_two_points_move_from_each_others_decision_to_their_partners():
    simplex = oracles.TopK(1, "min")
    expected = torch.tensor([[0.0, -1, 1], [-1, 0, 1]]) / 2
    assert_close(gradient_of(-torch.eye(3)[:2], -torch.eye(3)[[2, 2]], oracle=simplex), expected)


def test_among_points_of_one_decision_those_nearest_the_boundary_move():
    gaps = torch.linspace(0.1, 3, 200)[torch.randperm(200, generator=torch.Generator().manual_seed(0))]
    x, y = torch.stack([0 * gaps, gaps], 1), 1 - torch.eye(2)[[0] * 180 + [1] * 20]
    moved = gradient_of(x, y, oracle=oracles.TopK(1, "min")).any(1)
    assert moved.sum() == 20
    assert gaps[moved].max() < gaps.quantile(0.25)


@exact_and_entropic
@with_and_without_realism
@pytest.mark.parametrize("name", CASES)
def test_on_every_oracle_the_value_and_the_other_gradients_are_the_true_ones(name, eps, realism):
    case = CASES[name]
    inputs = case.costs(7), case.costs(5, seed=1), normal(7).exp(), normal(5).exp()
    x, y, a, b = (part.requires_grad_() for part in inputs)
    value = dfot.DFLoss(case.build(), eps=eps, gradient="debiased", realism=realism)(x, y, a, b)
    true = dfot.solve(x, y, case.build(), a, b, eps=eps).value
    in_x, *others = torch.autograd.grad(value, (x, y, a, b))
    assert value == true
    assert_close(others, list(torch.autograd.grad(true, (y, a, b))))
    assert in_x.isfinite().all()
    assert in_x.any()


@exact_and_entropic
@with_and_without_realism
def test_the_oracle_sees_x_and_y_only(eps, realism):
    seen = []
    oracle = oracles.Function(lambda costs: seen.append(costs) or MANY(costs), "max")
    x, y = normal(33, 20), normal(20, 20, seed=1)
    gradient_of(x, y, oracle=oracle, eps=eps, realism=realism)
    assert torch.equal(torch.cat(seen), torch.cat([x, y]))


@exact_and_entropic
@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e-12, 1e-12), (1.0, 3e7), (1e12, 0.7)])
def test_units_do_not_matter(eps, x_unit, y_unit):
    x, y = normal(41, 20), normal(30, 20, seed=1)
    assert_close(gradient_of(x_unit * x, y_unit * y, eps=y_unit * eps), gradient_of(x, y, eps=eps))


@exact_and_entropic
def test_padding_and_batching_change_nothing(eps):
    x, y, sizes = normal(2, 70, 20), normal(2, 40, 20, seed=1), [(70, 33), (9, 40)]
    a, b = (
        normal(2, count).exp() * (torch.arange(count) < torch.tensor(sizes)[:, side, None])
        for side, count in enumerate((70, 40))
    )
    batched = gradient_of(x, y, a, b, eps=eps, reduction="sum")
    for p, (n, m) in enumerate(sizes):
        assert_close(batched[p, :n], gradient_of(x[p, :n], y[p, :m], a[p, :n], b[p, :m], eps=eps))
        assert not batched[p, n:].any()


@exact_and_entropic
def test_a_forbidden_choice_changes_nothing(eps):
    x, y = normal(2, 30, 20)
    marked = gradient_of(*(torch.nn.functional.pad(points, (1, 0), value=-1e30) for points in (x, y)), eps=eps)
    assert_close(marked, torch.nn.functional.pad(gradient_of(x, y, eps=eps), (1, 0)))


def test_it_works_under_autocast_and_leaves_the_random_state_alone():
    x, y = normal(2, 40, 20).float()
    before = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
    with torch.autocast("cpu", torch.bfloat16):
        gradient = gradient_of(x, y)
    assert (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()) == before
    assert torch.equal(gradient, gradient_of(x, y))


@exact_and_entropic
@pytest.mark.parametrize("level", [0.0, 0.3])
def test_a_constant_model_is_pulled_to_the_mean_decision(eps, level):
    x, y = torch.full((16, 20), level), normal(16, 20).float()
    assert_close(gradient_of(x, y, eps=eps).sum(0), MANY(x[0]) - MANY(y).mean(0))


@given(st.integers(0, 10**6), st.sampled_from(KINDS), st.sampled_from([0.0, 1e-6, 0.3, 1e6]))
def test_no_point_moves_much_further_than_the_decisions_reach(seed, kind, eps):
    problem = random_problem(seed, kind, n=2 + seed % 90)
    x, y, oracle, a, b = problem.arguments
    if a is not None and np.count_nonzero(a) < 2:
        a[:2] = 1.0
    gradient = gradient_of(torch.tensor(x), y, a, b, oracle, eps=eps).numpy()
    assert (np.abs(gradient) <= 3.001 * problem.masses[0][:, None] * np.ptp(problem.vertices, axis=0)).all()


def test_a_large_batch_is_matched_in_folds_without_bias_in_the_mean():
    x, y = normal(3001, 6) + torch.linspace(0, 1, 6), normal(5000, 6, seed=1)
    oracle = oracles.TopK(2)
    assert_close(gradient_of(x, y, oracle=oracle).sum(0), oracle(x).mean(0) - oracle(y).mean(0), atol=0.03, rtol=0)


def trained(loss, hidden, noise_dim, draw, steps=250):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        model = MLP(noise_dim, draw(1).shape[1], hidden)
        optimizer = torch.optim.Adam(model.parameters(), 0.02)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        for _ in range(steps):
            x, y = model(torch.randn(96, noise_dim)), draw(96)
            optimizer.zero_grad()
            (loss(x) if isinstance(loss, dfot.SemiDiscreteDFLoss) else loss(x, y)).backward()
            optimizer.step()
            schedule.step()
        return model(torch.randn(2000, noise_dim)).detach(), draw(2000)


def gaussian(count):
    return MEANS.float() + torch.randn(count, 20)


@pytest.mark.parametrize(
    "loss",
    [
        dfot.DFLoss(MANY, gradient="debiased"),
        dfot.DFLoss(MANY, eps=0.5, gradient="debiased"),
        dfot.SemiDiscreteDFLoss(MANY, gaussian, gradient="debiased", samples=200),
    ],
    ids=["exact", "entropic", "semi-discrete"],
)
def test_a_flexible_sampler_keeps_the_targets_variety_where_the_plain_gradient_loses_it(loss):
    x, y = trained(loss, [], 20, gaussian)
    plain, _ = trained(dfot.DFLoss(MANY, realism=0), [], 20, gaussian)
    assert decision_mmd(x, y, MANY) < decision_mmd(plain, y, MANY) / 4
    assert MANY(x).var(0).sum() / MANY(y).var(0).sum() == pytest.approx(1, abs=0.03)


def test_a_sampler_that_cannot_fit_does_no_worse_than_with_the_plain_gradient():
    debiased, plain = (
        decision_mmd(*trained(dfot.DFLoss(MANY, gradient=gradient, realism=0), [], 2, gaussian), MANY)
        for gradient in ("debiased", "auto")
    )
    assert debiased < plain


def test_with_two_decisions_it_finds_their_shares():
    def draw(count):
        return torch.randn(count, 2) + torch.tensor([1.0, -0.5])

    oracle = oracles.TopK(1)
    x, y = trained(dfot.DFLoss(oracle, gradient="debiased"), [], 2, draw)
    assert_close(oracle(x).mean(0), oracle(y).mean(0), atol=0.04, rtol=0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dfot.DFLoss(MANY, "robust", gradient="debiased"), "needs mode=.optimistic., got 'robust'"),
        (lambda: dfot.DFLoss(MANY, "independent", gradient="debiased"), "needs mode=.optimistic."),
        (lambda: dfot.SemiDiscreteDFLoss(MANY, gaussian, "robust", gradient="debiased"), "needs mode=.optimistic."),
        (lambda: dfot.DFLoss(MANY, symmetry="sum", gradient="debiased"), "needs symmetry=None, got 'sum'"),
        (lambda: dfot.DFLoss(MANY, symmetry="js", gradient="debiased"), "needs symmetry=None"),
        (lambda: gradient_of(normal(1, 20), normal(9, 20)), "x must hold at least 2 with weight, got 1"),
        (lambda: gradient_of(normal(3, 20), normal(9, 20), [0, 1, 0]), "x must hold at least 2 with weight, got 1"),
    ],
)
def test_what_makes_no_sense_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
