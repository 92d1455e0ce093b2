"""The sixth-order stencils, a node at a time.

A node's components lie side by side, so each neighbour is one vector load and one multiply-add for
each set of weights. The compiler does not find that form, so `_differences` spells it out.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import prange
from numba.extending import intrinsic
from numba.types import UniTuple

from xpexp.shallow_water.equations.wide_stencil import CARRIED, ENERGY, FLUX, POINTS, SETS, WIND

from ..compiler import helper, kernel, loop
from .triples import cross, dot, plus, times

#: The nodes that a thread takes at a time.
BAND = 256
#: Separate running sums, which hide the latency of each addition.
_CHAINS = 2


def _differences(width: int, weighted: bool = True) -> Any:
    """Makes (values, node, others, weights, point) -> Σ weight (neighbour − node).

    That is a tuple of `width` components for each set of weights. Without `weighted` there is one
    set, which is 1 on the first ring.
    """
    reach, sets = (POINTS, SETS) if weighted else (6, 1)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, others, weights = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data
            for k in (0, 2, 3)
        )
        node, point, dtype = arguments[1], arguments[4], signature.args[0].dtype
        vector = ir.VectorType(context.get_value_type(dtype), width)
        lane, flags = ir.IntType(32), ["contract"]

        def at(data: Any, row: Any, length: int, offset: int = 0) -> Any:
            start = builder.mul(row, row.type(length))
            return builder.gep(data, [builder.add(start, row.type(offset))])

        def row_of(index: Any) -> Any:
            address = builder.bitcast(at(values, index, width), vector.as_pointer())
            return builder.load(address, align=dtype.bitwidth // 8)

        def everywhere(number: Any) -> Any:
            one = builder.insert_element(vector(ir.Undefined), number, lane(0))
            return builder.shuffle_vector(one, one, ir.VectorType(lane, width)([0] * width))

        centre = row_of(node)
        totals: dict[tuple[int, int], Any] = {}
        for k in range(reach):
            other = builder.zext(builder.load(at(others, node, POINTS, k)), node.type)
            change = builder.fsub(row_of(other), centre)
            for i in range(sets):
                part, key = change, (i, k % _CHAINS)
                if weighted:
                    weight = builder.load(at(weights, point, POINTS * SETS, k * SETS + i))
                    part = builder.fmul(everywhere(weight), change, flags=flags)
                totals[key] = (
                    builder.fadd(totals[key], part, flags=flags) if key in totals else part
                )
        found = []
        for i in range(sets):
            total = totals[i, 0]
            for chain in range(1, _CHAINS):
                total = builder.fadd(total, totals[i, chain])
            parts = [builder.extract_element(total, lane(c)) for c in range(width)]
            found.append(context.make_tuple(builder, signature.return_type.dtype, parts))
        return context.make_tuple(builder, signature.return_type, found)

    @intrinsic
    def differences(
        typing: Any, values: Any, node: Any, others: Any, weights: Any, point: Any
    ) -> Any:
        result = UniTuple(UniTuple(values.dtype, width), sets)
        return result(values, numba.int64, others, weights, numba.int64), generate

    return differences


_state_sums, _carried_sums = _differences(4), _differences(CARRIED)
_ring_sums = _differences(4, weighted=False)


@helper
def _get(x: Any, i: int) -> Any:
    return x[np.uint64(i)]  # an unsigned index needs no test for wrapping around


@helper
def _three(x: Any, i: int) -> Any:
    return _get(x, i), _get(x, i + 1), _get(x, i + 2)


@helper
def _wind(values: Any) -> Any:
    return values[WIND], values[WIND + 1], values[WIND + 2]


@helper
def _band(band: Any, count: int) -> tuple[int, int]:
    first = int(np.int64(band)) * BAND
    return first, min(first + BAND, count)


@loop
def _carry_band(state: Any, x: Any, constants: Any, out: Any, first: int, stop: int) -> None:
    gravity, midway = constants[0], constants[1]
    for node in range(first, stop):
        i = 4 * node
        wind, rise = _three(x, i), _get(x, i + 3)
        velocity = plus(_three(state, i), midway, wind)
        flux = plus(times(rise, velocity), _get(state, i + 3) + midway * rise, wind)
        energy = dot(velocity, wind) + gravity * rise
        for c in range(3):
            out[np.uint64(CARRIED * node + FLUX + c)] = flux[c]
            out[np.uint64(CARRIED * node + WIND + c)] = wind[c]
        out[np.uint64(CARRIED * node + ENERGY)] = energy
        out[np.uint64(CARRIED * node + WIND + 3)] = rise


@kernel
def carry(state: Any, x: Any, constants: Any, out: Any) -> None:
    for band in prange((x.size // 4 + BAND - 1) // BAND):
        first, stop = _band(band, x.size // 4)
        _carry_band(state, x, constants, out, first, stop)


@loop
def _loss_band(tables: Any, fields: Any, constants: Any, out: Any, first: int, stop: int) -> None:
    others, weights, points, tangents = tables
    state, vorticity, x, carried = fields
    (loss, sharp), twice_midway, mean = out, constants[0], constants[1]
    for node in range(first, stop):
        along, across, filtered = _carried_sums(carried, node, others, weights, _get(points, node))
        one, two = _three(tangents, 6 * node), _three(tangents, 6 * node + 3)
        curl = dot(two, _wind(along)) - dot(one, _wind(across))
        absolute = _get(vorticity, node) + twice_midway * curl
        swept = plus(times(absolute, _three(x, 4 * node)), curl, _three(state, 4 * node))
        force = plus(plus(cross(cross(one, two), swept), along[ENERGY], one), across[ENERGY], two)
        for c in range(3):
            loss[np.uint64(4 * node + c)] = force[c]
        loss[np.uint64(4 * node + 3)] = dot(one, along) + dot(two, across) - mean
        for c in range(4):
            sharp[np.uint64(4 * node + c)] = filtered[WIND + c]


@kernel
def differentiate(
    others: Any,
    stencil: Any,
    points: Any,
    tangents: Any,
    state: Any,
    vorticity: Any,
    x: Any,
    carried: Any,
    constants: Any,
    loss: Any,
    filtered: Any,
) -> None:
    for band in prange((len(others) + BAND - 1) // BAND):
        first, stop = _band(band, len(others))
        tables, fields = (others, stencil, points, tangents), (state, vorticity, x, carried)
        _loss_band(tables, fields, constants, (loss, filtered), first, stop)


@loop
def _damp_band(
    tables: Any, filtered: Any, viscosity: Any, loss: Any, first: int, stop: int
) -> None:
    others, inverse_area = tables
    for node in range(first, stop):
        spread = _ring_sums(filtered, node, others, filtered, 0)[0]
        rate = viscosity * _get(inverse_area, node)
        for c in range(4):
            loss[np.uint64(4 * node + c)] -= rate * spread[c]


@loop
def _recur(
    loss: Any, x: Any, out: Any, constants: Any, sums: Any, weights: Any, start: int
) -> None:
    alpha, beta, gamma = constants[0], constants[1], constants[2]
    for i in range(out.size):
        out[i] = beta * x[i] + gamma * out[i] - alpha * loss[i]
    for k in range(weights.size):
        total, weight = sums[k][start:], weights[k]
        for i in range(out.size):
            total[i] += weight * out[i]


@kernel
def advance(
    others: Any,
    inverse_area: Any,
    loss: Any,
    filtered: Any,
    x: Any,
    out: Any,
    constants: Any,
    sums: Any,
    weights: Any,
) -> None:
    for band in prange((len(others) + BAND - 1) // BAND):
        first, stop = _band(band, len(others))
        _damp_band((others, inverse_area), filtered, constants[3], loss, first, stop)
        start = 4 * first
        _recur(loss[start:], x[start:], out[start : 4 * stop], constants, sums, weights, start)


@loop
def _survey_band(tables: Any, state: Any, constants: Any, out: Any, first: int, stop: int) -> None:
    others, stencil, points, tangents, wavenumber = tables
    vorticity, frequency = out
    for node in range(first, stop):
        along, across, _ = _state_sums(state, node, others, stencil, _get(points, node))
        one, two = _three(tangents, 6 * node), _three(tangents, 6 * node + 3)
        relative = dot(two, along) - dot(one, across)
        vorticity[node] = relative + constants[0] * cross(one, two)[2]
        wind, depth = _three(state, 4 * node), _get(state, 4 * node + 3)
        speed = np.sqrt(dot(wind, wind)) + np.sqrt(constants[1] * abs(depth))
        frequency[node] = speed * wavenumber[node]


@kernel
def survey(
    others: Any,
    stencil: Any,
    points: Any,
    tangents: Any,
    wavenumber: Any,
    state: Any,
    constants: Any,
    vorticity: Any,
    frequency: Any,
) -> None:
    for band in prange((len(others) + BAND - 1) // BAND):
        first, stop = _band(band, len(others))
        tables = others, stencil, points, tangents, wavenumber
        _survey_band(tables, state, constants, (vorticity, frequency), first, stop)
