// The second-order stencils, on a pack of neighbouring nodes at a time.
//
// Threads take bands of rows. A band fills the ghosts that it reads, so a pass has a single
// barrier; two bands may write the same value to a ghost on their common edge.
#include "triples.h"

// The layout of `xpexp.shallow_water.mesh.tiles`.
SHARED_CONSTANT(PITCH, 80);
SHARED_CONSTANT(MARGIN, 8);
SHARED_CONSTANT(NORMAL, 0);
SHARED_CONSTANT(POSITION, 9);
SHARED_CONSTANT(WEIGHT, 12);
SHARED_CONSTANT(INVERSE_AREA, 15);
SHARED_CONSTANT(GEOMETRY, 16);

namespace {
constexpr Index STATE_ROW = 4 * PITCH, GEOMETRY_ROW = GEOMETRY * PITCH;
// Rows in a task. Each task carries two rows more than it advances.
constexpr Index BAND = 33;
constexpr Index LINE = 64;

// The offset of neighbour d in a field whose rows are `row` long.
constexpr Index towards(int d, Index row) {
    Index forward = d % 3 == 0 ? row : d % 3 == 1 ? row + 1 : 1;
    return d < 3 ? forward : -forward;
}

template <class R> struct Tiles {
    Index rows, size;
    // The nodes in each row, and the first ghost of each. A ghost is its place and its source's.
    const npy_int32 *counts, *first_ghosts, *ghosts;
    const R* geometry;

    Tiles(Call& call, Object tables) {
        enum { COUNTS, FIRST_GHOSTS, GHOSTS, CELLS };
        rows = call.size(call.item(tables, COUNTS));
        size = rows * STATE_ROW;
        counts = call.input<npy_int32>(call.item(tables, COUNTS), rows);
        first_ghosts = call.input<npy_int32>(call.item(tables, FIRST_GHOSTS), rows + 1);
        ghosts = call.input<npy_int32>(call.item(tables, GHOSTS), 2 * first_ghosts[rows]);
        geometry = call.input<R>(call.item(tables, CELLS), rows * GEOMETRY_ROW);
    }

    // body(first, stop) for each band, once the ghosts that it reads of `x` are filled.
    template <class Body> void in_bands(R* x, Body body) const {
        in_parallel(parts(rows, BAND), rows * GEOMETRY_ROW * sizeof(R), [&](Index band) {
            Index first = band * BAND, stop = least(first + BAND, rows);
            Index end = first_ghosts[least(stop + 1, rows)];
            for (Index k = first_ghosts[most(first - 1, 0)]; k < end; ++k)
                for (int c = 0; c < 4; ++c)
                    x[ghosts[2 * k] + c * PITCH] = x[ghosts[2 * k + 1] + c * PITCH];
            body(first, stop);
        });
    }
};

// body(a pack or a number, column) along the nodes of a row.
template <class R, class Body> INLINE void along(Index count, Body body) {
    Index column = 0;
    for (; column + LANES<R> <= count; column += LANES<R>) body(Pack<R>(), column);
    for (; column < count; ++column) body(R(), column);
}

// Asks for this column's share of `components` of a coming row. The processor does not foresee a
// row that is read as several interleaved streams.
template <class R> INLINE void request(const R* row, Index components, Index column) {
    constexpr Index PACKS = (PITCH - 2 * MARGIN) / LANES<R>;
    Index lines = parts(components * PITCH * sizeof(R), LINE * PACKS);
    const char* from =
        (const char*)row + column / LANES<R> * (components * PITCH * sizeof(R) / PACKS);
#pragma GCC unroll 16
    for (Index k = 0; k < lines; ++k) __builtin_prefetch(from + k * LINE);
}

// An edge is stored at the node from which it runs in direction 0, 1 or 2.
template <class R> INLINE const R* edge(const R* geometry, int d) {
    return d < 3 ? geometry : geometry + towards(d, GEOMETRY_ROW);
}
template <class P, class R> INLINE P weight(const R* geometry, int d) {
    return load<P>(edge(geometry, d) + (WEIGHT + d % 3) * PITCH);
}
template <class P, class R> INLINE Triple<P> normal(const R* geometry, int d) {
    Triple<P> stored = triple<P>(edge(geometry, d) + (NORMAL + 3 * (d % 3)) * PITCH, PITCH);
    return d < 3 ? stored : -stored;
}

template <class P, class R> struct Laplacian {
    P weights[6];

    INLINE Laplacian(const R* geometry) {
#pragma GCC unroll 6
        for (int d = 0; d < 6; ++d) weights[d] = weight<P>(geometry, d);
    }
    // Σ w (x_j − x_i), not yet divided by the area.
    INLINE P operator()(const R* x) const {
        P here = load<P>(x), total = {};
#pragma GCC unroll 6
        for (int d = 0; d < 6; ++d)
            total += weights[d] * (load<P>(x + towards(d, STATE_ROW)) - here);
        return total;
    }
};

template <class R> void diffuse_row(const R* geometry, const R* x, R* __restrict out, Index count) {
    along<R>(count, [&](auto kind, Index column) __attribute__((always_inline)) {
        using P = decltype(kind);
        Index i = MARGIN + column;
        request(x + 2 * STATE_ROW, 4, column), request(out + STATE_ROW, 4, column);
        request(geometry + GEOMETRY_ROW + WEIGHT * PITCH, 4, column);
        Laplacian<P, R> laplacian(geometry + i);
        P inverse_area = load<P>(geometry + i + INVERSE_AREA * PITCH);
#pragma GCC unroll 4
        for (Index c = 0; c < 4; ++c)
            store(out + i + c * PITCH, inverse_area * laplacian(x + i + c * PITCH));
    });
}

template <class R> struct Sweep {
    static constexpr Index CARRIED_ROW = STATE_ROW;
    const R *geometry, *state, *vorticity, *x, *laplacian, *rates;
    R *out, gravity, viscosity, midway;
    Term<R> term;

    void carry(Index row, R* __restrict carried) const {
        using P = Pack<R>;
        const R *base = state + row * STATE_ROW, *change = x + row * STATE_ROW, g = gravity,
                m = midway;
        for (Index i = 0; i < PITCH; i += LANES<R>) {
            Carried<P> here(base + i, change + i, PITCH, g, m);
            store(carried + i, here.flux.x), store(carried + i + PITCH, here.flux.y);
            store(carried + i + 2 * PITCH, here.flux.z),
                store(carried + i + 3 * PITCH, here.energy);
        }
    }

    INLINE void request_inputs(Index row, Index column) const {
        request(state + (row + 2) * STATE_ROW, 4, column);
        request(x + (row + 2) * STATE_ROW, 4, column);
        request(laplacian + (row + 1) * STATE_ROW, 4, column);
        request(out + row * STATE_ROW, 4, column);
        for (Index k = 0; k < term.count; ++k)
            request(term.sums + k * term.size + row * STATE_ROW, 4, column);
    }

    // The inviscid rates of a row, negated. `carried` has the rows above and below beside it.
    void move(Index row, const R* carried, R* __restrict losses, Index count) const {
        const R *cells = geometry + row * GEOMETRY_ROW, *spin = vorticity + row * PITCH;
        const R *base = state + row * STATE_ROW, *change = x + row * STATE_ROW;
        const R twice_midway = 2 * midway;
        along<R>(count, [&](auto kind, Index column) __attribute__((always_inline)) {
            using P = decltype(kind);
            Index i = MARGIN + column;
            request_inputs(row, column);
            // Σ N, Σ N E_j, Σ N × u_j and Σ N · flux_j. The node's own share comes after.
            Triple<P> closure = {}, gradient = {}, swirl = {};
            P outflow = {};
#pragma GCC unroll 6
            for (int d = 0; d < 6; ++d) {
                Index j = i + towards(d, STATE_ROW);
                Triple<P> n = normal<P>(cells + i, d);
                closure = closure + n, gradient = gradient + load<P>(carried + j + 3 * PITCH) * n;
                outflow = dot(n, triple<P>(carried + j, PITCH), outflow);
                swirl = cross(n, triple<P>(change + j, PITCH), swirl);
            }
            gradient = gradient - load<P>(carried + i + 3 * PITCH) * closure;
            outflow = dot(closure, triple<P>(carried + i, PITCH), outflow);
            Triple<P> wind = triple<P>(change + i, PITCH);
            swirl = cross(wind, closure, swirl);
            Triple<P> up = triple<P>(cells + i + POSITION * PITCH, PITCH);
            P half = R(0.5) * load<P>(cells + i + INVERSE_AREA * PITCH);
            P curl = half * dot(up, swirl), absolute = load<P>(spin + i) + twice_midway * curl;
            Triple<P> swept = absolute * wind + curl * triple<P>(base + i, PITCH);
            Triple<P> force = cross(up, swept, half * (gradient - dot(up, gradient) * up));
            store(losses + i, force.x), store(losses + i + PITCH, force.y);
            store(losses + i + 2 * PITCH, force.z), store(losses + i + 3 * PITCH, half * outflow);
        });
    }

    void add_rates(Index row, R* __restrict losses, Index count) const {
        const R* diagonal = rates + row * STATE_ROW;
        const R* change = x + row * STATE_ROW;
        along<R>(count, [&](auto kind, Index column) __attribute__((always_inline)) {
            using P = decltype(kind);
            request(diagonal + STATE_ROW, 4, column);
#pragma GCC unroll 4
            for (Index j = MARGIN + column; j < STATE_ROW; j += PITCH)
                store(losses + j,
                      load<P>(losses + j) - load<P>(diagonal + j) * load<P>(change + j));
        });
    }

    // Adds the damping and takes the step. One loop with `move` would be too long to overlap.
    void finish(Index row, const R* losses, Index count) const {
        const R *cells = geometry + row * GEOMETRY_ROW, *change = x + row * STATE_ROW;
        const R *once = laplacian + row * STATE_ROW, damping = term.alpha * viscosity;
        R* __restrict next = out + row * STATE_ROW;
        const Term<R> step = term;
        along<R>(count, [&](auto kind, Index column) __attribute__((always_inline)) {
            using P = decltype(kind);
            Index i = MARGIN + column;
            request(cells + GEOMETRY_ROW, GEOMETRY, column);
            P values[4], factor = damping * load<P>(cells + i + INVERSE_AREA * PITCH);
            Laplacian<P, R> twice(cells + i);
#pragma GCC unroll 4
            for (Index c = 0, j = i; c < 4; ++c, j += PITCH) {
                P kept = step.beta * load<P>(change + j) + step.gamma * load<P>(next + j);
                values[c] = kept - step.alpha * load<P>(losses + j) - factor * twice(once + j);
                store(next + j, values[c]);
            }
            for (Index k = 0; k < step.count; ++k) {
                R* sum = step.sums + k * step.size + row * STATE_ROW;
                R weight = step.weights[k];
                R owed = step.owed ? step.owed[k] : 0;
#pragma GCC unroll 4
                for (Index c = 0, j = i; c < 4; ++c, j += PITCH)
                    store(sum + j,
                          load<P>(sum + j) + owed * load<P>(change + j) + weight * values[c]);
            }
        });
    }
};

// The sweep for J*: see `xpexp.shallow_water.equations.adjoint`. It carries the tangent part of the
// wind's entries, and then q.
template <class R> struct AdjointSweep : Sweep<R> {
    static constexpr Index Q = 3 * PITCH, CARRIED_ROW = 2 * Q;

    void carry(Index row, R* __restrict carried) const {
        using P = Pack<R>;
        const R* base = this->state + row * STATE_ROW;
        const R* given = this->x + row * STATE_ROW;
        const R* positions = this->geometry + row * GEOMETRY_ROW + POSITION * PITCH;
        for (Index i = 0; i < PITCH; i += LANES<R>) {
            Triple<P> a = triple<P>(given + i, PITCH);
            Triple<P> up = triple<P>(positions + i, PITCH);
            put(carried + i, PITCH, a - dot(a, up) * up);
            put(carried + i + Q, PITCH, dot(triple<P>(base + i, PITCH), cross(a, up)) * up);
        }
    }

    void move(Index row, const R* carried, R* __restrict losses, Index count) const {
        const R* cells = this->geometry + row * GEOMETRY_ROW;
        const R* spin = this->vorticity + row * PITCH;
        const R* base = this->state + row * STATE_ROW;
        const R* given = this->x + row * STATE_ROW;
        const R g = this->gravity;
        along<R>(count, [&](auto kind, Index column) __attribute__((always_inline)) {
            using P = decltype(kind);
            Index i = MARGIN + column;
            this->request_inputs(row, column);
            // Σ N, Σ N b_j, Σ N × q_j and Σ N · P a_j. The node's own share comes after.
            Triple<P> closure = {}, gradient = {}, swirl = {};
            P outflow = {};
#pragma GCC unroll 6
            for (int d = 0; d < 6; ++d) {
                const R* there = carried + i + towards(d, CARRIED_ROW);
                Triple<P> n = normal<P>(cells + i, d);
                closure = closure + n;
                gradient = gradient + load<P>(given + i + towards(d, STATE_ROW) + 3 * PITCH) * n;
                outflow = dot(n, triple<P>(there, PITCH), outflow);
                swirl = cross(n, triple<P>(there + Q, PITCH), swirl);
            }
            P half = R(0.5) * load<P>(cells + i + INVERSE_AREA * PITCH);
            P energy = -half * dot(closure, triple<P>(carried + i, PITCH), outflow);
            Triple<P> flux = half * (load<P>(given + i + 3 * PITCH) * closure - gradient);
            swirl = cross(closure, triple<P>(carried + i + Q, PITCH), swirl);
            Triple<P> up = triple<P>(cells + i + POSITION * PITCH, PITCH);
            Triple<P> turned =
                load<P>(spin + i) * cross(triple<P>(given + i, PITCH), up) + half * swirl;
            Triple<P> wind = triple<P>(base + i, PITCH);
            put(losses + i, PITCH, turned + energy * wind + load<P>(base + i + 3 * PITCH) * flux);
            store(losses + i + 3 * PITCH, dot(wind, flux, g * energy));
        });
    }
};

template <class Pass, class R> void advance(const Tiles<R>& tiles, R* laplacian, const Pass& pass) {
    constexpr Index ROW = Pass::CARRIED_ROW;
    tiles.in_bands(laplacian, [&](Index first, Index stop) {
        alignas(LINE) R carried[(BAND + 2) * ROW];
        alignas(LINE) R losses[STATE_ROW];
        Index ready = 0;  // the first row that has not been carried
        for (Index row = first; row < stop; ++row) {
            if (!tiles.counts[row]) continue;
            for (ready = most(ready, row - 1); ready <= row + 1; ++ready)
                pass.carry(ready, carried + (ready - first + 1) * ROW);
            pass.move(row, carried + (row - first + 1) * ROW, losses, tiles.counts[row]);
            if (pass.rates) pass.add_rates(row, losses, tiles.counts[row]);
            pass.finish(row, losses, tiles.counts[row]);
        }
    });
}

template <class R>
void vorticity_row(const R* geometry, const R* state, R coriolis, R* __restrict vorticity,
                   Index count) {
    along<R>(count, [&](auto kind, Index column) {
        using P = decltype(kind);
        Index i = MARGIN + column;
        request(geometry + GEOMETRY_ROW, GEOMETRY, column);
        request(state + 2 * STATE_ROW, 4, column);
        Triple<P> swirl = {}, here = triple<P>(state + i, PITCH);
#pragma GCC unroll 6
        for (int d = 0; d < 6; ++d) {
            Triple<P> change = triple<P>(state + i + towards(d, STATE_ROW), PITCH) - here;
            swirl = cross(normal<P>(geometry + i, d), change, swirl);
        }
        Triple<P> up = triple<P>(geometry + i + POSITION * PITCH, PITCH);
        P half = R(0.5) * load<P>(geometry + i + INVERSE_AREA * PITCH);
        store(vorticity + i, half * dot(up, swirl) + coriolis * up.z);
    });
}
}  // namespace

KERNEL(stencil_diffuse, Object tables, Object vector, Object result) {
    return with_real_type(call.type(vector), [&](auto zero) {
        using R = decltype(zero);
        Tiles<R> tiles(call, tables);
        R* x = call.output<R>(vector, tiles.size);
        R* out = call.output<R>(result, tiles.size);
        tiles.in_bands(x, [&](Index first, Index stop) {
            for (Index row = first; row < stop; ++row)
                diffuse_row(tiles.geometry + row * GEOMETRY_ROW, x + row * STATE_ROW,
                            out + row * STATE_ROW, tiles.counts[row]);
        });
        return result;
    });
}

KERNEL(stencil_advance, Object tables, Object flow, Object vector, Object vector_laplacian,
       Object previous, Object term, double midway, Index is_adjoint) {
    return with_real_type(call.type(vector), [&](auto zero) {
        using R = decltype(zero);
        Tiles<R> tiles(call, tables);
        Index size = tiles.size;
        R* laplacian = call.output<R>(vector_laplacian, size);
        Sweep<R> sweep = {tiles.geometry,
                          call.input<R>(call.item(flow, FLOW_STATE), size),
                          call.input<R>(call.item(flow, FLOW_VORTICITY), size / 4),
                          call.input<R>(vector, size),
                          laplacian,
                          rates_of<R>(call, flow, size),
                          call.output<R>(previous, size),
                          call.number<R>(call.item(flow, FLOW_GRAVITY)),
                          call.number<R>(call.item(flow, FLOW_VISCOSITY)),
                          R(midway),
                          call.term<R>(term, size)};
        if (is_adjoint) advance(tiles, laplacian, AdjointSweep<R>{sweep});
        else advance(tiles, laplacian, sweep);
        return previous;
    });
}

// The absolute vorticity at each node, and the highest frequency in each row.
KERNEL(stencil_diagnose, Object tables, Object wavenumbers, Object state_vector, double coriolis,
       double gravity) {
    return with_real_type(call.type(state_vector), [&](auto zero) {
        using R = decltype(zero);
        Tiles<R> tiles(call, tables);
        const R* wavenumber = call.input<R>(wavenumbers, tiles.size / 4);
        R* state = call.output<R>(state_vector, tiles.size);
        Object vorticities = call.vector(type_of<R>, tiles.size / 4);
        Object frequencies = call.vector(type_of<R>, tiles.rows);
        R* vorticity = call.output<R>(vorticities, tiles.size / 4);
        R* frequency = call.output<R>(frequencies, tiles.rows);
        R g = gravity;
        tiles.in_bands(state, [&](Index first, Index stop) {
            std::memset(vorticity + first * PITCH, 0, (stop - first) * PITCH * sizeof(R));
            for (Index row = first; row < stop; ++row) {
                const R* fields = state + row * STATE_ROW;
                const R* cells = tiles.geometry + row * GEOMETRY_ROW;
                Index count = tiles.counts[row];
                vorticity_row(cells, fields, R(coriolis), vorticity + row * PITCH, count);
                R local[PITCH];
                for (Index i = MARGIN; i < MARGIN + count; ++i)
                    local[i] = wavenumber[row * PITCH + i] * wave_speed(fields + i, PITCH, g);
                R fastest = 0;
                for (Index i = MARGIN; i < MARGIN + count; ++i)
                    fastest = local[i] > fastest ? local[i] : fastest;
                frequency[row] = fastest;
            }
        });
        return call.own(PyTuple_Pack(2, vorticities, frequencies));
    });
}

KERNEL(stencil_clear_ghosts, Object tables, Object vector) {
    return with_real_type(call.type(vector), [&](auto zero) {
        using R = decltype(zero);
        Tiles<R> tiles(call, tables);
        R* x = call.output<R>(vector, tiles.size);
        in_parallel(parts(tiles.rows, BAND), tiles.size * sizeof(R), [&](Index band) {
            Index end = tiles.first_ghosts[least((band + 1) * BAND, tiles.rows)];
            for (Index k = tiles.first_ghosts[band * BAND]; k < end; ++k)
                for (int c = 0; c < 4; ++c) x[tiles.ghosts[2 * k] + c * PITCH] = 0;
        });
        return vector;
    });
}
