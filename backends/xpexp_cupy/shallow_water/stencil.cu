// The shallow-water stencils. A row of a tile has WIDTH threads, one for each node, so every load
// is coalesced. The layout's constants are defined by the launch code.

constexpr int STATE_ROW = 4 * PITCH, GEOMETRY_ROW = GEOMETRY * PITCH;

__device__ inline vec three(const real* at) { return {at[0], at[PITCH], at[2 * PITCH]}; }

// The offset of neighbour d in a field whose rows are `row` long.
__device__ inline int towards(int d, int row) {
    int forward = d % 3 == 0 ? row : d % 3 == 1 ? row + 1 : 1;
    return d < 3 ? forward : -forward;
}

// A node's place in packed vectors and in fields of one component, and its geometry.
struct Node {
    bool exists;
    length packed, slot;
    const real* geometry;

    __device__ Node(const int* counts, int rows, const real* all_geometry) {
        length row = thread_index() / WIDTH;
        int column = threadIdx.x % WIDTH;
        exists = row < rows && column < counts[row];
        packed = row * STATE_ROW + MARGIN + column;
        slot = row * PITCH + MARGIN + column;
        geometry = all_geometry + row * GEOMETRY_ROW + MARGIN + column;
    }
    __device__ real inverse_area() const { return geometry[INVERSE_AREA * PITCH]; }
    __device__ vec up() const { return three(geometry + POSITION * PITCH); }
    // An edge is stored at the node from which it runs in direction 0, 1 or 2.
    __device__ const real* edge(int d) const {
        return d < 3 ? geometry : geometry + towards(d, GEOMETRY_ROW);
    }
    __device__ real weight(int d) const { return edge(d)[(WEIGHT + d % 3) * PITCH]; }
    __device__ vec normal(int d) const {
        return real(d < 3 ? 1 : -1) * three(edge(d) + (NORMAL + 3 * (d % 3)) * PITCH);
    }
    __device__ real laplacian(const real* at) const {
        real total = 0;
#pragma unroll
        for (int d = 0; d < 6; ++d) total += weight(d) * (at[towards(d, STATE_ROW)] - at[0]);
        return inverse_area() * total;
    }
    __device__ real curl(const real* at) const {
        vec total = {};
#pragma unroll
        for (int d = 0; d < 6; ++d)
            total = total + cross(normal(d), three(at + towards(d, STATE_ROW)) - three(at));
        return inverse_area() / 2 * dot(up(), total);
    }
};

// The linearised quantities at one node. With `midway` 1/2 they give the difference of F.
struct Transport {
    vec velocity, flux;
    real energy;

    __device__ Transport(const real* state, const real* x, real gravity, real midway) {
        vec wind = three(x);
        real rise = x[3 * PITCH], depth = state[3 * PITCH] + midway * rise;
        velocity = three(state) + midway * wind;
        energy = dot(velocity, wind) + gravity * rise;
        flux = rise * velocity + depth * wind;
    }
};

// x[places[i]] = values[origins[i]]. It fills ghosts, with `values` as `x` itself.
extern "C" __global__ void copy_entries(real* x, const int* places, const real* values,
                                        const int* origins, length count) {
    length i = thread_index();
    if (i < count) x[places[i]] = values[origins[i]];
}

extern "C" __global__ void clear_entries(real* x, const int* places, length count) {
    length i = thread_index();
    if (i < count) x[places[i]] = 0;
}

extern "C" __global__ void diffuse(const int* counts, int rows, const real* __restrict__ geometry,
                                   const real* __restrict__ x, real* __restrict__ out) {
    Node node(counts, rows, geometry);
    if (!node.exists) return;
#pragma unroll
    for (int c = 0; c < 4; ++c)
        out[node.packed + c * PITCH] = node.laplacian(x + node.packed + c * PITCH);
}

extern "C" __global__ void survey(const int* counts, int rows, const real* __restrict__ geometry,
                                  const real* __restrict__ wavenumber,
                                  const real* __restrict__ state, real coriolis, real gravity,
                                  real* __restrict__ vorticity, real* __restrict__ frequency) {
    Node node(counts, rows, geometry);
    if (!node.exists) return;
    const real* here = state + node.packed;
    vorticity[node.slot] = node.curl(here) + coriolis * node.up().z;
    real speed = sqrt(dot(three(here), three(here))) + sqrt(gravity * fabs(here[3 * PITCH]));
    frequency[node.slot] = wavenumber[node.slot] * speed;
}

// out = alpha (J x or the difference of F) + beta x + gamma out, fed to the sums.
extern "C" __global__ void advance(const int* counts, int rows, const real* __restrict__ geometry,
                                   const real* __restrict__ state,
                                   const real* __restrict__ vorticity, const real* __restrict__ x,
                                   const real* __restrict__ laplacian, real gravity, real viscosity,
                                   real midway, real* __restrict__ out, length size, real alpha,
                                   real beta, real gamma, real* __restrict__ sums,
                                   const real* __restrict__ weights, int count) {
    Node node(counts, rows, geometry);
    if (!node.exists) return;
    length i = node.packed;
    Transport here(state + i, x + i, gravity, midway);
    vec gradient = {};
    real outflow = 0;
#pragma unroll
    for (int d = 0; d < 6; ++d) {
        length j = i + towards(d, STATE_ROW);
        Transport there(state + j, x + j, gravity, midway);
        gradient = gradient + (there.energy - here.energy) * node.normal(d);
        outflow += dot(node.normal(d), here.flux + there.flux);
    }
    real half = node.inverse_area() / 2, curl = node.curl(x + i);
    real absolute = vorticity[node.slot] + midway * curl;
    vec up = node.up();
    vec force = cross(up, absolute * three(x + i) + curl * here.velocity) +
                half * (gradient - dot(up, gradient) * up);
    real loss[4] = {force.x, force.y, force.z, half * outflow};
#pragma unroll
    for (int c = 0; c < 4; ++c) {
        length j = i + c * PITCH;
        if (viscosity != 0) loss[c] += viscosity * node.laplacian(laplacian + j);
        real next = beta * x[j] + gamma * out[j] - alpha * loss[c];
        out[j] = next;
        feed(sums, weights, count, size, j, next);
    }
}
