"""Check the arguments of the public φ functions, and reduce them to problems on [0, 1]."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Array, Backend, Operator
from ..backend.contract import scalar
from ..backend.registry import home_of, move
from ..errors import InputError, InputTypeError
from ..linalg.convert import OperatorSource, working_dtype
from ..linalg.mass import Mass, WithMass, equipped
from ..linalg.operators import Stacked, moderate
from ..typing import ShiftedSolver
from .ellipse import Ellipse
from .problem import Problem, Work, overflow
from .spectrum import rough_vector
from .workspace import Notes, Workspace


def read_times(t: Any) -> np.ndarray:
    if isinstance(t, list | tuple) and not all(map(np.isscalar, t)):
        t = [entry if (own := home_of(entry)) is None else own.to_host(entry) for entry in t]
    home = home_of(t)
    times = np.asarray(t if home is None else home.to_host(t))
    if times.dtype.kind not in "iufc":
        raise InputTypeError(f"t must be a number or a sequence of numbers, not {t!r}")
    if times.ndim > 1:
        raise InputError(f"t must be a number or one-dimensional, not of shape {times.shape}")
    if not np.isfinite(times).all():
        raise InputError("t contains NaN or Inf; times must be finite")
    return times.astype(complex if times.dtype.kind == "c" else float)


def read_vectors(backend: Backend, vectors: Sequence[Any]) -> list[Array | None]:
    arrays = [v if v is None else move(backend, v, "each vector") for v in vectors]
    shapes = {tuple(v.shape) for v in arrays if v is not None}
    if not shapes:
        raise InputError("vectors must hold at least one array; None stands for a zero beside it")
    if len(shapes) > 1 or len(next(iter(shapes))) not in (1, 2):
        raise InputError(
            f"the vectors must all have one shape, (n,) or (n, k), not {sorted(shapes)}; "
            "pass a single vector v as [v]"
        )
    return arrays


@dataclass
class Ray:
    """The output times in one direction of the complex plane."""

    end: complex
    fractions: list[float]
    #: For each of the times on the ray: its place in t, and its place in `fractions`.
    places: list[tuple[int, int]]


def rays(times: np.ndarray) -> Iterator[Ray]:
    left = np.flatnonzero(times)
    while left.size:
        end = times[left[np.argmax(np.abs(times[left]))]]
        ratios = times[left] / end
        # Times far shorter than the longest wait for a ray of their own, scaled to suit them.
        on_ray = (np.abs(ratios.imag) <= 4e-16 * ratios.real) & (ratios.real > 1e-12)
        fractions, which = np.unique(np.minimum(ratios.real[on_ray], 1), return_inverse=True)
        places = list(zip(left[on_ray].tolist(), which.tolist(), strict=True))
        yield Ray(scalar(end), fractions.tolist(), places)
        left = left[~on_ray]


class Request:
    """An operator and vectors, checked and brought to one backend and one dtype."""

    def __init__(
        self,
        backend: Backend,
        A: Any,
        vectors: Sequence[Any],
        times: np.ndarray,
        work: Work,
        *,
        mass: Any = None,
        solve: ShiftedSolver | None = None,
        spectrum: Ellipse | None = None,
        workspace: Workspace | None = None,
    ) -> None:
        self.backend, self.work, self.workspace = backend, work, workspace or Workspace()
        arrays = read_vectors(backend, vectors)
        given = [v for v in arrays if v is not None]
        self.shape = tuple(given[0].shape)
        self.total_size = sum(backend.team.everyone(self.shape[0]))
        sources = [OperatorSource(A, backend, self.shape[0])]
        if mass is not None:
            sources.append(OperatorSource(mass, backend, self.shape[0], "mass"))
        dtypes = [backend.dtype_of(v) for v in given]
        if sources[0].is_function and sources[0].dtype is None and self.total_size:
            work.spend()
            sources[0].probe(backend.zeros(self.shape[0], working_dtype(*dtypes)) + 1)
        real = working_dtype(*dtypes, *(s.dtype for s in sources if not s.is_function))
        is_complex = any(
            d is not None and d.kind == "c" for d in (times.dtype, *(s.dtype for s in sources))
        )
        self.dtype = np.result_type(real, np.complex64) if is_complex else real

        def build() -> Operator:
            for source in sources if workspace is not None else ():
                source.detach()
            factored = Mass(sources[1], self.dtype) if mass is not None else None
            operator = equipped(sources[0].build(self.dtype), factored, solve)
            if spectrum is not None:
                operator = copy.copy(operator)
                operator.spectrum = spectrum._outline()
            return operator

        self.notes: Notes = {}
        if workspace is None or not self.total_size:
            self.operator = build()
        else:
            labels, evidence = zip(*map(self._evidence, sources), strict=True)
            about = (backend, self.dtype, self.shape[0], solve, spectrum, *labels)
            self.operator, self.notes = workspace._recall(
                backend, about, [part for parts in evidence for part in parts], build
            )
        if sources[0].is_diagonal and mass is None:
            self.notes["diagonal"] = self.operator.diagonal()
        self.vectors = [v if v is None else backend.asarray(v, self.dtype) for v in arrays]
        #: The largest entry of each vector in each column, shaped (p + 1, columns).
        self.sizes = self._sizes()
        if isinstance(self.operator, WithMass):
            self.vectors[1:] = [self._over_mass(self.operator, v) for v in self.vectors[1:]]
            self.sizes = self._sizes()

    def _evidence(self, source: OperatorSource) -> tuple[Any, list[tuple[Backend, Array]]]:
        """A function is known by its product with a vector that has weight on every mode."""
        if (stored := source.evidence()) is not None:
            return stored
        operator = source.build(self.dtype)
        problem = Problem(operator, 1.0, [None], [1.0], 0.0, work=self.work)
        return source.identity, [(self.backend, problem.apply(rough_vector(problem)))]

    def _over_mass(self, operator: WithMass, v: Array | None) -> Array | None:
        if v is None or 0 in v.shape:
            return v
        if v.ndim == 1:
            return operator.over_mass(v)
        columns = [operator.over_mass(self.backend.asarray(v[:, k])) for k in range(v.shape[1])]
        return self.backend.xp.stack(columns, axis=1)

    def _sizes(self) -> np.ndarray:
        backend, xp = self.backend, self.backend.xp
        sizes = np.zeros((len(self.vectors), math.prod(self.shape[1:])))
        for row, v in zip(sizes, self.vectors, strict=True):
            if v is not None and v.ndim == 1:
                row[:] = backend.largest(v)
            elif v is not None and 0 not in v.shape:
                row[:] = backend.to_host(xp.max(xp.abs(v), axis=0))
        sizes = np.max(backend.team.everyone(sizes), axis=0)
        if not np.isfinite(sizes).all():
            raise InputError("the vectors contain NaN or Inf; their entries must be finite")
        return sizes

    def column(self, k: int) -> tuple[list[Array | None], list[float]]:
        """The vectors of one column, None if zero, and their largest entries."""
        sizes = self.sizes[:, k].tolist()
        vectors = [v if size else None for v, size in zip(self.vectors, sizes, strict=True)]
        return [
            v if v is None or v.ndim == 1 else self.backend.asarray(v[:, k]) for v in vectors
        ], sizes

    def problem(
        self,
        vectors: list[Array | None],
        sizes: list[float],
        ray: Ray,
        atol: float,
        columns: int = 1,
        **options: Any,
    ) -> tuple[Problem, float] | None:
        """The problem on a ray, and the power of 2 that its answer lacks. None if that is zero.

        The vectors t^l v_l are scaled only if they are near the ends of the dtype's range. They may
        be flattened blocks of several `columns`.
        """
        logs = {j: math.log2(s) + j * math.log2(abs(ray.end)) for j, s in enumerate(sizes) if s}
        if not logs:
            return None
        top, room = max(logs.values()), 0.7 * np.finfo(self.dtype).maxexp
        shift = round(top - min(max(top, -room), room))
        if abs(shift) > 1000:
            if shift < 0:
                return None
            raise overflow(self.dtype)
        scaled: list[Array | None] = [None] * (max(logs) + 1)
        for j in logs:
            scaled[j] = vector = vectors[j]
            if vector is not None and (j or shift):
                size = math.frexp(abs(ray.end))
                power, phase = j * size[1] - shift, (size[0] * ray.end / abs(ray.end)) ** j
                scaled[j] = self.rescale(self.backend.combine([phase], [vector]), power)
        operator, scale = moderate(self.operator, ray.end)
        notes = self.notes
        if operator is not self.operator:
            notes = {"diagonal": operator.diagonal()} if "diagonal" in notes else {}
        if columns > 1:
            operator, notes = Stacked(operator, columns), notes.setdefault(("stack", columns), {})
        atol = atol * 2.0**-shift
        problem = Problem(
            operator,
            scale,
            scaled,
            ray.fractions,
            atol,
            work=self.work,
            workspace=self.workspace,
            total_size=self.total_size * columns,
            notes=notes,
            **options,
        )
        return problem, shift

    def rescale(self, x: Array, power: float) -> Array:
        """x · 2^power, in factors that the dtype can hold."""
        while power:
            part = min(max(power, -100), 100)
            x, power = self.backend.combine([2.0**part], [x]), power - part
        return x
