"""A forecast's height against later analyses."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ..equations.physics import EARTH_GRAVITY
from ..input import axes
from ..input.candidates import Candidate, Catalogue, best
from ..input.quantities import HEIGHT
from ..input.reanalysis import check_used, heights_and_grounds, only
from ..input.regrid import LatLonField
from ..opening import FilePath
from ..output.reader import Snapshots, snapshots_of
from .plots import check_picture, new_figure


class Score(NamedTuple):
    """At one lead time: RMS errors in metres, and anomaly correlations."""

    lead_hours: float
    valid_time: str
    rmse: float
    acc: float
    persistence_rmse: float
    persistence_acc: float


@dataclass(frozen=True)
class Scores:
    """What `verify` returns. It prints as a table."""

    leads: list[Score]
    level: str | None
    #: What the anomalies are taken from.
    climatology: str

    def __str__(self) -> str:
        lines = [
            f"height{f' at {self.level}' if self.level else ''}; anomalies from {self.climatology}",
            f"{'':28}{'forecast':>18}{'persistence':>18}",
            f"{'lead (h)':>8}  {'valid':<18}" + f"{'RMS (m)':>11}{'ACC':>7}" * 2,
        ]
        row = "{:8g}  {:<18.16}{:11.2f}{:7.3f}{:11.2f}{:7.3f}"
        return "\n".join([*lines, *(row.format(*score) for score in self.leads)])

    def plot(self, path: FilePath) -> None:
        """Draw both scores against the lead time."""
        check_picture(path)
        figure = new_figure(9, 3.8)
        hours = [score.lead_hours for score in self.leads]
        titles = {"rmse": "RMS error (m)", "acc": "anomaly correlation"}
        for panel, name in zip(figure.subplots(1, 2), titles, strict=True):
            for label, prefix, style in (
                ("forecast", "", "o-"),
                ("persistence", "persistence_", "s--"),
            ):
                panel.plot(
                    hours, [getattr(s, prefix + name) for s in self.leads], style, label=label
                )
            panel.set(xlabel="lead time (h)", ylabel=titles[name])
            panel.grid(alpha=0.3)
        panel.legend()
        figure.suptitle(f"height{f' at {self.level}' if self.level else ''}")
        figure.savefig(path)


def verify(
    run: Any, analyses: Any, select: Mapping[str, Any] | None = None, *, climatology: Any = None
) -> Scores:
    """Score a forecast's free surface over the globe, beside persistence.

    Parameters
    ----------
    run : path, Run or xarray.Dataset
        A run from a dated analysis.
    analyses : as for `Model.from_file`
        Heights at the dates of any of the snapshots.
    select : mapping, optional
        As for `Model.from_file`. The level is the run's own by default.
    climatology : as `analyses`, optional
        A height to take anomalies from. By default, the zonal mean of the analyses that are used.

    Returns
    -------
    Scores
        Its `leads` have `lead_hours`, `valid_time`, `rmse`, `acc`, `persistence_rmse` and
        `persistence_acc`. Means are weighted by area, and the correlation is centred.

    Raises
    ------
    InputError
        If the run has no date, or the analyses share no date or no level with it.

    Examples
    --------
    >>> print(sw.verify("run.nc", "era5.grib"))  # doctest: +SKIP
    """
    with snapshots_of(run) as forecast, contextlib.ExitStack() as stack:
        if forecast.date is None:
            raise InputError(f"{forecast.name} has no dates; start the run from a dated analysis")
        grid = forecast.checked_grid()
        gravity = forecast.about.get("gravity", EARTH_GRAVITY)
        truths = _by_snapshot(forecast, _heights(analyses, stack, forecast, select or {}, True))
        if climatology is None:
            means = (_zonal_mean(truth.load(gravity)).at(grid) for truth in truths.values())
            normal = sum(means) / len(truths)
            source = "the analyses' zonal mean"
        else:
            found = only("climatology", _heights(climatology, stack, forecast, select or {}, False))
            normal = found.load(gravity).at(grid)
            source = str(found)
        first = int(np.argmin(forecast.times))
        if forecast.times[first] != 0:
            raise InputError(
                f"{forecast.name} lacks its start, which persistence needs; use the run's own file"
            )
        # A balanced start is no longer the analysis, so the analysis is preferred.
        held = (
            truths[first].load(gravity).at(grid)
            if first in truths
            else forecast.field("surface_height", first)
        )
        shares = grid.area / grid.area.sum()
        leads = []
        for k, candidate in truths.items():
            truth = candidate.load(gravity).at(grid) - normal
            t = float(forecast.times[k])
            guesses = forecast.field("surface_height", k) - normal, held - normal
            numbers = [number for guess in guesses for number in _compare(guess, truth, shares)]
            leads.append(Score(t / 3600, forecast.date.after(t), *numbers))
        return Scores(leads, next(iter(truths.values())).level, source)


def _heights(
    sources: Any,
    stack: contextlib.ExitStack,
    run: Snapshots,
    select: Mapping[str, Any],
    strict: bool,
) -> list[Candidate]:
    catalogue = Catalogue(sources, stack)
    level = run.about.get("initial_level")
    if not (candidates := heights_and_grounds(catalogue)[0]):
        raise catalogue.lacks(HEIGHT)
    own = {} if level is None or "level" in map(axes.kind_of_name, select) else {"level": level}
    found = best(candidates, {**select, **own})
    if strict:
        check_used(select, found)
    for candidate in found:
        if level is not None and candidate.level not in (None, level):
            raise InputError(
                f"{candidate} is at level {candidate.level} but the run is at {level}; select that"
            )
    return found


def _by_snapshot(run: Snapshots, heights: list[Candidate]) -> dict[int, Candidate]:
    assert run.date is not None
    wanted = {run.date.after(run.times[k]): int(k) for k in np.argsort(run.times)}
    dated: dict[str, list[Candidate]] = {}
    for part in (part for height in heights for part in height.at_each_time()):
        dated.setdefault(str(part.time), []).append(part)
    if not (shared := [date for date in wanted if date in dated]):
        raise InputError(
            f"the analyses, from {min(dated)} to {max(dated)}, share no date with the snapshots, "
            f"from {min(wanted)} to {max(wanted)}; fetch those dates, or run with another --every"
        )
    return {wanted[date]: only(f"analysis of {date}", dated[date]) for date in shared}


def _zonal_mean(field: LatLonField) -> LatLonField:
    mean = field.values.mean(axis=1, keepdims=True)
    return LatLonField(field.lat, field.lon, np.broadcast_to(mean, field.values.shape))


def _compare(guess: np.ndarray, truth: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    """The correlation is NaN where either has no anomaly."""
    a = guess - shares @ guess
    b = truth - shares @ truth
    spread = float(np.sqrt((shares @ a**2) * (shares @ b**2)))
    return float(np.sqrt(shares @ (guess - truth) ** 2)), float(shares @ (a * b)) / (
        spread or np.nan
    )
