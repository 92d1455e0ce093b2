"""A backend of one's own, which counts the inner products that each φ method needs.

Those are what a GPU or a cluster has to wait for. To count them on a GPU, subclass
xpexp_cupy.CupyBackend in place of Backend.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse

import xpexp
from xpexp.backend import Backend
from xpexp.testing import check_backend


class Counting(Backend):
    """The portable defaults serve any array-API namespace, so one override is a whole backend."""

    inner_products = 0

    def local_dots(self, pairs):
        self.inner_products += len(pairs)
        return super().local_dots(pairs)


xpexp.register_backend("counting", lambda: Counting(np, "cpu", "counting"))
check_backend("counting")

A = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(5000, 5000))
v, times = np.random.default_rng(0).normal(size=5000), [1, 10, 100, 1000]
backend = xpexp.get_backend("counting")
plt.figure(figsize=(6, 3.5), layout="constrained")
for method in "lanczos", "chebyshev":
    counts = []
    for t in times:
        backend.inner_products = 0
        y = xpexp.expmv(A, v, t, method=method, backend="counting")
        assert np.allclose(y, xpexp.expmv(A, v, t), atol=1e-6)
        counts.append(backend.inner_products)
    plt.loglog(times, counts, "o-", label=method)
plt.gca().set(xlabel="t", ylabel="inner products")
plt.legend()
plt.savefig("own_backend.png", dpi=80)
