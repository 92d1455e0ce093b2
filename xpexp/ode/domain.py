"""Exceptions from the caller's `fun`, at states that are not on the solution.

A stage, a difference or a probe may leave the domain of `fun` where the solution does not: a
negative temperature, say. There an exception means what NaN does, and becomes a `DomainError`, on
which the solver tries a shorter step or another direction. If nothing avoids it, the solution
itself has met it, and the caller gets their own exception back.
"""

from collections.abc import Callable

from ..errors import NonFiniteError

#: These tell of a mistake in the program or of a spent resource, whatever the state.
_NEVER_THE_STATE = (
    AttributeError,
    ImportError,
    KeyError,
    MemoryError,
    NameError,
    NotImplementedError,
    OSError,
    RecursionError,
    StopIteration,
    SyntaxError,
    TypeError,
)


class DomainError(NonFiniteError):
    """`fun` refused a state. The exception that it raised is the `__cause__`."""


def is_outside_domain(error: Exception, repeat: Callable[[], object]) -> bool:
    """Whether the state is to blame for `error`. `repeat` makes the same call again.

    An exception that does not come again, such as one from a timer, must not be swallowed.
    """
    if isinstance(error, _NEVER_THE_STATE):
        return False
    try:
        repeat()
    except type(error):
        return True
    return False


def callers_exception(error: BaseException | None) -> BaseException | None:
    """The exception of `fun` that led to `error`, if one did."""
    while error is not None and not isinstance(error, DomainError):
        error = error.__cause__
    return None if error is None else error.__cause__
