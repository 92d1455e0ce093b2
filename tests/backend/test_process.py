"""xpexp shares the caller's process: its forks, its threads and its settings."""

import re
import sys

import pytest

from tests.backend import in_a_process
from tests.equipment.processes import run
from tests.equipment.truth import ROOT

CHECKS = [name for name in vars(in_a_process) if name.startswith(("fork_", "nothing_", "exit_"))]


@pytest.fixture(scope="module")
def outcome():
    command = sys.executable, "-X", "dev", "-m", in_a_process.__name__, *CHECKS
    return run(*command, env={"OPENBLAS_NUM_THREADS": "2"})


@pytest.mark.parametrize("name", CHECKS)
def test_in_a_process_of_its_own(outcome, name):
    assert name in outcome.stdout.split(), outcome.stderr


def test_the_process_ends_cleanly(outcome):
    assert outcome.returncode == 0, outcome.stderr


def test_no_module_has_a_lock_that_a_fork_could_leave_held():
    locks = re.compile(r"threading\.(R?Lock|Condition|Semaphore)\(|functools\.cached_property\n")
    sources = [*ROOT.glob("xpexp/**/*.py"), *ROOT.glob("backends/**/*.py")]
    found = {path.name for path in sources if locks.search(path.read_text())}
    # The registry makes its lock anew in a child.
    assert found == {"_fork.py", "registry.py"}
