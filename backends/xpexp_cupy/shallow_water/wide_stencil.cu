// The sixth-order stencils, with one thread a node. The tables of neighbours and of weights come
// transposed, so that a warp reads them in order. The launch code defines the layout's constants.

static_assert(FLUX == 0 && ENERGY == 3 && WIND == 4 && CARRIED == 8, "carry stores two fours");

__device__ inline vec three(const real* at) { return {at[0], at[1], at[2]}; }

// A node's four values, which move 16 bytes at a time. The launch code sees to the alignment.
struct alignas(16) Four {
    real at[4];

    __device__ vec wind() const { return three(at); }
    __device__ real depth() const { return at[3]; }
};

__device__ inline Four four(const float* values, length node) {
    float4 all = read((const float4*)values + node);
    return {{real(all.x), real(all.y), real(all.z), real(all.w)}};
}
__device__ inline Four four(const double* values, length node) {
    double2 low = read((const double2*)values + 2 * node);
    double2 high = read((const double2*)values + 2 * node + 1);
    return {{real(low.x), real(low.y), real(high.x), real(high.y)}};
}
__device__ inline void store(real* values, length node, Four x) { ((Four*)values)[node] = x; }

struct Rings {
    const int* others;
    const real* weights;
    const int* point;
    length nodes, points;
    const real* tangents;

    // sums[i * WIDE + c] = the sum over the neighbours of weight i times (neighbour − node).
    template <int WIDE>
    __device__ void differences(real* sums, const real* values, length node) const {
        constexpr int FOURS = WIDE / 4;
        Four centre[FOURS];
#pragma unroll
        for (int f = 0; f < FOURS; ++f) centre[f] = four(values, FOURS * node + f);
#pragma unroll
        for (int c = 0; c < SETS * WIDE; ++c) sums[c] = 0;
        const real* own_weights = weights + point[node];
#pragma unroll 2
        for (int k = 0; k < POINTS; ++k) {
            length other = neighbour(node, k);
            Four there[FOURS];
#pragma unroll
            for (int f = 0; f < FOURS; ++f) there[f] = four(values, FOURS * other + f);
#pragma unroll
            for (int i = 0; i < SETS; ++i) {
                real weight = read(own_weights + (k * SETS + i) * points);
#pragma unroll
                for (int c = 0; c < WIDE; ++c)
                    sums[i * WIDE + c] +=
                        weight * (there[c / 4].at[c % 4] - centre[c / 4].at[c % 4]);
            }
        }
    }
    __device__ length neighbour(length node, int k) const {
        return read(others + k * nodes + node);
    }
    // The sum over the first ring of (neighbour − node), at entry j of a packed vector.
    __device__ real spread(const real* values, length j) const {
        real total = 0;
#pragma unroll
        for (int k = 0; k < 6; ++k)
            total += read(values + 4 * neighbour(j / 4, k) + j % 4) - read(values + j);
        return total;
    }
    __device__ vec tangent(length node, int k) const { return three(tangents + 6 * node + 3 * k); }
};

struct Carry {
    const real *state, *x;
    double gravity, midway;
    length count;
    real* out;
};
KERNEL(carry, Carry) {
    length node = thread_index();
    if (node >= a.count) return;
    Four change = four(a.x, node);
    Four state = four(a.state, node);
    real midway = a.midway;
    vec velocity = state.wind() + midway * change.wind();
    real depth = state.depth() + midway * change.depth();
    vec flux = change.depth() * velocity + depth * change.wind();
    real energy = dot(velocity, change.wind()) + real(a.gravity) * change.depth();
    store(a.out, 2 * node, {{flux.x, flux.y, flux.z, energy}});
    store(a.out, 2 * node + 1, change);
}

struct Diagnose {
    const real *wavenumber, *state;
    double coriolis, gravity;
    real *vorticity, *frequency;
    Rings rings;
};
KERNEL(diagnose, Diagnose) {
    length node = thread_index();
    if (node >= a.rings.nodes) return;
    real slopes[SETS * 4];
    a.rings.differences<4>(slopes, a.state, node);
    vec one = a.rings.tangent(node, 0), two = a.rings.tangent(node, 1),
        wind = three(a.state + 4 * node);
    real relative = dot(two, three(slopes)) - dot(one, three(slopes + 4));
    real speed = sqrt(dot(wind, wind)) + sqrt(real(a.gravity) * fabs(a.state[4 * node + 3]));
    a.vorticity[node] = relative + real(a.coriolis) * cross(one, two).z;
    a.frequency[node] = a.wavenumber[node] * speed;
}

// The undamped rates, negated, and the filter of x.
struct Differences {
    const real *state, *vorticity, *carried, *mean, *rates;
    double midway;
    real *loss, *filtered;
    Rings rings;
};
KERNEL(differentiate, Differences) {
    length node = thread_index();
    if (node >= a.rings.nodes) return;
    real along[SETS * CARRIED], *across = along + CARRIED, *sharp = across + CARRIED;
    a.rings.differences<CARRIED>(along, a.carried, node);
    vec one = a.rings.tangent(node, 0), two = a.rings.tangent(node, 1);
    real curl = dot(two, three(along + WIND)) - dot(one, three(across + WIND));
    real absolute = a.vorticity[node] + 2 * real(a.midway) * curl;
    Four change = four(a.carried, 2 * node + 1);
    vec swept = absolute * change.wind() + curl * four(a.state, node).wind();
    vec force = cross(cross(one, two), swept) + along[ENERGY] * one + across[ENERGY] * two;
    real outflow = dot(one, three(along + FLUX)) + dot(two, three(across + FLUX)) - *a.mean;
    Four loss = {{force.x, force.y, force.z, outflow}};
    Four filtered;
#pragma unroll
    for (int c = 0; c < 4; ++c) {
        if (a.rates) loss.at[c] -= a.rates[4 * node + c] * change.at[c];
        filtered.at[c] = sharp[WIND + c];
    }
    store(a.loss, node, loss);
    store(a.filtered, node, filtered);
}

// Adds the damping and takes the step, with one thread an entry.
struct Advance {
    Step step;
    const real *inverse_area, *loss, *filtered;
    double viscosity;
    Rings rings;
};
KERNEL(advance, Advance) {
    length j = thread_index(), node = j / 4;
    if (node >= a.rings.nodes) return;
    real spread = a.rings.spread(a.filtered, j);
    a.step.take(j, real(a.viscosity) * a.inverse_area[node] * spread - a.loss[j]);
}

// The two passes for J*: see `xpexp.shallow_water.equations.adjoint`.
struct Turn {
    const real *inverse_area, *state, *x;
    double viscosity;
    real *swirl, *spread;
    Rings rings;
};
KERNEL(turn, Turn) {
    length node = thread_index();
    if (node >= a.rings.nodes) return;
    Four here = four(a.x, node);
    vec up = cross(a.rings.tangent(node, 0), a.rings.tangent(node, 1));
    vec q = dot(four(a.state, node).wind(), cross(here.wind(), up)) * up;
    Four spread = {};
#pragma unroll
    for (int k = 0; k < 6; ++k) {
        Four there = four(a.x, a.rings.neighbour(node, k));
#pragma unroll
        for (int c = 0; c < 4; ++c) spread.at[c] += there.at[c] - here.at[c];
    }
#pragma unroll
    for (int c = 0; c < 4; ++c) spread.at[c] *= real(a.viscosity) * a.inverse_area[node];
    store(a.swirl, node, {{q.x, q.y, q.z, 0}});
    store(a.spread, node, spread);
}

struct Gather {
    Step step;
    const real *x, *weights, *leak, *state, *vorticity, *rates, *swirl, *spread, *total;
    double gravity;
    Rings rings;
};
KERNEL(gather, Gather) {
    length node = thread_index(), i = 4 * node;
    if (node >= a.rings.nodes) return;
    const real* x = a.x;
    vec one = a.rings.tangent(node, 0), two = a.rings.tangent(node, 1), up = cross(one, two);
    vec turned = a.vorticity[node] * cross(three(x + i), up);
    vec flux = -*a.total * three(a.leak + 3 * node);
    real energy = 0, rates[4] = {};
    const length points = a.rings.points;
#pragma unroll 1
    for (int k = 0; k <= POINTS; ++k) {
        length other = k < POINTS ? a.rings.neighbour(node, k) : node;
        Four there = four(x, other);
        Four spread = four(a.spread, other);
        const real* w = a.weights + k * ADJOINT_SETS * points + a.rings.point[node];
        vec gradient = w[0] * one + w[points] * two + w[2 * points] * up;
        energy += dot(gradient, there.wind());
        flux = flux + there.depth() * gradient;
        turned = turned + cross(four(a.swirl, other).wind(), gradient);
#pragma unroll
        for (int c = 0; c < 4; ++c) rates[c] += w[3 * points] * spread.at[c];
    }
    vec wind = three(a.state + i);
    vec force = turned + energy * wind + a.state[i + 3] * flux;
    real loss[4] = {force.x, force.y, force.z, real(a.gravity) * energy + dot(wind, flux)};
#pragma unroll
    for (int c = 0; c < 4; ++c) {
        if (a.rates) rates[c] += a.rates[i + c] * x[i + c];
        a.step.take(i + c, rates[c] - loss[c]);
    }
}
