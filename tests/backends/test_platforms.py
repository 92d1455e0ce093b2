"""Machines that lack something: the kernels, or POSIX. And the pool, under ThreadSanitizer."""

import platform
import shutil
import sys

import pytest

from tests.equipment import processes
from tests.equipment.truth import ROOT

SOLVES = """
import warnings, xpexp
from xpexp import shallow_water as sw
from tests.equipment.truth import heat, noise, relative_error, second_difference

with warnings.catch_warnings(record=True) as caught:
    for size, t in (300, 30), (300, 1e5), (20_000, 30):
        y = xpexp.expmv(second_difference(size), noise(size), t)
        assert relative_error(y, heat(t, noise(size))) < 1e-7
        print(len(caught))
    sw.simulate(sw.Model.from_case("mountain", 2), 0.2, output="run.nc")
print(*(warning.message for warning in caught))
print(xpexp.get_backend().describe())
"""

NO_KERNELS = """
import sys
sys.modules["xpexp_numpy._baseline"] = None
"""

# The libraries that xpexp needs have their own ways on other systems, so they are loaded first.
NO_POSIX = """
import os, signal, sys, scipy.fft, scipy.linalg, scipy.sparse.linalg, threadpoolctl
for module in "fcntl", "resource", "pwd", "grp", "termios", "posix_ipc":
    sys.modules[module] = None
for name in "fork", "register_at_fork", "sysconf", "sched_getaffinity", "pwrite", "fchmod":
    if hasattr(os, name):
        delattr(os, name)
for name in "SIGHUP", "SIGALRM", "pthread_sigmask":
    if hasattr(signal, name):
        delattr(signal, name)
"""


def lines_of(script, folder):
    result = processes.run(sys.executable, "-c", script, cwd=folder)
    assert result.returncode == 0, result.stderr
    return result.stdout.splitlines()


def test_without_kernels_a_large_job_says_that_it_is_slow(tmp_path):
    *warnings_so_far, warning, description = lines_of(NO_KERNELS + SOLVES, tmp_path)
    assert warnings_so_far == ["0", "0", "1"]
    assert "install g++" in warning
    assert "install g++" in description


def test_without_posix(tmp_path):
    assert lines_of(NO_POSIX + SOLVES, tmp_path)[:3] == ["0", "0", "0"]
    assert (tmp_path / "run.nc").stat().st_size > 0


@pytest.mark.slow
@pytest.mark.parametrize("has_race", [False, True])
def test_the_pool_under_thread_sanitizer(has_race, tmp_path):
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("this needs g++ on Linux")
    kernels = ROOT / "backends/xpexp_numpy/kernels"
    sources = ROOT / "tests/backends/pool_stress.cpp", kernels / "threads.cpp"
    options = "-std=c++17", "-O1", "-g", "-pthread", "-fsanitize=thread", f"-I{kernels}"
    built = processes.run("g++", *options, *sources, "-o", tmp_path / "stress")
    assert built.returncode == 0, built.stderr

    command = [tmp_path / "stress", *["race"] * has_race]
    result = processes.run(*command)
    if "unexpected memory mapping" in result.stderr or result.returncode < 0:
        # An older sanitizer cannot live with a recent kernel's random addresses.
        result = processes.run("setarch", platform.machine(), "-R", *command)
    assert ("data race" in result.stderr) == has_race, result.stderr
    assert has_race or result.returncode == 0, result.stderr
