"""Run by test_forcing.py on every rank. Each check compares with a serial run on that rank."""

import sys
from pathlib import Path

import numpy as np
import pytest

import xpexp
from tests.equipment.truth import noise, relative_error
from tests.shallow_water.test_forcing import forced
from xpexp import shallow_water as sw

backend = xpexp.distributed("numpy")


def own(model, y):
    return y.reshape(4, -1)[:, model.grid.nodes].ravel()


for order, kind in (2, "relaxation"), (6, "drag"), (2, "to_the_mean"):
    part = forced(kind, order=order, backend=backend)
    whole = forced(kind, order=order)
    path = Path(sys.argv[1], f"{kind}.nc")
    sw.simulate(part, 0.1, precision="double", output=path)
    found = sw.resume(path, 0.25, backend=backend, forcing=part.forcing).y
    miss = relative_error(found, own(part, sw.simulate(whole, 0.25, precision="double").y))
    assert miss < 1e-7, (kind, miss)

    x, y, z = part.grid.xyz
    a, b, c = whole.grid.xyz
    mine = part.grid.nodes
    assert relative_error(part.laplacian(x * z), whole.laplacian(a * c)[mine]) < 1e-11
    assert relative_error(part.gradient(y).east, whole.gradient(b).east[mine]) < 1e-11

    if kind != "to_the_mean":
        flow = sw.linearise(part, 0.25, memory=0)
        serial = sw.linearise(whole, 0.25)
        w = noise(whole.y0.size)
        assert relative_error(flow.matvec(own(part, w)), own(part, serial.matvec(w))) < 1e-6
        assert relative_error(flow.rmatvec(own(part, w)), own(part, serial.rmatvec(w))) < 1e-6

# A forcing that differs in structure between the ranks, and one that fails on one of them.
rate = -1e-5 if backend.team.rank else 0.0
assert np.isfinite(sw.simulate(part.replace(forcing=lambda t, y: rate * y), 0.1).y).all()
with pytest.raises(ZeroDivisionError):
    sw.simulate(part.replace(forcing=lambda t, y: 1 / rate * 0 * y))

if backend.team.rank == 0:
    print("passed")
