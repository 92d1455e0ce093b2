"""The shallow-water stencils, a row at a time.

Every offset is a constant, so each row's loop vectorises with a handful of pointers. Threads take
bands of rows. A band fills the ghosts that it reads, so a pass has a single barrier; two bands may
write the same value to a ghost on their common edge.
"""

from typing import Any

import numpy as np
from numba import prange

from xpexp.shallow_water.equations.stencil import (
    GEOMETRY,
    INVERSE_AREA,
    MARGIN,
    NORMAL,
    PITCH,
    POSITION,
    WEIGHT,
)

from ..compiler import helper, kernel, loop, prefetch, serial_kernel
from .triples import cross, dot, minus, plus, times

BAND = 16
LINE = 64  # bytes in a cache line
STATE_ROW = 4 * PITCH
GEOMETRY_ROW = GEOMETRY * PITCH
HALF = np.float32(0.5)  # exact, and does not widen float32 arithmetic


@helper
def _get(x: Any, i: int) -> Any:
    return x[np.uint64(i)]  # an unsigned index needs no test for wrapping around


@helper
def _three(x: Any, i: int) -> Any:
    return _get(x, i), _get(x, i + PITCH), _get(x, i + 2 * PITCH)


@helper
def _weights(geometry: Any, g: int) -> Any:
    first, second, third = g + WEIGHT * PITCH, g + (WEIGHT + 1) * PITCH, g + (WEIGHT + 2) * PITCH
    return (
        _get(geometry, first),
        _get(geometry, second),
        _get(geometry, third),
        _get(geometry, first - GEOMETRY_ROW),
        _get(geometry, second - GEOMETRY_ROW - 1),
        _get(geometry, third - 1),
    )


@helper
def _laplacian(weights: Any, x: Any, i: int) -> Any:
    """Σ w (x_j − x_i), not yet divided by the area."""
    here = _get(x, i)
    return (
        weights[0] * (_get(x, i + STATE_ROW) - here)
        + weights[1] * (_get(x, i + STATE_ROW + 1) - here)
        + weights[2] * (_get(x, i + 1) - here)
        + weights[3] * (_get(x, i - STATE_ROW) - here)
        + weights[4] * (_get(x, i - STATE_ROW - 1) - here)
        + weights[5] * (_get(x, i - 1) - here)
    )


@helper
def _towards(d: int, row: int) -> int:
    """The offset of neighbour d in a field whose rows are `row` long."""
    forward = row if d % 3 == 0 else row + 1 if d % 3 == 1 else 1
    return forward if d < 3 else -forward


@helper
def _normal(geometry: Any, g: int, d: int) -> Any:
    stored = g + (NORMAL + 3 * (d % 3)) * PITCH
    if d < 3:
        return _three(geometry, stored)
    inward = _three(geometry, stored + _towards(d, GEOMETRY_ROW))
    return -inward[0], -inward[1], -inward[2]


@helper
def _plus_cross(total: Any, a: Any, b: Any) -> Any:
    return (
        total[0] + a[1] * b[2] - a[2] * b[1],
        total[1] + a[2] * b[0] - a[0] * b[2],
        total[2] + a[0] * b[1] - a[1] * b[0],
    )


@helper
def _circulation(geometry: Any, g: int, x: Any, i: int) -> Any:
    """Σ (p × N)·(u_j − u_i)."""
    zero = x.dtype.type(0)
    total = zero, zero, zero
    for d in range(6):
        change = minus(_three(x, i + _towards(d, STATE_ROW)), _three(x, i))
        total = _plus_cross(total, _normal(geometry, g, d), change)
    return dot(_three(geometry, g + POSITION * PITCH), total)


@helper
def _add_edge(totals: Any, normal: Any, carried: Any, k: int, x: Any, j: int) -> Any:
    """Add to Σ N, Σ N E_j, Σ N·flux_j and Σ N × u_j."""
    closure, gradient, outflow, swirl = totals
    flux = _three(carried, k)
    return (
        (closure[0] + normal[0], closure[1] + normal[1], closure[2] + normal[2]),
        plus(gradient, _get(carried, k + 3 * PITCH), normal),
        outflow + normal[0] * flux[0] + normal[1] * flux[1] + normal[2] * flux[2],
        _plus_cross(swirl, normal, _three(x, j)),
    )


@helper
def _edge(totals: Any, d: int, geometry: Any, g: int, carried: Any, k: int, x: Any, i: int) -> Any:
    step = _towards(d, STATE_ROW)
    return _add_edge(totals, _normal(geometry, g, d), carried, k + step, x, i + step)


@helper
def _around(geometry: Any, g: int, carried: Any, k: int, x: Any, i: int) -> Any:
    """Σ N (E_j − E_i), Σ N·(flux_j + flux_i) and Σ N × (u_j − u_i)."""
    zero = x.dtype.type(0)
    totals = (zero, zero, zero), (zero, zero, zero), zero, (zero, zero, zero)
    # Written out, since the compiler finds this loop too long to unroll.
    totals = _edge(totals, 0, geometry, g, carried, k, x, i)
    totals = _edge(totals, 1, geometry, g, carried, k, x, i)
    totals = _edge(totals, 2, geometry, g, carried, k, x, i)
    totals = _edge(totals, 3, geometry, g, carried, k, x, i)
    totals = _edge(totals, 4, geometry, g, carried, k, x, i)
    closure, gradient, outflow, swirl = _edge(totals, 5, geometry, g, carried, k, x, i)
    return (
        plus(gradient, -_get(carried, k + 3 * PITCH), closure),
        outflow + dot(closure, _three(carried, k)),
        _plus_cross(swirl, _three(x, i), closure),
    )


@helper
def _fill(row_starts: Any, ghosts: Any, x: Any, first: int, stop: int) -> None:
    """Fill the ghosts that the rows first:stop read."""
    for k in range(row_starts[max(first - 1, 0)], row_starts[min(stop + 1, row_starts.size - 1)]):
        ghost, source = np.int64(ghosts[k, 0]), np.int64(ghosts[k, 1])
        for c in range(4):
            x[np.uint64(ghost + c * PITCH)] = _get(x, source + c * PITCH)


@helper
def _reach(geometry: Any) -> int:
    """How much of a coming row to request: none on a grid that stays in the cache anyway."""
    return STATE_ROW if geometry.nbytes > 4e6 else 0


@helper
def _request(x: Any, start: int, count: int) -> None:
    """The processor does not foresee a row that is read as several interleaved streams."""
    for i in range(start, start + count, LINE // x.itemsize):
        prefetch(x, i)


@helper
def _band(band: Any, rows: int) -> tuple[int, int]:
    first = int(np.int64(band)) * BAND
    return first, min(first + BAND, rows)


@loop
def _diffuse_row(geometry: Any, x: Any, out: Any, row: int, count: int) -> None:
    for column in range(count):
        g, i = row * GEOMETRY_ROW + MARGIN + column, row * STATE_ROW + MARGIN + column
        weights, inverse_area = _weights(geometry, g), _get(geometry, g + INVERSE_AREA * PITCH)
        # With a store among the loads, the compiler peels off a column and leaves seven scalar.
        values = (
            _laplacian(weights, x, i),
            _laplacian(weights, x, i + PITCH),
            _laplacian(weights, x, i + 2 * PITCH),
            _laplacian(weights, x, i + 3 * PITCH),
        )
        for c in range(4):
            out[np.uint64(i + c * PITCH)] = inverse_area * values[c]


@kernel
def diffuse(counts: Any, row_starts: Any, ghosts: Any, geometry: Any, x: Any, out: Any) -> None:
    for band in prange((counts.size + BAND - 1) // BAND):
        first, stop = _band(band, counts.size)
        _fill(row_starts, ghosts, x, first, stop)
        ahead = _reach(geometry)
        for row in range(first, stop):
            _request(x, (row + 2) * STATE_ROW, ahead)
            _request(geometry, (row + 1) * GEOMETRY_ROW + WEIGHT * PITCH, ahead)
            _request(out, (row + 1) * STATE_ROW, ahead)
            _diffuse_row(geometry, x, out, row, counts[row])


@loop
def _damp_row(
    geometry: Any, x: Any, laplacian: Any, out: Any, constants: Any, row: int, count: int
) -> None:
    """out = beta x + gamma out − alpha ν L laplacian."""
    beta, gamma, damping = constants[1], constants[2], constants[0] * constants[4]
    for column in range(count):
        g, i = row * GEOMETRY_ROW + MARGIN + column, row * STATE_ROW + MARGIN + column
        weights, factor = _weights(geometry, g), damping * _get(geometry, g + INVERSE_AREA * PITCH)
        for c in range(4):
            j = i + c * PITCH
            kept = beta * _get(x, j) + gamma * _get(out, j)
            out[np.uint64(j)] = kept - factor * _laplacian(weights, laplacian, j)


@loop
def _carry_row(state: Any, x: Any, carried: Any, constants: Any, row: int, place: int) -> None:
    """The changes of mass flux and of energy along a row, ghosts included."""
    gravity, midway = constants[3], constants[5]
    for column in range(PITCH):
        i, k = row * STATE_ROW + column, place * STATE_ROW + column
        wind, rise = _three(x, i), _get(x, i + 3 * PITCH)
        velocity = plus(_three(state, i), midway, wind)
        flux = plus(times(rise, velocity), _get(state, i + 3 * PITCH) + midway * rise, wind)
        carried[np.uint64(k)] = flux[0]
        carried[np.uint64(k + PITCH)] = flux[1]
        carried[np.uint64(k + 2 * PITCH)] = flux[2]
        carried[np.uint64(k + 3 * PITCH)] = dot(velocity, wind) + gravity * rise


@loop
def _move_row(arrays: Any, constants: Any, row: int, place: int, count: int) -> None:
    """out += alpha (the inviscid terms)."""
    geometry, state, vorticity, x, carried, out = arrays
    alpha, twice_midway = constants[0], constants[5] + constants[5]
    for column in range(count):
        g, i = row * GEOMETRY_ROW + MARGIN + column, row * STATE_ROW + MARGIN + column
        k = place * STATE_ROW + MARGIN + column
        gradient, outflow, swirl = _around(geometry, g, carried, k, x, i)
        half = HALF * _get(geometry, g + INVERSE_AREA * PITCH)
        up = _three(geometry, g + POSITION * PITCH)
        curl = half * dot(up, swirl)
        absolute = _get(vorticity, row * PITCH + MARGIN + column) + twice_midway * curl
        turn = cross(up, plus(times(absolute, _three(x, i)), curl, _three(state, i)))
        force = plus(turn, half, plus(gradient, -dot(up, gradient), up))
        out[np.uint64(i)] -= alpha * force[0]
        out[np.uint64(i + PITCH)] -= alpha * force[1]
        out[np.uint64(i + 2 * PITCH)] -= alpha * force[2]
        out[np.uint64(i + 3 * PITCH)] -= alpha * half * outflow


@loop
def _feed_row(total: Any, weight: Any, x: Any, row: int, count: int) -> None:
    for column in range(count):
        for c in range(4):
            i = np.uint64(row * STATE_ROW + MARGIN + column + c * PITCH)
            total[i] += weight * x[i]


@kernel
def advance(
    counts: Any,
    row_starts: Any,
    ghosts: Any,
    geometry: Any,
    state: Any,
    vorticity: Any,
    x: Any,
    laplacian: Any,
    out: Any,
    constants: Any,
    sums: Any,
    weights: Any,
) -> None:
    for band in prange((counts.size + BAND - 1) // BAND):
        first, stop = _band(band, counts.size)
        _fill(row_starts, ghosts, laplacian, first, stop)
        carried = np.empty((BAND + 2) * STATE_ROW, x.dtype)
        arrays = geometry, state, vorticity, x, carried, out
        ahead = _reach(geometry)
        _carry_row(state, x, carried, constants, max(first - 1, 0), 0)
        _carry_row(state, x, carried, constants, first, 1)
        for row in range(first, stop):
            place = row - first + 1
            _request(laplacian, (row + 2) * STATE_ROW, ahead)
            _request(out, (row + 1) * STATE_ROW, ahead)
            _carry_row(state, x, carried, constants, min(row + 1, counts.size - 1), place + 1)
            _request(state, (row + 2) * STATE_ROW, ahead)
            _request(x, (row + 2) * STATE_ROW, ahead)
            _damp_row(geometry, x, laplacian, out, constants, row, counts[row])
            _request(geometry, (row + 1) * GEOMETRY_ROW, GEOMETRY // 4 * ahead)
            _move_row(arrays, constants, row, place, counts[row])
            for k in range(weights.size):
                _request(sums[k], (row + 1) * STATE_ROW, ahead)
                _feed_row(sums[k], weights[k], out, row, counts[row])


@loop
def _vorticity_row(
    geometry: Any, state: Any, coriolis: Any, vorticity: Any, row: int, count: int
) -> None:
    for column in range(count):
        g, i = row * GEOMETRY_ROW + MARGIN + column, row * STATE_ROW + MARGIN + column
        half = HALF * _get(geometry, g + INVERSE_AREA * PITCH)
        planetary = coriolis * _get(geometry, g + (POSITION + 2) * PITCH)
        relative = half * _circulation(geometry, g, state, i)
        vorticity[np.uint64(row * PITCH + MARGIN + column)] = relative + planetary


@loop
def _frequency_row(
    wavenumber: Any, state: Any, gravity: Any, local: Any, row: int, count: int
) -> Any:
    for column in range(count):
        i = row * STATE_ROW + MARGIN + column
        velocity, depth = _three(state, i), _get(state, i + 3 * PITCH)
        speed = np.sqrt(dot(velocity, velocity)) + np.sqrt(gravity * abs(depth))
        local[column] = speed * _get(wavenumber, row * PITCH + MARGIN + column)
    fastest = state.dtype.type(0)
    for column in range(count):
        fastest = max(fastest, local[column])
    return fastest


@kernel
def survey(
    counts: Any,
    row_starts: Any,
    ghosts: Any,
    geometry: Any,
    wavenumber: Any,
    state: Any,
    constants: Any,
    vorticity: Any,
    frequency: Any,
) -> None:
    for band in prange((counts.size + BAND - 1) // BAND):
        first, stop = _band(band, counts.size)
        _fill(row_starts, ghosts, state, first, stop)
        local = np.empty(PITCH, state.dtype)
        for row in range(first, stop):
            _vorticity_row(geometry, state, constants[0], vorticity, row, counts[row])
            frequency[row] = _frequency_row(
                wavenumber, state, constants[1], local, row, counts[row]
            )


@serial_kernel
def clear_ghosts(ghosts: Any, x: Any) -> None:
    for k in range(len(ghosts)):
        for c in range(4):
            x[np.uint64(ghosts[k, 0] + c * PITCH)] = 0
