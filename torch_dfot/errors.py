"""The exceptions of this package. Bad arguments raise the built-in `ValueError`."""


class ConvergenceError(RuntimeError):
    """A solver stopped before it reached its tolerance."""


class TooLargeError(MemoryError, ValueError, RuntimeError):
    """A request does not fit in memory. Most are refused before any is taken.

    It is also a `RuntimeError`, so that a handler for torch's own allocation failures catches it.
    """
