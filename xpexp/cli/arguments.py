"""The command line's options."""

import argparse
import math
from collections.abc import Callable

from .. import __version__
from ..errors import warn
from ..ode.schemes import SCHEMES
from ..shallow_water.analysis.maps import MAP_FIELDS, VIEWS
from ..shallow_water.cases import CASES
from ..shallow_water.dates import date_fields
from ..shallow_water.equations.physics import DAMPINGS
from ..shallow_water.input.axes import SECONDS, quantity
from ..shallow_water.stepping import PHI_METHODS, PRECISIONS


def duration(text: str, bare: str = "s") -> float:
    """Seconds, from 7200, 30min, 2h or 1d. A number alone is in the unit `bare`."""
    number, unit = quantity(text)
    seconds = number * SECONDS.get(unit or bare, math.nan)
    if not math.isfinite(seconds):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a finite duration; write 7200, 30min, 2h or 1d"
        )
    return seconds


def days(text: str) -> float:
    number, unit = quantity(text)
    return number if not unit and math.isfinite(number) else duration(text, "d") / SECONDS["d"]


def interval(flag: str, least: float) -> Callable[[str], float]:
    """A duration that warns of a bare number below `least`, which was probably meant in hours."""

    def parse(text: str) -> float:
        seconds = duration(text)
        if 0 < seconds < least and not quantity(text)[1]:
            warn(
                f"{flag} {text} means {text} seconds; write {text}h for hours, or {text}s",
                UserWarning,
            )
        return seconds

    return parse


def moment(text: str) -> float | str:
    """A time since the start, or a date."""
    return text if "-" in text[1:] and date_fields(text) else duration(text)


def selection(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE, such as level=500")
    return name, value


def build_parser() -> argparse.ArgumentParser:
    # Abbreviations would turn every new option into a break for someone's script.
    parser = argparse.ArgumentParser(
        prog="xpexp", description="Exponential integrators for shallow water.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"xpexp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    _add_run(commands.add_parser("run", help="run a simulation", allow_abbrev=False))
    _add_plot(commands.add_parser("plot", help="draw a run's file", allow_abbrev=False))
    for name, fill, about in (
        ("export", _add_export, "put a run's file on a latitude-longitude grid"),
        ("verify", _add_verify, "score a forecast against later analyses"),
    ):
        fill(commands.add_parser(name, help=about, allow_abbrev=False))
    backends = commands.add_parser("backends", help="show each backend's state and device")
    backends.add_argument("--json", action="store_true", help="print JSON")
    for name, about in (
        ("check", "run the conformance suite on each backend that works here"),
        ("bench", "time the CPU and the GPU, and check that they agree"),
    ):
        add = commands.add_parser(name, help=about, description=about).add_argument
        add("backend", nargs="*", metavar="BACKEND", help="these backends alone")
        if name == "bench":
            add("--level", type=int, choices=range(10), default=6, help="the size of the jobs (6)")
        add("--json", action="store_true", help="print JSON")
    return parser


def _add_run(run: argparse.ArgumentParser) -> None:
    add = run.add_argument_group("what to run").add_argument
    add("case", nargs="?", metavar="CASE", help=", ".join(CASES))
    add("--initial", nargs="+", action="extend", metavar="FILE", help="NetCDF, GRIB, zarr or zip")
    add("--select", type=selection, action="append", metavar="NAME=VALUE", help="a level or time")
    add("--orography", metavar="FILE", help="the ground's height, for --initial")
    add("--orography-scale", type=float, metavar="FACTOR", help="on its height (default: 1)")
    add("--resume", metavar="FILE", help="continue a run with its own settings")
    add("--level", type=int, help="bisections of the icosahedron, up to 10 (default: 6)")
    add("--order", type=int, help="in space: 2 or 6 (default: 2)")
    add("--dissipation", type=float, metavar="GAMMA", help="default: by the order and the case")
    add("--damping", help=f"{' or '.join(DAMPINGS)} (default: surface; depth with --reference)")
    add("--balance", action="store_true", default=None, help="filter gravity waves from the start")
    add("--days", type=days, help="the end time, such as 5 or 36h (default: 1)")
    add("--until", metavar="DATE", help="the end as a date, such as 2024-01-15T12")

    add = run.add_argument_group("the planet (default: the Earth)").add_argument
    add("--radius", type=float, metavar="METRES")
    add("--rotation", type=float, metavar="OMEGA", help="in radians a second")
    add("--gravity", type=float, metavar="G", help="in m/s²")

    add = run.add_argument_group("how to step").add_argument
    add(
        "--method",
        help=f"{', '.join(SCHEMES)} (default: exprb42, or epi3 for a rough start at order 6)",
    )
    add(
        "--dt",
        type=interval("--dt", 25),
        help="7200, 30min or 2h (default: by the level and the order)",
    )
    add("--rtol", "--tol", type=float, help="adapt the step to this tolerance, in place of --dt")
    add("--phi", help=f"{', '.join(PHI_METHODS)} (default: auto)")
    add("--precision", help=f"of the products: {', '.join(PRECISIONS)} (default: auto)")
    add(
        "--reference",
        action="store_true",
        default=None,
        help="the paper's matrices, damping and phipm",
    )

    add = run.add_argument_group("where to run").add_argument
    add("--backend", default="numpy", help="numpy, cupy or auto (default: numpy)")
    add("--mpi", action="store_true", help="split the grid over the ranks of mpiexec or srun")
    add("--cuda-aware", action="store_true", help="MPI can read device memory")

    add = run.add_argument_group("output").add_argument
    add("--output", metavar="FILE", help="a NetCDF file of snapshots, which can be resumed")
    add("--every", type=interval("--every", 600), help="the time between snapshots (default: 1d)")
    add("--overwrite", action="store_true", default=None, help="replace an existing --output")
    add("--plot", metavar="FILE", help="a map of the final vorticity")
    add("--json", action="store_true", help="print the summary as JSON, and nothing else")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal")


def _add_plot(plot: argparse.ArgumentParser) -> None:
    add = plot.add_argument
    add("file", help="a run's NetCDF file")
    add("--field", default="vorticity", help=f"{', '.join(MAP_FIELDS)} (default: vorticity)")
    add(
        "--output", metavar="FILE", help="a picture; a .gif is an animation (default: by the field)"
    )
    add("--contours", choices=MAP_FIELDS, metavar="FIELD", help="lines of a field, over the map")
    add("--arrows", action="store_true", help="the wind, over the map")
    add("--view", choices=VIEWS, default="global", help="the globe, or a pole's hemisphere")
    add = plot.add_mutually_exclusive_group().add_argument
    add("--time", type=moment, help="of the snapshot: 36h or 2024-01-15T12 (default: the last)")
    add("--day", type=days, help="the same in days")
    add("--conservation", action="store_true", help="curves of mass, energy and enstrophy")
    add("--animate", action="store_true", help="every snapshot, as a GIF")


def _add_export(export: argparse.ArgumentParser) -> None:
    add = export.add_argument
    add("file", help="a run's NetCDF file")
    add("--grid", type=float, default=1.0, metavar="DEGREES", help="the spacing (default: 1)")
    add("--output", metavar="FILE", help="default: the run's name with -latlon")
    add("--overwrite", action="store_true", help="replace an existing --output")


def _add_verify(verify: argparse.ArgumentParser) -> None:
    add = verify.add_argument
    add("file", help="a run's NetCDF file")
    add("analyses", nargs="+", metavar="ANALYSIS", help="files as for run --initial")
    add("--select", type=selection, action="append", metavar="NAME=VALUE", help="a level or member")
    add("--climatology", metavar="FILE", help="for anomalies (default: the analyses' zonal mean)")
    add("--plot", metavar="FILE", help="a picture of the scores")
    add("--json", action="store_true", help="print JSON")
