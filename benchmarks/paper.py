"""Regenerate section 5 of the paper. Each run is kept on disk, so a stopped command resumes."""

import argparse
import functools
import json
import time
from typing import Any

import numpy as np
from common import RESULTS, reference_states, report, save_figure, table
from paper_values import METHODS, ORDERS, SPEED_UPS, STEPS, THRESHOLDS

from xpexp import shallow_water as sw
from xpexp.shallow_water.analysis.plots import Map, Raster, new_figure

DAY = 86400


class Study:
    def __init__(self, level: int) -> None:
        self.level, self.folder = level, RESULTS / f"paper-level{level}"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.model = functools.cache(self._warm_model)
        self.truth = functools.cache(
            lambda c: reference_states(c, level, 10 if c == "galewsky" else 15, "depth")
        )

    def _warm_model(self, case: str) -> sw.Model:
        model = sw.Model.from_case(case, self.level, damping="depth")
        for precision in ("single", "double"):
            sw.simulate(model, 0.1, "exprb53", precision=precision)
        return model

    def run(self, case: str, method: str, dt: int, days: int) -> dict[str, list[Any]]:
        """For each day from 0: the error, the seconds spent stepping, and the invariants."""
        path = self.folder / f"{case}-{method}-{dt}-{days}.json"
        if not path.exists():
            model, record = self.model(case), {"error": [], "seconds": [], "invariants": []}
            truth = None if case == "lauter" else self.truth(case)
            since = time.perf_counter()

            def observe(t: float, y: np.ndarray) -> None:
                nonlocal since
                record["seconds"].append(
                    record["seconds"][-1] + time.perf_counter() - since if t else 0
                )
                expected = model.exact(t) if truth is None else truth[round(t / DAY)]
                record["error"].append(model.error_norms(y, expected).linf)
                record["invariants"].append(model.invariants(y))
                since = time.perf_counter()

            print(f"{case}: {method} at {dt} s for {days} days", flush=True)
            sw.simulate(model, days, method, dt, every=DAY, callback=observe)
            path.with_suffix(".part").write_text(json.dumps(record))
            path.with_suffix(".part").replace(path)
        return json.loads(path.read_text())

    def sweep(self, case: str, method: str, field: str, day: int) -> np.ndarray:
        """A quantity at each of the paper's steps."""
        return np.array([self.run(case, method, dt, 10)[field][day] for dt in steps(case, method)])

    def save(self, figure: Any, name: str) -> None:
        for axes in figure.axes:
            if axes.lines:
                axes.grid(alpha=0.3)
        if figure.axes[0].lines:
            figure.axes[0].legend()
        save_figure(figure, f"{self.folder.name}/{name}")


def steps(case: str, method: str) -> tuple[int, ...]:
    return STEPS[case][METHODS.index(method)]


def step_table(study: Study, case: str) -> str:
    rows = []
    for method, order in zip(METHODS, ORDERS[case], strict=True):
        dts, errors = np.array(steps(case, method)), study.sweep(case, method, "error", 1)
        ours = (np.diff(np.log(errors)) / np.diff(np.log(dts))).max()
        cells = [
            f"{dt}: {e / limit:.2f}" for dt, e, limit in zip(dts, errors, THRESHOLDS, strict=True)
        ]
        rows.append([method, *cells, f"{ours:.2f} ({order:.2f})"])
    return table([case, *(f"{limit:.0e}" for limit in THRESHOLDS), "order"], rows)


def speed_table(study: Study, case: str) -> str:
    (days, theirs), rows = SPEED_UPS[case], []
    for method, paper in zip(METHODS[1:], theirs, strict=True):
        ours = study.sweep(case, "epi3", "seconds", days) / study.sweep(
            case, method, "seconds", days
        )
        rows.append([method, *(f"{a:.2f} ({b:.2f})" for a, b in zip(ours, paper, strict=True))])
    return table([f"{case}, day {days}", *(f"{limit:.0e}" for limit in THRESHOLDS)], rows)


def convergence_and_efficiency(study: Study) -> None:
    for name, label in (("convergence", "step (s)"), ("efficiency", "seconds")):
        figure = new_figure(12, 7)
        for day, row in zip((1, 10), figure.subplots(2, 3), strict=True):
            for case, axes in zip(STEPS, row, strict=True):
                for method in METHODS:
                    x = (
                        steps(case, method)
                        if name == "convergence"
                        else study.sweep(case, method, "seconds", day)
                    )
                    axes.loglog(x, study.sweep(case, method, "error", day), "o-", label=method)
                axes.set(title=f"{case}, day {day}", xlabel=label, ylabel="error in h")
                axes.tick_params(which="minor", labelbottom=False)
        study.save(figure, name)


def histories(study: Study) -> None:
    figure, dts = new_figure(12, 7), (1800, 3600, 7200, 14400, 21600)
    (by_step, lauter), others = figure.subplots(2, 2)
    for method in METHODS:
        by_step.loglog(
            dts, [study.run("lauter", method, dt, 1)["error"][1] for dt in dts], "o-", label=method
        )
        lauter.semilogy(range(1, 11), study.run("lauter", method, 7200, 10)["error"][1:])
        for case, axes in zip(("rossby_haurwitz", "mountain"), others, strict=True):
            axes.semilogy(
                range(1, 16), study.run(case, method, steps(case, method)[0], 15)["error"][1:]
            )
            axes.set(title=f"{case}, at the steps for 1e-4", xlabel="day", ylabel="error in h")
    by_step.set(title="lauter, day 1", xlabel="step (s)", ylabel="error in h")
    by_step.tick_params(which="minor", labelbottom=False)
    lauter.set(title="lauter, at 2 h", xlabel="day", ylabel="error in h")
    study.save(figure, "histories")


def conservation(study: Study) -> str:
    figure, rows, names = new_figure(12, 3.5), [], ("mass", "energy", "enstrophy")
    panels = figure.subplots(1, 3)
    for method in METHODS:
        dt = max(steps("rossby_haurwitz", method))
        values = np.array(study.run("rossby_haurwitz", method, dt, 15)["invariants"])
        changes = (values - values[0]) / values[0]
        rows.append([method, dt, *np.abs(changes).max(axis=0).tolist()])
        for axes, name, change in zip(panels, names, changes.T, strict=True):
            axes.plot(change, label=f"{method}, {dt / 3600:g} h")
            axes.set(title=name, xlabel="day", ylabel="relative change")
    study.save(figure, "conservation")
    return table(["largest change in 15 days", "step (s)", *names], rows)


def jet(study: Study) -> None:
    model, figure = study.model("galewsky"), new_figure(14, 6)
    raster, panels = Raster(model.grid.lon, model.grid.lat), figure.subplots(3, 2)
    for column, (method, hours) in enumerate((("epi3", 2), ("exprb53", 6))):
        vorticity = sw.simulate(model, 9, method, 3600 * hours, every=DAY).to_xarray().vorticity
        for axes, day in zip(panels[:, column], (5, 7, 9), strict=True):
            Map(raster, "vorticity", -1e-4, 1e-4, axes).show(
                vorticity[day].values, day * DAY, f"{method} at {hours} h"
            )
            axes.set_ylim(0, 90)
    study.save(figure, "jet")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="level 3 in place of 6")
    study = Study(3 if parser.parse_args().quick else 6)
    parts = ["Each cell is the paper's step, and our day-1 error there over the threshold."]
    parts += [step_table(study, case) for case in STEPS]
    parts += ["Speed-ups over epi3, with the paper's in brackets."]
    parts += [*(speed_table(study, case) for case in STEPS), conservation(study)]
    for draw in (convergence_and_efficiency, histories, jet):
        draw(study)
    report(f"{study.folder.name}/tables", "\n\n".join(parts), None)


if __name__ == "__main__":
    main()
