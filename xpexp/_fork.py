"""What lets a process fork while another of its threads is in xpexp.

The child has only the thread that forked. Whatever another thread held stays held there for ever.
"""

import contextlib
import importlib
import os
import sys
import threading
from collections.abc import Callable

#: The one lock on the state that threads share, which a fork waits for. Hold it briefly: do not
#: import a module or run the caller's code under it.
PROCESS_LOCK = threading.RLock()
#: The packages that xpexp imports on first use, beside its own.
_LAZY_PACKAGES = ("xpexp", "numpy", "scipy", "threadpoolctl", "array_api_compat", "tqdm")


def after_fork(reset: Callable[[], object]) -> None:
    """Have `reset` called in the child of every fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=reset)


def _finish_imports() -> None:
    """A module that another thread is importing would stay locked, and half made, in the child."""
    being_imported = getattr(sys.modules.get("importlib._bootstrap"), "_module_locks", {})
    for name in list(being_imported):
        if name.startswith(_LAZY_PACKAGES):
            with contextlib.suppress(Exception):  # the importing thread reports it
                importlib.import_module(name)


def _before_fork() -> None:
    _finish_imports()
    PROCESS_LOCK.acquire()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=PROCESS_LOCK.release,
        after_in_child=PROCESS_LOCK.release,
    )
