"""The exceptions of this package. Bad arguments raise the built-in `ValueError`."""


class ConvergenceError(RuntimeError):
    """A solver stopped before it reached its tolerance."""


class TooLargeError(MemoryError, ValueError):
    """A request does not fit in memory. Most are refused before any is taken."""
