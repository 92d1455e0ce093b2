"""Turing spots grow from noise in Schnakenberg's model, on 2 × 96² unknowns.

On a GPU, import cupy as np, take the sparse matrices from cupyx.scipy.sparse, and plot u.get().
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import xpexp

side, a, b, rate = 96, 0.1, 0.9, 1000.0
n = side**2
line = sp.diags([1.0, -2, 1], [-1, 0, 1], (side, side)) + sp.diags(
    np.r_[1.0, np.zeros(side - 2), 1]  # nothing flows through the edges
)
diffusion = sp.kron(sp.diags([1.0, 20]), side**2 * sp.kronsum(line, line), "csr")


def fun(t, y):
    u, v = y[:n], y[n:]
    made = u * u * v
    return diffusion @ y + rate * np.concatenate([a - u + made, b - made])


def jac(t, y):  # optional, but faster than finite differences
    by_u, by_v = rate * 2 * y[:n] * y[n:], rate * y[:n] ** 2
    return diffusion + sp.diags([-by_u, np.concatenate([by_u - rate, -by_v]), by_v], [-n, 0, n])


steady = np.repeat(np.array([a + b, b / (a + b) ** 2]), n)
start = steady + 0.05 * np.random.default_rng(0).standard_normal(2 * n)
times = [0.005, 0.02, 0.06]
sol = xpexp.solve_ivp(fun, (0, 0.06), start, jac=jac, t_eval=times, rtol=1e-4, atol=1e-6)
assert sol.success, sol.message
print(f"{sol.nsteps} steps, where an explicit solver would need about 30,000")

u = sol.y[:n].reshape(side, side, -1)
assert abs(u[..., -1].mean() - (a + b)) < 0.01 < 0.3 < u[..., -1].std()  # as in any steady pattern
figure, panels = plt.subplots(1, 3, figsize=(10, 3.5), layout="constrained")
for k, panel in enumerate(panels):
    panel.imshow(u[..., k])
    panel.set(title=f"t = {times[k]}", xticks=[], yticks=[])
figure.savefig("reaction_diffusion.png", dpi=80)
