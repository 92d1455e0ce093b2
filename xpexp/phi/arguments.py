"""Check the arguments of the public φ functions, and reduce them to problems on [0, 1]."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Array, Backend
from ..backend.contract import scalar
from ..backend.registry import home_of, move
from ..errors import InputError, InputTypeError
from .operators import OperatorSource, moderate, working_dtype
from .problem import Problem, Work, overflow


def read_times(t: Any) -> np.ndarray:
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
        self, backend: Backend, A: Any, vectors: Sequence[Any], times: np.ndarray, work: Work
    ) -> None:
        self.backend, self.work = backend, work
        arrays = read_vectors(backend, vectors)
        given = [v for v in arrays if v is not None]
        self.shape = tuple(given[0].shape)
        self.total_size = sum(backend.team.everyone(self.shape[0]))
        source = OperatorSource(A, backend, self.shape[0])
        dtypes = [backend.dtype_of(v) for v in given]
        if source.is_function and source.dtype is None and self.total_size:
            work.spend()
            ones = backend.zeros(self.shape[0], working_dtype(*dtypes)) + 1
            source.probe(ones)
        real = working_dtype(*dtypes, None if source.is_function else source.dtype)
        is_complex = times.dtype.kind == "c" or getattr(source.dtype, "kind", "") == "c"
        self.dtype = np.result_type(real, np.complex64) if is_complex else real
        self.operator = source.build(self.dtype)
        self.vectors = [v if v is None else backend.asarray(v, self.dtype) for v in arrays]

    def columns(self) -> Iterator[tuple[list[Array | None], list[float]]]:
        """For each column of the block: its vectors, None if zero, and their largest entries."""
        for k in range(self.shape[1] if len(self.shape) == 2 else 1):
            vectors = [
                v if v is None or v.ndim == 1 else self.backend.asarray(v[:, k])
                for v in self.vectors
            ]
            sizes = [0.0 if v is None else self.backend.largest(v) for v in vectors]
            if not all(map(math.isfinite, sizes)):
                raise InputError("the vectors contain NaN or Inf; their entries must be finite")
            yield [v if size else None for v, size in zip(vectors, sizes, strict=True)], sizes

    def problem(
        self, vectors: list[Array | None], sizes: list[float], ray: Ray, atol: float, **options: Any
    ) -> tuple[Problem, float] | None:
        """The problem on a ray, and the power of 2 that its answer lacks. None if that is zero.

        The vectors t^l v_l are scaled only if they are near the ends of the dtype's range.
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
            scaled[j] = vectors[j]
            if j or shift:
                size = math.frexp(abs(ray.end))
                power, phase = j * size[1] - shift, (size[0] * ray.end / abs(ray.end)) ** j
                scaled[j] = self.rescale(self.backend.combine([phase], [vectors[j]]), power)
        operator, scale = moderate(self.operator, ray.end)
        atol = atol * 2.0**-shift
        problem = Problem(
            operator,
            scale,
            scaled,
            ray.fractions,
            atol,
            work=self.work,
            total_size=self.total_size,
            **options,
        )
        return problem, shift

    def rescale(self, x: Array, power: float) -> Array:
        """x · 2^power, in factors that the dtype can hold."""
        while power:
            part = min(max(power, -100), 100)
            x, power = self.backend.combine([2.0**part], [x]), power - part
        return x
