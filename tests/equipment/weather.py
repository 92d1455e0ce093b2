"""An analysis that has the look of the atmosphere at 500 hPa, and is made from a seed."""

import numpy as np
import xarray as xr

RADIUS = 6.37122e6
ROTATION = 7.292e-5
GRAVITY = 9.80616


def analysis(waves, seed=0):
    """Westerlies, with planetary waves whose winds are about `waves` m/s, in rough balance.

    With no waves it is the steady flow of Williamson's second case, at 15 m/s.
    """
    rng = np.random.default_rng(seed)
    lat = np.radians(np.linspace(90, -90, 91))[:, None]
    lon = np.radians(np.arange(0, 360, 2.0))
    stream = np.zeros((lat.size, lon.size))
    for m in range(1, 13):
        for n in range(1, 7):
            east, north = rng.uniform(0, 2 * np.pi, 2)
            shape = np.cos(m * lon + east) * np.cos(2 * n * lat + north) * np.cos(lat) ** (m + 2)
            stream += 2 * waves * RADIUS * shape / (m * m + 4 * n * n)
    u = 15 * np.cos(lat) - np.gradient(stream, lat[:, 0], axis=0) / RADIUS
    v = np.gradient(stream, lon, axis=1) / (RADIUS * np.maximum(np.cos(lat), 0.01))
    zonal = GRAVITY * 5850 - (15 * RADIUS * ROTATION + 15**2 / 2) * np.sin(lat) ** 2
    z = zonal + 2 * ROTATION * np.sin(lat) * stream
    fields = {"u": (u, "m s**-1"), "v": (v, "m s**-1"), "z": (z, "m**2 s**-2")}
    axes = {"latitude": np.degrees(lat[:, 0]), "longitude": np.degrees(lon)}
    variables = {name: (list(axes), x, {"units": units}) for name, (x, units) in fields.items()}
    return xr.Dataset(variables, axes)
