"""A warm bubble rises in compressible air, with steps in which sound crosses 150 cells.

This is Robert's (1993) Gaussian bubble, on a staggered grid in a box with free-slip walls. The
state is the wind (u, w), the departure θ′ from a constant potential temperature, and that of the
Exner pressure, scaled to a speed: p = cₚ θ₀ π′ / c.

Sound of constant speed obeys u_t = −c ∇p and p_t = −c div u. In sine and cosine modes, with a the
wind along the wave vector κ, that is (a + ip)_t = −icκ (a + ip): a diagonal for `linear=`. So the
sound is neither damped nor a limit on the step. This needs a box, and a speed of sound that varies
little. It runs on NumPy alone.
"""

import matplotlib.pyplot as plt
import numpy as np

import xpexp

GRAVITY = 9.81
CP = 1004.5
R_OVER_CV = 0.4
THETA = 303.15
VISCOSITY = 1.0
DX = 20.0
Z, X = 0, 1  # the axes

x = np.arange(DX / 2, 1000, DX)
z = np.arange(DX / 2, 1500, DX)[:, None]
exner = 1 - GRAVITY * z / (CP * THETA)
c = np.sqrt(CP * THETA * R_OVER_CV * exner.mean())


# Entry i on faces lies before cell i. Entry 0 is zero, and stands for both walls.
def to_faces(f, axis):
    """The derivative and the mean of values in cells, on the faces between them."""
    difference = np.diff(f, axis=axis, prepend=f.take([0], axis))
    return difference / DX, f - difference / 2


def to_cells(f, axis):
    """The derivative and the mean of values on faces, in the cells between them."""
    difference = f.take(range(1, f.shape[axis] + 1), axis, mode="wrap") - f
    return difference / DX, f + difference / 2


def rates(state):
    """The Euler equations, with the wind's advection as vorticity and a gradient of energy."""
    u, w, p, theta = state
    u_x, u_centre = to_cells(u, X)
    w_z, w_centre = to_cells(w, Z)
    u_z, u_corner = to_faces(u, Z)
    w_x, w_corner = to_faces(w, X)
    divergence = u_x + w_z
    vorticity = w_x - u_z
    potential = (u_centre**2 + w_centre**2) / 2 - VISCOSITY * divergence
    pressure = exner + c * p / (CP * THETA)
    p_t = GRAVITY / c * w_centre - c * pressure / exner.mean() * divergence
    theta_t = np.zeros_like(theta)
    wind_t = []
    for axis, wind, across, other, sign in (X, u, Z, w_corner, 1), (Z, w, X, u_corner, -1):
        p_slope = to_faces(p, axis)[0]
        theta_slope, theta_face = to_faces(theta, axis)
        p_t -= to_cells(wind * p_slope, axis)[1]
        theta_t += (
            VISCOSITY * to_cells(theta_slope, axis)[0] - to_cells(wind * theta_slope, axis)[1]
        )
        turning = (
            to_cells(other * vorticity, across)[1] - VISCOSITY * to_cells(vorticity, across)[0]
        )
        force = c * (1 + theta_face / THETA) * p_slope + to_faces(potential, axis)[0]
        wind_t.append(sign * turning - force)
    wind_t[1][1:] += GRAVITY / THETA * (theta[1:] + theta[:-1]) / 2
    return np.array([*wind_t, p_t, theta_t])


def modes(n):
    """Orthonormal cosines on cells and sines on faces, one to a row, and their wavenumbers."""
    angles = np.pi * np.arange(n)[:, None] / n
    cosines = np.sqrt(2 / n) * np.cos(angles * (np.arange(n) + 0.5))
    cosines[0] /= np.sqrt(2)
    sines = np.sqrt(2 / n) * np.sin(angles * np.arange(n))
    return cosines, sines, 2 / DX * np.sin(angles / 2)


cos_x, sin_x, kappa_x = modes(x.size)
cos_z, sin_z, kappa_z = modes(z.size)
kappa = kappa_x.T + 1j * kappa_z  # a vector in the plane, as a complex number
direction = np.exp(1j * np.angle(kappa))
sound = np.array([-1j * c * abs(kappa), 0 * kappa])


def to_modes(state):
    u, w, p, theta = state
    wind = (cos_z @ u @ sin_x.T + 1j * (sin_z @ w @ cos_x.T)) / direction
    return np.array([wind.real + 1j * (cos_z @ p @ cos_x.T), wind.imag + 1j * theta])


def from_modes(y):
    wind = (y[0].real + 1j * y[1].real) * direction
    u = cos_z.T @ wind.real @ sin_x
    w = sin_z.T @ wind.imag @ cos_x
    return np.array([u, w, cos_z.T @ y[0].imag @ cos_x, y[1].imag])


def all_but_sound(t, y):
    return to_modes(rates(from_modes(y))) - sound * y


start = np.zeros((4, z.size, x.size))
start[3] = 0.5 * np.exp(-((np.maximum(np.hypot(x - 500, z - 260) - 50, 0) / 100) ** 2))
dt = 150 * DX / c
times = [66 * dt, 70 * dt]
options = {"linear": xpexp.Diagonal(sound), "dt": dt, "t_eval": times, "autonomous": True}
sol = xpexp.solve_ivp(all_but_sound, (0, times[1]), to_modes(start), "krogstad", **options)
assert sol.success, sol.message
earlier, end = (from_modes(sol.y[..., k]) for k in range(2))

# RK4 repeats the last four steps on the grid, near its limit of a Courant number of 1.
options = {"dt": dt / 160, "t_eval": times[1:], "autonomous": True}
check = xpexp.solve_ivp(lambda t, y: rates(y), times, earlier, "rk4", **options)
assert check.success, check.message
print(f"{sol.nfev} evaluations for {times[1]:.0f} s; RK4 takes {check.nfev} for {4 * dt:.0f} s")
for name, k in ("w", 1), ("θ′", 3):
    miss = np.linalg.norm(check.y[k, ..., -1] - end[k]) / np.linalg.norm(end[k] - earlier[k])
    print(f"the change in {name} differs from RK4's by {miss:.1e} of itself")
    assert miss < 0.01

plt.figure(figsize=(4.4, 5), layout="constrained")
plt.contourf(x, z[:, 0], end[3], np.linspace(0.025, 0.525, 11), cmap="YlOrRd", extend="max")
plt.colorbar(label="θ′ (K)")
plt.gca().set(xlabel="x (m)", ylabel="z (m)", aspect=1, title=f"after {times[1]:.0f} s")
plt.savefig("euler_bubble.png", dpi=80)
