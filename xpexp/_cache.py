"""Arrays that take a while to compute, kept on disk."""

import contextlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np


def cache_folder() -> Path:
    if chosen := os.environ.get("XPEXP_CACHE_DIR"):
        return Path(chosen)
    import platformdirs

    return platformdirs.user_cache_path("xpexp")


def cached(
    name: str, key: str, compute: Callable[[], np.ndarray], is_sound: Callable[[np.ndarray], bool]
) -> np.ndarray:
    """The array `key` of the archive `name`. A damaged or unwritable one costs only time."""
    path = cache_folder() / f"{name}.npz"
    # The archive's checksum exposes any damage, which can surface as almost any exception.
    with contextlib.suppress(Exception), path.open("rb") as file:
        if is_sound(array := np.load(file)[key]):
            return array
    array = compute()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            np.savez(Path(folder, path.name), **{key: array})  # type: ignore[arg-type]
            os.replace(Path(folder, path.name), path)
    return array
