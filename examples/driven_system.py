"""A resonant pulse lifts a particle up the ladder of a harmonic well.

The mean energy has a closed form, since a pushed oscillator stays in a coherent state. For a GPU,
pass backend="cupy" to propagate, and bring the result back with sol.y.get().
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse

import xpexp

levels, strength, width = 60, 0.4, 4.0
lower = scipy.sparse.diags_array(np.sqrt(np.arange(1.0, levels)), offsets=1)
H0, position = lower.T @ lower, lower + lower.T


def pulse(t):
    return strength * np.exp(-((t / width) ** 2) / 2) * np.cos(t)


times = np.linspace(-30, 30, 241)
A = [-1j * H0, (-1j * position, pulse)]
sol = xpexp.propagate(A, (-30, 30), np.eye(levels)[0], t_eval=times)
assert sol.success, sol.message
populations = abs(sol.y) ** 2
quanta = np.arange(levels) @ populations
exact = np.pi / 2 * (strength * width) ** 2  # the pulse's Fourier transform at 1, squared
assert abs(quanta[-1] - exact) < 1e-6
print(f"{quanta[-1]:.7f} quanta, against {exact:.7f}, in {sol.nsteps} steps")

plt.figure(figsize=(8, 3.2), layout="constrained")
plt.pcolormesh(times, np.arange(12), populations[:12], cmap="magma", vmax=0.5)
plt.colorbar(label="population", extend="max")
plt.plot(times, quanta, "w")
plt.gca().set(xlabel="t", ylabel="level, and its mean")
plt.savefig("driven_system.png", dpi=80)
