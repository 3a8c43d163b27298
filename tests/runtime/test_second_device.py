"""What goes wrong only with a second device, on stand-ins for one."""

import pickle
from unittest import mock

import pytest
import torch

import torch_dfot as dfot
from tests.devices import CPU, DEVICE, Accelerator
from tests.reference import normal
from torch_dfot import oracles
from torch_dfot.runtime import randomness, shards, workers


def test_parallel_sends_its_workers_only_tensors_on_the_cpu():
    with Accelerator():
        table = torch.eye(3).to(DEVICE)
        sent = [oracles.Vertices(table).to(DEVICE), oracles.Function(lambda costs: table[costs.argmin(1)])]
        pickles = [workers._pickled(oracle, "it") for oracle in sent]
        assert sent[0].vertices.device == DEVICE
    for oracle in map(pickle.loads, pickles):
        assert oracle([[2.0, 1.0, 3.0]]).tolist() == [[0, 1, 0]]


def test_a_problem_that_is_moved_in_inference_mode_still_trains():
    oracle = oracles.Vertices(torch.eye(3))
    with torch.inference_mode(), mock.patch.object(torch.Tensor, "to", lambda tensor, *_, **__: tensor.clone()):
        oracle.cpu()
    costs = torch.ones(3, 3, dtype=torch.float64, requires_grad=True)
    (costs * oracle.vertices).sum().backward()
    assert torch.equal(costs.grad, torch.eye(3).double())


def test_the_callback_moves_its_oracle_outside_inference_mode():
    lightning = pytest.importorskip("torch_dfot.lightning")
    modes = []

    class Watched(oracles.TopK):
        def _apply(self, *args, **kwargs):
            modes.append(torch.is_inference_mode_enabled())
            return super()._apply(*args, **kwargs)

    with torch.inference_mode():
        lightning.DFEvaluation(Watched(1)).on_test_epoch_start(mock.Mock(test_dataloaders=[[1]]), mock.Mock(device=CPU))
    assert modes == [False]


def test_a_target_that_draws_on_another_gpu_follows_the_generator(monkeypatch):
    generators = {torch.device("cuda", index): torch.Generator() for index in range(2)}
    second, new_generator = generators[torch.device("cuda", 1)], torch.Generator
    cuda = mock.Mock(
        is_initialized=lambda: True,
        device_count=lambda: 2,
        get_rng_state=lambda device: generators[device].get_state(),
        set_rng_state=lambda state, device: generators[device].set_state(state),
    )
    stand_in = mock.Mock(wraps=torch, cuda=cuda, cpu=None, Generator=lambda device: new_generator())
    monkeypatch.setattr(randomness, "torch", stand_in)
    monkeypatch.setattr("torch_dfot.semidiscrete.target.draw_seed", lambda generator: generator.initial_seed())

    def value(seed):
        def target(count):
            return torch.randn(count, 3, generator=second)

        generator = torch.Generator().manual_seed(seed)
        return dfot.SemiDiscreteDFLoss(oracles.TopK(1), target, samples=32, generator=generator)(normal(8, 3))

    before = second.get_state()
    assert value(0) == value(0) != value(1)
    assert torch.equal(second.get_state(), before)


def test_nccl_ranks_talk_on_their_own_gpu(monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "2")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    assert shards._device_for("cuda:nccl", torch.device("cuda:3")) == torch.device("cuda:3")
    assert shards._device_for("cuda:nccl", CPU) == torch.device("cuda:2")
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    assert shards._device_for("cuda:nccl", CPU) == torch.device("cuda")
