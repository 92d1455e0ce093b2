"""Chaos in the Kuramoto-Sivashinsky equation, u_t = −u_xx − u_xxxx − u u_x.

In Fourier space the stiff part is diagonal. On a GPU, import cupy as np: nothing else changes.
"""

import matplotlib.pyplot as plt
import numpy as np

import xpexp

points, length = 256, 32 * np.pi
x = length * np.arange(points) / points
k = 2 * np.pi * np.fft.rfftfreq(points, length / points)


def advection(t, v):
    return -0.5j * k * np.fft.rfft(np.fft.irfft(v) ** 2)


start = np.fft.rfft(np.cos(x / 16) * (1 + np.sin(x / 16)))
times = [0.5 * i for i in range(301)]
sol = xpexp.solve_ivp(advection, (0, 150), start, linear=xpexp.Diagonal(k**2 - k**4), t_eval=times)
assert sol.success, sol.message
u = np.fft.irfft(sol.y, axis=0)
assert abs(u.mean(axis=0)).max() < 1e-10  # the mean is conserved
print(f"{sol.nsteps} steps, {sol.nfev} evaluations")

plt.figure(figsize=(8, 3.2), layout="constrained")
plt.imshow(u.tolist(), "RdBu_r", origin="lower", aspect="auto", extent=(0, 150, 0, length))
plt.colorbar(label="u")
plt.gca().set(xlabel="t", ylabel="x")
plt.savefig("spectral_pde.png", dpi=80)
