"""Shallow water on the sphere in spherical harmonics, with its gravity waves in `linear=`.

With vorticity ζ, divergence δ, absolute vorticity q, depth h and ground hₛ, the equations are

    ζ_t = −div(q u),    δ_t = curl(q u) − ∇²(|u|²/2 + g h + g hₛ),    h_t = −div(h u).

Let H be the mean depth, c² = gH and η = g (h − H)/c. On a harmonic, ∇² = −k², and the gravity waves
are (δ/k)_t = ck η and η_t = −ck (δ/k). So δ/k ± iη turn at the rates ∓ick: with those and ζ/k as
the state, the waves and a ∇⁸ damping are one diagonal, and only the flow's speed limits the step.

ducc0's transforms run on the CPU alone.
"""

from functools import partial

import ducc0
import numpy as np

import xpexp

RADIUS = 6.37122e6
ROTATION = 7.292e-5
GRAVITY = 9.80616
DAY = 86400.0


class Sphere:
    """Transforms on a Gaussian grid. By default it is fine enough for products not to alias."""

    def __init__(self, truncation, rings=None, threads=1):
        rings = rings or 3 * truncation // 2 + 1
        columns = 2 * ducc0.fft.good_size(rings, True)
        self.lat = np.pi / 2 - ducc0.misc.GL_thetas(rings)[:, None]
        self.lon = 2 * np.pi * np.arange(columns) / columns
        weights = ducc0.sht.get_gridweights("GL", rings) / columns
        options = {"lmax": truncation, "geometry": "GL", "nthreads": threads}
        self._synthesis = partial(ducc0.sht.synthesis_2d, ntheta=rings, nphi=columns, **options)
        self._analysis = partial(ducc0.sht.adjoint_synthesis_2d, ringfactor=weights, **options)

    def values(self, coefficients):
        return self._synthesis(alm=coefficients[None], spin=0)[0]

    def coefficients(self, values):
        return self._analysis(map=values[None], spin=0)[0]

    def vector(self, divergence, curl):
        """The northward and westward components, from the coefficients of δ/k and ζ/k."""
        return self._synthesis(alm=np.array([divergence, curl]), spin=1)

    def divergence_and_curl(self, vector):
        """The inverse of `vector`."""
        return self._analysis(map=vector, spin=1)


class SpectralModel:
    """y′ = linear · y + nonlinear(t, y). The shortest wave is damped by e in `damping_time`."""

    def __init__(self, case, truncation, damping_time=np.inf, threads=1):
        self.sphere = Sphere(truncation, threads=threads)
        degree = np.triu_indices(truncation + 1)[1]
        self.k = np.sqrt(degree * (degree + 1)) / RADIUS
        self.coriolis = 2 * ROTATION * np.sin(self.sphere.lat)

        fine = Sphere(
            truncation, rings=max(4 * truncation, 256)
        )  # so that the start is not aliased
        u, v, h, ground = np.broadcast_arrays(*case(fine.lon, fine.lat))
        divergence, curl = fine.divergence_and_curl(np.array([v, -u]))
        depth = fine.coefficients(h.copy())
        self.ground = fine.coefficients(ground.copy())
        self.mean_depth = np.where(degree == 0, depth, 0)
        self.c = np.sqrt(GRAVITY * depth[0].real / np.sqrt(4 * np.pi))  # Y₀₀ is 1/√(4π)
        eta = GRAVITY * (depth - self.mean_depth) / self.c
        self.y0 = np.array([divergence + 1j * eta, divergence - 1j * eta, curl])
        damping = (self.k / self.k.max()) ** 8 / damping_time
        self.linear = np.outer([-1j, 1j, 0], self.c * self.k) - damping

    def nonlinear(self, t, y):
        sphere = self.sphere
        wind = sphere.vector(0.5 * (y[0] + y[1]), y[2])
        q = self.vorticity(y) + self.coriolis
        eta = sphere.values(-0.5j * (y[0] - y[1]))
        energy = sphere.coefficients(0.5 * (wind[0] ** 2 + wind[1] ** 2))
        flux_divergence, flux_curl = sphere.divergence_and_curl(q * wind)
        divergence_rate = flux_curl + self.k * (energy + GRAVITY * self.ground)
        eta_rate = -1j * self.k * sphere.divergence_and_curl(eta * wind)[0]  # times i
        return np.array([divergence_rate + eta_rate, divergence_rate - eta_rate, -flux_divergence])

    def vorticity(self, y):
        return self.sphere.values(self.k * y[2])

    def surface(self, y):
        """The coefficients of the free surface's height."""
        return self.ground + self.mean_depth + self.c / GRAVITY * (y[0] - y[1]) / 2j

    def energy(self, y):
        """The mean over the sphere, less that of the same water lying level on flat ground."""
        wind = self.sphere.vector(0.5 * (y[0] + y[1]), y[2])
        depth = self.sphere.values(self.surface(y) - self.ground)
        rise = self.sphere.values(self.surface(y) - self.mean_depth)
        density = (depth * (wind**2).sum(axis=0) + GRAVITY * rise**2) / 2
        return self.sphere.coefficients(density)[0].real / np.sqrt(4 * np.pi)

    def run(self, end, dt, method="krogstad"):
        linear = xpexp.Diagonal(self.linear)
        options = {"linear": linear, "dt": dt, "t_eval": [end], "autonomous": True}
        sol = xpexp.solve_ivp(self.nonlinear, (0, end), self.y0, method, **options)
        if not sol.success:
            raise xpexp.ConvergenceError(sol.message)
        return sol.y[..., -1]


def galewsky(lon, lat):
    """The unstable jet of Galewsky, Scott and Polvani (2004): u, v, the depth and the ground."""
    from scipy.interpolate import CubicSpline

    south = np.pi / 7
    north = np.pi / 2 - south
    x = np.linspace(-np.pi / 2, np.pi / 2, 8001)
    inside = (south < x) & (x < north)
    u = np.zeros_like(x)
    exponent = 1 / ((x[inside] - south) * (x[inside] - north)) + 4 / (north - south) ** 2
    u[inside] = 80 * np.exp(exponent)
    # The depth balances the Coriolis and centrifugal forces, and has a mean of 10 km.
    slope = -u * (2 * ROTATION * RADIUS * np.sin(x) + u * np.tan(x)) / GRAVITY
    depth = CubicSpline(x, slope).antiderivative()
    mean = np.trapezoid(depth(x) * np.cos(x), x) / np.trapezoid(np.cos(x), x)
    east = np.angle(np.exp(1j * lon))
    bump = 120 * np.cos(lat) * np.exp(-((3 * east) ** 2) - (15 * (lat - np.pi / 4)) ** 2)
    return CubicSpline(x, u)(lat), 0.0, 10_000 + depth(lat) - mean + bump, 0.0


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    model = SpectralModel(galewsky, truncation=63, damping_time=6 * 3600)
    y = model.run(6 * DAY, dt=1800)
    loss = 1 - model.energy(y) / model.energy(model.y0)
    print(f"the damping took {loss:.2%} of the energy")
    assert 0 < loss < 0.01
    picture = Sphere(63, rings=256)
    vorticity = 1e5 * picture.values(model.k * y[2])
    assert vorticity.std(axis=1).max() > 3  # the jet has broken into vortices

    plt.figure(figsize=(9, 2.6), layout="constrained")
    style = {"cmap": "RdBu_r", "vmin": -15, "vmax": 15}
    plt.pcolormesh(np.degrees(picture.lon), np.degrees(picture.lat[:, 0]), vorticity, **style)
    plt.colorbar(label="vorticity (10⁻⁵ s⁻¹)")
    plt.gca().set(xlabel="longitude (°E)", ylabel="latitude (°N)", ylim=(10, 80), title="day 6")
    plt.savefig("spherical_harmonics.png", dpi=80)
