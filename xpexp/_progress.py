"""A progress report that goes to a bar, to the caller's function, or nowhere."""

import contextlib
from collections.abc import Callable, Iterator

#: True for a bar on standard error, or a function that takes the fraction done.
Progress = bool | Callable[[float], object]


@contextlib.contextmanager
def reporting(progress: Progress, label: str) -> Iterator[Callable[[float], object]]:
    if callable(progress):
        yield progress
    elif not progress:
        yield lambda fraction: None
    else:
        from tqdm import tqdm

        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
        with tqdm(total=1000, desc=label, bar_format=layout) as bar:
            yield lambda fraction: bar.update(max(0, round(1000 * fraction) - bar.n))
