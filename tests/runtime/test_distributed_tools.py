"""DDP, FSDP, DTensor and distributed checkpoints, on two real ranks."""

import copy

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoint
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Shard, distribute_tensor
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torch_dfot as dfot
from tests.ranks import run_ranks
from tests.reference import normal
from tests.treatments import Holder, in_fsdp
from torch_dfot import oracles

VALUES = torch.tensor([[1.0, 2.0, 3.0]])
X, Y = normal(2, 8, 3)


def knapsack(capacity=906):
    return oracles.Knapsack([301, 402, 203], capacity)


def check_each_rank_keeps_its_own_problem(rank):
    model = DistributedDataParallel(Holder(knapsack([906, 203][rank])))
    assert model(VALUES).tolist() == [[[1, 1, 1]], [[0, 0, 1]]][rank]


def check_ranks_that_pool_their_points_need_one_problem(rank):
    for oracle in (
        knapsack(906 - rank),
        oracles.Cached(knapsack(906 - rank)),
        oracles.TopK(1 + rank),
        oracles.ShortestPath([[0, 1], [1, 2], [0, 2]], rank, 2),
        oracles.LinearProgram([[1, 1, 1 + rank]], [2]),
    ):
        for call in (dfot.DFLoss(oracle, group="world"), lambda x, y, own=oracle: dfot.solve(x, y, own, group="world")):
            with pytest.raises(ValueError, match="oracle must be the same on every rank"):
                call(X, Y)
    cached_on_one = oracles.Cached(knapsack()) if rank else knapsack()
    assert_close(dfot.DFLoss(cached_on_one, group="world")(X, Y), dfot.DFLoss(knapsack())(X, Y))


def check_mixed_precision():
    model = in_fsdp(Holder(knapsack()))
    assert model(VALUES).tolist() == [[1, 1, 1]]
    state = model.state_dict()
    assert state["part.weights"].tolist() == [301, 402, 203]
    model.load_state_dict(state)


def check_distributed_checkpoints(folder):
    def trained(steps, capacity=906):
        loss = dfot.DFLoss(knapsack(capacity), gradient="perturbed", solve_share=0.2)
        for _ in range(steps):
            loss(X.clone().requires_grad_(), Y).backward()
        return Holder(loss)

    model = trained(3)
    state = get_model_state_dict(model)
    assert_close(state, dict(model.state_dict()))
    assert {"part.pool", "part.noise_seed", "part.oracle.weights"} < state.keys()
    checkpoint.save(state, checkpoint_id=folder / "stored")

    for wrap in (lambda plain: plain, DistributedDataParallel, torch.compile):
        resumed = wrap(trained(0, capacity=500))
        resumed.get_parameter(next(resumed.named_parameters())[0]).data.zero_()
        stored = get_model_state_dict(resumed)
        checkpoint.load(stored, checkpoint_id=folder / "stored")
        set_model_state_dict(resumed, stored | {"part.pool": state["part.pool"]})
        loaded = get_model_state_dict(resumed)
        assert_close(loaded, state)


def check_copies_stay_on_their_group(rank):
    group = dist.new_group([0, 1])
    loss = dfot.DFLoss(knapsack(), group=group)
    twin = copy.deepcopy(Holder(loss)).part
    assert twin.group is group
    assert twin.oracle is not loss.oracle
    whole = dfot.solve(X, Y, knapsack()).value
    assert_close(twin(X[rank::2], Y[rank::2]), whole)
    assert_close(copy.deepcopy(dfot.solve(X[rank::2], Y[rank::2], knapsack(), group=group)).value, whole)


def check_a_rank_outside_the_group_may_build_the_loss(rank):
    loss = dfot.DFLoss(knapsack(), group=dist.new_group([0]))
    if rank == 0:
        assert loss(X, Y) == dfot.solve(X, Y, knapsack()).value
    else:
        with pytest.raises(ValueError, match="group does not hold this rank"):
            loss(X, Y)


def check_a_dtensor_is_told_what_to_do():
    x = distribute_tensor(X, init_device_mesh("cpu", (2,)), [Shard(0)]).requires_grad_()
    for call in (dfot.DFLoss(knapsack()), dfot.SPOPlusLoss(knapsack())):
        with pytest.raises(ValueError, match=r"x is a DTensor.* pass x.full_tensor\(\)"):
            call(x, Y)
    whole = X.clone().requires_grad_()
    value = dfot.DFLoss(knapsack())(whole, Y)
    (value + dfot.DFLoss(knapsack())(x.full_tensor(), Y)).backward()
    assert_close(x.grad.full_tensor(), whole.grad)
    assert_close(dfot.DFLoss(knapsack(), group="world")(x.to_local(), Y.chunk(2)[dist.get_rank()]), value)


def check_the_debiased_gradient_on_counts(rank):
    generator = torch.Generator().manual_seed(0)
    for realism in (0.0, 0.5):
        x, y = torch.poisson(torch.full((2, 80, 5), 0.4, dtype=torch.float64), generator)
        own = x.chunk(2)[rank].clone().requires_grad_()
        options = {"gradient": "debiased", "realism": realism}
        dfot.DFLoss(oracles.TopK(2), group="world", **options)(own, y.split([30, 50])[rank]).backward()
        dfot.DFLoss(oracles.TopK(2), **options)(x.requires_grad_(), y).backward()
        assert_close(own.grad, 2 * x.grad.chunk(2)[rank])


def check_all(rank, count, folder):
    check_each_rank_keeps_its_own_problem(rank)
    check_ranks_that_pool_their_points_need_one_problem(rank)
    check_mixed_precision()
    check_distributed_checkpoints(folder)
    check_copies_stay_on_their_group(rank)
    check_a_rank_outside_the_group_may_build_the_loss(rank)
    check_a_dtensor_is_told_what_to_do()
    check_the_debiased_gradient_on_counts(rank)


def test_on_two_ranks(tmp_path):
    run_ranks(check_all, 2, tmp_path)
