import json
import os
import sys

import numpy as np
import pytest
import xarray as xr

from tests.equipment.processes import XPEXP, mpiexec, run
from xpexp import shallow_water as sw

EVERYTHING = "phi_functions", "odes", "other_families", "reductions", "shallow_water"


def on_ranks(ranks, *arguments):
    return run(*mpiexec(ranks), sys.executable, "-m", "tests.backend.on_ranks", *arguments)


@pytest.mark.parametrize(
    "arguments",
    [
        (1, "numpy", *EVERYTHING),
        (2, "numpy", "cuda-aware", *EVERYTHING),  # NumPy's buffers stand in for the device's
        (3, "numpy", *EVERYTHING, "errors_reach_every_rank", "many_backends"),
        (2, "strict", "phi_functions", "reductions"),
        pytest.param((2, "strict", "odes", "shallow_water"), marks=pytest.mark.slow),
        pytest.param((2, "simulated", "shallow_water"), marks=pytest.mark.slow),
    ],
    ids=lambda arguments: f"{arguments[0]}-{arguments[1]}",
)
def test_ranks_agree_with_the_serial_run(arguments):
    result = on_ranks(*arguments)
    assert (result.returncode, result.stdout) == (0, "passed\n"), result.stderr


def test_an_error_on_one_rank_ends_all():
    result = on_ranks(2, "numpy", "one_rank_fails")
    assert result.returncode != 0
    assert "ZeroDivisionError" in result.stderr


def test_one_file_that_resumes_on_other_ranks(tmp_path):
    path, picture = tmp_path / "run.nc", tmp_path / "map.png"
    start = "galewsky", "--level", 3, "--method", "epi4", "--precision", "double", "--every", "12h"
    first = run(
        *mpiexec(2), *XPEXP, "run", *start, "--mpi", "--output", path, "--json", "--plot", picture
    )
    summary = json.loads(first.stdout)
    assert summary["ranks"] == 2
    assert (
        f"{max(os.cpu_count() // 2, 1)} thread" in summary["device"]
        or "XPEXP_NUM_THREADS" in os.environ
    )
    assert picture.exists()
    second = run(*mpiexec(3), *XPEXP, "run", "--resume", path, "--days", 1.5, "--mpi")
    assert second.stdout.count("conservation") == 1, second.stderr
    sw.resume(path, 2)
    serial = sw.simulate(
        sw.Model.from_case("galewsky", 3), 2, "epi4", precision="double", every=43200
    ).to_xarray()
    with xr.open_dataset(path) as found:
        assert np.array_equal(found.time, serial.time)
        for name, expected in serial.drop_vars("time").variables.items():
            assert (
                np.abs(found[name].values - expected.values).max()
                <= 1e-10 * np.abs(expected.values.astype(float)).max()
            ), name


def test_the_command_fails_on_all_ranks_at_once(tmp_path):
    path = tmp_path / "run.nc"
    command = *mpiexec(2), *XPEXP, "run", "lauter", "--level", 2, "--output", path
    refused = run(*command)
    assert refused.returncode != 0
    assert "add --mpi" in refused.stderr
    assert not path.exists()
    path.write_text("precious")
    failed = run(*command, "--mpi")
    assert failed.returncode != 0
    assert "--overwrite" in failed.stderr
    assert "Traceback" not in failed.stderr
    assert path.read_text() == "precious"
