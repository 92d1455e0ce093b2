"""A thousand van der Pol oscillators, from gentle to very stiff, in one call.

Each takes its own steps. For a GPU, pass backend="cupy" and write `rates` with CuPy.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.integrate

import xpexp

mu = np.geomspace(0.3, 300, 1000)
#: Each member's time is counted in units of about its period.
periods = np.hypot(2 * np.pi, (3 - 2 * np.log(2)) * mu)


def rates(t, y, mu, periods):
    x, speed = y.T
    return (periods * np.array([speed, mu * (1 - x * x) * speed - x])).T


times = np.linspace(0, 2, 41)
y0 = np.tile([2.0, 0], (len(mu), 1))
sol = xpexp.solve_ivp(
    rates, (0, 2), y0, t_eval=times, args=(mu, periods), rtol=1e-5, autonomous=True, batch=True
)
assert sol.success, sol.message

for member in 0, 500, 999:
    own = mu[member], periods[member]
    alone = scipy.integrate.odeint(rates, y0[0], times, own, rtol=1e-10, mxstep=10**5, tfirst=True)
    assert np.allclose(sol.y[member, 0], alone[:, 0], atol=1e-3)

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.6), sharey=True, layout="constrained")
figure.colorbar(left.pcolormesh(times, mu, sol.y[:, 0], cmap="RdBu_r"), label="x")
left.set(xlabel="time over the period", ylabel="μ", yscale="log")
right.plot(sol.nsteps, mu)
right.set(xlabel="steps")
plt.savefig("ensemble.png", dpi=80)
