"""What diffopf raises and warns with."""


class DiffopfError(Exception):
    """The base of every error that diffopf raises.

    When a solve fails, ``index`` is the first failed member's position in the batch, and ``cause`` says why
    without naming the member, for callers who have a better name for it. Otherwise both are empty. ``period``
    is the position of the period that the cause names, if it names one.
    """

    index: tuple[int, ...] = ()
    cause: str = ""
    period: int | None = None


class InputError(DiffopfError, ValueError):
    """An argument or a file cannot be used as given."""


class InfeasibleError(DiffopfError):
    """No dispatch meets the constraints.

    ``least_budget`` ($/h) is the smallest budget that can be met when the budget is the cause, or else None.
    """

    def __init__(self, message: str, index: tuple[int, ...] = (), least_budget: float | None = None) -> None:
        super().__init__(message)
        self.index = index
        self.least_budget = least_budget


class SolverError(DiffopfError):
    """The solver could not certify an answer."""


class DiffopfWarning(UserWarning):
    """The result stands, but something about it or its input deserves a look."""


class OnePeriodWarning(DiffopfWarning):
    """A dispatch of one period leaves out something that a dispatch of several would use."""
