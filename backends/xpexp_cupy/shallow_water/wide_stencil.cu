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
    real spread = 0;
#pragma unroll
    for (int k = 0; k < 6; ++k)
        spread += a.filtered[4 * (length)a.rings.others[k * a.rings.nodes + node] + j % 4] -
                  a.filtered[j];
    a.step.take(j, real(a.viscosity) * a.inverse_area[node] * spread - a.loss[j]);
}
