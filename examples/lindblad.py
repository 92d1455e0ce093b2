"""A leaking cavity under a sampled pulse, from QuTiP's objects. For a GPU, pass backend="cupy"."""

import matplotlib.pyplot as plt
import numpy as np
import qutip

import xpexp

a, start = qutip.destroy(20), qutip.fock_dm(20, 0)
H0, drive, jumps = 0.05 * a.dag() ** 2 * a**2, a + a.dag(), [0.3 * a]
knots, times = np.linspace(0, 20, 101), np.linspace(0, 20, 1000)
pulse = xpexp.Sampled(knots, 0.5 * np.exp(-((knots - 6) ** 2) / 8))
meters = {"photons": a.dag() * a, "quadrature": drive}

L = [qutip.liouvillian(H0, jumps), (qutip.liouvillian(drive), pulse)]
sol = xpexp.propagate(L, (0, 20), start, t_eval=times, observe=[*meters.values()])

check = qutip.mesolve([H0, [drive, lambda t: pulse(t)]], start, times, jumps, e_ops=meters)
assert np.allclose(sol.y, check.expect, atol=1e-4)
plt.plot(times, sol.y.real.T, label=[*meters])
plt.legend()
plt.savefig("lindblad.png", dpi=80)
