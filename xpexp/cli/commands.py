"""What each command does."""

import dataclasses
import json
import math
import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .. import shallow_water as sw
from ..backend import Backend, BackendUnavailableError, get_backend
from ..backend.mpi import distributed, launched_ranks
from ..errors import InputError
from ..ode.schemes import find_scheme
from ..shallow_water.analysis import plots
from ..shallow_water.cases import CASES
from ..shallow_water.equations.physics import DAY
from ..shallow_water.input.quantities import EAST
from ..shallow_water.input.sources import expand
from ..shallow_water.output.destination import check_output

_STEPPING = ("method", "dt", "rtol", "phi", "precision")
_EQUATIONS = ("order", "dissipation", "damping", "radius", "rotation", "gravity")
_FIXED_BY_THE_FILE = (
    *(*_STEPPING, *_EQUATIONS, "level", "balance", "reference"),
    *("output", "every", "overwrite"),
)


def run(arguments: Namespace) -> None:
    _check_combination(arguments)
    backend = _choose_backend(arguments)
    leads = backend.team.rank == 0
    if arguments.plot and leads:
        plots.check_picture(arguments.plot)
    if arguments.output and leads:
        check_output(arguments.output, bool(arguments.overwrite))
    progress = sys.stderr.isatty() if arguments.progress is None else arguments.progress
    if arguments.progress is None and backend.team.size > 1:
        progress = not arguments.json  # a launcher hides whether there is a terminal
    if arguments.resume:
        end = {"days": arguments.days, "until": arguments.until}
        result = sw.resume(arguments.resume, **end, backend=backend, progress=progress)
    else:
        options = _values(arguments, (*_STEPPING, "days", "until", "output", "every", "overwrite"))
        if arguments.reference:
            options.setdefault("phi", "phipm")
        model = _build_model(arguments, backend)
        result = sw.simulate(
            sw.balance(model) if arguments.balance else model, progress=progress, **options
        )
    summary = _summarise(result)
    summary |= {"output": arguments.output or arguments.resume, "plot": arguments.plot}
    if arguments.plot:
        _draw_vorticity(result, arguments.plot)
    if leads:
        print(json.dumps(summary, indent=2) if arguments.json else _as_text(summary))


def _values(arguments: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    """Those of the options that were given."""
    return {n: getattr(arguments, n) for n in names if getattr(arguments, n) is not None}


def _given(arguments: Namespace, names: tuple[str, ...]) -> list[str]:
    return [f"--{name.replace('_', '-')}" for name in _values(arguments, names)]


def _check_combination(arguments: Namespace) -> None:
    if sum(getattr(arguments, name) is not None for name in ("case", "initial", "resume")) != 1:
        raise InputError(
            f"give one of a case ({', '.join(CASES)}), --initial FILE or --resume FILE"
        )
    if arguments.resume and (clash := _given(arguments, _FIXED_BY_THE_FILE)):
        raise InputError(f"--resume continues with the file's settings; drop {', '.join(clash)}")
    if not arguments.initial and (
        clash := _given(arguments, ("select", "orography", "orography_scale"))
    ):
        raise InputError(f"{clash[0]} needs --initial")
    if not arguments.output and arguments.every is not None:
        raise InputError("--every needs --output")
    if arguments.cuda_aware and not arguments.mpi:
        raise InputError("--cuda-aware needs --mpi")
    if arguments.method is not None:
        find_scheme(arguments.method)
    inputs = [*(arguments.initial or ()), arguments.orography, arguments.resume]
    _check_distinct(inputs, [arguments.output, arguments.plot])


def _check_distinct(inputs: list[str | None], outputs: list[str | None]) -> None:
    used = {os.path.realpath(path) for pattern in inputs if pattern for path in expand(pattern)}
    for path in filter(None, outputs):
        if os.path.realpath(path) in used:
            raise InputError(f"{path} is already one of this command's files; write to another")
        used.add(os.path.realpath(path))


def _choose_backend(arguments: Namespace) -> Backend:
    ranks = launched_ranks()
    if not arguments.mpi:
        if ranks > 1:
            raise InputError(
                f"started as one of {ranks} ranks, which would all do the same work and write the "
                "same files; add --mpi to share the work"
            )
        return get_backend(arguments.backend)
    backend = distributed(arguments.backend, cuda_aware=arguments.cuda_aware)
    if backend.team.size == 1 < ranks:
        raise BackendUnavailableError(
            f"the launcher started {ranks} ranks but MPI sees one; launch with the mpiexec of the "
            "MPI library that mpi4py uses"
        )
    return backend


def _build_model(arguments: Namespace, backend: Backend) -> sw.Model:
    level = 6 if arguments.level is None else arguments.level
    fused = not arguments.reference
    space = _values(arguments, _EQUATIONS)
    if arguments.reference and arguments.order in (None, 2):  # the paper has no other order
        space.setdefault("damping", "depth")
    if arguments.case is not None:
        return sw.Model.from_case(arguments.case, level, backend, fused, **space)
    return sw.Model.from_file(
        arguments.initial,
        level,
        _selection(arguments),
        backend,
        fused,
        **_values(arguments, ("orography", "orography_scale")),
        **space,
    )


def _selection(arguments: Namespace) -> dict[str, str]:
    select = dict(arguments.select or ())
    if len(select) < len(arguments.select or ()):
        raise InputError("--select names one dimension twice; choose one value for each")
    return select


def _summarise(result: sw.Run) -> dict[str, Any]:
    model = result.model
    exact = result.model.exact(result.t)
    return {
        "case": model.case,
        "initial_state": model.source,
        "level": model.grid.level,
        "order": model.order,
        "dissipation": model.dissipation,
        "damping": model.damping,
        "radius": model.radius,
        "rotation": model.rotation,
        "gravity": model.gravity,
        "start_date": model.date and model.date.text,
        "end_date": model.date and model.date.after(result.t),
        "nodes": model.grid.lattice.size,
        "days": result.t / DAY,
        **dataclasses.asdict(result.settings),
        "fused": model.fused,
        "backend": model.backend.name,
        "device": model.backend.describe(),
        "ranks": model.backend.team.size,
        **dataclasses.asdict(result.stats),
        "conservation": result.conservation()._asdict(),
        "error": None if exact is None else model.error_norms(result.y, exact)._asdict(),
    }


def _as_text(s: dict[str, Any]) -> str:
    def listed(values: dict[str, float] | None) -> str | None:
        return values and ", ".join(f"{name} {value:.2e}" for name, value in values.items())  # type: ignore[return-value]

    step = f"dt {s['dt']:g} s" if s["dt"] else f"rtol {s['rtol']:g}"
    rows = {
        "run": f"{s['case'] or 'forecast'}, level {s['level']} ({s['nodes']:,} nodes), "
        f"order {s['order']}, to day {s['days']:g}",
        "dates": s["start_date"] and f"{s['start_date']} to {s['end_date']}",
        "start": s["initial_state"],
        "scheme": f"{s['method']}, {step}, {s['steps']:,} steps",
        "backend": f"{s['backend']} ({s['device']})" + f", {s['ranks']} ranks" * (s["ranks"] > 1),
        "time": f"{s['seconds']:.2f} s",
        "products": f"{s['matvecs']:,}, and {s['nfev']:,} right-hand sides",
        "conservation": listed(s["conservation"]),
        "error in h": listed(s["error"]),
        "output": s["output"],
        "plot": s["plot"],
    }
    return "\n".join(f"{name:<13}{text}" for name, text in rows.items() if text)


def _draw_vorticity(result: sw.Run, path: str) -> None:
    model = result.model
    vorticity = model.backend.to_host(model.fields(result.y).vorticity)
    with model.backend.team.in_turn(np.stack([model.grid.lon, model.grid.lat, vorticity])) as turns:
        parts = list(turns)
    if parts:
        lon, lat, values = np.concatenate(parts, axis=1)
        picture = plots.Map(plots.Raster(lon, lat), "vorticity", values.min(), values.max())
        if EAST in (model.source or ""):
            picture.add_coastlines()
        picture.show(values, result.t, model.case, model.date)
        picture.figure.savefig(path)


def plot(arguments: Namespace) -> None:
    field = "conservation" if arguments.conservation else arguments.field
    suffix = ".gif" if arguments.animate else ".png"
    output = arguments.output or f"{Path(arguments.file).stem}-{field}{suffix}"
    if arguments.animate and Path(output).suffix.lower() != ".gif":
        raise InputError("an animation is a GIF; end --output in .gif")
    _check_distinct([arguments.file], [output])
    t = arguments.time if arguments.day is None else arguments.day * DAY
    layers = _values(arguments, ("contours", "arrows", "view"))
    sw.plot_file(arguments.file, output, field, t, **layers)
    print(output)


def export(arguments: Namespace) -> None:
    output = arguments.output or f"{Path(arguments.file).stem}-latlon.nc"
    sw.export(arguments.file, arguments.grid, output, overwrite=arguments.overwrite)
    print(output)


def verify(arguments: Namespace) -> None:
    _check_distinct([arguments.file, *arguments.analyses, arguments.climatology], [arguments.plot])
    if arguments.plot:
        plots.check_picture(arguments.plot)
    select = _selection(arguments)
    climatology = arguments.climatology
    scores = sw.verify(arguments.file, arguments.analyses, select, climatology=climatology)
    if arguments.plot:
        scores.plot(arguments.plot)
    # JSON has no NaN.
    leads = [
        {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in s._asdict().items()}
        for s in scores.leads
    ]
    print(json.dumps(vars(scores) | {"leads": leads}, indent=2) if arguments.json else scores)
