// The sixth-order stencils, a node at a time. A node's components lie side by side, so each
// neighbour is one load, and one multiply-add for each set of weights.
#include "triples.h"

// The layout of `xpexp.shallow_water.equations.wide_stencil`.
SHARED_CONSTANT(POINTS, 36);
SHARED_CONSTANT(SETS, 3);
SHARED_CONSTANT(CARRIED, 8);
SHARED_CONSTANT(FLUX, 0);
SHARED_CONSTANT(ENERGY, 3);
SHARED_CONSTANT(WIND, 4);

namespace {
template <class R> struct Rings {
    Index nodes;
    const npy_int32 *others, *points;
    const R *weights, *tangents;

    Rings(Call& call, PyObject* tables) {
        nodes = call.size(call.item(tables, 2));
        others = call.input<npy_int32>(call.item(tables, 0), nodes * POINTS);
        weights = call.input<R>(call.item(tables, 1), call.size(call.item(tables, 1)));
        points = call.input<npy_int32>(call.item(tables, 2), nodes);
        tangents = call.input<R>(call.item(tables, 3), 6 * nodes);
    }

    template <class Body> void over_nodes(Body body) const {
        in_chunks(nodes, nodes * POINTS * sizeof(R) * 4, [&](Index start, Index count) {
            for (Index node = start; node < start + count; ++node)
                body(node, triple<R>(tangents + 6 * node, 1),
                     triple<R>(tangents + 6 * node + 3, 1));
        });
    }

    // sums[set][c] = Σ weight (neighbour − node), for `WIDTH` components.
    template <int WIDTH>
    INLINE void differences(R (&sums)[SETS][WIDTH], const R* values, Index node) const {
        constexpr int STEP = WIDTH < LANES<R> ? WIDTH : LANES<R>, PACKS = WIDTH / STEP;
        constexpr int CHAINS = PACKS > 1 ? 1 : 2;  // six sums hide the latency of each addition
        using P = Pack<R, STEP>;
        const R* factors = weights + points[node] * POINTS * SETS;
        P totals[CHAINS][SETS][PACKS] = {};
#pragma GCC unroll 36
        for (int k = 0; k < POINTS; ++k) {
            const R* there = values + Index(others[node * POINTS + k]) * WIDTH;
            for (int p = 0; p < PACKS; ++p) {
                P change = load<P>(there + p * STEP) - load<P>(values + node * WIDTH + p * STEP);
                for (int set = 0; set < SETS; ++set)
                    totals[k % CHAINS][set][p] += factors[k * SETS + set] * change;
            }
        }
        for (int set = 0; set < SETS; ++set)
            for (int p = 0; p < PACKS; ++p)
                store(sums[set] + p * STEP, CHAINS > 1
                                                ? totals[0][set][p] + totals[CHAINS - 1][set][p]
                                                : totals[0][set][p]);
    }
};

template <class R> INLINE void put(R* to, Triple<R> first, R last) {
    to[0] = first.x, to[1] = first.y, to[2] = first.z, to[3] = last;
}
}  // namespace

// wide_carry(flow, x, midway)
KERNEL(wide_carry) {
    return with_real_type(call.type(call[1]), [&](auto zero) {
        using R = decltype(zero);
        Index size = call.size(call[1]), nodes = size / 4;
        const R *state = call.input<R>(call.item(call[0], 0), size),
                *x = call.input<R>(call[1], size);
        R gravity = call.number<R>(call.item(call[0], 2)), midway = call.number<R>(call[2]);
        PyObject* result = call.vector(type_of<R>, nodes * CARRIED);
        R* whole = call.output<R>(result, nodes * CARRIED);
        in_chunks(nodes, 4 * size * sizeof(R), [=](Index start, Index count) {
            R* __restrict out = whole;
            for (Index node = start; node < start + count; ++node) {
                Carried<R> here(state + 4 * node, x + 4 * node, 1, gravity, midway);
                put(out + CARRIED * node + FLUX, here.flux, here.energy);
                put(out + CARRIED * node + WIND, triple<R>(x + 4 * node, 1), x[4 * node + 3]);
            }
        });
        return result;
    });
}

// wide_differentiate(tables, flow, x, carried, mean, midway, loss, filtered)
KERNEL(wide_differentiate) {
    return with_real_type(call.type(call[2]), [&](auto zero) {
        using R = decltype(zero);
        Rings<R> rings(call, call[0]);
        Index size = most(call.size(call[2]), 4 * rings.nodes);
        const R *state = call.input<R>(call.item(call[1], 0), size),
                *x = call.input<R>(call[2], size);
        const R* vorticity = call.input<R>(call.item(call[1], 1), size / 4);
        const R* carried = call.input<R>(call[3], size / 4 * CARRIED);
        R mean = call.number<R>(call[4]), twice_midway = 2 * call.number<R>(call[5]);
        R *loss = call.output<R>(call[6], size), *filtered = call.output<R>(call[7], size);
        rings.over_nodes([&](Index node, Triple<R> one, Triple<R> two) {
            R sums[SETS][CARRIED];
            rings.differences(sums, carried, node);
            const R *along = sums[0], *across = sums[1];
            R curl = dot(two, triple<R>(along + WIND, 1)) - dot(one, triple<R>(across + WIND, 1));
            R absolute = vorticity[node] + twice_midway * curl;
            Triple<R> swept =
                absolute * triple<R>(x + 4 * node, 1) + curl * triple<R>(state + 4 * node, 1);
            Triple<R> force =
                cross(cross(one, two), swept, along[ENERGY] * one + across[ENERGY] * two);
            R outflow = dot(one, triple<R>(along + FLUX, 1), dot(two, triple<R>(across + FLUX, 1)));
            put(loss + 4 * node, force, outflow - mean);
            std::memcpy(filtered + 4 * node, sums[2] + WIND, 4 * sizeof(R));
        });
        return Py_None;
    });
}

// wide_advance(tables, inverse_area, loss, filtered, viscosity, x, previous, term)
KERNEL(wide_advance) {
    return with_real_type(call.type(call[5]), [&](auto zero) {
        using R = decltype(zero);
        using P = Pack<R, 4>;
        Rings<R> rings(call, call[0]);
        Index size = most(call.size(call[5]), 4 * rings.nodes);
        const R *inverse_area = call.input<R>(call[1], rings.nodes),
                *loss = call.input<R>(call[2], size);
        const R *filtered = call.input<R>(call[3], size), *x = call.input<R>(call[5], size);
        R viscosity = call.number<R>(call[4]), *previous = call.output<R>(call[6], size);
        Term<R> term = call.term<R>(call[7], size);
        in_chunks(4 * rings.nodes, 8 * size * sizeof(R), [&](Index start, Index count) {
            R rates[CHUNK];
            for (Index i = start; i < start + count; i += 4) {
                P here = load<P>(filtered + i), spread = {};
                for (int k = 0; k < 6; ++k)
                    spread +=
                        load<P>(filtered + 4 * Index(rings.others[i / 4 * POINTS + k])) - here;
                store(rates + i - start,
                      viscosity * inverse_area[i / 4] * spread - load<P>(loss + i));
            }
            recur(term, rates, x, previous, start, count);
        });
        return call[6];
    });
}

// wide_survey(tables, wavenumber, state, coriolis, gravity, vorticity, frequency)
KERNEL(wide_survey) {
    return with_real_type(call.type(call[2]), [&](auto zero) {
        using R = decltype(zero);
        Rings<R> rings(call, call[0]);
        Index size = most(call.size(call[2]), 4 * rings.nodes);
        const R *wavenumber = call.input<R>(call[1], rings.nodes),
                *state = call.input<R>(call[2], size);
        R coriolis = call.number<R>(call[3]), gravity = call.number<R>(call[4]);
        R *vorticity = call.output<R>(call[5], size / 4),
          *frequency = call.output<R>(call[6], rings.nodes);
        rings.over_nodes([&](Index node, Triple<R> one, Triple<R> two) {
            R sums[SETS][4];
            rings.differences(sums, state, node);
            R relative = dot(two, triple<R>(sums[0], 1)) - dot(one, triple<R>(sums[1], 1));
            vorticity[node] = relative + coriolis * cross(one, two).z;
            frequency[node] = wavenumber[node] * wave_speed(state + 4 * node, 1, gravity);
        });
        return Py_None;
    });
}
