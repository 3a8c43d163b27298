"""The exceptions of this package. Bad arguments raise the built-in `ValueError`."""


class ConvergenceError(RuntimeError):
    """A solver stopped before it reached its tolerance."""


class TooLargeError(MemoryError, ValueError):
    """A request would not fit in memory, and was refused before any was taken."""
