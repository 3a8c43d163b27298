"""The CUDA kernel for matching: on a GPU if there is one, and otherwise on tiny tables in Triton's interpreter."""

import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_dfot as dfot
from tests.devices import DEVICE, Accelerator, no_compiler
from tests.reference import normal, pot_exact
from tests.solvers.test_matching import TABLES, check_optimal
from torch_dfot import oracles
from torch_dfot.losses import transport
from torch_dfot.runtime import device_kernels
from torch_dfot.solvers.matching import dispatch

HAS_GPU = torch.cuda.is_available()
SIZES = [1, 2, 5, 16, *([31, 64, 100, 256, 500, 1024] if HAS_GPU else [])]
TOP_TWO = oracles.TopK(2)
X, Y = normal(2, 12, 5)


def step(device, x=X, y=Y, oracle=TOP_TWO, **options):
    x, y = (rows.to(device, copy=True).requires_grad_() for rows in (x, y))
    value = dfot.DFLoss(oracle, **options)(x, y)
    return [tensor.cpu() for tensor in (value, *torch.autograd.grad(value.sum(), (x, y)))]


def on_host(*arguments, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(device_kernels, "_KERNEL_DEVICES", ())
        return step("cpu", *arguments, **options)


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("size", SIZES)
def test_assignments_cost_what_scipys_do_and_their_potentials_prove_it(kernel, kind, size):
    tables = TABLES[kind](normal(8 if HAS_GPU else 1, size, size)).to(kernel)
    target, f = dispatch.assign(tables)
    check_optimal(tables, target)
    if kind != "forbidden":
        reduced = tables - f[:, None]
        paid = reduced.gather(1, target[:, None])[:, 0]
        assert (paid - reduced.amin(2).gather(1, target) <= 1e-12 * tables.abs().max()).all()


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
def test_the_search_ends_whatever_the_costs(kernel, bad):
    tables = normal(3, 6, 6)
    tables = tables.masked_fill(tables > torch.tensor([-9, 0, 1])[:, None, None], bad)
    with np.errstate(invalid="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        target, _ = dispatch.assign(tables.to(kernel))
    assert (target.cpu().sort().values == torch.arange(6)).all()


@pytest.mark.parametrize(
    ("x", "y", "options"),
    [
        (X, Y, {}),
        (X, Y, {"minibatch": 5}),
        (X.float(), Y.float(), {"gradient": "debiased"}),
        (X[:4], Y[:6], {}),
        (X.view(2, 6, 5), Y.view(2, 6, 5), {"reduction": "none"}),
        (*(torch.nn.functional.pad(rows, (1, 0), value=-1e30) for rows in (X, Y)), {}),
    ],
)
def test_a_step_needs_no_solver_on_the_host_and_gets_its_answers(kernel, monkeypatch, x, y, options):
    expected = on_host(x, y, **options)
    monkeypatch.delattr(transport, "host_measures")
    monkeypatch.delattr(dispatch, "targets_of_sources")
    assert_close(step(kernel, x, y, **options), expected)


@pytest.mark.parametrize(("mode", "sign"), [("optimistic", 1), ("robust", -1)])
@pytest.mark.parametrize("size", SIZES[2:])
def test_the_value_is_pots(kernel, monkeypatch, mode, sign, size):
    x, y = normal(2, size, 9)
    regrets = (y * TOP_TWO(y)).sum(1) - TOP_TWO(x) @ y.T
    equal = np.full(size, 1 / size)
    monkeypatch.delattr(transport, "host_measures")
    value = dfot.DFLoss(TOP_TWO, mode)(x.to(kernel), y.to(kernel))
    assert value.item() == pytest.approx(sign * pot_exact(equal, equal, sign * regrets.numpy()), rel=1e-10)


def test_a_level_that_rounds_the_regrets_away_is_left_to_the_host(kernel):
    y = (64 * Y).round() / 64
    value = dfot.DFLoss(TOP_TWO)(X.to(kernel), (y + 2.0**46).to(kernel))
    assert value.item() == pytest.approx(dfot.solve(X, y, TOP_TWO).value.item(), rel=1e-12)


def spoil(monkeypatch, fault):
    monkeypatch.setattr(dispatch, "launcher", lambda name: fault(device_kernels.launcher(name)))


def reversed_answers(launch):
    return lambda tables: dispatch.Assignment(*(part.flip(1) for part in launch(tables)))


def repeated_answers(launch):
    return lambda tables: dispatch.Assignment(*(part * 0 for part in launch(tables)))


@pytest.mark.parametrize(
    ("fault", "cause"),
    [(reversed_answers, "gave other answers"), (repeated_answers, "gave other answers"), (no_compiler, "ptxas is")],
)
def test_the_host_takes_over_from_a_faulty_kernel_and_says_so_once(kernel, monkeypatch, fault, cause):
    expected = on_host()
    spoil(monkeypatch, fault)
    with pytest.warns(RuntimeWarning, match=f"{cause}.* the host takes over") as caught:
        found = [step(kernel), step(kernel)]
    assert len(caught) == 1
    assert_close(found, [expected] * 2)


def test_tied_tables_do_not_earn_a_faulty_kernel_any_trust(kernel, monkeypatch):
    spoil(monkeypatch, reversed_answers)
    with pytest.warns(RuntimeWarning, match="gave other answers"):
        assert dispatch.assign(torch.zeros(9, 6, 6, dtype=torch.float64, device=kernel)) is None


def test_the_first_check_reaches_the_seventh_table(kernel, monkeypatch):
    tables = normal(9, 4, 4).to(kernel)

    def wrong_on_the_seventh(launch):
        return lambda given: launch(torch.where(given == tables[6], -given, given))

    spoil(monkeypatch, wrong_on_the_seventh)
    with pytest.warns(RuntimeWarning, match="gave other answers"):
        assert dispatch.assign(tables) is None


@pytest.mark.parametrize("fault", [reversed_answers, repeated_answers])
def test_a_wrong_answer_that_comes_later_fails_the_certificate(kernel, monkeypatch, fault):
    loss, x, y = dfot.DFLoss(TOP_TWO), X.to(kernel), Y.to(kernel)
    expected = loss(x, y)
    spoil(monkeypatch, fault)
    assert_close(loss(x, y), expected)


def test_without_triton_the_host_solves_in_silence(kernel, monkeypatch):
    monkeypatch.setattr(device_kernels, "_is_installed", lambda: False)
    monkeypatch.delattr(dispatch, "launcher")
    assert_close(step(kernel), on_host())


@pytest.mark.parametrize(
    ("y", "oracle", "message"),
    [
        (Y.masked_fill(Y > 1, torch.nan), TOP_TWO, "^y must be finite, got nan"),
        (Y, oracles.Function(lambda costs: costs > 0), "not optimal"),
        (3e38 * torch.tensor([1.0, -1, 1, 1, 1]).expand(12, 5), oracles.TopK(1, "min"), "regret overflows"),
    ],
)
def test_mistakes_get_the_usual_errors(kernel, y, oracle, message):
    with pytest.raises(ValueError, match=message):
        step(kernel, X.to(y.dtype), y, oracle)


@pytest.mark.skipif(HAS_GPU, reason="the real device's waits are counted instead")
@pytest.mark.parametrize("options", [{}, {"minibatch": 4}, {"gradient": "debiased"}], ids=str)
def test_with_the_kernel_a_step_waits_once(kernel, options):
    loss = dfot.DFLoss(TOP_TWO, **options)
    with Accelerator() as device:
        x, y = X.to(DEVICE).requires_grad_(), Y.to(DEVICE)
        loss.to(DEVICE)(x, y)  # The kernel's first answers are checked.
        device.waits.clear()
        loss(x, y).backward()
        assert len(device.waits) == 1, device.waits
        with pytest.raises(ValueError, match=r"^x must be finite"):
            loss(x / 0, y)
