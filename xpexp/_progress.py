"""A progress report that goes to a bar, to the caller's function, or nowhere."""

import contextlib
import functools
from collections.abc import Callable, Iterator

from ._fork import PROCESS_LOCK

#: True for a bar on standard error, or a function that takes the fraction done.
Progress = bool | Callable[[float], object]


@contextlib.contextmanager
def reporting(progress: Progress, label: str) -> Iterator[Callable[[float], object]]:
    if callable(progress):
        yield progress
    elif not progress:
        yield lambda fraction: None
    else:
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
        with _bar_class()(total=1000, desc=label, bar_format=layout) as bar:
            yield lambda fraction: bar.update(max(0, round(1000 * fraction) - bar.n))


@functools.cache
def _bar_class() -> type:
    """tqdm's own leaves a thread behind, and its lock fixes multiprocessing's start method."""
    from tqdm import tqdm

    return type("Bar", (tqdm,), {"monitor_interval": 0, "_lock": PROCESS_LOCK})
