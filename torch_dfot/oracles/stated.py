"""How an oracle keeps its problem: through changes, copies and state dicts."""

import contextlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Literal, Self

from torch import Tensor, nn

from torch_dfot.oracles.damage import changed_tensors, check_same_meaning, checksum_of
from torch_dfot.runtime.checks import as_integers, check_choice
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.protected import ProtectedModule, metadata_of, stamp_of
from torch_dfot.runtime.transfers import to_host

Sense = Literal["min", "max"]


class StatedProblem(ProtectedModule):
    """A module whose protected tensors and some plain attributes state a problem. All else is derived from them."""

    sense: Sense
    dim: int | None
    variable_names: list[str] | None = None
    # These attributes state the problem, together with its tensors, `sense` and `dim`. The fingerprint covers them.
    _problem_fields: tuple[str, ...] = ()
    # The rest of the problem depends on these, and then on `dim`. A tensor keeps its shape, and all else its value.
    _unchangeable_fields: tuple[str, ...] = ()

    @cached_property
    def cache(self) -> dict[Any, Any]:
        """Return a dict for values derived from the problem. It is empty in a copy, and once the problem changes."""
        return {}

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        """Keep a tensor of the problem as the attribute `name`. In an oracle it does not become a torch buffer.

        It follows `.to(device)` and, if `persistent`, enters the state dict. No tool that averages, casts, broadcasts
        or empties buffers can alter it.
        """
        # torch checks the tensor, and that its name is free. A subclass's own "constraints" may hide that method.
        holder = nn.Module() if name in (*self._protected_names, "constraints") else self
        nn.Module.register_buffer(holder, name, tensor, persistent)
        delattr(holder, name)
        self._register_protected(name, tensor, persistent)

    def get_buffer(self, target: str) -> Tensor:
        """Return the tensor that `register_buffer` was given under the name `target`."""
        if target in self._protected_names:
            return getattr(self, target)
        return super().get_buffer(target)

    def problem_fingerprint(self) -> str:
        """Return the class's name and a checksum of the problem, which tell two different problems apart."""
        fields = [getattr(self, name) for name in ("sense", "dim", *self._problem_fields)]
        checksum = checksum_of(self._protected_tensors(saved_only=True), repr(fields))
        return f"{type(self).__name__} {checksum:08x}"

    def _check_problem_tensors(self) -> None:
        """Raise `ValueError` if the problem's tensors hold values that the constructor would have refused."""

    def _follow_changes(self) -> None:
        """If the problem has changed since the last call, check it, and forget all that was derived from it."""
        for tensor_name in self._protected_names:
            tensor = vars(self).get(tensor_name)
            if getattr(tensor, "is_meta", False):
                raise ValueError(
                    f"{tensor_name} of this {type(self).__name__} oracle is on the meta device, and has no values; "
                    "call to_empty on it. If it was made on that device, load a state dict too"
                )

        stamp = self._problem_stamp()
        if stamp != self._last_problem_stamp[0]:
            # At the first call, a public attribute such as `cache` may be one that a subclass has set.
            self._forget_derived("_" if self._last_problem_stamp[0] is None else "")
            self._check_problem_tensors()
            to_host()  # A check that was put off must fail before the problem counts as checked.
            vars(self)["_last_problem_stamp"] = (stamp, self._protected_tensors())

    @cached_property
    def _last_problem_stamp(self) -> tuple[object, object]:
        """Return the stamp at the last call, and its tensors, which are kept so that no others can take their ids."""
        return None, None

    def _problem_stamp(self) -> list[Any]:
        """Return a value that stays equal only as long as the problem does."""
        fields = [getattr(self, name) for name in ("sense", *self._problem_fields)]
        return [*fields, *map(stamp_of, self._protected_tensors().values())]

    def _problem_labels(self) -> dict[str, Any]:
        """Return what gives the problem's tensors their meaning, and is not in the state dict."""
        fields = {name.lstrip("_"): repr(getattr(self, name)) for name in ("sense", *self._problem_fields)}
        names = None if self.variable_names is None else list(map(str, self.variable_names))
        return fields | {"variable_names": names}

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if tensors := self._protected_tensors(saved_only=True):
            metadata_of(destination, prefix)["labels"] = self._problem_labels() | {"checksum": checksum_of(tensors)}

    def _tensors_to_load(self, stored: dict[str, Tensor], metadata: dict[str, Any]) -> dict[str, Tensor]:
        """Return the stored tensors that differ from this oracle's, and raise `ValueError` if they do not suit it."""
        current = self._protected_tensors()
        with _blamed_on_storage(self):
            changed = changed_tensors(stored, current)

            # A trial copy is checked, so that a refused problem leaves this oracle as it was.
            trial = object.__new__(type(self))
            vars(trial).update(vars(self) | current)
            for name, tensor in changed.items():
                vars(trial)[name] = tensor.to(CPU, current[name].dtype)
            trial._forget_derived()
            if changed:
                trial._check_problem_tensors()

        # A tool that fills another state dict with the stored tensors leaves that one's labels beside them.
        labels = metadata.get("labels", {})
        if labels.get("checksum") == checksum_of(stored):
            check_same_meaning(labels, self._problem_labels(), bool(changed), type(self).__name__)
        elif changed and self._is_reordered_in(trial):
            raise ValueError("the stored problem has this oracle's variables in another order; build it in that order")
        self._forget_derived()
        return changed

    def _is_reordered_in(self, other: Self) -> bool:
        """Return whether a problem whose items' names are not known seems to have this one's, in another order."""
        return False

    def __setattr__(self, name: str, value: Any) -> None:
        present = vars(self).get(name)
        if name == "sense":
            check_choice(value, name, ("min", "max"))
        if name in self._protected_names and not isinstance(value, Tensor | None):
            raise TypeError(f"{name} must be a tensor, got {type(value).__name__}")
        is_unchangeable = name in self._unchangeable_fields or (name == "dim" and self._unchangeable_fields)
        if is_unchangeable and present is not None:
            if not isinstance(present, Tensor):
                if value != present:
                    raise ValueError(f"{name} cannot be changed; build a new {type(self).__name__} oracle")
            elif value is None or value.shape != present.shape:
                raise ValueError(f"the shape of {name} cannot be changed; build a new {type(self).__name__} oracle")
            else:
                value = value.detach().to(present.dtype) if present.is_floating_point() else as_integers(value, name)
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if not self._is_derived(name)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Versions up to 0.2.0 kept the problem in torch buffers, which other tools may have damaged.
        buffer_names = list(state.get("_buffers", ()))
        if buffer_names:
            self._protect_pickled_buffers(state, buffer_names)
            with _blamed_on_storage(self):
                self._check_problem_tensors()

    def _forget_derived(self, prefix: str = "") -> None:
        """Delete the cached properties whose names start with `prefix`, so that they are computed again."""
        for name in list(vars(self)):
            if name.startswith(prefix) and self._is_derived(name):
                vars(self).pop(name, None)

    def _is_derived(self, name: str) -> bool:
        """Return whether an attribute is a cached property. Such a value is neither copied nor kept past a load."""
        return isinstance(getattr(type(self), name, None), cached_property)


@contextlib.contextmanager
def _blamed_on_storage(oracle: StatedProblem) -> Iterator[None]:
    """Reword a `ValueError` about a problem that is being loaded, to say where such damage comes from."""
    try:
        yield
    except ValueError as error:
        raise ValueError(
            f"the stored problem of this {type(oracle).__name__} oracle is damaged, as happens when it is averaged or "
            f"cast along with a model's weights: {error}"
        ) from None
