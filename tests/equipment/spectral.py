"""The free surface by a spherical-harmonic model, which shares no code with xpexp's own.

benchmarks/spectral_reference.py computed the data, and gives the resolutions.
"""

import math
from pathlib import Path

import ducc0
import numpy as np


def surface_height(case, day, lon, lat):
    """In metres, at points in radians.

    There are "rossby_haurwitz", "mountain" and "galewsky" at day 1, and "galewsky" at day 6.
    """
    with np.load(Path(__file__).parents[1] / "data" / "spectral.npz") as data:
        key = f"{case}_day{day}"
        coefficients = np.append(data[f"{key}_mean"], data[key]).astype(complex)
    return at_points(coefficients, lon, lat)


def at_points(coefficients, lon, lat):
    truncation = math.isqrt(2 * coefficients.size) - 1
    points = np.stack([np.pi / 2 - lat, lon % (2 * np.pi)], axis=1)
    return ducc0.sht.synthesis_general(
        alm=coefficients[None], spin=0, lmax=truncation, loc=points, epsilon=1e-12
    )[0]
