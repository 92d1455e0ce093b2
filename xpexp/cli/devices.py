"""The commands about the machine: which backends work, whether they are right, and how fast."""

import json
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..backend import Backend, get_backend
from ..backend.registry import backend_names
from ..errors import BackendUnavailableError, XpexpError


def _each(names: list[str]) -> Iterator[tuple[str, Backend | BackendUnavailableError]]:
    for name in names:
        try:
            yield name, get_backend(name)
        except BackendUnavailableError as error:
            yield name, error


def _usable(asked: list[str], default: list[str], report: "_Report") -> Iterator[Backend]:
    """One that was asked for by name has to work."""
    for name, backend in _each(asked or default):
        report.states[getattr(backend, "name", name)] = _state(backend)
        if isinstance(backend, Backend):
            yield backend
        elif asked:
            raise backend
        else:
            report.say(f"{name}: skipped, since {backend}")


def _state(found: Backend | BackendUnavailableError) -> dict[str, Any]:
    if isinstance(found, Backend):
        return {"available": True, "device": found.describe()}
    return {"available": False, "reason": str(found)}


class _Report:
    """Lines as the work goes on, or one JSON object at its end."""

    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        self.states: dict[str, dict[str, Any]] = {}

    def say(self, line: str) -> None:
        if not self._as_json:
            print(line.rstrip(), flush=True)

    def finish(self, failure: str = "") -> None:
        if self._as_json:
            print(json.dumps(self.states, indent=2))
        if failure:
            raise XpexpError(failure)


def backends(arguments: Namespace) -> None:
    report = _Report(arguments.json)
    for name, found in _each(backend_names()):
        state = report.states[name] = _state(found)
        word = "available" if state["available"] else "unavailable"
        report.say(f"{name:<8} {word:<12} {state.get('device') or state['reason']}")
    report.finish()


def check(arguments: Namespace) -> None:
    from ..testing import CHECKS, check_backend

    report = _Report(arguments.json)
    failed = []
    for backend in _usable(arguments.backend, backend_names(), report):
        state = report.states[backend.name]
        try:
            check_backend(backend)
        except AssertionError as error:
            failed.append(backend.name)
            state |= {"passed": False, "failures": str(error)}
            report.say(str(error))
        else:
            state |= {"passed": True, "checks": len(CHECKS)}
            report.say(f"{backend.name}: all {len(CHECKS)} checks pass on {state['device']}")
    report.finish(f"do not trust results from {' or '.join(failed)} here" if failed else "")


def bench(arguments: Namespace) -> None:
    from ..testing.timing import Timing, time_jobs

    report = _Report(arguments.json)
    failed = set()
    on_cpu: dict[str, Timing] = {}
    asked = arguments.backend and [*dict.fromkeys(["numpy", *arguments.backend])]
    for backend in _usable(asked, ["numpy", "cupy"], report):
        jobs = report.states[backend.name]["jobs"] = {}
        report.say(f"{backend.name}: {backend.describe()}")
        for timing in time_jobs(backend, arguments.level):
            seconds, result, job = timing
            cpu = on_cpu.setdefault(timing.job.name, timing)
            row = jobs[job.name] = {"seconds": seconds}
            line = f"  {job.name:<21}{1e3 * seconds:>10.3f} ms"
            if job.traffic:
                row["gigabytes_per_second"] = job.traffic / seconds / 1e9
            line += f"{row['gigabytes_per_second']:>8.1f} GB/s" if job.traffic else " " * 13
            if cpu is not timing:
                gap = float(np.linalg.norm(result - cpu.result) / np.linalg.norm(cpu.result))
                row |= {"speedup": cpu.seconds / seconds, "agrees": gap <= job.tolerance}
                line += f"{row['speedup']:>8.2f} times numpy's speed, differing by {gap:.0e}"
                if not row["agrees"]:
                    failed.add(backend.name)
            report.say(line)
        _report_costs(backend, arguments.level, report)
    report.finish(f"{', '.join(failed)} disagrees with numpy; run xpexp check" if failed else "")


#: Those of `Costs`' fields that are measured, and what each is the time of.
_COSTS = {
    "call": "a call",
    "wait": "a wait",
    "entry": "a number moved",
    "flop": "a dense operation",
    "transfer": "a byte on the bus",
}


def _report_costs(backend: Backend, level: int, report: _Report) -> None:
    from ..testing.costs import measured_costs

    costs = measured_costs(backend, level)
    rows = report.states[backend.name]["costs"] = {}
    report.say(f"  {'microseconds for':<21}{'measured':>10}{'assumed':>11}")
    for name, label in _COSTS.items():
        measured = getattr(costs, name)
        assumed = getattr(backend.costs, name)
        rows[name] = {"measured": measured, "assumed": assumed}
        report.say(f"  {label:<21}{measured:>10.2g}{assumed:>11.2g}")
