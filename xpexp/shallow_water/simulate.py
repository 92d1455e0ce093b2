"""Run a model to an end time, with snapshots on the way, and resume from them."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

from .._progress import Progress, reporting
from ..backend import Array, Backend
from ..backend.registry import get_backend
from ..errors import InputError, check_number, warn
from ..ode import Tableau
from .dates import Date
from .diagnostics import Invariants
from .equations.physics import DAY
from .forcing import Rates
from .model import Model, check_model
from .opening import FilePath
from .output import checkpoint
from .output.definition import stored_model
from .output.schema import INVARIANTS
from .output.store import RunFile, check_output
from .output.writer import FileRecorder, MemoryRecorder, Recorder, SavedRun
from .stepping import Settings, Simulation, choose_settings

if TYPE_CHECKING:
    import xarray

_Simulation = TypeVar("_Simulation", bound=Simulation)


@dataclass(frozen=True)
class RunStats:
    """The work of one call of `simulate` or `resume`."""

    steps: int
    rejected_steps: int
    #: Products with the Jacobian.
    matvecs: int
    #: Evaluations of the right-hand side.
    nfev: int
    #: Steps whose products were in float32.
    single_precision_steps: int
    seconds: float


@dataclass(frozen=True)
class Run:
    """What `simulate` and `resume` return. It can be pickled.

    Examples
    --------
    >>> run = sw.simulate(sw.Model.from_case("mountain", 2))
    >>> abs(run.conservation().mass) < 1e-12
    True
    """

    #: The model that was run.
    model: Model
    #: The end time in seconds.
    t: float
    #: The state there.
    y: Array
    #: `steps`, `rejected_steps`, `matvecs`, `nfev`, `single_precision_steps` and `seconds`.
    stats: RunStats
    #: The method, dt or rtol, phi and precision, with defaults filled in.
    settings: Settings
    _recorder: MemoryRecorder | SavedRun = field(repr=False)

    def conservation(self) -> Invariants:
        """The change in each invariant since time zero, relative to its value then."""
        pairs = zip(self.model.invariants(self.y), self._recorder.initial_invariants(), strict=True)
        return Invariants(*((now - then) / then if then else now for now, then in pairs))

    def to_xarray(self) -> "xarray.Dataset":
        """The snapshots as an xarray Dataset, as the output file holds them."""
        return self._recorder.dataset()


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM stopped a run, after its state was saved."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


def simulate(
    model: Model,
    days: float | None = None,
    method: str | Tableau | None = None,
    dt: float | None = None,
    phi: str = "auto",
    *,
    rtol: float | None = None,
    precision: str = "auto",
    output: FilePath | None = None,
    every: float | None = None,
    overwrite: bool = False,
    callback: Callable[[float, Array], object] | None = None,
    progress: Progress = False,
    until: Any = None,
) -> Run:
    """Run `model` from its initial state.

    Parameters
    ----------
    model : Model
    days : float, optional
        The end time, by default 1.
    method : str or Tableau, optional
        Any scheme that `xpexp.solve_ivp` takes without `linear`; by default exprb42. At order 6,
        with no method, `dt`, `rtol` or forcing, a start that the grid does not resolve to 1e-5
        takes epi3 at the steps of order 2.
    dt : float, optional
        The step in seconds. By default, on the Earth, an hour at level 6, or 18 minutes at
        order 6, and less at finer levels.
    phi : {"auto", "chebyshev", "krylov", "phipm"}
    rtol : float, optional
        Adapt the step in place of `dt`, to keep each step's root-mean-square error below this
        fraction of the depth and of the gravity waves' speed.
    precision : {"auto", "double", "single"}
        Of the products with the Jacobian. "auto" takes float32 where the step's accuracy allows.
        The state is always float64.
    output : path, optional
        A NetCDF file to stream snapshots to, from which `resume` can continue.
    every : float, optional
        Seconds between snapshots: a day with `output`, else only the start and the end. With
        neither `output` nor `callback` they are kept in memory.
    overwrite : bool
        Allow `output` to replace a file.
    callback : callable, optional
        ``callback(t, y)`` at each snapshot.
    progress : bool or callable
        True for a bar, or a function that takes the fraction done.
    until : str or date, optional
        The end as a date, such as "2024-01-15T12", for a model from a dated analysis.

    Returns
    -------
    Run

    Raises
    ------
    ConvergenceError
        If the run blows up. The message says when.
    InputError, InputTypeError, OSError
        For a wrong argument, or an output that exists or cannot be written.

    Examples
    --------
    >>> sw.simulate(sw.Model.from_case("mountain", 2), days=2, dt=7200).stats.steps
    24
    """
    run, _ = run_model(
        lambda model, settings, end: Simulation(model, settings),
        model,
        days,
        method,
        dt,
        phi,
        rtol=rtol,
        precision=precision,
        output=output,
        every=every,
        overwrite=overwrite,
        callback=callback,
        progress=progress,
        until=until,
    )
    return run


def run_model(
    make: Callable[[Model, Settings, float], _Simulation],
    model: Model,
    days: float | None,
    method: str | Tableau | None,
    dt: float | None,
    phi: str,
    *,
    rtol: float | None,
    precision: str,
    output: FilePath | None,
    every: float | None,
    overwrite: bool,
    callback: Callable[[float, Array], object] | None,
    progress: Progress,
    until: Any,
) -> tuple[Run, _Simulation]:
    """`simulate`, with the simulation that ``make(model, settings, end)`` gives."""
    check_model(model)
    started = time.perf_counter()
    end = _end_time(days, until, model.date, DAY)
    settings = choose_settings(model, method, dt, rtol, phi, precision)
    if every is not None:
        every = check_number("every", every)
    elif output:
        every = DAY
    with model.backend.team.together():
        if output is not None and model.backend.team.rank == 0:
            check_output(output, overwrite)
    with model.backend.working(), contextlib.ExitStack() as stack:
        simulation = make(model, settings, end)
        recorder: Recorder
        if output is None:
            recorder = MemoryRecorder(simulation, every, keep_all=callback is None)
        else:
            recorder = stack.enter_context(FileRecorder.create(simulation, every, output, end))
        recorder.snapshot(0.0, model.y0)
        _call_back(callback, model, 0.0, model.y0)
        return _run(simulation, recorder, 0.0, end, started, callback, progress), simulation


def resume(
    path: FilePath,
    days: float | None = None,
    *,
    backend: str | Backend | None = None,
    callback: Callable[[float, Array], object] | None = None,
    progress: Progress = False,
    until: Any = None,
    forcing: Rates | None = None,
) -> Run:
    """Continue the run in `path` with its own settings, to `days` or to the end it was to reach.

    On the same machine, backend and ranks, the result has the bits of a run that never stopped.

    Parameters
    ----------
    path : path
        The `output` of an earlier run.
    days, until, backend, callback, progress
        As for `simulate` and `Model`. The end is counted from the run's own start.
    forcing : callable, optional
        The model's forcing, if it had one. A file cannot hold it.

    Returns
    -------
    Run

    Raises
    ------
    InputError, OSError
        If the file is not a run's own, is in use, or has passed that end.

    Examples
    --------
    >>> first = sw.simulate(sw.Model.from_case("mountain", 2), days=1, output="short.nc")
    >>> sw.resume("short.nc", days=2).t
    172800.0
    """
    started = time.perf_counter()
    backend = get_backend(backend or "numpy")
    with backend.working(), RunFile.open(path, backend.team) as file:
        about = file.header.attributes
        model = stored_model(file, backend, forcing)
        scheme = checkpoint.stored_scheme(about)
        settings = choose_settings(
            model, scheme, about.get("dt"), about.get("rtol"), about["phi"], about["precision"]
        )
        simulation = Simulation(model, settings)
        with backend.team.together():
            info, states = file.restart(model.grid)
        encoded = [simulation.system.encode(backend.asarray(state)) for state in states]
        checkpoint.restore(simulation.integrator, info["integrator"], encoded)
        simulation.system.start_from(encoded[0])
        if forcing is not None and not math.isclose(
            simulation.forcing_norm(), info["forcing"], rel_tol=1e-6
        ):
            warn(f"this forcing differs from the one with which {path} was run", UserWarning)
        last = float(file.read("time", 0, 1, file.header.records - 1)[0])
        end = _end_time(days, until, model.date, info["end"])
        reached = max(last, simulation.integrator.t)
        if end < reached * (1 - 1e-9):
            raise InputError(
                f"{path} has already reached day {reached / DAY:g}; days is the end time, so give "
                "a later one"
            )
        initial = Invariants(*(float(file.read(name, 0, 1)[0]) for name in INVARIANTS))
        backend.team.everyone(None)  # every rank has read the file before it changes
        recorder = FileRecorder(simulation, about["every"], file, end, initial)
        recorder.checkpoint()  # so that a later resume knows the new end
        return _run(simulation, recorder, last, end, started, callback, progress)


def _end_time(days: float | None, until: Any, start: Date | None, default: float) -> float:
    if until is None:
        return default if days is None else DAY * check_number("days", days, allow_zero=True)
    if days is not None:
        raise InputError("give the end either in days or as a date, not both")
    if start is None:
        raise InputError("the initial state has no date to count from; give the end in days")
    end = start.seconds_to(until)
    if end < 0:
        raise InputError(f"the end, {until}, is before the start, {start}")
    return end


def _call_back(
    callback: Callable[[float, Array], object] | None, model: Model, t: float, y: Array
) -> None:
    with model.backend.team.together():  # a script may watch on one rank alone
        if callback is not None:
            callback(t, model.backend.copy(y))


def _run(
    simulation: Simulation,
    recorder: Recorder,
    start: float,
    end: float,
    started: float,
    callback: Callable[[float, Array], object] | None,
    progress: Progress,
) -> Run:
    model = simulation.model
    integrator = simulation.integrator
    team = simulation.model.backend.team
    steps_before = integrator.steps
    rejections_before = integrator.rejections
    saves = isinstance(recorder, FileRecorder)
    with (
        reporting(progress if team.rank == 0 else False, model.case or "run") as report,
        _deferred_signals(saves) as signals,
    ):

        def keep_going(t: float) -> bool:
            with team.together():
                report((t - start) / (end - start))
            if not saves:
                return True
            caught = max(team.everyone(max(signals, default=0)))
            if caught:
                signals.append(caught)
            return not caught

        for target in _snapshot_times(start, end, recorder.every):
            t, y = simulation.advance(target, keep_going)
            if t == target > start:
                recorder.snapshot(t, y)
                _call_back(callback, model, t, y)
            if start < end and t < end and not keep_going(t):
                assert isinstance(recorder, FileRecorder)
                recorder.checkpoint()
                command = f"xpexp run --resume {recorder.path}"
                if model.forcing is not None:
                    command = f"sw.resume({str(recorder.path)!r}, forcing=...)"
                raise Interrupted(
                    f"stopped at day {t / DAY:.3f}; continue with: {command}", signals[-1]
                )
        with team.together():
            report(1.0)
    system = simulation.system
    stats = RunStats(
        steps=integrator.steps - steps_before + simulation.side_steps,
        rejected_steps=integrator.rejections - rejections_before,
        matvecs=system.work.matvecs,
        nfev=system.nfev,
        single_precision_steps=system.single_steps,
        seconds=time.perf_counter() - started,
    )
    record = recorder.saved() if isinstance(recorder, FileRecorder) else recorder
    return Run(model, end, y, stats, simulation.settings, record)


def _snapshot_times(start: float, end: float, every: float | None) -> Iterator[float]:
    if every is not None:
        for k in range(math.floor(start / every + 1e-9) + 1, math.ceil(end / every - 1e-9)):
            yield k * every
    yield end


@contextlib.contextmanager
def _deferred_signals(enabled: bool) -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM for the end of the step. A second Ctrl-C does not wait."""
    caught: list[int] = []

    def note(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in caught:
            raise KeyboardInterrupt
        caught.append(number)

    with contextlib.ExitStack() as stack:
        if enabled and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                earlier = signal.signal(number, note) or signal.SIG_DFL
                stack.callback(signal.signal, number, earlier)
        yield caught
