// The inverses W = (I − γ h J)⁻¹ of a batch, and series in them: see `xpexp.batch.resolvent`.
// Each array has the member last, so that a warp reads it together.

struct Inversion {
    // J on the way in, and W on the way out.
    real* matrices;
    const real* steps;
    int* pivots;
    length members, size;
    double gamma;
};

__device__ inline void exchange(real& a, real& b) {
    real first = a;
    a = b;
    b = first;
}

// Gauss and Jordan's elimination in place, with one thread for each member.
KERNEL(invert, Inversion) {
    length member = thread_index();
    if (member >= a.members) return;
    length n = a.size;
    auto at = [&](length i, length j) -> real& {
        return a.matrices[(i * n + j) * a.members + member];
    };
    real factor = real(-a.gamma) * a.steps[member];
    for (int i = 0; i < n; ++i)
        for (int j = 0; j < n; ++j) at(i, j) = factor * at(i, j) + (i == j ? 1 : 0);
    for (int k = 0; k < n; ++k) {
        int best = k;
        for (int i = k + 1; i < n; ++i)
            if (fabs(at(i, k)) > fabs(at(best, k))) best = i;
        a.pivots[k * a.members + member] = best;
        if (best != k)
            for (int j = 0; j < n; ++j) exchange(at(k, j), at(best, j));
        real inverse = 1 / at(k, k);
        at(k, k) = 1;
        for (int j = 0; j < n; ++j) at(k, j) *= inverse;
        for (int i = 0; i < n; ++i) {
            real multiple = at(i, k);
            if (i == k || multiple == 0) continue;
            at(i, k) = 0;
            for (int j = 0; j < n; ++j) at(i, j) -= multiple * at(k, j);
        }
    }
    // The rows that were swapped are the inverse's columns.
    for (int k = n - 1; k >= 0; --k) {
        int other = a.pivots[k * a.members + member];
        if (other != k)
            for (int i = 0; i < n; ++i) exchange(at(i, k), at(i, other));
    }
}

struct Series {
    // `base` is null where only the changes are wanted.
    const real *inverses, *steps, *table, *sources, *base;
    // They hold W q and q until the end.
    real *values, *rates;
    length members, size, rows, count;
    double gamma;
};

// One thread for each member and output.
KERNEL(series, Series) {
    length member = thread_index();
    if (member >= a.members) return;
    length n = a.size;
    length block = n * a.members;
    const real* weights = a.table + blockIdx.y * a.rows * a.count;
    real* image = a.values + blockIdx.y * block + member;
    real* sum = a.rates + blockIdx.y * block + member;
    auto mixed = [&](length row, length place) {
        real total = 0;
        for (int s = 0; s < a.count; ++s)
            if (real weight = weights[row * a.count + s])
                total += weight * a.sources[s * block + place + member];
        return total;
    };

    length entries = a.rows * a.count;
    while (entries > a.count && weights[entries - 1] == 0) --entries;
    for (length i = 0; i < block; i += a.members) image[i] = sum[i] = 0;
    for (int row = int(entries - 1) / int(a.count); row > 0; --row) {
        for (length i = 0; i < block; i += a.members) sum[i] = (sum[i] - image[i]) + mixed(row, i);
        for (length i = 0; i < block; i += a.members) {
            const real* entry = a.inverses + i * n + member;
            real total = 0;
            for (length j = 0; j < block; j += a.members) total += entry[j] * sum[j];
            image[i] = total;
        }
    }
    for (length i = 0; i < block; i += a.members) {
        real value = a.steps[member] * image[i];
        if (a.base) {
            sum[i] = real(1 / a.gamma) * (image[i] - sum[i]) + mixed(0, i);
            value += a.base[i + member];
            if (!isfinite(value)) value = a.base[i + member];
        }
        image[i] = value;
    }
}
