"""A backend's fused operations and named kernels, against the portable defaults on NumPy."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..backend import Array, Backend, Block, Operator, Term, Terms
from ..shallow_water import Grid
from ..shallow_water.equations.orders import ORDERS
from ..shallow_water.equations.stencil import Flow

_PORTABLE = Backend(np)
_REAL = ("float32", "float64")
_COMPLEX = ("complex64", "complex128")
#: Sums taken in another order may differ by this many units of rounding.
_ROUNDING = 200


def _noise(*shape: int, dtype: str = "float64", seed: int = 0) -> np.ndarray:
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return (real + 1j * imaginary if dtype in _COMPLEX else real).astype(dtype)


def _block(backend: Backend, count: int, size: int, dtype: str, seed: int = 0) -> Block:
    rows = backend.block(count, size, dtype)
    for i, row in enumerate(_noise(count, size, dtype=dtype, seed=seed)):
        rows[i] = backend.asarray(row)
    return rows


def _term(backend: Backend, sums: Block, dtype: str) -> Term:
    alpha, beta, gamma = _noise(3, dtype=dtype, seed=5).tolist()
    return Term(alpha, beta, gamma, sums, backend.asarray(_noise(3, dtype=dtype)), first=1)


def _vectors(b: Backend, dtype: str, size: int) -> dict[str, Array]:
    rows = _block(b, 6, size, dtype)
    sums = _block(b, 3, size, dtype, seed=1)
    weights = b.asarray(_noise(3, dtype=dtype, seed=2))
    vectors = [rows[i] for i in range(6)]
    places = b.asarray(np.arange(size)[::-1] // 2)
    pairs = np.arange(2 * size) // 2
    multiples = b.multiples(weights, rows[1])
    table = b.asarray(_noise(4, 3, dtype=dtype, seed=3))
    mixed = b.mix(table, rows, b.mix(table, rows[1:]))
    return {
        "local_dots": b.local_dots([(rows[0], rows[1]), (rows[2], rows[2])]),
        "local_gram": b.local_gram(rows, 1, 5),
        "local_projections": b.local_projections(rows, 4, rows[3]),
        **{
            f"combine of {k}": b.combine(_noise(k, dtype=dtype).tolist(), vectors[:k])
            for k in (1, 2, 6)
        },
        "product_sum": b.product_sum(vectors[1:], vectors[:5]),
        "product_sum with places": b.product_sum(vectors[:2], vectors[2:4], places),
        "sampled_products": b.sampled_products(places, b.xp.flip(places), vectors[:5], vectors[1:]),
        "sampled_products by diagonals": b.sampled_products(
            b.asarray(pairs),
            b.asarray(np.minimum(pairs + np.arange(len(pairs)) % 2, size - 1)),
            vectors[:5],
            vectors[1:],
        ),
        **{f"multiple {i}": multiples[i] for i in range(3)},
        **{f"mix {i}": mixed[i] for i in range(3)},
        "magnitudes": b.asarray(np.array(b.magnitudes(rows[0]), np.finfo(dtype).dtype)),
        "augment": b.augment(b.copy(rows[0]), b.xp.concat([rows[1], weights]), sums[1:], 0.7),
        "accumulate": b.accumulate(rows, 2, weights),
        "accumulate with a target": b.accumulate(rows, 2, weights, b.copy(rows[0])),
        "recurrence": b.recurrence(rows[0], rows[1], b.copy(rows[2]), _term(b, sums, dtype)),
        **{f"recurrence's sum {i}": sums[i] for i in range(3)},
    }


def _orthogonalise(b: Backend, dtype: str, window: int) -> dict[str, Array]:
    """The window grows to its width, moves on, and at last shrinks."""
    rows = _block(b, 8, 700, dtype)
    found: dict[str, Array] = {}
    inverse = b.asarray(np.zeros((0, 0), dtype))
    for j, width in enumerate([*(min(j + 1, window) for j in range(6)), 2]):
        out = b.zeros(2 * width + 2, dtype)
        inverse, record = b.orthogonalise(rows, j + 1 - width, j + 2, inverse, out)
        found |= {
            f"inverse {j}": b.copy(inverse),
            f"record {j}": record,
            f"row {j + 1}": rows[j + 1],
        }
    return found


def _window(b: Backend, dtype: str, most: int) -> dict[str, Array]:
    """As in `_orthogonalise`, with the records fetched twice."""
    rows = _block(b, 8, 300, dtype)
    window = b.window(7, np.dtype(dtype))
    window.restart()
    found = {}
    for new in range(1, 8):
        window.add(rows, new, most if new < 7 else 2)
        if new in (2, 7):
            found[f"window's records {new}"] = b.asarray(window.fetch().numbers.copy())
    return found | {f"window's row {j}": rows[j] for j in range(8)}


def _project_out(b: Backend, dtype: str, size: int, scale: float) -> dict[str, Array]:
    rows = b.block(4, size, dtype)
    found = {}
    rows[0] = b.asarray(np.full(size, size**-0.5, dtype))
    for j, x in enumerate(_noise(3, size, dtype=dtype), start=1):
        overlaps, length = b.project_out(rows, j, b.asarray(scale * x))
        found[f"project_out's row {j}"] = rows[j]
        found[f"project_out's numbers {j}"] = b.asarray(np.append(overlaps, length), dtype)
    return found


def _through(b: Backend, operator: Operator, rows: Block, sums: Block) -> dict[str, Array]:
    """Five steps, during which the first sum drops out."""
    weights = _noise(5, 3, dtype=operator.dtype.name)
    weights[2:, 0] = 0
    terms = Terms(0.01, 0.3, [-1, -2, -1, -1, -1], sums, b.asarray(weights), [0, 0, 1, 1, 1])
    last = b.recur_through(operator, b.copy(rows[0]), b.copy(rows[1]), terms)
    found = {f"recur_through's vector {i}": operator.clear_ghosts(x) for i, x in enumerate(last)}
    return found | {f"recur_through's sum {i}": b.copy(sums[i]) for i in range(3)}


def _mixed_precision(b: Backend, dtype: str) -> dict[str, Array]:
    wide = b.asarray(_noise(700))
    narrow = b.asarray(_noise(700, dtype=dtype, seed=1))
    return {
        "combine": b.combine([1, 2, 3], [wide, narrow, narrow]),
        "combine to a dtype": b.combine([0.1], [wide], np.float32),
        "local_dots": b.local_dots([(wide, narrow)]),
        "add_deflated": b.add_deflated(wide, [narrow, narrow], wide, narrow),
        "norms_and_largest": b.asarray(np.hstack(b.norms_and_largest([wide, narrow], -narrow))),
    }


def _sparse(b: Backend, dtype: str, per_row: float | str) -> dict[str, Array]:
    size = 200 if per_row == 150 else 2100
    if isinstance(per_row, str):
        offsets = -2050, -9, -3, -1, 0, 2, 7
        matrix: Any = sum(scipy.sparse.eye_array(size, k=k, format="csr") for k in offsets)
    else:
        chance = np.random.default_rng(0).random((size, size), np.float32)
        matrix = scipy.sparse.csr_array(chance < per_row / size)
    matrix.data = _noise(matrix.nnz, dtype=dtype)
    A = b.sparse(matrix, dtype)
    rows = _block(b, 2, size, dtype)
    sums = _block(b, 3, size, dtype)
    parts = [A.with_values(A.values), A.with_values(A.values * A.values)]
    return {
        "apply": A.apply(rows[0]),
        "with_values": parts[1].apply(rows[0]),
        "combination": A.combination([2, -3], parts, dtype).apply(rows[0]),
        **_through(b, A, rows, sums),
        "recur": A.recur(rows[0], rows[1], _term(b, sums, dtype)),
        **{f"recur's sum {i}": sums[i] for i in range(3)},
    }


def _shaped_matrix(shape: str, size: int) -> Any:
    """Real ones that a backend may store, or share out, in a way of their own."""
    offsets = [-size + 1, -17, -1, 0, 1, 17]
    matrix = scipy.sparse.diags_array([1.0, 2, 3, -4, 5, 6], offsets=offsets, shape=(size, size))
    matrix = matrix.tolil()
    if shape == "stencil":  # constant diagonals, with gaps and a stretch that varies
        matrix[np.arange(17, size, 17), np.arange(16, size - 1, 17)] = 0
        matrix[np.arange(40, 90), np.arange(40, 90)] = _noise(50)
    else:
        matrix[3] = _noise(size)
        matrix[size - 1, :40] = _noise(40)
    return matrix.tocsr()


def _shaped(b: Backend, dtype: str, shape: str) -> dict[str, Array]:
    size = 300
    A = b.sparse(_shaped_matrix(shape, size), dtype)
    rows = _block(b, 2, size, dtype)
    first = b.asarray(np.array([0.5, 1, 0], dtype))
    weights = b.asarray(_noise(5, 1, dtype=dtype))
    terms = Terms(0.01, 0.3, [-1, -2, -1, -1, -1], [], weights, [0] * 5)
    y, *norms = b.summation(A, first, terms)(rows[0])
    return {
        "apply": A.apply(rows[0]),
        "apply_block": A.apply_block(b.asarray(_noise(size, 3, dtype=dtype))),
        "summation": y,
        "summation's norms": b.asarray(np.array(norms, dtype)),
        "magnitude": b.asarray(np.array([A.magnitude()], dtype)),
        **_through(b, A, rows, _block(b, 3, size, dtype)),
    }


def _sweep_with_rates(b: Backend, stencil: Any, flow: Flow, packed: np.ndarray) -> Array:
    """J x plus a diagonal's product, which is added here if the stencil does not take it."""
    x, rates, previous = (b.asarray(row.copy()) for row in packed[1:4])
    term = Term(1, 0, 1, b.block(0, stencil.size, stencil.dtype), b.zeros(0, stencil.dtype))
    if stencil.takes_rates:
        return stencil.sweep(flow._replace(rates=rates), x, previous, term, False)
    return stencil.sweep(flow, x, previous + rates * x, term, False)


def _stencil(b: Backend, dtype: str, order: int, level: int, damping: float) -> dict[str, Array]:
    grid = Grid(level, radius=1.0)
    layout = ORDERS[order].layout(grid, _PORTABLE.team)
    stencil = layout.stencil(b, dtype)
    packed = np.zeros((6, stencil.size), dtype)
    packed[:, layout.places] = _noise(6, 4 * grid.size)
    state, x, previous = (b.asarray(row.copy()) for row in packed[:3])
    flow, frequency = stencil.expand_about(state, 3.0, 2.0, damping * grid.spacing**3)
    sums = b.block(3, stencil.size, dtype)
    for i in range(3):
        sums[i] = b.asarray(packed[3 + i].copy())
    term = _term(b, sums, dtype)
    adjoint = layout.adjoint_stencil(b, dtype)
    about = adjoint.expand_about(b.asarray(packed[0].copy()), 3.0, 2.0, flow.viscosity)[0]
    given = b.asarray(packed[1].copy())
    return {
        "adjoint sweep": adjoint.sweep(about, given, b.copy(previous), term, nonlinear=False),
        "adjoint sweep with rates": _sweep_with_rates(b, adjoint, about, packed),
        "vorticity": flow.vorticity,
        "frequency": frequency,
        "linear sweep": stencil.sweep(flow, x, b.copy(previous), term, nonlinear=False),
        "sweep with rates": _sweep_with_rates(b, stencil, flow, packed),
        "nonlinear sweep": stencil.sweep(flow, x, previous, term, nonlinear=True),
        **{f"the sweeps' sum {i}": sums[i] for i in range(3)},
        "clear_ghosts": stencil.clear_ghosts(x),
    }


def _agree(operate: Callable[..., dict[str, Array]], arguments: tuple, backend: Backend) -> None:
    found = operate(backend, *arguments)
    rounding = _ROUNDING * np.finfo(arguments[0]).eps
    for name, reference in operate(_PORTABLE, *arguments).items():
        value = backend.to_host(found[name])
        expected = np.asarray(reference)
        if (kind := (value.dtype, value.shape)) != (wanted := (expected.dtype, expected.shape)):
            raise AssertionError(f"{name} gives the dtype and shape {kind}, not {wanted}")
        if not (miss := abs(value - expected).max()) <= rounding * abs(expected).max():
            raise AssertionError(f"{name} differs from its default by {miss:.1e}")


_CASES: list[tuple[Callable[..., dict[str, Array]], tuple]] = [
    *((_vectors, (dtype, size)) for dtype in _REAL + _COMPLEX for size in (1, 255, 2100)),
    *((_orthogonalise, (dtype, window)) for dtype in _REAL + _COMPLEX for window in (2, 4)),
    *((_window, (dtype, most)) for dtype in ("float32", "complex128") for most in (2, 7)),
    *((_project_out, (dtype, *c)) for dtype in _REAL + _COMPLEX for c in [(2100, 1), (50, 1e-25)]),
    (_mixed_precision, ("float32",)),
    *((_sparse, (dtype, k)) for dtype in _REAL + _COMPLEX for k in (0.5, 9, 150, "banded")),
    *((_shaped, (dtype, shape)) for dtype in _REAL + _COMPLEX for shape in ("stencil", "hubs")),
    *((_stencil, (dtype, 2, k, nu)) for dtype in _REAL for k in (0, 3, 6) for nu in (0.0, 1e-3)),
    *((_stencil, (dtype, 6, 3, 10.0)) for dtype in _REAL),
]
CHECKS = {
    "-".join([operate.__name__[1:], *map(str, arguments)]): functools.partial(
        _agree, operate, arguments
    )
    for operate, arguments in _CASES
}
