"""CPU against GPU: a product, a φ action and a simulated day, on both paths."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from common import best_time, hardware, report, save_figure, table

import xpexp
from xpexp import shallow_water as sw
from xpexp.backend import Backend
from xpexp.ode.schemes.rosenbrock import EULER
from xpexp.ode.step import Step
from xpexp.shallow_water.plots import new_figure
from xpexp.shallow_water.simulation import Simulation, choose_settings

JOBS = "product", "φ action", "day"


def measure(
    backend: Backend, level: int, fused: bool, day: bool
) -> dict[str, tuple[float, np.ndarray]]:
    """The time and the result of each job, with the operator that a run's first step uses."""
    model = sw.Model.from_case("rossby_haurwitz", level, backend, fused)
    dt, phi = 2880 * 2.0 ** (6 - level), "auto" if fused else "phipm"
    settings = choose_settings(model, "exprb42", dt, None, phi, "auto")
    integrator = Simulation(model, settings).integrator
    point, decode = integrator.point, integrator.system.decode
    tolerance = 1e-6 * dt * point.rhs_norm if fused else 1e-4
    step = Step(point, dt, dt, lambda: tolerance, integrator.solver, integrator.workspace)
    actions, change = step.linearised(), backend.combine([dt], [point.rhs], point.dtype)

    def timed(
        job: Callable[[], Any], repeats: int, read: Callable[[Any], Any]
    ) -> tuple[float, np.ndarray]:
        def finished() -> Any:
            result = job()
            backend.synchronize()
            return result

        seconds, result = best_time(finished, repeats)
        return seconds, backend.to_host(read(result))

    sw.simulate(model, 2 * dt / 86400, dt=dt, phi=phi)  # compiles every kernel
    results = {
        "product": timed(functools.partial(point.jacobian.apply, change), 50, decode),
        "φ action": timed(lambda: actions.each(EULER, [point.rhs])[0], 5, decode),
    }
    if day:
        results["day"] = timed(lambda: sw.simulate(model, 1, dt=dt, phi=phi), 3, lambda run: run.y)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--levels", type=int, nargs="+", default=[5, 6, 7, 8])
    parser.add_argument("--quick", action="store_true", help="skip the reference day above level 6")
    arguments, gpu, note, rows = parser.parse_args(), None, "", []
    try:
        gpu = xpexp.get_backend("cupy")
    except xpexp.BackendUnavailableError as error:
        note = f"\n\nThe GPU columns are empty because {error}."
    for path, fused in (("tuned", True), ("reference", False)):
        for level in arguments.levels:
            day = fused or level <= 6 or not arguments.quick
            on_cpu = measure(xpexp.get_backend("numpy"), level, fused, day)
            on_gpu = gpu and measure(gpu, level, fused, day)
            for job, (seconds, expected) in on_cpu.items():
                rest = [None] * 3
                if on_gpu:
                    gpu_seconds, found = on_gpu[job]
                    gap = float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
                    if not gap < (1e-7 if job == "day" else 1e-4):
                        raise SystemExit(f"the GPU's {job} at level {level} is off by {gap:.1e}")
                    rest = [1e3 * gpu_seconds, seconds / gpu_seconds, gap]
                rows.append([path, level, job, 1e3 * seconds, *rest])
    figure = new_figure(12, 4)
    figure.suptitle(hardware() + ("" if gpu else "; no GPU"))
    for job, axes in zip(JOBS, figure.subplots(1, 3), strict=True):
        for path in ("tuned", "reference"):
            mine = [row for row in rows if (row[0], row[2]) == (path, job)]
            for column, device in ((3, "CPU"), (4, "GPU"))[: 2 if gpu else 1]:
                axes.semilogy(
                    [r[1] for r in mine], [r[column] for r in mine], "o-", label=f"{device}, {path}"
                )
        axes.set(title=job, xlabel="level", ylabel="ms", xticks=arguments.levels)
        axes.legend()
    save_figure(figure, "devices")
    header = ["path", "level", "job", "CPU (ms)", "GPU (ms)", "CPU ÷ GPU", "difference"]
    report(
        "devices", table(header, rows) + note, [dict(zip(header, row, strict=True)) for row in rows]
    )


if __name__ == "__main__":
    main()
