"""Repeatable draws, on any device."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_dfot.runtime.devices import cumulative_sums


def draw_seed(generator: torch.Generator) -> int:
    """Draw a seed from the user's `generator` argument, and refuse anything that is not a `torch.Generator`."""
    if not isinstance(generator, torch.Generator):
        raise ValueError(
            f"generator must be a torch.Generator, such as torch.Generator().manual_seed(0), got {generator!r}"
        )
    return int(torch.randint(1 << 62, (), generator=generator, device=generator.device))


def numpy_generator(generator: torch.Generator | None) -> np.random.Generator:
    """Return a NumPy generator that is seeded from a torch one. Without one, its draws are the same in every call."""
    seed = 0 if generator is None else draw_seed(generator)
    return np.random.default_rng(seed)


def derived_seed(*keys: int) -> int:
    """Hash some non-negative integers into a seed, so that each tuple of keys has its own stream of draws."""
    sequence = np.random.SeedSequence([len(keys), *keys])
    return int(sequence.generate_state(1)[0])


@contextlib.contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators within a block, and restore their states after it.

    This is for code that takes no generator, such as a user's model. It may draw on the CPU, on `device`, or on any
    GPU of this process.
    """
    gpu_count = torch.cuda.device_count() if torch.cuda.is_initialized() else 0
    devices = {device, *(torch.device("cuda", index) for index in range(gpu_count))}
    with contextlib.ExitStack() as restorers:
        restorers.callback(torch.set_rng_state, torch.get_rng_state())
        torch.default_generator.manual_seed(seed)
        for own in devices:
            module: Any = getattr(torch, own.type, None)
            if hasattr(module, "set_rng_state"):
                restorers.callback(module.set_rng_state, module.get_rng_state(own), own)
                module.set_rng_state(torch.Generator(own).manual_seed(seed).get_state(), own)
        yield


def uniform(count: int, device: torch.device, generator: torch.Generator | None) -> Tensor:
    """Return `count` uniform float64 draws from [0, 1) on `device`, whichever device the generator is on."""
    origin = device if generator is None else generator.device
    return torch.rand(count, dtype=torch.float64, device=origin, generator=generator).to(device)


def draw_indices(weights: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """Draw `count` indices in proportion to `weights`. Unlike `torch.multinomial`, this takes over 2²⁴ categories."""
    cumulative = cumulative_sums(weights)
    levels = uniform(count, weights.device, generator)
    return invert_cumulative(cumulative, levels)


def invert_cumulative(cumulative: Tensor, level: Tensor) -> Tensor:
    """Turn uniform levels in [0, 1) into indices, by inverting the cumulative sums of some weights.

    Each index is the first at which the sums reach the fraction `1 − level` of their total. That fraction is never 0,
    so an entry without weight is never chosen.
    """
    total = cumulative[..., -1:]
    return torch.searchsorted(cumulative, (1 - level) * total)
