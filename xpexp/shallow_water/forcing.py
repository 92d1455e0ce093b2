"""A caller's forcing f(t, y), with the derivatives that a Rosenbrock scheme needs of it.

A scheme keeps its order only with the whole Jacobian of F + f, and with ∂f/∂t. But a step takes
dozens of products with that Jacobian, each of which costs less than one call of f. So the structure
of ∂f/∂y is found at the start of each step, from its differences along two probe vectors p:

    (f(t, y + p) − f(t, y)) / p, entry by entry.

The quotient is zero for a source. It is the same for both probes where ∂f/∂y is diagonal, as for
relaxation and linear drag, and the kernels then add that diagonal themselves. Any other forcing is
differenced in each product. Nothing is kept from step to step, so a resumed run has the same bits.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._lazy import cached_property
from ..backend import Array, Backend, Operator
from ..backend.registry import move
from ..errors import DerivativeError, InputError, InputTypeError, NonFiniteError
from .equations.discretisation import Discretisation
from .equations.physics import HOUR

#: (t, y) -> what is added to ∂y/∂t.
Rates = Callable[[float, Array], Array]

#: A probe's size, relative to the waves' speed and to the depth.
_PROBE = 1e-6
#: The sizes at which a product with ∂f/∂y may be differenced.
_SPACINGS = 1e-8, 1e-6, 1e-4, 1e-3
#: Two estimates of a derivative agree if they differ by this fraction of its greatest entry.
_AGREEMENT = 1e-4
#: A rate that changes a perturbation by this fraction in an hour is the differences' rounding.
_NEGLIGIBLE = 1e-8
#: The spacing of the differences in time, as a fraction of the step.
_TIME_PROBE = 1e-3
#: f₂ − 2f₁ + f₀ is as large as f₂ − f₀ across a jump, and half as large at a smooth extremum.
_JUMP = 0.75
#: Two calls with the same arguments may differ by this much, as sums on several threads do.
_REPEATABLE = 1e-12
#: A probe that reaches across a kink in f is tried again with these factors.
_SHRINKING = 1.0, 0.03, 1e-3


class Probe(NamedTuple):
    vector: Array
    reciprocal: Array


def check_forcing(forcing: object) -> None:
    if forcing is not None and not callable(forcing):
        raise InputTypeError(
            "forcing must be a function of (t, y) that returns the rates to add to ∂y/∂t, such as "
            f"lambda t, y: rates, not {type(forcing).__name__}"
        )


def checked_rates(backend: Backend, rates: object, size: int) -> Array:
    """What a forcing has returned, as float64 on the backend."""
    if rates is None:
        raise InputTypeError("the forcing returned None; it must return the rates to add to ∂y/∂t")
    found = move(backend, rates, "what the forcing returns")
    dtype = backend.dtype_of(found)
    if tuple(found.shape) != (size,) or dtype.kind == "c":
        raise InputError(
            f"the forcing must return real rates with the state's shape ({size},), as "
            f"model.state(u, v, h) does, not {dtype} of shape {tuple(found.shape)}"
        )
    return backend.asarray(found, float)


class Forcing:
    """A caller's function, and the probes for its derivatives."""

    def __init__(self, function: Rates, discrete: Discretisation) -> None:
        self.backend = discrete.backend
        self.nodes = discrete.grid.size
        self.negligible_rate = _NEGLIGIBLE / (HOUR * discrete.scales.time)
        #: The greatest norm that it has returned.
        self.strongest = 0.0
        self._function = function
        self._discrete = discrete

    def __call__(self, t: float, y: Array) -> Array:
        """The function may overwrite `y`, and may reuse the memory that it returns."""
        backend = self.backend
        with backend.team.together():
            rates = checked_rates(backend, self._function(t, y), 4 * self.nodes)
        norm = backend.norm(rates)
        if not math.isfinite(norm):
            raise NonFiniteError(f"the forcing returned NaN or Inf at t = {t:g}")
        self.strongest = max(self.strongest, norm)
        return rates

    @cached_property
    def _sizes(self) -> np.ndarray:
        discrete = self._discrete
        return np.repeat([discrete.wave_speed] * 3 + [discrete.scales.depth], self.nodes)

    @cached_property
    def inverse_sizes(self) -> Array:
        """One over the natural size of each entry of a state."""
        return self.backend.asarray(1 / self._sizes)

    @cached_property
    def probes(self) -> list[Probe]:
        """One is positive, so that a dependence on a mean shows. The other has random signs."""
        random = np.random.default_rng(self._discrete.grid.first)
        positive, signed = _PROBE * self._sizes * random.uniform(0.5, 1, (2, 4 * self.nodes))
        signed *= random.choice([-1, 1], signed.size)
        return [Probe(*map(self.backend.asarray, (p, 1 / p))) for p in (positive, signed)]


class Expansion:
    """The forcing about one time and state, in the caller's layout."""

    def __init__(self, forcing: Forcing, t: float, y: Array) -> None:
        self.forcing = forcing
        self.backend = forcing.backend
        self.t = t
        self.y = y
        #: Whether any value so far has had a rate for the depth.
        self.changes_mass = False
        self._dfdt: Array | None = None
        self.value = self.backend.copy(self._at(t, self.backend.copy(y)))

    def _at(self, t: float, y: Array) -> Array:
        rates = self.forcing(t, y)
        if not self.changes_mass:
            self.changes_mass = self.backend.largest(rates[3 * self.forcing.nodes :]) > 0
        return rates

    def difference(self, dt: float, change: Array | None = None, factor: float = 1.0) -> Array:
        """f(t + dt, y + factor change) − f(t, y)."""
        return self.backend.combine([1, -1], [self._beside(dt, change, factor), self.value])

    def _beside(self, dt: float, change: Array | None = None, factor: float = 1.0) -> Array:
        """f(t + dt, y + factor change), in memory that the next call may reuse."""
        if change is None:
            return self._at(self.t + dt, self.backend.copy(self.y))
        return self._at(self.t + dt, self.backend.combine([1, factor], [self.y, change]))

    def time_derivative(self, h: float) -> Array | None:
        """∂f/∂t to second order, from within a step of length h. None if it is zero or a jump."""
        backend = self.backend
        self._dfdt = None
        spacing = _TIME_PROBE * h
        far = self.difference(2 * spacing)
        rise = backend.norm(far)
        if rise == 0:
            return None
        bend = backend.combine([1, -2, 2], [far, self._beside(spacing), self.value])
        if backend.norm(bend) < _JUMP * rise:
            self._dfdt = backend.combine([0.5 / spacing, -1 / spacing], [far, bend])
        return self._dfdt

    @cached_property
    def jacobian(self) -> "DiagonalRates | Differences | None":
        """∂f/∂y, or None if it is zero."""
        backend = self.backend
        negligible = self.forcing.negligible_rate
        positive, signed = self.forcing.probes
        rates = backend.product_sum([positive.reciprocal], [self.difference(0.0, positive.vector)])
        fastest = backend.largest(rates)
        if fastest == 0:
            return None
        again = backend.product_sum([signed.reciprocal], [self.difference(0.0, signed.vector)])
        coupling = backend.largest(backend.combine([1, -1], [rates, again]))
        if coupling > _AGREEMENT * fastest + negligible:
            self._check_repeatable()
            return Differences(self, fastest, self._best_spacing())
        return DiagonalRates(backend, rates) if fastest > negligible else None

    def _best_spacing(self) -> float:
        """Where f is most nearly linear, between its rounding and its curvature."""
        backend = self.backend
        probe = self.forcing.probes[1].vector
        bends = {}
        for spacing in _SPACINGS:
            ahead = self.difference(0.0, probe, spacing / _PROBE)
            behind = self.difference(0.0, probe, -spacing / _PROBE)
            bend, rise = backend.norms([ahead + behind, ahead - behind])
            bends[spacing] = bend / rise if rise else math.inf
        return min(bends, key=bends.__getitem__)

    def _check_repeatable(self) -> None:
        """Noise would pass for a derivative of any size."""
        backend = self.backend
        noise = backend.norm(self.difference(0.0))
        if noise > _REPEATABLE * backend.norm(self.value):
            raise InputError(
                f"at t = {self.t:g} the forcing gave two results for the same t and y; it must be "
                "a function of those alone, so draw any random numbers before the run and "
                "interpolate them in t"
            )

    def remainder(self, dt: float, change: Array) -> Array:
        """f(t + dt, y + change) less its linear part, with the latest `time_derivative`."""
        weights = [-1.0]
        vectors = [self.value]
        if self.jacobian is not None:
            weights.append(-1.0)
            vectors.append(self.jacobian.apply(change))
        if self._dfdt is not None:
            weights.append(-dt)
            vectors.append(self._dfdt)
        return self.backend.combine([1.0, *weights], [self._beside(dt, change), *vectors])

    def local_jacobian(self) -> "LocalDerivative | None":
        """∂f/∂y in a form that has a transpose. That needs f at a node to depend on it alone."""
        if not isinstance(self.jacobian, Differences):
            return self.jacobian
        backend = self.backend
        inverse_sizes = self.forcing.inverse_sizes
        check = self.forcing.probes[1].vector
        for factor in _SHRINKING:
            blocks = self._node_blocks(factor)
            found = self.difference(0.0, check, factor) / factor
            miss = backend.norm((blocks.apply(check) - found) * inverse_sizes)
            rounding = self.forcing.negligible_rate * backend.norm(check * inverse_sizes) / factor
            if miss <= _AGREEMENT * backend.norm(found * inverse_sizes) + rounding:
                return blocks
        raise DerivativeError(
            f"at t = {self.t:g} the forcing at a node depends on other nodes, or is not smooth "
            "in y, so linearise cannot transpose it. Write it with PyTorch or JAX and "
            "differentiate solve_ivp(model.rhs, ...), or leave it out with "
            "model.replace(forcing=None)"
        )

    def _node_blocks(self, factor: float) -> "NodeBlocks":
        """From central differences in one component at a time, at all nodes at once."""
        backend = self.backend
        xp = backend.xp
        nodes = self.forcing.nodes
        probe = factor * self.forcing.probes[0].vector
        columns = []
        for component in range(4):
            change = backend.asarray(np.repeat(np.eye(4)[component], nodes)) * probe
            response = self.difference(0.0, change) - self.difference(0.0, change, -1.0)
            width = 2 * probe[component * nodes : (component + 1) * nodes]
            columns.append(xp.reshape(response, (4, nodes)) / width)
        return NodeBlocks(backend, xp.stack(columns, axis=1))


def _range(backend: Backend, x: Array) -> tuple[float, float]:
    """The least and the greatest entry, over all processes."""
    xp = backend.xp
    ends = backend.team.everyone(backend.to_host(xp.stack([xp.min(x), xp.max(x)])).tolist())
    return min(low for low, _ in ends), max(high for _, high in ends)


class Derivative(Operator):
    """∂f/∂y, in the caller's layout."""

    #: Roughly the least and the greatest real part of its eigenvalues. The Chebyshev series checks
    #: the spectrum that it is given.
    rate_range: tuple[float, float]


class DiagonalRates(Derivative):
    entries_per_row = 1

    def __init__(self, backend: Backend, rates: Array) -> None:
        super().__init__(backend, rates.shape[0], float)
        self.rates = rates
        self.rate_range = _range(backend, rates)

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self.backend.product_sum([self.rates], [x])

    def adjoint(self, depth_scale: float) -> "DiagonalRates":
        return self

    @property
    def blocks(self) -> Array:
        identity = self.backend.asarray(np.eye(4)[:, :, None])
        return identity * self.backend.xp.reshape(self.rates, (1, 4, -1))


class NodeBlocks(Derivative):
    """It couples the four components at each node. `blocks` has the shape (4, 4, nodes)."""

    entries_per_row = 4

    def __init__(self, backend: Backend, blocks: Array) -> None:
        super().__init__(backend, 4 * blocks.shape[2], float)
        self.blocks = blocks
        self.rate_range = _range(backend, backend.xp.stack([blocks[k, k, :] for k in range(4)]))

    def apply(self, x: Array, out: Array | None = None) -> Array:
        xp = self.backend.xp
        return xp.reshape(xp.sum(self.blocks * xp.reshape(x, (1, 4, -1)), axis=1), (-1,))

    def adjoint(self, depth_scale: float) -> "NodeBlocks":
        """In the inner product of packed vectors, where the depth is multiplied by that scale."""
        squares = np.array([1, 1, 1, depth_scale**2])
        ratios = self.backend.asarray((squares / squares[:, None])[:, :, None])
        return NodeBlocks(
            self.backend, ratios * self.backend.xp.permute_dims(self.blocks, (1, 0, 2))
        )


LocalDerivative = DiagonalRates | NodeBlocks


def blend(
    weights: Sequence[float], derivatives: Sequence[LocalDerivative | None]
) -> LocalDerivative | None:
    """A linear combination, in which None stands for zero."""
    terms = [(w, x) for w, x in zip(weights, derivatives, strict=True) if x is not None]
    if not terms:
        return None
    backend = terms[0][1].backend
    diagonals = [x.rates for _, x in terms if isinstance(x, DiagonalRates)]
    if len(diagonals) == len(terms):
        return DiagonalRates(backend, backend.combine([w for w, _ in terms], diagonals))
    parts = [w * x.blocks for w, x in terms]
    return NodeBlocks(backend, sum(parts[1:], parts[0]))


class Differences(Derivative):
    """Any ∂f/∂y, by one call of f for each product."""

    def __init__(self, expansion: Expansion, fastest: float, spacing: float) -> None:
        super().__init__(expansion.backend, 4 * expansion.forcing.nodes, float)
        self._expansion = expansion
        self._spacing = spacing
        self.rate_range = -fastest, 0.0

    def apply(self, x: Array, out: Array | None = None) -> Array:
        backend = self.backend
        size = backend.largest(backend.product_sum([self._expansion.forcing.inverse_sizes], [x]))
        if not 0 < size < math.inf:
            return backend.combine([0.0], [x])
        difference = self._expansion.difference(0.0, x, self._spacing / size)
        return backend.combine([size / self._spacing], [difference])


class Sum(Operator):
    """The sum of two operators, in the first one's precision."""

    def __init__(self, first: Operator, second: Operator) -> None:
        super().__init__(first.backend, first.size, first.dtype)
        self._parts = first, second
        self.entries_per_row = first.entries_per_row + second.entries_per_row

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self.backend.combine([1, 1], [part.apply(x) for part in self._parts])
