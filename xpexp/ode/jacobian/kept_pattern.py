"""A sparse Jacobian on a device, taken to have the pattern of the one before.

To check a matrix's indices, and to lay it out, the host has to wait for the device. New values on a
pattern that is known need neither, and that the pattern is the same can be checked later.
"""

from typing import Any, NamedTuple

from ...backend import Array, Backend, Operator, SparseOperator
from ...backend.contract import is_scipy_sparse
from ...backend.registry import home_of, same_place
from ...phi.checks import Checks


class _Known(NamedTuple):
    operator: SparseOperator
    #: Copies of the caller's index arrays.
    indices: Array
    indptr: Array
    form: tuple[object, ...]


class KeptPattern:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._known: _Known | None = None
        #: Whether a matrix has had as many entries as the last, in other places.
        self._varies = False

    def keep(self, given: Any, operator: Operator) -> None:
        """`operator` has been made of the caller's matrix `given`, with every check."""
        self._known = None
        form = self._form(given)
        if form is not None and isinstance(operator, SparseOperator) and not self._varies:
            copy = self._backend.copy
            self._known = _Known(operator, copy(given.indices), copy(given.indptr), form)

    def filled(self, given: Any, checks: Checks) -> Operator | None:
        """The known pattern with the values of `given`, or None if that cannot be right."""
        known = self._known
        if known is None or not checks.is_open or self._form(given) != known.form:
            return None
        backend = self._backend
        xp = backend.xp
        differs = xp.any(given.indices != known.indices) | xp.any(given.indptr != known.indptr)
        dtype = backend.dtype_of(known.operator.values)
        checks.add(self._is_same, [backend.asarray(xp.reshape(differs, (1,)), dtype)])
        return known.operator.with_values(backend.copy(backend.asarray(given.data, dtype)))

    def _is_same(self, norms: list[float]) -> bool:
        self._varies = norms[0] > 0
        return not self._varies

    def _form(self, given: Any) -> tuple[object, ...] | None:
        """What the host can see of a CSR matrix on this device. None for anything else."""
        if getattr(given, "format", None) != "csr" or is_scipy_sparse(given):
            return None
        home = home_of(given)
        if home is None or not same_place(home, self._backend):
            return None
        arrays = given.data, given.indices, given.indptr
        return given.shape, *[(array.shape, array.dtype) for array in arrays]
