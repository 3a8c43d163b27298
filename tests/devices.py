"""Stand-ins for accelerators. Their tensors compute on the CPU, but keep a real device's rules."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_flatten, tree_map

DEVICE, CPU, aten = torch.device("meta"), torch.device("cpu"), torch.ops.aten
TAKES_CPU_TENSORS = (aten.copy_, aten.index, aten.index_put_, aten._index_put_impl_)


class OnDevice(torch.Tensor):
    @staticmethod
    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()} if not inner.is_sparse else {}
        return torch.Tensor._make_wrapper_subclass(cls, inner.shape, dtype=inner.dtype, device=DEVICE, **layout)

    def __init__(self, inner):
        self.inner = inner

    def __repr__(self):
        return f"OnDevice({self.inner})"

    def __format__(self, spec):
        return format(self.inner, spec)

    def tolist(self):
        return self.inner.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("can't convert a device tensor to numpy")
        return self.inner.numpy(force=True).copy()

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        raise RuntimeError(f"{operation} was called outside the stand-in's block")


class WithoutFloat64(TorchDispatchMode):
    """In this block, `DEVICE` behaves as Apple's MPS does."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [value for value in tree_flatten((args, kwargs))[0] if isinstance(value, torch.Tensor)]
        takes_ours = any(isinstance(tensor, OnDevice) for tensor in tensors)
        gives_ours = kwargs["device"] == DEVICE if kwargs.get("device") else takes_ours
        if not takes_ours and not gives_ours:
            return operation(*args, **kwargs)
        strangers = [tensor for tensor in tensors if not isinstance(tensor, OnDevice) and tensor.ndim]
        if takes_ours and strangers and operation.overloadpacket not in TAKES_CPU_TENSORS:
            raise RuntimeError(f"expected all tensors of {operation} to be on the same device")
        plain_args, plain_kwargs = tree_map(lambda v: v.inner if isinstance(v, OnDevice) else v, (args, kwargs))
        result = operation(*plain_args, **plain_kwargs | ({"device": CPU} if kwargs.get("device") else {}))
        if operation.overloadpacket is aten.copy_:
            return args[0]
        return return_and_correct_aliasing(operation, args, kwargs, tree_map(wrapped, result)) if gives_ours else result


def wrapped(value):
    if not isinstance(value, torch.Tensor):
        return value
    if value.dtype == torch.float64:
        raise TypeError("cannot convert a tensor to float64, as this device does not support it")
    return OnDevice(value)


class DeterministicAsOnCuda(TorchDispatchMode):
    """Refuses what CUDA has no deterministic kernel for."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kind = operation.overloadpacket
        float_cumsum = kind in (aten.cumsum, aten.cumsum_) and args[0].is_floating_point()
        if float_cumsum or (kind is aten.bincount and len(args) > 1 and args[1] is not None):
            raise RuntimeError(f"{operation} does not have a deterministic implementation")
        return operation(*args, **kwargs or {})
