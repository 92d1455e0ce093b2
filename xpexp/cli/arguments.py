"""The command line's options."""

import argparse
import math
import re

from .. import __version__
from ..ode.schemes import SCHEMES
from ..shallow_water.cases import CASES
from ..shallow_water.plots import MAP_FIELDS
from ..shallow_water.simulation import PHI_METHODS, PRECISIONS

_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
}


def duration(text: str) -> float:
    """Seconds, from 7200, 30min, 2h or 1d."""
    match = re.fullmatch(r"([-+]?[\d.]+(?:e[-+]?\d+)?)\s*([a-z]*)", text.strip().lower())
    try:
        seconds = float(match[1]) * _SECONDS[match[2]] if match else math.nan
    except (ValueError, KeyError):
        seconds = math.nan
    if not math.isfinite(seconds):
        raise argparse.ArgumentTypeError(f"{text!r} is not a duration; write 7200, 30min, 2h or 1d")
    return seconds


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
    backends = commands.add_parser("backends", help="show each backend's state and device")
    backends.add_argument("--json", action="store_true", help="print JSON")
    return parser


def _add_run(run: argparse.ArgumentParser) -> None:
    add = run.add_argument_group("what to run").add_argument
    add("case", nargs="?", metavar="CASE", help=", ".join(CASES))
    add("--initial", nargs="+", action="extend", metavar="FILE", help="start from NetCDF files")
    add("--select", type=selection, action="append", metavar="NAME=VALUE", help="a level or time")
    add("--orography", metavar="FILE", help="the ground's height, for --initial")
    add("--resume", metavar="FILE", help="continue a run with its own settings")
    add("--level", type=int, help="bisections of the icosahedron, up to 10 (default: 6)")
    add("--days", type=float, help="the end time (default: 1)")

    add = run.add_argument_group("how to step").add_argument
    add("--method", help=f"{', '.join(SCHEMES)} (default: exprb42)")
    add("--dt", type=duration, help="7200, 30min or 2h (default: 1h at level 6, halved each level)")
    add("--rtol", "--tol", type=float, help="adapt the step to this tolerance, in place of --dt")
    add("--phi", help=f"{', '.join(PHI_METHODS)} (default: auto)")
    add("--precision", help=f"of the products: {', '.join(PRECISIONS)} (default: auto)")
    add("--reference", action="store_true", default=None, help="the paper's matrices and phipm")

    add = run.add_argument_group("where to run").add_argument
    add("--backend", default="numpy", help="numpy, cupy or auto (default: numpy)")
    add("--mpi", action="store_true", help="split the grid over the ranks of mpiexec or srun")
    add("--cuda-aware", action="store_true", help="MPI can read device memory")

    add = run.add_argument_group("output").add_argument
    add("--output", metavar="FILE", help="a NetCDF file of snapshots, which can be resumed")
    add("--every", type=duration, help="the time between snapshots (default: 1d)")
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
    add = plot.add_mutually_exclusive_group().add_argument
    add("--time", type=duration, help="of the snapshot, such as 36h (default: the last)")
    add("--day", type=float, help="the same in days")
    add("--conservation", action="store_true", help="curves of mass, energy and enstrophy")
    add("--animate", action="store_true", help="every snapshot, as a GIF")
