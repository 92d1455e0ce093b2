"""The interface of a φ method, and the registry of methods."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar, Protocol

from ..backend import Array
from ..errors import InputError
from .problem import Answer, Problem

if TYPE_CHECKING:
    from .step_functions import StepFunctions


class Declined(Exception):
    """A method gives up on a problem, for the next one to try. The message says why.

    Examples
    --------
    >>> str(xpexp.phi.Declined("no ellipse holds the spectrum"))
    'no ellipse holds the spectrum'
    """


class Fixed(Protocol):
    """exp(Z), by work that is known before the vector is. Threads may share it."""

    def __call__(self, v: Array) -> Array | None:
        """The result, or None if the check at the end does not show it within the tolerance."""


class Method:
    """One way to solve a `Problem`. An instance serves a run of problems, and may learn from them.

    A subclass sets `name` and defines `forecast` and `solve`.

    Parameters
    ----------
    sizes : dict
        Shared by the methods of one run, for what a checkpoint must keep.

    Examples
    --------
    >>> class Never(xpexp.phi.Method):
    ...     name, automatic, fallback = "never", False, "krylov"
    ...     def solve(self, problem):
    ...         raise xpexp.phi.Declined("it is an example")
    """

    name: ClassVar[str]
    #: Whether `method="auto"` may choose it.
    automatic: ClassVar[bool] = True
    #: The method that takes over if this one was asked for by name and declines.
    fallback: ClassVar[str | None] = None
    needs_hermitian: ClassVar[bool] = False
    #: Whether its error estimate can be taken without a second solution.
    trusted: ClassVar[bool] = True
    #: The least factor by which a second solution may tighten the tolerance.
    tightest: ClassVar[float] = 1e-20
    #: Whether several output times cost about as much as the last alone.
    shares_outputs: ClassVar[bool] = True
    #: Whether it gains from taking a block's columns together, as one long vector.
    stacks_columns: ClassVar[bool] = True
    #: Whether it hands its values to `Problem.deliver` a few at a time, and holds no more.
    streams: ClassVar[bool] = False

    def __init__(self, sizes: dict[str, int]) -> None:
        #: For each slot, the basis size that last served. A checkpoint keeps this alone.
        self.sizes = sizes

    def forecast(self, problem: Problem) -> float | None:
        """The time in microseconds, within a factor of about 3. None if it does not apply.

        It is made of `problem.operator.facts` and `problem.backend.costs`, and changes nothing.
        """
        raise NotImplementedError

    def least_time(self, problem: Problem) -> float:
        """For a method whose forecast is itself costly: the time below which it is not made.

        Where another method is forecast to be faster than this, `forecast` is not called.
        """
        return 0.0

    def solve(self, problem: Problem) -> Answer:
        """The answer with its error estimates. It may raise `Declined`."""
        raise NotImplementedError

    def solve_again(self, problem: Problem, attempt: int) -> Answer:
        """Solve as carefully as possible, and with other rounding errors for each `attempt`."""
        return self.solve(problem)

    def fixed(self, problem: Problem) -> Fixed | None:
        """exp(Z) for any vector, if that takes no decisions. It has just solved this problem."""
        return None

    def actions(self, problem: Problem, plain: StepFunctions) -> StepFunctions:
        """The φ functions of a whole time step. By default each action is a problem of its own."""
        return plain


METHODS: dict[str, type[Method]] = {}


def register_method(method: type[Method]) -> type[Method]:
    """Make ``method=name`` work, and enter the method in the automatic choice.

    Parameters
    ----------
    method : subclass of Method

    Returns
    -------
    type
        The same class, so that this serves as a decorator.

    Raises
    ------
    InputError
        If it has no name.

    Examples
    --------
    >>> @xpexp.phi.register_method
    ... class Shy(xpexp.phi.Method):
    ...     name, automatic, fallback = "shy", False, "direct"
    ...     def solve(self, problem):
    ...         raise xpexp.phi.Declined("it is an example")
    >>> xpexp.phiv([[-1.0]], [[1.0]], method="shy").stats.method
    'direct'
    """
    if getattr(method, "name", "auto") == "auto":
        raise InputError("a φ method needs a name other than 'auto'")
    METHODS[method.name] = method
    return method
