"""The shallow-water stencils, a row at a time.

Every offset is a constant, so each row's loop vectorises with a handful of pointers. Threads take
bands of rows. A band fills the ghosts that it reads, so a pass has a single barrier; two bands may
write the same value to a ghost on their common edge.
"""

from typing import Any

import numpy as np
from numba import prange

from xpexp.backend.stencil import (
    GEOMETRY,
    INVERSE_AREA,
    MARGIN,
    NORMAL,
    PITCH,
    POSITION,
    WEIGHT,
)

from .compiler import helper, kernel, loop

BAND = 16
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
def _plus(a: Any, factor: Any, b: Any) -> Any:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@helper
def _times(factor: Any, a: Any) -> Any:
    return factor * a[0], factor * a[1], factor * a[2]


@helper
def _minus(a: Any, b: Any) -> Any:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@helper
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def _cross(a: Any, b: Any) -> Any:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@helper
def _normals(geometry: Any, g: int) -> Any:
    """Normals of the edges in directions 0 to 2, then the inward ones of directions 3 to 5."""
    first, second, third = g + NORMAL * PITCH, g + (NORMAL + 3) * PITCH, g + (NORMAL + 6) * PITCH
    return (
        _three(geometry, first),
        _three(geometry, second),
        _three(geometry, third),
        _three(geometry, first - GEOMETRY_ROW),
        _three(geometry, second - GEOMETRY_ROW - 1),
        _three(geometry, third - 1),
    )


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
def _swirl(total: Any, sign: Any, normal: Any, x: Any, j: int, here: Any) -> Any:
    return _plus(total, sign, _cross(normal, _minus(_three(x, j), here)))


@helper
def _circulation(geometry: Any, g: int, x: Any, i: int) -> Any:
    """Σ (p × N)·(u_j − u_i)."""
    n, here, one = _normals(geometry, g), _three(x, i), np.float32(1)
    total = _cross(n[0], _minus(_three(x, i + STATE_ROW), here))
    total = _swirl(total, one, n[1], x, i + STATE_ROW + 1, here)
    total = _swirl(total, one, n[2], x, i + 1, here)
    total = _swirl(total, -one, n[3], x, i - STATE_ROW, here)
    total = _swirl(total, -one, n[4], x, i - STATE_ROW - 1, here)
    total = _swirl(total, -one, n[5], x, i - 1, here)
    return _dot(_three(geometry, g + POSITION * PITCH), total)


@helper
def _base(state: Any, x: Any, i: int, nonlinear: bool) -> Any:
    """Velocity and depth at which the Jacobian is taken: midway along x for a difference of F."""
    velocity, depth = _three(state, i), _get(state, i + 3 * PITCH)
    if nonlinear:
        return _plus(velocity, HALF, _three(x, i)), depth + HALF * _get(x, i + 3 * PITCH)
    return velocity, depth


@helper
def _transport(state: Any, x: Any, i: int, gravity: Any, nonlinear: bool) -> Any:
    """The changes of energy and of mass flux at one node."""
    velocity, depth = _base(state, x, i, nonlinear)
    wind, rise = _three(x, i), _get(x, i + 3 * PITCH)
    return _dot(velocity, wind) + gravity * rise, _plus(_times(rise, velocity), depth, wind)


@helper
def _edge(totals: Any, sign: Any, normal: Any, here: Any, there: Any) -> Any:
    gradient = _plus(totals[0], sign * (there[0] - here[0]), normal)
    return gradient, totals[1] + sign * _dot(normal, _plus(here[1], np.float32(1), there[1]))


@helper
def _pressure_and_outflow(
    geometry: Any, g: int, state: Any, x: Any, i: int, gravity: Any, nonlinear: bool
) -> Any:
    n, one, zero = _normals(geometry, g), np.float32(1), x.dtype.type(0)
    here = _transport(state, x, i, gravity, nonlinear)
    t = (zero, zero, zero), zero
    t = _edge(t, one, n[0], here, _transport(state, x, i + STATE_ROW, gravity, nonlinear))
    t = _edge(t, one, n[1], here, _transport(state, x, i + STATE_ROW + 1, gravity, nonlinear))
    t = _edge(t, one, n[2], here, _transport(state, x, i + 1, gravity, nonlinear))
    t = _edge(t, -one, n[3], here, _transport(state, x, i - STATE_ROW, gravity, nonlinear))
    t = _edge(t, -one, n[4], here, _transport(state, x, i - STATE_ROW - 1, gravity, nonlinear))
    return _edge(t, -one, n[5], here, _transport(state, x, i - 1, gravity, nonlinear))


@helper
def _fill(row_starts: Any, ghosts: Any, x: Any, first: int, stop: int) -> None:
    """Fill the ghosts that the rows first:stop read."""
    for k in range(row_starts[max(first - 1, 0)], row_starts[min(stop + 1, row_starts.size - 1)]):
        ghost, source = np.int64(ghosts[k, 0]), np.int64(ghosts[k, 1])
        for c in range(4):
            x[np.uint64(ghost + c * PITCH)] = _get(x, source + c * PITCH)


@helper
def _band(band: Any, rows: int) -> tuple[int, int]:
    first = int(np.int64(band)) * BAND
    return first, min(first + BAND, rows)


@loop
def _diffuse_row(geometry: Any, x: Any, out: Any, row: int, count: int) -> None:
    for column in range(count):
        g, i = row * GEOMETRY_ROW + MARGIN + column, row * STATE_ROW + MARGIN + column
        weights, inverse_area = _weights(geometry, g), _get(geometry, g + INVERSE_AREA * PITCH)
        for c in range(4):
            out[np.uint64(i + c * PITCH)] = inverse_area * _laplacian(weights, x, i + c * PITCH)


@kernel
def diffuse(counts: Any, row_starts: Any, ghosts: Any, geometry: Any, x: Any, out: Any) -> None:
    for band in prange((counts.size + BAND - 1) // BAND):
        first, stop = _band(band, counts.size)
        _fill(row_starts, ghosts, x, first, stop)
        for row in range(first, stop):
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


@helper
def _move_row(arrays: Any, constants: Any, row: int, count: int, nonlinear: bool) -> None:
    """out += alpha (the inviscid terms)."""
    geometry, state, vorticity, x, out = arrays
    alpha, gravity = constants[0], constants[3]
    for column in range(count):
        g, i = row * GEOMETRY_ROW + MARGIN + column, row * STATE_ROW + MARGIN + column
        half = HALF * _get(geometry, g + INVERSE_AREA * PITCH)
        gradient, outflow = _pressure_and_outflow(geometry, g, state, x, i, gravity, nonlinear)
        curl = half * _circulation(geometry, g, x, i)
        absolute = _get(vorticity, row * PITCH + MARGIN + column)
        if nonlinear:
            absolute += HALF * curl
        up, velocity = _three(geometry, g + POSITION * PITCH), _base(state, x, i, nonlinear)[0]
        turn = _cross(up, _plus(_times(absolute, _three(x, i)), curl, velocity))
        force = _plus(turn, half, _plus(gradient, -_dot(up, gradient), up))
        out[np.uint64(i)] -= alpha * force[0]
        out[np.uint64(i + PITCH)] -= alpha * force[1]
        out[np.uint64(i + 2 * PITCH)] -= alpha * force[2]
        out[np.uint64(i + 3 * PITCH)] -= alpha * half * outflow


@loop
def _move_linear(arrays: Any, constants: Any, row: int, count: int) -> None:
    _move_row(arrays, constants, row, count, False)


@loop
def _move_nonlinear(arrays: Any, constants: Any, row: int, count: int) -> None:
    _move_row(arrays, constants, row, count, True)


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
    nonlinear: bool,
) -> None:
    for band in prange((counts.size + BAND - 1) // BAND):
        first, stop = _band(band, counts.size)
        _fill(row_starts, ghosts, laplacian, first, stop)
        for row in range(first, stop):
            _damp_row(geometry, x, laplacian, out, constants, row, counts[row])
            if nonlinear:
                _move_nonlinear((geometry, state, vorticity, x, out), constants, row, counts[row])
            else:
                _move_linear((geometry, state, vorticity, x, out), constants, row, counts[row])
            for k in range(weights.size):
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
        speed = np.sqrt(_dot(velocity, velocity)) + np.sqrt(gravity * abs(depth))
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


@kernel
def clear_ghosts(ghosts: Any, x: Any) -> None:
    for k in prange(len(ghosts)):
        for c in range(4):
            x[np.uint64(ghosts[k, 0] + c * PITCH)] = 0
