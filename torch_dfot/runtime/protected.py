"""Tensors that travel with a module, but are not model state.

torch treats a buffer as model state: weight averaging blends it, FSDP casts it, DDP overwrites it with the first
rank's, and `to_empty` leaves it uninitialised. A protected tensor is a plain attribute, which those tools cannot see.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_dfot.runtime.arrays import to_numpy
from torch_dfot.runtime.devices import CPU, lacks_float64
from torch_dfot.runtime.stored import Stored

# DistributedDataParallel and torch.compile put these names into the keys of the module that they wrap.
_WRAPPER_NAMES = ("module", "_orig_mod")


class ProtectedModule(Stored, nn.Module):
    """A module whose protected tensors follow it to a device and enter its state dict, and change in no other way."""

    # The two mappings are replaced and never changed in place, so that all instances can share these defaults.
    # The first says, for the name of each protected tensor, whether it enters the state dict.
    _protected_names: Mapping[str, bool] = {}
    # The second keeps the values of the tensors that were moved to the meta device, which holds no values.
    _off_meta: Mapping[str, Tensor] = {}
    # A subclass saves and loads these keys by itself, and a state dict may lack them.
    _optional_keys: tuple[str, ...] = ()

    def _register_protected(self, name: str, tensor: Tensor | None, saved: bool = True) -> None:
        """Make `tensor` the protected attribute `name`. It enters the state dict if `saved` is true."""
        vars(self)[name] = tensor
        self._protected_names = {**self._protected_names, name: saved}

    def _protected_tensors(self, saved_only: bool = False) -> dict[str, Tensor]:
        """Return the protected tensors by name, with their values even if the module is on the meta device."""
        tensors = {}
        for name, saved in self._protected_names.items():
            tensor = vars(self).get(name)
            if tensor is None or (saved_only and not saved):
                continue
            tensors[name] = self._off_meta.get(name, tensor) if tensor.is_meta else tensor
        return tensors

    def _protect_pickled_buffers(self, state: Mapping[str, Any], names: Iterable[str]) -> None:
        """Turn into protected tensors those of `names` that an earlier release pickled as buffers."""
        buffer_names = [name for name in names if name in state.get("_buffers", ())]
        for name in buffer_names:
            tensor = state["_buffers"][name]
            saved = name not in state["_non_persistent_buffers_set"]
            delattr(self, name)
            self._register_protected(name, tensor, saved)

    def _tensors_to_load(self, stored: dict[str, Tensor], metadata: dict[str, Any]) -> dict[str, Tensor]:
        """Return the tensors to load, given those of a state dict, whose shapes have been checked, and its metadata.

        A subclass may override this, and raise `ValueError` to refuse them all.
        """
        return stored

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Move the protected tensors along with the module, as in `to` or `cuda`, unless the device lacks float64."""
        # `fn` may cast or empty a tensor as well as move it. So it only gets empty probes, which show the new device.
        moved_probe = fn(torch.zeros(0, dtype=torch.float32, device=CPU))
        if not lacks_float64(moved_probe):
            for name, tensor in self._protected_tensors().items():
                if tensor.is_meta:  # It was made without values, and waits for a state dict.
                    continue
                device = fn(vars(self)[name].new_empty(0, dtype=torch.float32)).device
                if device.type == "meta":
                    self._off_meta = {**self._off_meta, name: tensor}
                with torch.inference_mode(False):  # The problem outlives a validation loop that moves it.
                    vars(self)[name] = tensor.to(device)
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, tensor in self._protected_tensors(saved_only=True).items():
            # Some tools average a state dict's tensors in place, and safetensors takes only contiguous ones.
            copy = tensor.detach().clone()
            destination[prefix + name] = copy.contiguous() if copy.layout == torch.strided else copy

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        """Load the protected tensors too, and report missing keys and errors in torch's lists, as for a buffer."""
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )
        saved_names = list(self._protected_tensors(saved_only=True))
        found = {}
        for name in (*saved_names, *self._optional_keys):
            key = _claim_key(prefix + name, unexpected_keys)
            if prefix + name in state_dict:
                found[name] = state_dict[prefix + name]
            elif key is not None and key in (whole := _state_dict_being_loaded()):
                found[name] = whole[key]
                local_metadata = metadata_of(whole, key.removesuffix(name))
            elif strict and name in saved_names:
                missing_keys.append(prefix + name)

        stored = {name: found.pop(name) for name in saved_names if name in found}
        self._load_optional(found)
        try:
            self._load_protected(stored, local_metadata)
        except ValueError as error:
            keys = ", ".join(repr(prefix + name) for name in stored)
            error_msgs.append(f"{error}. To load all the rest, delete {keys} from the state dict and pass strict=False")

    def _load_optional(self, stored: dict[str, Tensor]) -> None:
        """Load those of the `_optional_keys` that a state dict has."""

    def _load_protected(self, stored: dict[str, Tensor], metadata: dict[str, Any]) -> None:
        """Copy a state dict's tensors into the protected ones. If any is refused, raise `ValueError` and copy none."""
        current = self._protected_tensors()
        for name, tensor in stored.items():
            expected = tuple(current[name].shape)
            actual = tuple(tensor.shape) if isinstance(tensor, Tensor) else type(tensor).__name__
            if actual != expected:
                raise ValueError(f"size mismatch for {name}: expected the shape {expected}, got {actual}")

        for name, tensor in self._tensors_to_load(stored, metadata).items():
            if current[name].is_meta:
                vars(self)[name] = tensor.detach().to(current[name].dtype, copy=True)
            else:
                with torch.no_grad():
                    vars(self)[name] = current[name].copy_(tensor)


def stamp_of(tensor: Tensor) -> object:
    """Return a value that stays equal only as long as the tensor does. The caller must keep the tensor alive."""
    if tensor.is_cpu and tensor.layout == torch.strided:
        return tensor.shape, to_numpy(tensor).tobytes()  # This also shows a change through `.data` or NumPy.
    # Reading the values would make the host wait. A tensor that was made in inference mode does not count its changes.
    return object() if tensor.is_inference() else (id(tensor), tensor._version)


def metadata_of(state_dict: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Return the plain data that torch keeps beside a state dict's tensors, for the module with this prefix."""
    return getattr(state_dict, "_metadata", {}).get(prefix[:-1], {})


def _claim_key(key: str, unexpected_keys: list[str]) -> str | None:
    """Remove a key from the list of those that no module wants, and return it as it was spelt there, or else None.

    Keys are compared without the names of wrappers. That is for torch's `set_model_state_dict`, which puts a wrapper's
    name back into the keys of parameters and buffers only.
    """
    unwrapped = _without_wrappers(key)
    matches = [other for other in unexpected_keys if _without_wrappers(other) == unwrapped]
    if not matches:
        return None
    claimed = key if key in matches else matches[0]
    unexpected_keys.remove(claimed)
    return claimed


def _state_dict_being_loaded() -> Mapping[str, Any]:
    """Return the argument of the `load_state_dict` call that is under way.

    torch hands a module only the keys that start with its own prefix, so there is no other way to reach the rest.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name != "load_state_dict":
        frame = frame.f_back
    return {} if frame is None else frame.f_locals.get("state_dict", {})


def _without_wrappers(key: str) -> list[str]:
    return [part for part in key.split(".") if part not in _WRAPPER_NAMES]
