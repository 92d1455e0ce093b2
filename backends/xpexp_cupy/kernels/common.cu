// Placed before each of the other files. REAL is float or double, REAL2 is CUDA's pair of them, and
// IS_COMPLEX is 0 or 1. A block has THREADS threads.

typedef REAL real;
typedef long long length;

// CuPy compiles with flush-to-zero. These keep the subnormal numbers, on which the scaling of very
// small float32 problems relies.
__device__ inline float mad(float a, float b, float c) {
    asm("fma.rn.f32 %0, %1, %2, %0;" : "+f"(c) : "f"(a), "f"(b));
    return c;
}
__device__ inline double mad(double a, double b, double c) { return a * b + c; }
__device__ inline void convert(float& to, double x) {
    asm("cvt.rn.f32.f64 %0, %1;" : "=f"(to) : "d"(x));
}
__device__ inline void convert(double& to, float x) {
    asm("cvt.f64.f32 %0, %1;" : "=d"(to) : "f"(x));
}
template <class T> __device__ inline void convert(T& to, T x) { to = x; }
template <class To, class From> __device__ inline To as(From x) {
    To converted;
    convert(converted, x);
    return converted;
}

// A load through the read-only cache. Nothing in the same launch may write to that memory.
template <class T> __device__ inline T read(const T* at) { return __ldg(at); }
template <class T> __device__ inline T shuffle_down(T a, int lanes) {
    return __shfl_down_sync(0xffffffff, a, lanes);
}

#if IS_COMPLEX
struct alignas(2 * sizeof(real)) number {
    real re, im;
};

__device__ inline number operator+(number a, number b) { return {a.re + b.re, a.im + b.im}; }
__device__ inline number mad(number a, number b, number c) {
    real minus = -1;
    return {mad(minus, mad(a.im, b.im, real(0)), mad(a.re, b.re, c.re)),
            mad(a.im, b.re, mad(a.re, b.im, c.im))};
}
__device__ inline number conjugate(number a) { return {a.re, -a.im}; }
__device__ inline number make_number(real re, real im = 0) { return {re, im}; }
__device__ inline real real_part(number a) { return a.re; }
__device__ inline real magnitude(number a) { return hypot(a.re, a.im); }
__device__ inline number shuffle_down(number a, int lanes) {
    return {shuffle_down(a.re, lanes), shuffle_down(a.im, lanes)};
}
__device__ inline real imaginary_part(number a) { return a.im; }
__device__ inline number read(const number* at) {
    auto both = __ldg((const REAL2*)at);
    return {both.x, both.y};
}
#else
typedef real number;

__device__ inline number conjugate(number a) { return a; }
__device__ inline number make_number(real re, real = 0) { return re; }
__device__ inline real real_part(number a) { return a; }
__device__ inline real magnitude(number a) { return fabs(a); }
__device__ inline real imaginary_part(number) { return 0; }
#endif

__device__ inline number times(number a, number b) { return mad(a, b, number()); }
__device__ inline length thread_index() { return (length)blockIdx.x * THREADS + threadIdx.x; }

// A kernel's arguments are a struct of 8-byte words: pointers, lengths and doubles. A launch passes
// it by value. A graph that is to serve any arguments has them in a table, each after a word that
// says whether to run. They are read where they are used, since a copy would be held in registers.
#define KERNEL_WITH(name, Arguments, bounds)                                             \
    static_assert(sizeof(Arguments) <= 8 * WORDS, "raise WORDS");                        \
    __device__ __forceinline__ void run_##name(const Arguments& a);                      \
    extern "C" __global__ void bounds name(const Arguments a) { run_##name(a); }         \
    extern "C" __global__ void bounds name##_replayed(const length* __restrict__ slot) { \
        if (slot[0]) run_##name(*(const Arguments*)(slot + 1));                          \
    }                                                                                    \
    __device__ __forceinline__ void run_##name(const Arguments& a)
#define KERNEL(name, Arguments) KERNEL_WITH(name, Arguments, )

// The blocks that a multiprocessor holds, if each thread takes so many of its 65,536 registers.
__device__ constexpr int resident_blocks(int registers) {
    bool is_large = __CUDA_ARCH__ == 800 || __CUDA_ARCH__ == 900 || __CUDA_ARCH__ == 1000;
    int most = (is_large ? 2048 : 1024) / THREADS;
    int fitting = 65536 / (registers * THREADS);
    return fitting < most ? fitting : most;
}

// The compiler would spend registers on early loads from the table, and lose resident threads by
// that. This holds it to so many in single precision, and in double.
#define BOUNDED_KERNEL(name, Arguments, in_single, in_double) \
    KERNEL_WITH(                                              \
        name, Arguments,                                      \
        __launch_bounds__(THREADS, resident_blocks(sizeof(real) == 4 ? in_single : in_double)))

struct Scalar {
    double re, im;

    __device__ number value() const { return make_number(as<real>(re), as<real>(im)); }
};

// One step of a recurrence. It comes first among its kernel's arguments, where graphs.py finds it.
struct Step {
    const number* current;
    number* previous;
    length size;
    Scalar alpha, beta, gamma;
    number* sums;
    const number* weights;
    length count;
    // The weights of `current`, if the step before has left the sums to this one.
    const number* owed;

    // Takes it at entry i, where the operator gives `product`.
    __device__ void take(length i, number product) const {
        number here = current[i];
        number sum = count ? sums[i] : number();  // a load cannot be moved ahead of a store
        number next = mad(beta.value(), here, times(gamma.value(), previous[i]));
        next = mad(alpha.value(), product, next);
        previous[i] = next;
#pragma unroll 1
        for (int k = 0; k < count; ++k) {
            if (k) sum = sums[k * size + i];
            if (owed) sum = mad(read(owed + k), here, sum);
            sums[k * size + i] = mad(read(weights + k), next, sum);
        }
    }
};

// Lane 0 of each group of `lanes` gets the group's result. All 32 lanes of the warp must call it.
template <class T, class Join> __device__ inline T join_lanes(T value, int lanes, Join join) {
    for (int step = lanes / 2; step > 0; step /= 2) value = join(value, shuffle_down(value, step));
    return value;
}

struct Add {
    __device__ number operator()(number a, number b) const { return mad(make_number(1), a, b); }
};

// The larger of two magnitudes, compared as integers so that NaN wins and nothing is flushed.
struct Larger {
    __device__ static length bits(float x) { return __float_as_int(x) & 0x7fffffff; }
    __device__ static length bits(double x) { return __double_as_longlong(x) & 0x7fffffffffffffff; }
    __device__ number operator()(number a, number b) const {
        return bits(real_part(a)) > bits(real_part(b)) ? a : b;
    }
};

// The first of each `threads` threads gets their result. Every thread of the block must call it.
template <class T, class Join> __device__ inline T join_threads(T value, int threads, Join join) {
    __shared__ T warps[THREADS / 32];
    value = join_lanes(value, 32, join);
    if (threadIdx.x % 32 == 0) warps[threadIdx.x / 32] = value;
    __syncthreads();
    if (threadIdx.x % threads == 0)
        for (int k = 1; k < threads / 32; ++k) value = join(value, warps[threadIdx.x / 32 + k]);
    __syncthreads();  // before a second call overwrites `warps`
    return value;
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
