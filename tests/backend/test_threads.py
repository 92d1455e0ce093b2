"""Each script runs in a process of its own, whose limits it may change."""

import sys

from tests.equipment.processes import run

SHARED = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np, xpexp
from xpexp import shallow_water as sw
from tests.equipment.truth import heat, noise, relative_error, second_difference

A, vectors, model = second_difference(20_000), noise(8, 20_000), sw.Model.from_case("mountain", 3)
states = [model.y0 * (1 + k / 50) for k in range(8)] * 10
with ThreadPoolExecutor(4) as pool:
    found = np.array([*pool.map(lambda v: xpexp.expmv(A, v, 30), vectors)])
    tendencies = [*pool.map(lambda y: model.rhs(0, y), states)]
assert relative_error(found, heat(30, vectors)) < 1e-7
assert np.array_equal(tendencies, [model.rhs(0, y) for y in states])
import os
if not (child := os.fork()):
    os._exit(not np.array_equal(xpexp.expmv(A, vectors[0], 30), found[0]))
assert os.waitpid(child, 0)[1] == 0
"""

LIMITS = """
import os, threadpoolctl
from xpexp_numpy import threads

print(threads.count())
with threadpoolctl.threadpool_limits(1):
    assert threads.count() == 1
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
assert threads.count() == 1
"""


def test_threads_and_forks_share_a_matrix_and_a_model():
    result = run(sys.executable, "-c", SHARED)
    assert result.returncode == 0, result.stderr


def test_limits_on_threads_are_obeyed():
    unset = {"XPEXP_NUM_THREADS": "", "NUMBA_NUM_THREADS": "", "OPENBLAS_NUM_THREADS": ""}
    for asked in "1", "":
        result = run(sys.executable, "-c", LIMITS, env=unset | {"OMP_NUM_THREADS": asked})
        assert result.returncode == 0, result.stderr
        assert not asked or result.stdout == "1\n"
