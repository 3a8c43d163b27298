"""Repeatable draws that leave torch's global generator as they found it."""

import contextlib
from collections.abc import Iterator

import numpy as np
import torch


def seed_from(generator: torch.Generator) -> int:
    """Draw a seed."""
    return int(torch.randint(1 << 62, (), generator=generator, device=generator.device))


def seed_of(*keys: int) -> int:
    """A seed of its own for each tuple of non-negative integers."""
    return int(np.random.SeedSequence([len(keys), *keys]).generate_state(1)[0])


@contextlib.contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators of the CPU and of `device` for a block, for code that takes no generator."""
    on_gpu = device.type == "cuda"
    with torch.random.fork_rng([device] if on_gpu else []):
        torch.default_generator.manual_seed(seed)
        if on_gpu:
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield
