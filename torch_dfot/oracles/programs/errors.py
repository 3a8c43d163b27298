"""The two ways in which a program can have no best decision. Each is raised only once it is confirmed."""


class InfeasibleError(ValueError):
    """No decision meets all the constraints."""

    def __init__(self, message: str = "the program is infeasible: no decision meets all its constraints") -> None:
        super().__init__(message)


class UnboundedError(ValueError):
    """A cost vector has no best decision."""

    def __init__(
        self,
        message: str = "the program is unbounded: for one of the cost vectors, the objective improves without limit",
    ) -> None:
        super().__init__(message)
