"""Digital-filter initialisation (Lynch and Huang, Mon. Wea. Rev. 120, 1992)."""

import math

import numpy as np

from ..backend import Array
from ..errors import check_number
from .equations.physics import DAY
from .model import Model, check_model
from .simulate import simulate

#: The grid's fastest wave has a period of 2.7 crossings of a cell. Sampling more often than that
#: keeps any wave from passing for a slow one.
_CROSSINGS = 2
_LEAST_SAMPLES = 12


def balance(model: Model, cutoff: float = 43200) -> Model:
    """The model with the gravity waves filtered out of its initial state.

    It runs for one `cutoff` forwards and one backwards, and takes the mean of those states with
    the weights of a Lanczos low-pass filter. Mass and date stay as they are. A forcing is left out
    of those two runs, and the result keeps it.

    Parameters
    ----------
    model : Model
    cutoff : float
        Waves with a shorter period than this many seconds are removed.

    Returns
    -------
    Model

    Raises
    ------
    ConvergenceError
        If either run blows up.

    Examples
    --------
    >>> quiet = sw.balance(sw.Model.from_case("mountain", 3))
    """
    check_model(model)
    cutoff = check_number("cutoff", cutoff)
    backend = model.backend
    crossing = model.grid.spacing / model._discrete.wave_speed
    count = max(math.ceil(cutoff / (_CROSSINGS * crossing)), _LEAST_SAMPLES)
    dt = cutoff / count
    lags = np.arange(count + 1)
    weights = np.sinc(2 * lags / count) * np.sinc(lags / (count + 1))
    weights[0] /= 2  # both runs hold the start
    weights /= 2 * weights.sum()

    def mean_of(start: Model) -> Array:
        total = 0 * start.y0

        def add(t: float, y: Array) -> None:
            nonlocal total
            total = backend.combine([1, weights[round(t / dt)]], [total, y])

        simulate(start, cutoff / DAY, dt=dt, every=dt, callback=add)
        return total

    # With the wind and the rotation reversed, time runs backwards while the damping still damps.
    reverse = backend.asarray(np.repeat([-1.0, -1, -1, 1], model.grid.size))
    with backend.working():
        free = model.replace(forcing=None)
        past = mean_of(free.replace(y0=reverse * model.y0, rotation=-model.rotation))
        balanced = model.replace(y0=mean_of(free) + reverse * past)
    source = f"{model.source or model.case or 'given fields'}; balanced"
    return balanced._with(_origin=balanced._origin._replace(source=source))
