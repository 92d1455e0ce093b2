// The sixth-order stencils, with one thread a node. The tables of neighbours and of weights come
// transposed, so that a warp reads them in order. The launch code defines the layout's constants.

__device__ inline vec three(const real* at) { return {at[0], at[1], at[2]}; }

struct Rings {
    const int* others;
    const real* weights;
    const int* point;
    length nodes, points;
    const real* tangents;

    // sums[i * WIDE + c] = the sum over the neighbours of weight i times (neighbour − node).
    template <int WIDE>
    __device__ void differences(real* sums, const real* values, length node) const {
        real centre[WIDE];
#pragma unroll
        for (int c = 0; c < WIDE; ++c) centre[c] = values[WIDE * node + c];
#pragma unroll
        for (int c = 0; c < SETS * WIDE; ++c) sums[c] = 0;
#pragma unroll 2
        for (int k = 0; k < POINTS; ++k) {
            const real* there = values + (length)WIDE * others[k * nodes + node];
#pragma unroll
            for (int i = 0; i < SETS; ++i) {
                real weight = weights[(k * SETS + i) * points + point[node]];
#pragma unroll
                for (int c = 0; c < WIDE; ++c)
                    sums[i * WIDE + c] += weight * (there[c] - centre[c]);
            }
        }
    }
    // The sum over the first ring of (neighbour − node), at entry j of a packed vector.
    __device__ real spread(const real* values, length j) const {
        real total = 0;
#pragma unroll
        for (int k = 0; k < 6; ++k)
            total += values[4 * (length)others[k * nodes + j / 4] + j % 4] - values[j];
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
    real rise = a.x[4 * node + 3], midway = a.midway;
    vec wind = three(a.x + 4 * node), velocity = three(a.state + 4 * node) + midway * wind;
    vec flux = rise * velocity + (a.state[4 * node + 3] + midway * rise) * wind;
    real* to = a.out + CARRIED * node;
    to[FLUX] = flux.x, to[FLUX + 1] = flux.y, to[FLUX + 2] = flux.z;
    to[ENERGY] = dot(velocity, wind) + real(a.gravity) * rise;
    to[WIND] = wind.x, to[WIND + 1] = wind.y, to[WIND + 2] = wind.z;
    to[WIND + 3] = rise;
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
    const real *state, *vorticity, *x, *carried, *mean, *rates;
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
    real absolute = a.vorticity[node] + 2 * real(a.midway) * curl, *loss = a.loss + 4 * node;
    vec swept = absolute * three(a.x + 4 * node) + curl * three(a.state + 4 * node);
    vec force = cross(cross(one, two), swept) + along[ENERGY] * one + across[ENERGY] * two;
    loss[3] = dot(one, three(along + FLUX)) + dot(two, three(across + FLUX)) - *a.mean;
    loss[0] = force.x, loss[1] = force.y, loss[2] = force.z;
#pragma unroll
    for (int c = 0; c < 4; ++c) {
        if (a.rates) loss[c] -= a.rates[4 * node + c] * a.x[4 * node + c];
        a.filtered[4 * node + c] = sharp[WIND + c];
    }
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
    length node = thread_index(), i = 4 * node;
    if (node >= a.rings.nodes) return;
    vec up = cross(a.rings.tangent(node, 0), a.rings.tangent(node, 1));
    vec q = dot(three(a.state + i), cross(three(a.x + i), up)) * up;
    real swirl[4] = {q.x, q.y, q.z, 0};
#pragma unroll
    for (int c = 0; c < 4; ++c) {
        a.swirl[i + c] = swirl[c];
        a.spread[i + c] = real(a.viscosity) * a.inverse_area[node] * a.rings.spread(a.x, i + c);
    }
}

struct Gather {
    Step step;
    const real *weights, *leak, *state, *vorticity, *rates, *swirl, *spread, *total;
    double gravity;
    Rings rings;
};
KERNEL(gather, Gather) {
    length node = thread_index(), i = 4 * node;
    if (node >= a.rings.nodes) return;
    const real* x = a.step.current;
    vec one = a.rings.tangent(node, 0), two = a.rings.tangent(node, 1), up = cross(one, two);
    vec turned = a.vorticity[node] * cross(three(x + i), up);
    vec flux = -*a.total * three(a.leak + 3 * node);
    real energy = 0, rates[4] = {};
    const length points = a.rings.points;
#pragma unroll 1
    for (int k = 0; k <= POINTS; ++k) {
        length j = k < POINTS ? 4 * (length)a.rings.others[k * a.rings.nodes + node] : i;
        const real* w = a.weights + k * ADJOINT_SETS * points + a.rings.point[node];
        vec gradient = w[0] * one + w[points] * two + w[2 * points] * up;
        energy += dot(gradient, three(x + j));
        flux = flux + x[j + 3] * gradient;
        turned = turned + cross(three(a.swirl + j), gradient);
#pragma unroll
        for (int c = 0; c < 4; ++c) rates[c] += w[3 * points] * a.spread[j + c];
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
