"""Run the command and scripts as a user would."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from .truth import ROOT

XPEXP = [sys.executable, "-m", "xpexp"]


def run(*command, env=None, timeout=240, **options):
    environment = (
        os.environ | {"PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'backends'}"} | (env or {})
    )
    return subprocess.run(
        [str(part) for part in command],
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        timeout=timeout,
        env=environment,
        check=False,
        **options,
    )


def mpiexec(ranks):
    pytest.importorskip("mpi4py")
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if launcher is None:
        pytest.skip("no mpiexec")
    return [launcher, "-n", str(ranks)]
