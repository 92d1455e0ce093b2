"""The question that every method answers, and the form of its answer."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from ..backend import Array, Block, Operator
from ..backend.contract import precision
from ..errors import BudgetError, NonFiniteError
from ..linalg.arnoldi import Arnoldi, Product
from ..linalg.field_of_values import FieldOfValues, estimate_field_of_values
from ..linalg.mass import WithMass
from .workspace import Notes, Workspace

_Number = TypeVar("_Number", float, complex)
_Norm = TypeVar("_Norm", float, np.ndarray)

#: With no budget given, a job that is forecast to take more products than this is refused.
UNREASONABLE = 10**7
#: The most vectors in a Krylov basis. Beyond it the small exponentials cost more than they save.
MAX_BASIS = 128
#: The digits that cost forecasts assume where the tolerance is absolute, as in a time step.
_STEP_DIGITS = 5.0
#: From this many outputs on they are formed together by matrix products, this many at a time. Both
#: are for speed, and move benchmarks/outputs.py.
MANY_OUTPUTS = 8
PANEL = 32


@dataclass
class Work:
    """Counts products, and enforces the budget."""

    limit: int | None = None
    matvecs: int = 0
    substeps: int = 0
    factorisations: int = 0
    report: Callable[[float], object] = lambda fraction: None
    #: The problems that have been handed to a method so far.
    problems: int = 0

    def spend(self, products: int = 1) -> None:
        if self.limit is not None and self.matvecs + products > self.limit:
            raise BudgetError(
                f"the budget of max_matvecs={self.limit} products is spent before the tolerance "
                "is met; raise it, loosen the tolerance or shorten t"
            )
        self.matvecs += products

    def count(self, products: int) -> None:
        """For a check of a finished result, which no budget should cost the caller."""
        self.matvecs += products

    def affords(self, products: float) -> bool:
        return products <= (UNREASONABLE if self.limit is None else self.limit - self.matvecs)

    def forecast(self, products: float) -> None:
        if self.limit is None and not self.affords(products):
            raise BudgetError(
                f"about {products:.0e} more products are needed, since ‖tA‖ is very large; shorten "
                "t, pass a stored matrix or solve= for method='rational', or set max_matvecs to go "
                "on anyway"
            )


class Receiver(Protocol):
    """Takes a problem's values as they are found, so that they are not held twice, or at all."""

    #: The most values that a method should hold at once.
    most_rows: float

    def receive(self, first: int, rows: Block) -> Sequence[Array]:
        """The values from the fraction of index `first` on. Returns its copies, if it keeps any."""


class Given(NamedTuple):
    """A problem with a mass as the caller posed it: M dy/ds = scale · A y + Σ loads[j] s^j / j!.

    `Problem.vectors` has the loads divided by M, in which a penalty's load drowns the others.
    """

    operator: WithMass
    scale: complex
    loads: Sequence[Array | None]


class _FieldsOfValues(dict[int, FieldOfValues]):
    """The estimates for one operator, by their number of products."""


@dataclass
class Problem:
    """Find Σ_l s^l φ_l(s Z) vectors[l] at each s in `fractions`, where Z = scale · operator.

    The fractions increase within (0, 1]. A vector that is None is zero, and the last is not.

    Examples
    --------
    >>> A = xpexp.get_backend().sparse(scipy.sparse.eye_array(3), float)
    >>> problem = xpexp.phi.Problem(A, 2.0, [np.ones(3), None, np.ones(3)], [1.0], atol=1e-8)
    >>> problem.order, problem.derivatives(problem.vectors)[-1]
    (2, array([5., 5., 5.]))
    """

    operator: Operator
    scale: complex
    vectors: Sequence[Array | None]
    fractions: Sequence[float]
    atol: float
    rtol: float = 0.0
    work: Work = field(default_factory=Work)
    workspace: Workspace = field(default_factory=Workspace)
    #: The most vectors that a Krylov basis may hold.
    max_basis: int = MAX_BASIS
    #: The length of a vector over all processes.
    total_size: int = 0
    #: Where `note` keeps things, if not with the operator.
    notes: Notes | None = None
    #: How many problems like this one are expected to share its set-up.
    uses: float = 1.0
    #: Problems with the same key here are alike, such as one stage in successive steps.
    slot: str = ""
    #: Whether the caller vouches that the operator is Hermitian or skew-Hermitian.
    hermitian: bool = False
    #: `time_limit`, under the name by which it was released.
    patience: float = math.inf
    #: Where `deliver` sends the values. A method may ignore it, and return them.
    receiver: Receiver | None = None
    #: It belongs to these vectors, and not to any that take their place.
    given: Given | None = None

    def __post_init__(self) -> None:
        self.backend = self.operator.backend
        self.dtype = self.operator.dtype
        self.eps = precision(self.dtype)
        self.order = len(self.vectors) - 1
        self.total_size = self.total_size or self.operator.size
        if self.notes is None:
            self.notes = self.operator.facts.notes

    @property
    def time_limit(self) -> float:
        """Microseconds after which a method should decline, since another would be done by then.

        It is infinite if no other method is waiting.
        """
        return self.patience

    def within(self, time_limit: float) -> "Problem":
        """The same problem with another `time_limit`."""
        if time_limit == self.patience:
            return self
        other = object.__new__(type(self))  # dataclasses.replace takes ten times as long
        other.__dict__ = {**vars(self), "patience": time_limit}
        return other

    def note(self, key: Any, make: Callable[[], Any]) -> Any:
        """What `make` returned the first time that this was asked about the operator.

        It is for methods outside the package. `operator.facts.record` does the same with types.
        """
        assert self.notes is not None
        if key not in self.notes:
            self.notes[key] = make()
        return self.notes[key]

    @property
    def norm(self) -> float | None:
        """Roughly ‖Z‖, if it is known without a product."""
        norm = self.operator.facts.norm
        return None if norm is None else abs(self.scale) * norm

    @property
    def is_in_step(self) -> bool:
        """Whether it belongs to a time step, whose operator the next step will not have."""
        return self.uses > 1 or bool(self.slot)

    @property
    def repeats(self) -> int:
        """How often a plan has posed this problem, for other vectors. As many more are expected."""
        return self.workspace._repeats

    @property
    def digits(self) -> float:
        if not self.rtol:
            return _STEP_DIGITS
        return -math.log10(min(max(self.rtol, self.eps), 0.1))

    def tolerance(self, norm: _Norm) -> _Norm:
        return self.atol + self.rtol * norm

    def apply(self, x: Array, out: Array | None = None) -> Array:
        self.work.spend()
        return self.operator.apply(x, out)

    def basis(self, count: int, size: int) -> Block:
        return self.workspace._rows(self.backend, count, size, self.dtype)

    def arnoldi(self, capacity: int, product: Product | None = None, extra: int = 0) -> Arnoldi:
        """A basis in the workspace, with `extra` entries. Memory may cut its capacity."""
        rows = self.basis(capacity + 1, self.operator.size + extra)
        capacity = min(capacity, len(rows) - 1)
        return Arnoldi(self.backend, self.dtype, product or self.apply, rows, capacity)

    def field_of_values(self, products: int) -> FieldOfValues:
        """An estimate for the operator itself, without the scale. Later problems share it."""
        operator = self.operator.single or self.operator
        estimates = operator.facts.record(_FieldsOfValues)
        if products not in estimates:
            alone = dataclasses.replace(self, operator=operator)
            arnoldi = alone.arnoldi(min(products, self.max_basis - 1))
            estimates[products] = estimate_field_of_values(arnoldi, operator.size)
        return estimates[products]

    def deliver(
        self, answer: "Answer", rows: Block, errors: Sequence[float], norms: Sequence[float] = ()
    ) -> None:
        """Add the next values to `answer`, by way of the receiver if there is one."""
        if self.receiver is None:
            answer.values.extend(rows)
        else:
            answer.values.extend(self.receiver.receive(len(answer.errors), rows))
            answer.received_norms.extend(norms or self.backend.norms(rows))
        answer.errors.extend(errors)

    def zeros(self) -> Array:
        return self.backend.zeros(self.operator.size, self.dtype)

    def sum(self, terms: Sequence[tuple[complex, Array | None]]) -> Array | None:
        """A linear combination in which None stands for zero."""
        present = [(weight, x) for weight, x in terms if x is not None and weight != 0]
        if not present:
            return None
        return self.backend.combine(*zip(*present, strict=True))

    def vectors_at(self, now: float, y: Array | None) -> list[Array | None]:
        """The vectors of the same problem, restarted from the state `y` at s = `now`."""
        forcing = [
            self.sum([(taylor(now, k), v) for k, v in enumerate(self.vectors[j:])])
            for j in range(1, self.order + 1)
        ]
        return [y, *forcing]

    def derivatives(self, vectors: Sequence[Array | None]) -> list[Any]:
        """w_0 = v_0 and w_j = Z w_{j−1} + v_j, which leave one φ function to evaluate:

        Σ_{l≤p} s^l φ_l(sZ) v_l = Σ_{j<p} s^j/j! w_j + s^p φ_p(sZ) w_p.
        """
        found = [vectors[0]]
        for vector in vectors[1:]:
            if found[-1] is not None:
                vector = self.sum([(self.scale, self.apply(found[-1])), (1, vector)])
            found.append(vector)
        return found


@dataclass
class Answer:
    """A vector and an estimate of its 2-norm error for each fraction.

    Examples
    --------
    >>> answer = xpexp.phi.Answer(values=[np.ones(3)], errors=[1e-12], method="mine")
    """

    values: list[Array]
    errors: list[float]
    method: str
    #: Whether the operator was seen to be so far from normal that the estimates may be too low.
    doubtful: bool = False
    #: The norms of the values, if they have been measured along the way.
    norms: Sequence[float] = ()
    #: Those of the values that have gone to the problem's receiver.
    received_norms: list[float] = field(default_factory=list)


def taylor(s: _Number, j: int) -> _Number:
    return s**j / math.factorial(j)


def overflow(dtype: np.dtype) -> NonFiniteError:
    return NonFiniteError(
        f"the result overflows {dtype}; check the sign of t, shorten it, or scale the vectors down"
    )
