"""Load the compiled kernels, which are built when the package is installed."""

import importlib.machinery
import importlib.util
import os
import sys
from pathlib import Path
from typing import Any

from xpexp._cache import cache_folder

from . import build


def _folder() -> Path:
    """A source tree that was not installed, or has changed since, is built into the cache."""

    def is_whole(folder: Path) -> bool:
        return all((folder / build.library_name(target)).exists() for target in build.TARGETS)

    if is_whole(build.PACKAGE):
        return build.PACKAGE
    if not is_whole(folder := cache_folder()):
        if sys.stderr is not None and sys.stderr.isatty():
            print("xpexp: building the CPU kernels, which are then kept", file=sys.stderr)
        build.build(folder)
    return folder


def load(target: str) -> Any:
    path = _folder() / build.library_name(target)
    loader = importlib.machinery.ExtensionFileLoader(f"{target}.kernels", str(path))
    spec = importlib.util.spec_from_file_location(loader.name, path, loader=loader)
    assert spec is not None
    return importlib.util.module_from_spec(spec)


def _fastest() -> tuple[Any, str]:
    try:
        baseline = load("baseline")
        if os.environ.get("XPEXP_DISABLE_AVX2", "0") not in ("", "0") or not baseline.has_avx2():
            return baseline, ""
        return load("avx2"), ""
    except (build.BuildError, ImportError, OSError) as error:
        return None, str(error)


#: The module, or None and the reason.
kernels, why_missing = _fastest()
