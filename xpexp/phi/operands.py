"""The operator, vectors and times of a call: checked, and brought to one backend and one dtype."""

import copy
import math
from collections.abc import Sequence

import numpy as np

from ..backend import Array, Backend, Operator
from ..errors import InputError
from ..linalg.convert import Evidence, OperatorSource, read_array, with_args, working_dtype
from ..linalg.descriptor import Saddle, descriptor
from ..linalg.mass import Mass, SingularMass, WithMass, equipped
from ..linalg.observer import Observer, read_observer
from ..linalg.operators import MatrixFree
from ..linalg.probes import check_linear, check_still_linear, probe_vector
from ..typing import ArrayLike
from .call import PhiCall, read_times
from .problem import MAX_BASIS, PANEL, Work
from .workspace import Workspace

#: By default a Krylov basis may fill this many bytes, or this many vectors if that is more.
_DEFAULT_BASIS_BYTES = 2**31
_DEFAULT_BASIS = 13
#: Beside one for each of the call's vectors, a basis needs this many to make progress.
_LEAST_BASIS = 5


class Operands:
    """Past this point nothing writes to the caller's arrays, or relies on their staying the same.

    They are copied, unless none of the caller's code can run before the call returns.
    """

    def __init__(
        self,
        call: PhiCall,
        backend: Backend,
        workspace: Workspace,
    ) -> None:
        self.call = call
        self.backend = backend
        self.workspace = workspace
        self.work = Work(call.max_matvecs)
        #: As the caller gave them, with no axis or with one.
        self.times = read_times(call.t)
        arrays = _read_vectors(backend, call.vectors)
        given = [array for array in arrays if array is not None]
        #: That of each vector, (n,) or (n, k).
        self.shape = tuple(given[0].shape)
        self.total_size = sum(backend.team.everyone(self.shape[0]))

        A = with_args(call.A, call.args)
        self._sources = [OperatorSource(A, backend, self.shape[0])]
        if call.mass is not None:
            self._sources.append(OperatorSource(call.mass, backend, self.shape[0], "mass"))
        self.dtype = self._common_dtype([backend.dtype_of(array) for array in given])
        self.rtol = call.rtol_in(self.dtype)

        has_functions = call.solve is not None or callable(call.progress) or callable(call.observe)
        runs_callers_code = has_functions or not self._sources[0].is_stored
        if call.mass is not None:
            runs_callers_code = runs_callers_code or not self._sources[1].is_stored
        self._borrows = not runs_callers_code
        self.vectors = [self._own(array) for array in arrays]
        #: The largest entry of each vector in each column, shaped (p + 1, columns).
        self.largest = self._largest_entries()
        self.operator = self._operator()
        self._check_linear()
        self.method = call.method
        #: With a mass, the vectors after the first as the caller gave them.
        self.loads: list[Array | None] | None = None
        if isinstance(self.operator, WithMass):
            self._divide_by_mass(self.operator)
        #: The most vectors that a Krylov basis may hold.
        self.max_basis = self._max_basis()
        self.observer: Observer | None = None
        if call.observe is not None:
            self.observer = read_observer(backend, call.observe, self.shape, self.dtype)
            self.max_basis = min(self.max_basis, max(2 * PANEL, len(arrays) + _LEAST_BASIS))

    def _divide_by_mass(self, operator: WithMass) -> None:
        if isinstance(operator, Saddle):
            if self.method not in ("auto", "resolvent"):
                raise InputError("only method='resolvent' or 'auto' solves a system of index 2")
            self.method = "resolvent"
        self.loads = self.vectors[1:]
        if 0 in self.shape or not (self.loads or operator.has_constraints):
            return
        backend = self.backend
        if len(self.shape) == 1:
            self.vectors = operator.vectors(self.vectors, self.rtol, self.call.atol)
        else:
            columns = []
            for k in range(self.shape[1]):
                given = [v if v is None else backend.asarray(v[:, k]) for v in self.vectors]
                columns.append(operator.vectors(given, self.rtol, self.call.atol))
            self.vectors = [
                None if parts[0] is None else backend.xp.stack(parts, axis=1)
                for parts in zip(*columns, strict=True)
            ]
        self.largest = self._largest_entries()

    def _common_dtype(self, of_vectors: list[np.dtype]) -> np.dtype:
        """Arrays and stored matrices set the precision. Any operand can make it complex."""
        source = self._sources[0]
        if source.is_function and source.dtype is None and self.total_size:
            self.work.spend()
            source.probe(self.backend.zeros(self.shape[0], working_dtype(*of_vectors)) + 1)
        of_matrices = [source.dtype for source in self._sources if not source.is_function]
        dtype = working_dtype(*of_vectors, *of_matrices)
        kinds = [source.dtype.kind for source in self._sources if source.dtype is not None]
        if "c" in kinds or self.times.dtype.kind == "c":
            return np.promote_types(dtype, np.complex64)
        return dtype

    def _own(self, array: Array | None) -> Array | None:
        if array is None:
            return None
        vector = self.backend.asarray(array, self.dtype)
        return vector if self._borrows else self.backend.copy(vector)

    def _largest_entries(self) -> np.ndarray:
        backend = self.backend
        xp = backend.xp
        largest = np.zeros((len(self.vectors), math.prod(self.shape[1:])))
        for row, vector in zip(largest, self.vectors, strict=True):
            if vector is None:
                continue
            if vector.ndim == 1:
                row[:] = backend.largest(vector)
            elif 0 not in vector.shape:
                row[:] = backend.to_host(xp.max(xp.abs(vector), axis=0))
        if backend.team.size > 1:
            largest = np.max(backend.team.everyone(largest), axis=0)
        if not np.isfinite(largest).all():
            raise InputError("the vectors contain NaN or Inf; their entries must be finite")
        return largest

    def _operator(self) -> Operator:
        """The one that the workspace holds, if that is of the same matrix, or else a new one."""
        call = self.call
        if call.workspace is None or not self.total_size:
            return self._build(self._borrows)
        is_own = self.workspace._owns_operator
        evidence = [] if is_own else [self._evidence(source) for source in self._sources]
        about = (self.backend, self.dtype, self.shape[0], call.solve, call.spectrum)
        operator = self.workspace._recall(self.backend, about, evidence)
        if operator is None:
            operator = self._build(borrow=is_own)
            self.workspace._remember(about, evidence, operator)
        return operator

    def _build(self, borrow: bool) -> Operator:
        call = self.call
        operator = self._sources[0].build(self.dtype, borrow=borrow)
        try:
            mass = None if call.mass is None else Mass(self._sources[1], self.dtype)
        except SingularMass:
            singular = self._sources[1].build(self.dtype).host_matrix()
            operator = descriptor(operator, singular, call.solve)
        else:
            operator = equipped(operator, mass, call.solve)
        if call.spectrum is not None:
            operator = copy.copy(operator)
            operator.spectrum = call.spectrum._outline()
        return operator

    @property
    def _function(self) -> MatrixFree | None:
        """The caller's function, if its linearity is in question."""
        operator = self.operator
        if isinstance(operator, WithMass):
            operator = operator.stiffness
        return operator if self.call.checks_linearity and isinstance(operator, MatrixFree) else None

    def _check_linear(self) -> None:
        function = self._function
        if function is None:
            return
        largest = float(self.largest.max(initial=0))
        check_linear(
            function,
            "A",
            largest=largest,
            span=float(np.abs(self.times).max(initial=0)),
            rtol=self.rtol + self.call.atol / (largest * math.sqrt(self.total_size) or 1),
            spend=self.work.spend,
        )

    def check_linear_at(self, states: Array) -> None:
        """For results, which may be far larger than the vectors."""
        function = self._function
        if function is not None:
            largest = self.backend.largest(self.backend.xp.reshape(states, (-1,)))
            check_still_linear(function, "A", largest=largest, spend=self.work.count)

    def _evidence(self, source: OperatorSource) -> Evidence:
        """A function is known by its product with a vector that has weight on every mode."""
        if source.is_stored:
            return source.evidence()
        self.work.spend()
        probe = probe_vector(self.backend, self.shape[0], self.dtype)
        return Evidence(source.identity, [source.build(self.dtype).apply(probe)])

    def _max_basis(self) -> int:
        entries = max(self.total_size / self.backend.team.size, 1)
        vector_bytes = entries * self.dtype.itemsize
        least = len(self.vectors) + _LEAST_BASIS
        if self.call.max_basis_bytes is None:
            count = max(int(_DEFAULT_BASIS_BYTES / vector_bytes), _DEFAULT_BASIS)
            return max(min(count, MAX_BASIS), least)
        count = int(self.call.max_basis_bytes / vector_bytes)
        if count < least:
            raise InputError(
                f"max_basis_bytes must hold {least} vectors here, which is "
                f"{least * vector_bytes:.0f} bytes"
            )
        return min(count, MAX_BASIS)


def _read_vectors(
    backend: Backend, vectors: Sequence[ArrayLike | Array | None]
) -> list[Array | None]:
    arrays = [v if v is None else read_array(backend, v, "each vector") for v in vectors]
    shapes = {tuple(array.shape) for array in arrays if array is not None}
    if not shapes:
        raise InputError("vectors must hold at least one array; None stands for a zero beside it")
    if len(shapes) > 1 or len(min(shapes)) not in (1, 2):
        raise InputError(
            f"the vectors must all have one shape, (n,) or (n, k), not {sorted(shapes)}; "
            "pass a single vector v as [v]"
        )
    return arrays
