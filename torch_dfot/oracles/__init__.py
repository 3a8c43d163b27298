"""Decision problems: each oracle maps cost vectors to their best decisions."""

from torch_dfot.oracles.base import Oracle
from torch_dfot.oracles.vertices import Vertices

__all__ = ["Oracle", "Vertices"]
