// The sixth-order stencils, with one thread a node. The tables of neighbours and of weights come
// transposed, so that a warp reads them in order. The launch code defines the layout's constants.

// sums[i * WIDE + c] = the sum over the neighbours of weight i times (neighbour − node).
template <int WIDE>
__device__ inline void differences(real* sums, const real* values, length node, const int* others,
                                   const real* stencil, length point, length nodes, length points) {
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
            real weight = stencil[(k * SETS + i) * points + point];
#pragma unroll
            for (int c = 0; c < WIDE; ++c) sums[i * WIDE + c] += weight * (there[c] - centre[c]);
        }
    }
}

__device__ inline vec three(const real* at) { return {at[0], at[1], at[2]}; }

extern "C" __global__ void carry(const real* __restrict__ state, const real* __restrict__ x,
                                 real gravity, real midway, length count,
                                 real* __restrict__ out) {
    length node = thread_index();
    if (node >= count) return;
    vec wind = three(x + 4 * node), velocity = three(state + 4 * node) + midway * wind;
    real rise = x[4 * node + 3];
    vec flux = rise * velocity + (state[4 * node + 3] + midway * rise) * wind;
    real* to = out + CARRIED * node;
    to[FLUX] = flux.x, to[FLUX + 1] = flux.y, to[FLUX + 2] = flux.z;
    to[ENERGY] = dot(velocity, wind) + gravity * rise;
    to[WIND] = wind.x, to[WIND + 1] = wind.y, to[WIND + 2] = wind.z;
    to[WIND + 3] = rise;
}

extern "C" __global__ void survey(const int* __restrict__ others, const real* __restrict__ stencil,
                                  const int* __restrict__ point, length nodes, length points,
                                  const real* __restrict__ tangents,
                                  const real* __restrict__ wavenumber,
                                  const real* __restrict__ state, real coriolis, real gravity,
                                  real* __restrict__ vorticity, real* __restrict__ frequency) {
    length node = thread_index();
    if (node >= nodes) return;
    real slopes[SETS * 4];
    differences<4>(slopes, state, node, others, stencil, point[node], nodes, points);
    vec one = three(tangents + 6 * node), two = three(tangents + 6 * node + 3);
    real relative = dot(two, three(slopes)) - dot(one, three(slopes + 4));
    vorticity[node] = relative + coriolis * cross(one, two).z;
    vec wind = three(state + 4 * node);
    real speed = sqrt(dot(wind, wind)) + sqrt(gravity * fabs(state[4 * node + 3]));
    frequency[node] = wavenumber[node] * speed;
}

// The undamped rates, negated, and the filter of x.
extern "C" __global__ void differentiate(
    const int* __restrict__ others, const real* __restrict__ stencil, const int* __restrict__ point,
    length nodes, length points, const real* __restrict__ tangents, const real* __restrict__ state,
    const real* __restrict__ vorticity, const real* __restrict__ x,
    const real* __restrict__ carried, const real* __restrict__ mean, real midway,
    real* __restrict__ loss, real* __restrict__ filtered) {
    length node = thread_index();
    if (node >= nodes) return;
    real along[SETS * CARRIED], *across = along + CARRIED, *sharp = across + CARRIED;
    differences<CARRIED>(along, carried, node, others, stencil, point[node], nodes, points);
    vec one = three(tangents + 6 * node), two = three(tangents + 6 * node + 3);
    real curl = dot(two, three(along + WIND)) - dot(one, three(across + WIND));
    real absolute = vorticity[node] + 2 * midway * curl;
    vec swept = absolute * three(x + 4 * node) + curl * three(state + 4 * node);
    vec force = cross(cross(one, two), swept) + along[ENERGY] * one + across[ENERGY] * two;
    loss[4 * node] = force.x, loss[4 * node + 1] = force.y, loss[4 * node + 2] = force.z;
    loss[4 * node + 3] = dot(one, three(along + FLUX)) + dot(two, three(across + FLUX)) - *mean;
#pragma unroll
    for (int c = 0; c < 4; ++c) filtered[4 * node + c] = sharp[WIND + c];
}

// One thread an entry: out = alpha (damping − loss) + beta x + gamma out, fed to the sums.
extern "C" __global__ void advance(
    const int* __restrict__ others, length nodes, const real* __restrict__ inverse_area,
    real viscosity, const real* __restrict__ loss, const real* __restrict__ filtered,
    const real* __restrict__ x, real* __restrict__ out, length size, real alpha, real beta,
    real gamma, real* __restrict__ sums, const real* __restrict__ weights, int count) {
    length j = thread_index(), node = j / 4;
    if (node >= nodes) return;
    real spread = 0;
#pragma unroll
    for (int k = 0; k < 6; ++k)
        spread += filtered[4 * (length)others[k * nodes + node] + j % 4] - filtered[j];
    real rate = viscosity * inverse_area[node] * spread - loss[j];
    real next = beta * x[j] + gamma * out[j] + alpha * rate;
    out[j] = next;
    feed(sums, weights, count, size, j, next);
}
