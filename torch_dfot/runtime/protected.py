"""Tensors that travel with a module, but are not model state.

torch treats a buffer as model state: weight averaging blends it, FSDP casts it, DDP overwrites it with the first
rank's, and `to_empty` leaves it uninitialised. A protected tensor is a plain attribute, which those tools cannot see.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_dfot.runtime.devices import CPU, lacks_float64
from torch_dfot.runtime.stored import Stored

# What DistributedDataParallel and torch.compile put into the keys of the module that they wrap.
_WRAPPER_NAMES = ("module", "_orig_mod")


class ProtectedModule(Stored, nn.Module):
    """A module whose protected tensors follow it to a device and enter its state dict, and change in no other way."""

    # Both are replaced and never changed, so that these defaults can be shared.
    _protected_names: Mapping[str, bool] = {}  # For each protected tensor's name, whether it enters the state dict.
    _off_meta: Mapping[str, Tensor] = {}  # The values of those that are on the meta device, which holds none.
    _optional_keys: tuple[str, ...] = ()  # What a subclass saves and loads by itself, and a state dict may lack.

    def _register_protected(self, name: str, tensor: Tensor | None, saved: bool = True) -> None:
        """Make `tensor` the attribute `name`."""
        vars(self)[name] = tensor
        self._protected_names = {**self._protected_names, name: saved}

    def _protected_tensors(self, saved_only: bool = False) -> dict[str, Tensor]:
        """The protected tensors by name, with their values even if the module is on the meta device."""
        names = [name for name, saved in self._protected_names.items() if saved or not saved_only]
        held = {name: vars(self)[name] for name in names if vars(self).get(name) is not None}
        return {name: self._off_meta.get(name, tensor) if tensor.is_meta else tensor for name, tensor in held.items()}

    def _protect_pickled_buffers(self, state: Mapping[str, Any], names: Iterable[str]) -> None:
        """Take over those of `names` that an earlier release pickled as buffers."""
        for name in [name for name in names if name in state.get("_buffers", ())]:
            tensor = getattr(self, name)
            saved = name not in state["_non_persistent_buffers_set"]
            delattr(self, name)
            self._register_protected(name, tensor, saved)

    def _tensors_to_load(self, stored: dict[str, Tensor]) -> dict[str, Tensor]:
        """What to load, given a state dict's tensors of the right shapes. Raise `ValueError` to refuse them all."""
        return stored

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # `fn` may cast or empty a tensor as well as move it, so it only gets empty ones, which show where it leads.
        if not lacks_float64(fn(torch.zeros(0, dtype=torch.float32, device=CPU))):
            for name, tensor in self._protected_tensors().items():
                self._move_protected(name, tensor, fn(vars(self)[name].new_empty(0, dtype=torch.float32)).device)
        return super()._apply(fn, recurse)

    def _move_protected(self, name: str, tensor: Tensor, device: torch.device) -> None:
        if tensor.is_meta:  # It was made without values, and waits for a state dict.
            return
        if device.type == "meta":
            self._off_meta = {**self._off_meta, name: tensor}
        vars(self)[name] = tensor.to(device)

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
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )
        for name in self._optional_keys:
            _claim_key(prefix + name, unexpected_keys)
        stored = {}
        for name in self._protected_tensors(saved_only=True):
            key = prefix + name
            was_offered = _claim_key(key, unexpected_keys)
            if key in state_dict:
                stored[name] = state_dict[key]
            elif strict and not was_offered:
                missing_keys.append(key)
        try:
            self._load_protected(stored)
        except ValueError as error:
            keys = ", ".join(repr(prefix + name) for name in stored)
            error_msgs.append(f"{error}. To load all the rest, delete {keys} from the state dict and pass strict=False")

    def _load_protected(self, stored: dict[str, Tensor]) -> None:
        own = self._protected_tensors()
        for name, tensor in stored.items():
            found = tuple(tensor.shape) if isinstance(tensor, Tensor) else type(tensor).__name__
            if found != own[name].shape:
                raise ValueError(f"size mismatch for {name}: expected the shape {tuple(own[name].shape)}, got {found}")
        for name, tensor in self._tensors_to_load(stored).items():
            if own[name].is_meta:
                vars(self)[name] = tensor.detach().to(own[name].dtype, copy=True)
            else:
                with torch.no_grad():
                    vars(self)[name] = own[name].copy_(tensor)


def _claim_key(key: str, unexpected_keys: list[str]) -> bool:
    """Take a key off the list of those that no module wants, and say whether it was there.

    `set_model_state_dict` puts a wrapper's name back into the keys of parameters and buffers only. Other keys stay as
    they were, and their tensors never reach their module. It then keeps its own, and the load must not fail for that.
    """
    unwrapped = _without_wrappers(key)
    same = [other for other in unexpected_keys if _without_wrappers(other) == unwrapped]
    if same:
        unexpected_keys.remove(key if key in same else same[0])
    return bool(same)


def _without_wrappers(key: str) -> list[str]:
    return [part for part in key.split(".") if part not in _WRAPPER_NAMES]
