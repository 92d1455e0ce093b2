// Placed before each of the other files. REAL is float or double, and IS_COMPLEX is 0 or 1.
// A block has THREADS threads, and every length is a long long.

typedef REAL real;
typedef long long length;

#if IS_COMPLEX
struct alignas(2 * sizeof(real)) number {
    real re, im;
};

__device__ inline number operator+(number a, number b) { return {a.re + b.re, a.im + b.im}; }
__device__ inline number operator*(number a, number b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
__device__ inline number conjugate(number a) { return {a.re, -a.im}; }
__device__ inline number shuffle_down(number a, int lanes) {
    return {__shfl_down_sync(0xffffffff, a.re, lanes), __shfl_down_sync(0xffffffff, a.im, lanes)};
}
#else
typedef real number;

__device__ inline number conjugate(number a) { return a; }
__device__ inline number shuffle_down(number a, int lanes) {
    return __shfl_down_sync(0xffffffff, a, lanes);
}
#endif

__device__ inline length thread_index() { return (length)blockIdx.x * THREADS + threadIdx.x; }

// sums[k] += weights[k] * value at entry i, for `count` sums that lie `size` apart.
__device__ inline void feed(number* sums, const number* weights, int count, length size, length i,
                            number value) {
    for (int k = 0; k < count; ++k) sums[k * size + i] = sums[k * size + i] + weights[k] * value;
}

// Vectors in space.
struct vec {
    real x, y, z;
};

__device__ inline vec operator+(vec a, vec b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
__device__ inline vec operator-(vec a, vec b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
__device__ inline vec operator*(real s, vec a) { return {s * a.x, s * a.y, s * a.z}; }
__device__ inline real dot(vec a, vec b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
__device__ inline vec cross(vec a, vec b) {
    return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}
