"""Every CUDA kernel on real threads, under ThreadSanitizer, beside the simulated result."""

from importlib.resources import files

import numpy as np
import pytest

import xpexp
from tests.equipment.gpu import threads
from tests.equipment.truth import noise
from xpexp.linalg.phi_scalar import device_table
from xpexp.testing import CHECKS
from xpexp_cupy import CupyBackend

pytestmark = [pytest.mark.slow, pytest.mark.host_only]


def vectors(backend):
    CHECKS["vectors-float64-255"](backend)
    CHECKS["orthogonalise-float64-4"](backend)
    x = backend.asarray(noise(300))
    backend.local_dots([(x, x)])


def sparse(backend):
    CHECKS["shaped-complex128-stencil"](backend)
    CHECKS["shaped-complex128-hubs"](backend)


def functions(backend):
    device_table(backend, backend.asarray(3 * noise(300)), 3)


def stencil(backend):
    CHECKS["stencil-float64-2-0-0.001"](backend)
    kernels = next(m for (name, _), m in backend._modules.items() if name.endswith("/stencil"))
    x, places = backend.asarray(noise(300)), backend.asarray(np.arange(300)[::-1], np.int32)
    kernels.launch("set_entries", 2, backend.copy(x), places, x, 300)


def wide_stencil(backend):
    xpexp.testing.operations._stencil(backend, "float32", 6, 2, 10.0)


#: A job that launches all the kernels of each file.
JOBS = {
    "kernels/vectors": vectors,
    "kernels/sparse": sparse,
    "kernels/survey": sparse,
    "kernels/functions": functions,
    "shallow_water/stencil": stencil,
    "shallow_water/wide_stencil": wide_stencil,
    "batch/exponential": CHECKS["expm"],
    "batch/resolvent": CHECKS["solve_ivp-batch"],
}


def launches_of(name, simulated):
    with threads.recording(simulated) as found:
        JOBS[name](CupyBackend(graphs=False))
    text = (files("xpexp_cupy") / f"{name}.cu").read_text("utf-8")
    own = {kernel: launch for (code, kernel), launch in found.items() if code.endswith(text)}
    assert {*own} == {*threads.kernels_in(text)}
    return own


def test_every_file_has_a_job():
    found = {str(path.parent.name + "/" + path.stem) for path in files("xpexp_cupy").glob("*/*.cu")}
    assert found == {*JOBS, "kernels/common"}


@pytest.mark.parametrize("name", JOBS)
def test_no_kernel_has_a_race(simulated, name, tmp_path):
    launches = launches_of(name, simulated).values()
    codes = {launch.code for launch in launches}
    programs = {code: threads.build(code, tmp_path / str(k)) for k, code in enumerate(codes)}
    for launch in launches:
        memory = threads.run(programs[launch.code], launch)
        assert memory != launch.before, launch.kernel
        for offset, count, dtype in launch.arrays:
            found, wanted = (np.frombuffer(x, dtype, count, offset) for x in (memory, launch.after))
            scale = np.nan_to_num(abs(wanted), posinf=0).max()
            rounding = 1000 * np.finfo(dtype).eps * scale if dtype.kind in "fc" else 0
            assert np.allclose(found, wanted, 0, rounding, equal_nan=True), launch.kernel


@pytest.mark.parametrize(
    ("name", "kernel", "right", "wrong"),
    [
        ("kernels/survey", "survey", "__syncthreads();  // before a second", "//"),
        ("kernels/sparse", "diagonals_recurrence", "times(step.current", "times(step.previous"),
    ],
)
def test_a_race_is_seen(simulated, name, kernel, right, wrong, tmp_path):
    launch = launches_of(name, simulated)[kernel]
    program = threads.build(launch.code.replace(right, wrong), tmp_path / "wrong")
    with pytest.raises(threads.Race):
        threads.run(program, launch)
