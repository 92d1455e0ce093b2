"""4D-Var: recover a flow's start from later observations of the height and the wind.

The cost is half the squared misfit to observations at 6, 12, 18 and 24 hours, in units of their
errors. The adjoint carries each misfit back to the start, which gives the cost's gradient for about
two more forecasts. For a GPU, pass backend="cupy" to the model and move each end state to the host.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

from xpexp import shallow_water as sw

WINDOWS = 4
background = sw.Model.from_case("rossby_haurwitz", level=4)
grid = background.grid
bump = np.exp(-10 * (grid.lon**2 + (grid.lat - 0.7) ** 2))
true_start = background.y0 + background.state(u=5 * bump, h=100 * bump)
#: A metre a second of wind has the energy of 30 m of height.
scale = np.repeat([1, 1, 1, 30], grid.size)
#: Every other node is observed.
observed = np.tile(np.arange(grid.size) % 2 == 0, 4)

observations = [true_start]
for _ in range(WINDOWS):
    observations.append(sw.simulate(background.replace(y0=observations[-1]), 1 / WINDOWS).y)


def cost_and_gradient(increment):
    y = background.y0 + scale * increment
    legs = []
    for observation in observations[1:]:
        flow = sw.linearise(background.replace(y0=y), 1 / WINDOWS)
        y = flow.y
        legs.append((flow, observed * (y - observation) / scale))
    gradient = np.zeros_like(y)
    for flow, misfit in reversed(legs):
        gradient = flow.rmatvec(gradient + misfit / scale)
    return sum(misfit @ misfit for _, misfit in legs) / 2, scale * gradient


first = np.zeros_like(true_start)
fit = scipy.optimize.minimize(
    cost_and_gradient, first, jac=True, method="L-BFGS-B", options={"maxiter": 40}
)
wanted = (true_start - background.y0) / scale
miss = np.linalg.norm(fit.x - wanted) / np.linalg.norm(wanted)
print(f"after {fit.nfev} gradients the start's error is {miss:.1%} of the background's")
assert miss < 0.05

figure, panels = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
for axes, increment, title in zip(panels, (wanted, fit.x), ("true", "recovered"), strict=True):
    height = (scale * increment)[3 * grid.size :]
    filled = axes.tricontourf(
        np.degrees(grid.lon), np.degrees(grid.lat), height, range(-5, 106, 10)
    )
    axes.set(title=f"{title} change in the start", xlim=(-90, 90), ylim=(0, 80))
    axes.set_xlabel("longitude (°E)")
panels[0].set_ylabel("latitude (°N)")
figure.colorbar(filled, label="depth (m)")
figure.savefig("four_d_var.png", dpi=80)
