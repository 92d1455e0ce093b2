// `xpexp.linalg.phi_scalar.phis`, in double precision whatever the dtype.

struct Wide {
    double re, im;

    __device__ Wide operator*(Wide b) const {
        if (!IS_COMPLEX) return {re * b.re, 0};
        return {re * b.re - im * b.im, re * b.im + im * b.re};
    }
    __device__ Wide operator+(double b) const { return {re + b, im}; }
    __device__ number rounded() const { return make_number(as<real>(re), as<real>(im)); }
};

// table[k] = φ_k(z) for k ≤ order. Within `radius` they come from a series of so many terms.
struct Functions {
    const number* z;
    length size, order, terms;
    double radius;
    const double* inverse_factorials;
    number* table;
};
KERNEL(phi_table, Functions) {
    length i = thread_index();
    if (i >= a.size) return;
    Wide z = {as<double>(real_part(a.z[i])), as<double>(imaginary_part(a.z[i]))};
    Wide value = {exp(z.re), 0};
    if (IS_COMPLEX && z.im != 0) value = {value.re * cos(z.im), value.re * sin(z.im)};
    a.table[i] = value.rounded();
    double modulus = IS_COMPLEX ? hypot(z.re, z.im) : fabs(z.re);
    if (modulus < a.radius) {
        value = {};
#pragma unroll 1
        for (int k = a.terms - 1; k > 0; --k) {
            value = value * z + a.inverse_factorials[k];
            if (k <= a.order) a.table[k * a.size + i] = value.rounded();
        }
        return;
    }
    Wide inverse = {z.re / modulus / modulus, -z.im / modulus / modulus};
#pragma unroll 1
    for (int k = 0; k < a.order; ++k) {
        value = (value + -a.inverse_factorials[k]) * inverse;
        a.table[(k + 1) * a.size + i] = value.rounded();
    }
}
