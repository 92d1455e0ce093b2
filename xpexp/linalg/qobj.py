"""QuTiP's objects as plain matrices. QuTiP is never imported: whoever has its objects has done so.

A superoperator acts on the columns of a density matrix, one above another.
"""

import sys
from typing import Any, NamedTuple

import numpy as np

from ..backend.contract import is_scipy_sparse
from ..errors import InputError
from ..typing import HostMatrix, SparseMatrix

#: A dense operator with this many rows or more is made sparse, if it is no fuller than this.
_SPARSE_SIZE = 64
_SPARSE_FILL = 0.1


def has_qutip() -> bool:
    return "qutip" in sys.modules


def _is_instance(x: object, name: str) -> bool:
    kind = getattr(sys.modules.get("qutip"), name, None)
    return kind is not None and isinstance(x, kind)


def is_qobj(x: object) -> bool:
    return _is_instance(x, "Qobj")


def is_qobj_evo(x: object) -> bool:
    return _is_instance(x, "QobjEvo")


def matrix_of(operator: Any) -> HostMatrix:
    """It may share the memory of the `Qobj`."""
    import scipy.sparse

    if operator.issuper and operator.superrep != "super":
        raise InputError(
            f"a superoperator in the {operator.superrep} form does not act by a product; pass "
            "qutip.to_super of it"
        )
    data = operator.data
    if hasattr(data, "as_scipy"):
        data = data.as_scipy()
    if is_scipy_sparse(data):
        return scipy.sparse.csr_array(data)
    dense = operator.full()
    if len(dense) >= _SPARSE_SIZE and np.count_nonzero(dense) <= _SPARSE_FILL * dense.size:
        return scipy.sparse.csr_array(dense)
    return dense


def array_of(state: Any) -> np.ndarray:
    """A ket is a vector, and anything else a matrix."""
    dense = state.full()
    return dense[:, 0] if state.isket or state.isoperket else dense


def is_density_matrix(state: Any) -> bool:
    return state.isoper and state.shape[0] > 1 and state.isherm and abs(state.tr() - 1) < 1e-6


class Expectations(NamedTuple):
    """⟨O⟩ for some operators O."""

    #: For a density matrix, a row for each O. For a ket, the O themselves, one above another.
    matrix: SparseMatrix
    of_ket: bool
    #: That of the result: () for one operator, or their number.
    shape: tuple[int, ...]


def expectations_of(given: Any, shape: tuple[int, ...]) -> Expectations | None:
    """For a `Qobj` or a list of them, and a state of that shape. None for anything else."""
    is_list = isinstance(given, list | tuple)
    operators = list(given) if is_list else [given]
    if not any(map(is_qobj, operators)):
        return None
    import scipy.sparse

    if not all(is_qobj(each) and each.isoper for each in operators):
        raise InputError("observe must hold QuTiP's operators alone; for a ket, pass ket.proj()")
    sizes = {each.shape for each in operators}
    size = operators[0].shape[0]
    if sizes != {(size, size)} or shape not in ((size,), (size * size,), (size, size)):
        raise InputError(
            f"observe has operators of shape {sorted(sizes)}, which have no expectation in a state "
            f"of shape {shape}"
        )
    matrices = [scipy.sparse.csr_array(matrix_of(each)) for each in operators]
    of_ket = shape == (size,)
    if not of_ket:
        # tr(Oρ) = Σ O_ji ρ_ij. A flat ρ lies by columns, and a matrix is flattened by rows.
        matrices = [(each if len(shape) == 1 else each.T).reshape((1, -1)) for each in matrices]
    stacked = scipy.sparse.csr_array(scipy.sparse.vstack(matrices))
    return Expectations(stacked, of_ket, (len(operators),) if is_list else ())
