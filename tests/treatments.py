"""What torch's tools do to a module that a model holds. Each takes the module, and returns it as the tool leaves it."""

import contextlib
import os
import warnings
from unittest import mock

import torch
import torch.distributed as dist
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn

from tests.ranks import LOOPBACK


class Holder(torch.nn.Module):
    """A model with weights of its own, and a part that its forward pass may call."""

    def __init__(self, part):
        super().__init__()
        self.factor = torch.nn.Parameter(torch.ones(2))
        self.part = part

    def forward(self, costs):
        return self.factor.sum() if costs is None else self.part(costs)


def averaged(part):
    """As Lightning's `EMAWeightAveraging` and `WeightAveraging` do it, one after the other."""
    model = Holder(part)
    for options in ({"avg_fn": get_ema_avg_fn(0.9999)}, {}):
        average = AveragedModel(model, use_buffers=True, **options)
        for _ in range(30):
            average.update_parameters(model)
        model = average.module
    return model.part


def averaged_in_state_dict(part):
    """As timm's moving average does it."""
    for tensor in part.state_dict().values():
        tensor.copy_(0.3 * tensor + 0.6 * tensor)
    return part


def emptied(part):
    return Holder(part).to_empty(device="cpu").to("meta").to_empty(device="cpu").part


def in_fsdp(model):
    """With the policy that Lightning has for `bf16-mixed`. It needs a process group."""
    from torch.distributed.fsdp import FullyShardedDataParallel, MixedPrecision

    policy = MixedPrecision(param_dtype=torch.bfloat16, reduce_dtype=torch.bfloat16, buffer_dtype=torch.bfloat16)
    return FullyShardedDataParallel(model, mixed_precision=policy, device_id=torch.device("cpu"))


def after_fsdp(part):
    model = Holder(part)
    model.register_buffer("witness", torch.tensor(301.0))
    with one_rank(), warnings.catch_warnings(action="ignore"):
        in_fsdp(model)(None).backward()
    assert model.witness == 300
    return part


@contextlib.contextmanager
def one_rank():
    with mock.patch.dict(os.environ, GLOO_SOCKET_IFNAME=LOOPBACK):
        dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
        try:
            yield
        finally:
            dist.destroy_process_group()


TREATMENTS = {tool.__name__: tool for tool in (averaged, emptied, after_fsdp)}
