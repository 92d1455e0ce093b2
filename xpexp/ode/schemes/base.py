"""What a scheme is given to take a step, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from ...backend import Array, Operator
from ...linalg.operators import rescaled
from ...phi.checks import Checks
from ...phi.problem import MAX_BASIS, Problem, precision
from ...phi.solver import Solver
from ...phi.step_functions import StepFunctions
from ...phi.workspace import Notes, Workspace
from ..systems.base import Point

#: The states at increasing fractions of a step, within (0, 1].
Path = Callable[[Sequence[float]], list[Array]]
#: The fractions of a step at which `Defects.predictor` gives the change in the state.
PREDICTOR_NODES = (0.25, 0.5, 1.0)
#: About this many φ actions share the set-up of a step's operator.
_ACTIONS_A_STEP = 3.0
#: The rows of a basis on a device, which must hold all of them whether or not they are used.
_DEVICE_BASIS = 33
#: Rounding of this many units, relative to an increment, falls on its large entries and harms none.
_ORDINARY_ROUNDING = 1e4


class Past(NamedTuple):
    """An earlier state of a multistep scheme, and F there."""

    y: Array
    rhs: Array


class Defects(NamedTuple):
    """How to look inside a step, between the points at which its stages evaluated F."""

    #: The change in the state by exponential Euler, at each of `PREDICTOR_NODES`.
    predictor: Callable[[], Sequence[Array]]
    #: (θ, change, F there or None) -> F less what the step assumed it to be.
    at: Callable[[float, Array, Array | None], Array]
    #: The error that a constant defect leaves at the end of the step.
    damp: Callable[[Array], Array]
    #: The part of the change that the predictor leaves out, if the two are accurate enough to
    #: stand for the solution.
    correction: Array | None
    #: The number of distinct times at which the stages evaluated F.
    stage_times: int


@dataclass
class Result:
    """The new state `y`, and what else the scheme knows of its step.

    Examples
    --------
    >>> result = xpexp.ode.Result(np.ones(3), errors=[np.full(3, 1e-9)])
    """

    y: Array
    #: The solution within the step. By default, the cubic that fits y and F at both ends.
    path: Path | None = None
    #: Estimates of the local error. The largest counts.
    errors: Sequence[Array] = ()
    #: The increment and the error of a second-order step, from which fixed steps set their φ
    #: tolerance. The increment alone is checked for NaN.
    measured: Sequence[Array] = ()
    defects: Defects | None = None
    #: What rounding may have left in each entry, if the method can tell and it matters.
    rounding: Array | None = None
    #: The system about the new state, if the step has evaluated it already.
    end: Point | None = None
    #: Whether the solution is known to have no feature shorter than the step.
    smooth: bool = False


@dataclass
class Step:
    """An attempt to go from `point` to the time `end`, by a length `h` of either sign.

    Examples
    --------
    >>> def midpoint(step):
    ...     point, h = step.point, step.h
    ...     rhs = point.system.rhs(point.t + h / 2, point.y + h / 2 * point.rhs)
    ...     return xpexp.ode.Result(point.y + h * rhs)
    """

    point: Point
    h: float
    end: float
    #: Gives the 2-norm error allowed in each φ action.
    phi_tolerance: Callable[[], float]
    solver: Solver
    workspace: Workspace
    #: Whether `Result.errors` is wanted, and whether `Result.defects` is.
    estimate: bool = False
    inspect: bool = False
    #: Earlier states, latest first, and the step between them, which the last step falls short of.
    history: Sequence[Past] = ()
    spacing: float = 0.0
    #: The number of steps before this one.
    count: int = 0
    #: On a device that queues its work, what takes the step's norms and checks in few waits.
    checks: Checks | None = None
    #: An error that does not matter, in any entry and at any state of the run.
    negligible: float = 0.0
    #: All the φ functions that have been handed out.
    used: list[StepFunctions] = field(default_factory=list)
    _accuracy: float = 0.0

    @property
    def accuracy(self) -> float:
        self._accuracy = self._accuracy or self.phi_tolerance()
        return self._accuracy

    def linearised(self, h: float | None = None) -> StepFunctions:
        """The φ functions of h J, for the Jacobian at the start. By default h is the step's."""
        point = self.point
        if point.system.prepares_points:
            point.prepare(h or self.h, self.accuracy)
        return self.functions(point.jacobian, h)

    def functions(self, operator: Operator, h: float | None = None) -> StepFunctions:
        """The φ functions of h · operator."""
        system = self.point.system
        h = h or self.h
        kept = system.kept_functions
        functions = None if kept is None else kept.again(operator, h)
        if functions is None:
            functions = self.solver.step_functions(self._problem(operator, h))
            functions.h = h
            functions.checks = self.checks
            functions.negligible = self.negligible
        if functions.exact and (functions.serves_any_matrix or operator.facts.is_constant):
            system.kept_functions = functions
        self.used.append(functions)
        return functions

    def actions(self, operator: Operator, notes: Notes, h: float | None = None) -> StepFunctions:
        """`functions`, with the arguments with which it was released."""
        return self.functions(operator, h)

    def _problem(self, operator: Operator, h: float) -> Problem:
        system = self.point.system
        operator, scale = rescaled(operator, h)
        return Problem(
            operator,
            scale,
            vectors=[None],
            fractions=[1.0],
            atol=self.accuracy,
            work=system.work,
            workspace=self.workspace,
            total_size=system.total_size,
            max_basis=_DEVICE_BASIS if system.backend.queues_work else MAX_BASIS,
            uses=_ACTIONS_A_STEP,
        )

    def missed(self, increment: float) -> float:
        """The 2-norm by which φ actions may have missed, if more than any increment's rounding."""
        missed = 0.0
        for functions in self.used:
            missed += functions.missed
        if not missed:
            return 0.0
        ordinary = _ORDINARY_ROUNDING * precision(self.point.dtype) * increment
        return 0.0 if missed <= ordinary else missed

    def norms(self, vectors: Sequence[Array]) -> list[float]:
        """Without a wait for the device, if the φ actions have measured them all."""
        known = {id(x): norm for functions in self.used for x, norm in functions.measured}
        if all(id(x) in known for x in vectors):
            return [known[id(x)] for x in vectors]
        return self.point.backend.norms(vectors)

    def end_point(self, result: Result) -> Point:
        if result.end is None:
            result.end = self.point.system.point(self.end, result.y)
        return result.end

    def path(self, result: Result) -> Path:
        if result.path is not None:
            return result.path
        point = self.point
        vectors = [point.y, result.y, point.rhs, self.end_point(result).rhs]

        def hermite(s: float) -> Array:
            of_states = [(1 + 2 * s) * (1 - s) ** 2, s * s * (3 - 2 * s)]
            of_slopes = [self.h * s * (1 - s) ** 2, self.h * s * s * (s - 1)]
            return point.backend.combine(of_states + of_slopes, vectors)

        return lambda fractions: [*map(hermite, fractions)]


class Scheme:
    """A family of schemes is a subclass, with its coefficients as data and its own `step`.

    Examples
    --------
    >>> class Euler(xpexp.ode.Scheme):
    ...     name, order = "euler", 1
    ...     def step(self, step):
    ...         return xpexp.ode.Result(step.point.y + step.h * step.point.rhs)
    >>> xpexp.solve_ivp(lambda t, y: -y, (0, 1), [1.0], Euler(), dt=0.5).y
    array([[1.  , 0.5 , 0.25]])
    """

    name: str
    order: int
    #: "general" for y' = F, "semilinear" for y' = L y + N, or "linear" for y' = A y.
    form: ClassVar[str] = "general"
    #: Whether stability limits its step.
    explicit: ClassVar[bool] = False

    @property
    def error_power(self) -> int | None:
        """The power of h in its error estimate. None if it has none, and so needs fixed steps."""
        return None

    @property
    def depth(self) -> int:
        """The number of earlier states that it uses."""
        return 0

    def step(self, step: Step) -> Result:
        raise NotImplementedError
