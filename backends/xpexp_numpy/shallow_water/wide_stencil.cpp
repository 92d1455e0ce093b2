// The sixth-order stencils, a node at a time. A node's components lie side by side, so each
// neighbour is one load, and one multiply-add for each set of weights.
#include "triples.h"

// The layout of `xpexp.shallow_water.equations.wide_stencil`.
SHARED_CONSTANT(POINTS, 36);
SHARED_CONSTANT(SETS, 3);
SHARED_CONSTANT(ADJOINT_SETS, 4);
SHARED_CONSTANT(CARRIED, 8);
SHARED_CONSTANT(FLUX, 0);
SHARED_CONSTANT(ENERGY, 3);
SHARED_CONSTANT(WIND, 4);

namespace {
template <class R> struct Rings {
    Index nodes;
    const npy_int32 *others, *points;
    const R *weights, *tangents;

    Rings(Call& call, Object tables) {
        enum { OTHERS, WEIGHTS, PLACES, TANGENTS };
        Object weight_table = call.item(tables, WEIGHTS);
        nodes = call.size(call.item(tables, PLACES));
        others = call.input<npy_int32>(call.item(tables, OTHERS), nodes * POINTS);
        weights = call.input<R>(weight_table, call.size(weight_table));
        points = call.input<npy_int32>(call.item(tables, PLACES), nodes);
        tangents = call.input<R>(call.item(tables, TANGENTS), 6 * nodes);
    }

    template <class Body> void over_nodes(Body body) const {
        in_chunks(nodes, nodes * POINTS * sizeof(R) * 4, [&](Index start, Index count) {
            for (Index node = start; node < start + count; ++node)
                body(node, triple<R>(tangents + 6 * node, 1),
                     triple<R>(tangents + 6 * node + 3, 1));
        });
    }

    // Σ (neighbour − node) over the first ring, for the four components.
    INLINE Pack<R, 4> spread(const R* values, Index node) const {
        using P = Pack<R, 4>;
        P here = load<P>(values + 4 * node);
        P total = {};
        for (int k = 0; k < 6; ++k)
            total += load<P>(values + 4 * Index(others[node * POINTS + k])) - here;
        return total;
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
    to[0] = first.x;
    to[1] = first.y;
    to[2] = first.z;
    to[3] = last;
}

// Takes the product of a node's diagonal with x off its losses.
template <class R> INLINE void add_rates(Triple<R>& force, R& outflow, const R* rates, const R* x) {
    force = force - Triple<R>{rates[0] * x[0], rates[1] * x[1], rates[2] * x[2]};
    outflow -= rates[3] * x[3];
}
}  // namespace

KERNEL(wide_carry, Object flow, Object vector, double given_midway) {
    return with_real_type(call.type(vector), [&](auto zero) {
        using R = decltype(zero);
        Index size = call.size(vector);
        Index nodes = size / 4;
        const R* state = call.input<R>(call.item(flow, FLOW_STATE), size);
        const R* x = call.input<R>(vector, size);
        R gravity = call.number<R>(call.item(flow, FLOW_GRAVITY));
        R midway = given_midway;
        Object result = call.vector(type_of<R>, nodes * CARRIED);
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

KERNEL(wide_differentiate, Object tables, Object flow, Object vector, Object carried_vector,
       double mean_outflow, double midway, Object loss_vector, Object filtered_vector) {
    return with_real_type(call.type(vector), [&](auto zero) {
        using R = decltype(zero);
        Rings<R> rings(call, tables);
        Index size = most(call.size(vector), 4 * rings.nodes);
        const R* state = call.input<R>(call.item(flow, FLOW_STATE), size);
        const R* vorticity = call.input<R>(call.item(flow, FLOW_VORTICITY), size / 4);
        const R* x = call.input<R>(vector, size);
        const R* carried = call.input<R>(carried_vector, size / 4 * CARRIED);
        const R* rates = rates_of<R>(call, flow, size);
        R* loss = call.output<R>(loss_vector, size);
        R* filtered = call.output<R>(filtered_vector, size);
        R mean = mean_outflow;
        R twice_midway = 2 * midway;
        rings.over_nodes([&](Index node, Triple<R> one, Triple<R> two) {
            R sums[SETS][CARRIED];
            rings.differences(sums, carried, node);
            const R* along = sums[0];
            const R* across = sums[1];
            R curl = dot(two, triple<R>(along + WIND, 1)) - dot(one, triple<R>(across + WIND, 1));
            R absolute = vorticity[node] + twice_midway * curl;
            Triple<R> swept =
                absolute * triple<R>(x + 4 * node, 1) + curl * triple<R>(state + 4 * node, 1);
            Triple<R> force =
                cross(cross(one, two), swept, along[ENERGY] * one + across[ENERGY] * two);
            R outflow = dot(one, triple<R>(along + FLUX, 1), dot(two, triple<R>(across + FLUX, 1)));
            outflow -= mean;
            if (rates) add_rates(force, outflow, rates + 4 * node, x + 4 * node);
            put(loss + 4 * node, force, outflow);
            std::memcpy(filtered + 4 * node, sums[2] + WIND, 4 * sizeof(R));
        });
        return Py_None;
    });
}

KERNEL(wide_advance, Object tables, Object inverse_areas, Object loss_vector,
       Object filtered_vector, double given_viscosity, Object vector, Object previous_vector,
       Object fields) {
    return with_real_type(call.type(vector), [&](auto zero) {
        using R = decltype(zero);
        using P = Pack<R, 4>;
        Rings<R> rings(call, tables);
        Index size = most(call.size(vector), 4 * rings.nodes);
        const R* inverse_area = call.input<R>(inverse_areas, rings.nodes);
        const R* loss = call.input<R>(loss_vector, size);
        const R* filtered = call.input<R>(filtered_vector, size);
        const R* x = call.input<R>(vector, size);
        R* previous = call.output<R>(previous_vector, size);
        R viscosity = given_viscosity;
        Term<R> term = call.term<R>(fields, size);
        in_chunks(4 * rings.nodes, 8 * size * sizeof(R), [&](Index start, Index count) {
            R rates[CHUNK];
            for (Index i = start; i < start + count; i += 4) {
                P spread = rings.spread(filtered, i / 4);
                store(rates + i - start,
                      viscosity * inverse_area[i / 4] * spread - load<P>(loss + i));
            }
            recur(term, rates, x, previous, start, count);
        });
        return previous_vector;
    });
}

// Writes the absolute vorticity and the highest frequency at each node.
KERNEL(wide_diagnose, Object tables, Object wavenumbers, Object state_vector, double given_coriolis,
       double given_gravity, Object vorticities, Object frequencies) {
    return with_real_type(call.type(state_vector), [&](auto zero) {
        using R = decltype(zero);
        Rings<R> rings(call, tables);
        Index size = most(call.size(state_vector), 4 * rings.nodes);
        const R* wavenumber = call.input<R>(wavenumbers, rings.nodes);
        const R* state = call.input<R>(state_vector, size);
        R* vorticity = call.output<R>(vorticities, size / 4);
        R* frequency = call.output<R>(frequencies, rings.nodes);
        R coriolis = given_coriolis;
        R gravity = given_gravity;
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

// The two passes for J*: see `xpexp.shallow_water.equations.adjoint`.
KERNEL(wide_turn, Object tables, Object inverse_areas, Object flow, Object vector,
       Object swirl_vector, Object spread_vector) {
    return with_real_type(call.type(vector), [&](auto zero) {
        using R = decltype(zero);
        Rings<R> rings(call, tables);
        Index size = most(call.size(vector), 4 * rings.nodes);
        const R* inverse_area = call.input<R>(inverse_areas, rings.nodes);
        const R* state = call.input<R>(call.item(flow, FLOW_STATE), size);
        const R* x = call.input<R>(vector, size);
        R* swirl = call.output<R>(swirl_vector, size);
        R* spread = call.output<R>(spread_vector, size);
        R viscosity = call.number<R>(call.item(flow, FLOW_VISCOSITY));
        rings.over_nodes([&](Index node, Triple<R> one, Triple<R> two) {
            Triple<R> up = cross(one, two);
            R s = dot(triple<R>(state + 4 * node, 1), cross(triple<R>(x + 4 * node, 1), up));
            put(swirl + 4 * node, s * up, R(0));
            store(spread + 4 * node, viscosity * inverse_area[node] * rings.spread(x, node));
        });
        return Py_None;
    });
}

KERNEL(wide_gather, Object tables, Object weight_table, Object leak_densities, Object flow,
       Object vector, Object swirl_vector, Object spread_vector, double given_total,
       Object previous_vector, Object fields) {
    return with_real_type(call.type(vector), [&](auto zero) {
        using R = decltype(zero);
        using P = Pack<R, 4>;
        Rings<R> rings(call, tables);
        Index size = most(call.size(vector), 4 * rings.nodes);
        const R* weights = call.input<R>(weight_table, call.size(weight_table));
        const R* leak = call.input<R>(leak_densities, 3 * rings.nodes);
        const R* state = call.input<R>(call.item(flow, FLOW_STATE), size);
        const R* vorticity = call.input<R>(call.item(flow, FLOW_VORTICITY), size / 4);
        const R* diagonal = rates_of<R>(call, flow, size);
        const R* x = call.input<R>(vector, size);
        const R* swirl = call.input<R>(swirl_vector, size);
        const R* spread = call.input<R>(spread_vector, size);
        R* previous = call.output<R>(previous_vector, size);
        R gravity = call.number<R>(call.item(flow, FLOW_GRAVITY));
        R total = given_total;
        Term<R> term = call.term<R>(fields, size);
        in_chunks(4 * rings.nodes, POINTS * size * sizeof(R), [&](Index start, Index count) {
            R rates[CHUNK];
            for (Index i = start; i < start + count; i += 4) {
                Index node = i / 4;
                const R* factors =
                    weights + Index(rings.points[node]) * (POINTS + 1) * ADJOINT_SETS;
                P of_x[3] = {}, of_swirl[3] = {}, damping = {};
#pragma GCC unroll 37
                for (int k = 0; k <= POINTS; ++k) {
                    Index j = k < POINTS ? 4 * Index(rings.others[node * POINTS + k]) : i;
                    const R* factor = factors + k * ADJOINT_SETS;
#pragma GCC unroll 3
                    for (int axis = 0; axis < 3; ++axis) {
                        of_x[axis] += factor[axis] * load<P>(x + j);
                        of_swirl[axis] += factor[axis] * load<P>(swirl + j);
                    }
                    damping += factor[3] * load<P>(spread + j);
                }
                Triple<R> one = triple<R>(rings.tangents + 6 * node, 1);
                Triple<R> two = triple<R>(rings.tangents + 6 * node + 3, 1);
                Triple<R> axes[3] = {one, two, cross(one, two)};
                Triple<R> turned = vorticity[node] * cross(triple<R>(x + i, 1), axes[2]);
                Triple<R> flux = -total * triple<R>(leak + 3 * node, 1);
                R energy = 0;
#pragma GCC unroll 3
                for (int axis = 0; axis < 3; ++axis) {
                    P a = of_x[axis], q = of_swirl[axis];
                    energy = dot(axes[axis], {a[0], a[1], a[2]}, energy);
                    flux = flux + a[3] * axes[axis];
                    turned = cross({q[0], q[1], q[2]}, axes[axis], turned);
                }
                Triple<R> wind = triple<R>(state + i, 1);
                Triple<R> force = turned + energy * wind + state[i + 3] * flux;
                R outflow = dot(wind, flux, gravity * energy);
                if (diagonal) add_rates(force, outflow, diagonal + i, x + i);
                store(rates + i - start, damping - P{force.x, force.y, force.z, outflow});
            }
            recur(term, rates, x, previous, start, count);
        });
        return previous_vector;
    });
}
