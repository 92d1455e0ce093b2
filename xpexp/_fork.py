"""What lets a process fork while another of its threads is in xpexp.

The child has only the thread that forked. Whatever another thread held stays held there for ever.
"""

import os
import threading
from collections.abc import Callable

#: The one lock on the state that threads share, which a fork waits for. Hold it briefly: do not
#: import a module or run the caller's code under it.
PROCESS_LOCK = threading.RLock()


def after_fork(reset: Callable[[], object]) -> None:
    """Have `reset` called in the child of every fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=reset)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=PROCESS_LOCK.acquire,
        after_in_parent=PROCESS_LOCK.release,
        after_in_child=PROCESS_LOCK.release,
    )
