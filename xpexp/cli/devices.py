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


def _usable(asked: list[str], default: list[str]) -> Iterator[Backend]:
    """One that was asked for by name has to work."""
    for name, backend in _each(asked or default):
        if isinstance(backend, Backend):
            yield backend
        elif asked:
            raise backend
        else:
            print(f"{name}: skipped, since {backend}", flush=True)


def backends(arguments: Namespace) -> None:
    states: dict[str, dict[str, Any]] = {
        name: {"available": True, "device": found.describe()}
        if isinstance(found, Backend)
        else {"available": False, "reason": str(found)}
        for name, found in _each(backend_names())
    }
    if arguments.json:
        print(json.dumps(states, indent=2))
        return
    for name, state in states.items():
        word = "available" if state["available"] else "unavailable"
        print(f"{name:<8} {word:<12} {state.get('device') or state['reason']}")


def check(arguments: Namespace) -> None:
    from ..testing import CHECKS, check_backend

    failed = []
    for backend in _usable(arguments.backend, backend_names()):
        try:
            check_backend(backend)
        except AssertionError as error:
            failed.append(backend.name)
            print(error, flush=True)
        else:
            print(
                f"{backend.name}: all {len(CHECKS)} checks pass on {backend.describe()}", flush=True
            )
    if failed:
        raise XpexpError(f"do not trust results from {' or '.join(failed)} on this machine")


def bench(arguments: Namespace) -> None:
    from ..testing.timing import time_jobs

    on_cpu: dict[str, Any] = {}
    asked = arguments.backend and [*dict.fromkeys(["numpy", *arguments.backend])]
    for backend in _usable(asked, ["numpy", "cupy"]):
        print(f"{backend.name}: {backend.describe()}")
        for timing in time_jobs(backend, arguments.level):
            (seconds, result, job), cpu = timing, on_cpu.setdefault(timing.job.name, timing)
            line = f"  {job.name:<21}{1e3 * seconds:>10.3f} ms"
            line += f"{job.traffic / seconds / 1e9:>8.1f} GB/s" if job.traffic else " " * 13
            gap = np.linalg.norm(result - cpu.result) / np.linalg.norm(cpu.result)
            if cpu is not timing:
                line += f"{cpu.seconds / seconds:>8.2f} times numpy's speed, differing by {gap:.0e}"
            print(line.rstrip(), flush=True)
            if not gap <= job.tolerance:
                raise XpexpError(f"{backend.name} disagrees with numpy; run xpexp check")
