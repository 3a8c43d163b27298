"""Stand-ins for accelerators. Their tensors compute on the CPU, but keep a real device's rules."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_flatten, tree_map

DEVICE, CPU, aten = torch.device("meta"), torch.device("cpu"), torch.ops.aten
INDEXES = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
TAKES_CPU_TENSORS = (aten.copy_, *INDEXES)
# The host must wait for these, to learn a value or the size of a result.
SYNCHRONISES = (
    *(aten._local_scalar_dense, aten.equal, aten.nonzero, aten.bincount, aten.masked_select),
    *(aten._unique2, aten.unique_dim, aten.unique_consecutive, aten.repeat_interleave),
)


class OnDevice(torch.Tensor):
    is_meta = False  # It only borrows that device's name.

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
        Accelerator.note("tolist", self.numel())
        return self.inner.tolist()

    def new_tensor(self, data, dtype=None):
        return self.inner.new_tensor(data, dtype=dtype).to(DEVICE)

    def numpy(self, force=False):
        if not force:
            raise TypeError("can't convert a device tensor to numpy")
        Accelerator.note("numpy", self.numel())
        return self.inner.numpy(force=True).copy()

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        raise RuntimeError(f"{operation} was called outside the stand-in's block")


class Accelerator(TorchDispatchMode):
    """In this block, `DEVICE` behaves as a GPU does.

    `waits` lists its transfers and synchronisations, and `fetched` counts the numbers that the host has read.
    """

    current = None

    def __enter__(self):
        self.waits = []
        self.fetched = 0
        Accelerator.current = self
        return super().__enter__()

    @staticmethod
    def note(cause, fetched=0):
        Accelerator.current.fetched += fetched
        Accelerator.current.waits.append(cause)

    def wrapped(self, value):
        return OnDevice(value) if isinstance(value, torch.Tensor) else value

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
        indices = tree_flatten(args[1])[0] if operation.overloadpacket in INDEXES else []
        is_masked = any(index is not None and index.dtype == torch.bool for index in indices)
        moves = bool(strangers) or (operation.overloadpacket is aten._to_copy and takes_ours != gives_ours)
        if moves or is_masked or operation.overloadpacket in SYNCHRONISES:
            self.note(str(operation), tensors[0].numel() if moves and not gives_ours else 0)
        plain_args, plain_kwargs = tree_map(lambda v: v.inner if isinstance(v, OnDevice) else v, (args, kwargs))
        result = operation(*plain_args, **plain_kwargs | ({"device": CPU} if kwargs.get("device") else {}))
        if operation.overloadpacket is aten.copy_:
            return args[0]
        if not gives_ours:
            return result
        return return_and_correct_aliasing(operation, args, kwargs, tree_map(self.wrapped, result))


class WithoutFloat64(Accelerator):
    """In this block, `DEVICE` behaves as Apple's MPS does."""

    def wrapped(self, value):
        if isinstance(value, torch.Tensor) and value.dtype == torch.float64:
            raise TypeError("cannot convert a tensor to float64, as this device does not support it")
        return super().wrapped(value)


class DeterministicAsOnCuda(TorchDispatchMode):
    """Refuses what CUDA has no deterministic kernel for."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kind = operation.overloadpacket
        float_cumsum = kind in (aten.cumsum, aten.cumsum_) and args[0].is_floating_point()
        if float_cumsum or (kind is aten.bincount and len(args) > 1 and args[1] is not None):
            raise RuntimeError(f"{operation} does not have a deterministic implementation")
        return operation(*args, **kwargs or {})


def no_compiler(launch):
    """Spoil a kernel's launcher, as on a machine where Triton cannot compile."""

    def fail(*arguments):
        raise OSError("ptxas is missing")

    return fail
