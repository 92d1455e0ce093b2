// The second-order stencils. A row of a tile has WIDTH threads, one for each node, and starts on a
// memory sector. A neighbour is found through a table, which leads past a ghost to the node that it
// stands for, so no pass is spent on filling ghosts. The launch code defines the layout's
// constants.

constexpr int STATE_ROW = 4 * PITCH, GEOMETRY_ROW = GEOMETRY * PITCH;

__device__ inline vec three(const real* at) { return {at[0], at[PITCH], at[2 * PITCH]}; }

// The offset of neighbour d in a field whose rows are `row` long.
__device__ inline int towards(int d, int row) {
    int forward = d % 3 == 0 ? row : d % 3 == 1 ? row + 1 : 1;
    return d < 3 ? forward : -forward;
}

struct Tiles {
    // The nodes in each row, and for each slot the place of its value in a packed vector.
    const int *counts, *sources;
    length rows;
    const real* geometry;
};

// This thread's places in packed vectors and in fields of one component, and its geometry.
struct Node {
    bool exists;
    length row, packed, slot;
    const real* geometry;
    int around[6];

    __device__ Node(const Tiles& tiles) : row(thread_index() / WIDTH) {
        int column = threadIdx.x % WIDTH;
        exists = row < tiles.rows && column < tiles.counts[row];
        packed = row * STATE_ROW + MARGIN + column, slot = row * PITCH + MARGIN + column;
        geometry = tiles.geometry + row * GEOMETRY_ROW + MARGIN + column;
#pragma unroll
        for (int d = 0; d < 6; ++d)
            around[d] = exists ? tiles.sources[slot + towards(d, PITCH)] : 0;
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
    __device__ real laplacian(const real* x) const {
        real total = 0;
#pragma unroll
        for (int d = 0; d < 6; ++d) total += weight(d) * (x[around[d]] - x[packed]);
        return inverse_area() * total;
    }
    __device__ real curl(const real* x) const {
        vec total = {};
#pragma unroll
        for (int d = 0; d < 6; ++d)
            total = total + cross(normal(d), three(x + around[d]) - three(x + packed));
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

// x[places[i]] = values[i], or zero if there are none. It serves the ghosts of other ranks.
struct Entries {
    real* x;
    const int* places;
    const real* values;
    length count;
};
KERNEL(set_entries, Entries) {
    length i = thread_index();
    if (i < a.count) a.x[a.places[i]] = a.values ? a.values[i] : 0;
}

struct Diffusion {
    const real* x;
    real* out;
    Tiles tiles;
};
KERNEL(diffuse, Diffusion) {
    Node node(a.tiles);
    if (!node.exists) return;
    real values[4];
#pragma unroll
    for (int c = 0; c < 4; ++c) values[c] = node.laplacian(a.x + c * PITCH);
#pragma unroll
    for (int c = 0; c < 4; ++c) a.out[node.packed + c * PITCH] = values[c];
}

struct Diagnose {
    const real *wavenumber, *state;
    double coriolis, gravity;
    real *vorticity, *frequency;
    Tiles tiles;
};
KERNEL(diagnose, Diagnose) {
    Node node(a.tiles);
    real frequency = 0;
    if (node.exists) {
        const real* here = a.state + node.packed;
        real speed =
            sqrt(dot(three(here), three(here))) + sqrt(real(a.gravity) * fabs(here[3 * PITCH]));
        frequency = a.wavenumber[node.slot] * speed;
        a.vorticity[node.slot] = node.curl(a.state) + real(a.coriolis) * node.up().z;
    }
    frequency = join_threads(frequency, WIDTH, Larger());
    if (threadIdx.x % WIDTH == 0 && node.row < a.tiles.rows) a.frequency[node.row] = frequency;
}

// The step for J x, or for the difference of F.
struct Advance {
    Step step;
    const real *state, *vorticity, *laplacian, *rates;
    double gravity, viscosity, midway;
    Tiles tiles;
};

// Adds the damping and the diagonal to the inviscid losses, and takes the step.
__device__ inline void finish(const Advance& a, const Node& node, vec force, real outflow) {
    real loss[4] = {force.x, force.y, force.z, outflow};
#pragma unroll
    for (int c = 0; c < 4; ++c) {
        length j = node.packed + c * PITCH;
        if (a.laplacian) loss[c] += real(a.viscosity) * node.laplacian(a.laplacian + c * PITCH);
        if (a.rates) loss[c] -= a.rates[j] * a.step.current[j];
    }
#pragma unroll
    for (int c = 0; c < 4; ++c) a.step.take(node.packed + c * PITCH, -loss[c]);
}

BOUNDED_KERNEL(advance, Advance, 80, 128) {
    Node node(a.tiles);
    if (!node.exists) return;
    const real *x = a.step.current, gravity = a.gravity, midway = a.midway;
    length i = node.packed;
    Transport here(a.state + i, x + i, gravity, midway);
    vec gradient = {}, circulation = {};
    real outflow = 0;
#pragma unroll
    for (int d = 0; d < 6; ++d) {
        Transport there(a.state + node.around[d], x + node.around[d], gravity, midway);
        gradient = gradient + (there.energy - here.energy) * node.normal(d);
        outflow += dot(node.normal(d), here.flux + there.flux);
        circulation = circulation + cross(node.normal(d), three(x + node.around[d]) - three(x + i));
    }
    vec up = node.up();
    real half = node.inverse_area() / 2;
    real curl = half * dot(up, circulation);
    real absolute = a.vorticity[node.slot] + midway * curl;
    vec force = cross(up, absolute * three(x + i) + curl * here.velocity) +
                half * (gradient - dot(up, gradient) * up);
    finish(a, node, force, half * outflow);
}

// What the adjoint reads at one node: see `xpexp.shallow_water.equations.adjoint`.
struct Turned {
    vec t, tangent, q;

    __device__ Turned(const real* state, const real* x, vec up) {
        vec a = three(x);
        t = cross(a, up);
        tangent = a - dot(a, up) * up;
        q = dot(three(state), t) * up;
    }
};

BOUNDED_KERNEL(advance_adjoint, Advance, 64, 128) {
    Node node(a.tiles);
    if (!node.exists) return;
    const real* x = a.step.current;
    length i = node.packed;
    Turned here(a.state + i, x + i, node.up());
    vec gradient = {}, swirl = {};
    real outflow = 0;
#pragma unroll
    for (int d = 0; d < 6; ++d) {
        length j = node.around[d];
        vec up = three(node.geometry + towards(d, GEOMETRY_ROW) + POSITION * PITCH);
        vec normal = node.normal(d);
        Turned there(a.state + j, x + j, up);
        gradient = gradient + (x[j + 3 * PITCH] - x[i + 3 * PITCH]) * normal;
        outflow += dot(normal, here.tangent + there.tangent);
        swirl = swirl + cross(normal, here.q + there.q);
    }
    real half = node.inverse_area() / 2;
    real energy = -half * outflow;
    vec flux = -half * gradient;
    vec wind = three(a.state + i);
    vec turned = a.vorticity[node.slot] * here.t + half * swirl;
    finish(a, node, turned + energy * wind + a.state[i + 3 * PITCH] * flux,
           real(a.gravity) * energy + dot(wind, flux));
}
