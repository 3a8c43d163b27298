"""The settings that say how to solve a transport problem."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from torch_dfot.runtime.checks import as_count, as_flag, as_number, check_choice

Mode = Literal["optimistic", "robust", "independent"]
Backend = Literal["native", "geomloss"]
MODES: tuple[Mode, ...] = ("optimistic", "independent", "robust")


@dataclass(frozen=True)
class Settings:
    """The solver arguments of `torch_dfot.solve`, which are checked when an instance is made."""

    mode: Mode = "optimistic"
    eps: float = 0.0
    tol: float = 1e-9
    max_iter: int | None = None
    strict: bool = True
    backend: Backend = "native"

    def __post_init__(self) -> None:
        check_choice(self.mode, "mode", MODES)
        check_choice(self.backend, "backend", ("native", "geomloss"))

        # The class is frozen, so the checked values are stored through `object`.
        object.__setattr__(self, "eps", as_number(self.eps, "eps"))
        object.__setattr__(self, "tol", as_number(self.tol, "tol", strict=True))
        object.__setattr__(self, "strict", as_flag(self.strict, "strict"))
        if self.max_iter is not None:
            object.__setattr__(self, "max_iter", as_count(self.max_iter, "max_iter"))

        if self.backend == "geomloss" and self.eps == 0:
            raise ValueError('backend="geomloss" solves entropic problems only, so eps must be positive, got 0')

    @property
    def sign(self) -> float:
        """Return the factor on the costs: −1 in the robust mode, and 1 in the others.

        The robust mode maximises, but solvers always minimise. This is the only place that turns one into the other.
        """
        return -1.0 if self.mode == "robust" else 1.0


def _setting(name: str) -> Any:
    """Return a property that reads and replaces the field `name` of its owner's `settings`."""

    def assign(owner: "HasSettings", value: Any) -> None:
        owner.settings = replace(owner.settings, **{name: value})

    return property(lambda owner: getattr(owner.settings, name), assign)


class HasSettings:
    """A mixin that exposes each of the solver's settings as an attribute.

    A value that is assigned to one is checked at once, and applies from the next call.
    """

    settings: Settings
    mode: Mode = _setting("mode")
    eps: float = _setting("eps")
    tol: float = _setting("tol")
    max_iter: int | None = _setting("max_iter")
    strict: bool = _setting("strict")
    backend: Backend = _setting("backend")
