"""Everything that can hold an analysis, as xarray Datasets."""

import contextlib
import glob
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from ...errors import InputError, InputTypeError, require_extra
from ..opening import FilePath, decoded, open_file, opened, reading

#: A path, a pattern, a Dataset or a DataArray, or a sequence of them.
Sources = Any

#: Beyond this size an archive may unpack to this many times its own. Real fields halve at best.
_ALWAYS_UNPACKED, _MOST_COMPRESSION = 200e6, 100
_MOST_MEMBERS = 100_000
_ZARR_MARKS = "zarr.json", ".zgroup", ".zmetadata"
_MAGIC = b"CDF", b"\x89HDF"


def expand(pattern: FilePath) -> list[FilePath]:
    """The files that a pattern matches. A name that exists is never taken for one."""
    text = os.fspath(pattern)
    if os.path.lexists(text) or not set(text) & set("*?["):
        return [pattern]
    # cfgrib leaves indexes beside the files that others have opened with it.
    found: list[FilePath] = [*sorted(p for p in glob.glob(text) if not p.endswith(".idx"))]
    if not found:
        raise InputError(f"no file matches {text}; check the pattern")
    return found


def datasets(sources: Sources, stack: contextlib.ExitStack) -> Iterator[tuple[str, Any]]:
    """Each Dataset with a name for messages. What this opens stays open while `stack` does."""
    if isinstance(sources, str | os.PathLike):
        for path in expand(sources):
            yield from _from_path(Path(path), Path(path).name, stack)
    elif hasattr(sources, "data_vars"):
        yield "the Dataset", sources
    elif hasattr(sources, "to_dataset"):
        yield "the DataArray", sources.to_dataset(name=sources.name or "unnamed")
    elif isinstance(sources, Iterable) and not isinstance(sources, bytes):
        for source in sources:
            yield from datasets(source, stack)
    else:
        raise InputTypeError(f"give a path, a pattern or an xarray Dataset, not {sources!r}")


def _start(path: Path) -> bytes:
    with open_file(path) as file:
        return file.read(256)


def _is_grib(start: bytes) -> bool:
    """A bulletin's heading may come before the first message."""
    return not start.startswith(_MAGIC) and b"GRIB" in start


def _is_zarr(path: Path) -> bool:
    return any((path / mark).is_file() for mark in _ZARR_MARKS)


def _from_path(path: Path, name: str, stack: contextlib.ExitStack) -> Iterator[tuple[str, Any]]:
    xarray = require_extra("xarray", "io")
    if path.is_dir():
        if not _is_zarr(path):
            raise InputError(f"{path} is a folder and no zarr store; give a pattern, as '{path}/*'")
        require_extra("zarr", "zarr")
        with reading(name):
            found = [decoded(partial(_open_zarr, xarray, path))]
    elif (start := _start(path)).startswith(b"PK"):
        yield from _from_archive(path, name, stack)
        return
    elif _is_grib(start):
        found = _open_grib(path, name)
    else:
        found = [stack.enter_context(opened(path))]
    for dataset in found:
        yield name, stack.enter_context(dataset)


def _open_zarr(xarray: Any, path: Path, **options: Any) -> Any:
    return xarray.open_dataset(path.absolute(), engine="zarr", consolidated=False, **options)


def _open_grib(path: Path, name: str) -> list[Any]:
    try:
        store = require_extra("cfgrib.xarray_store", "grib")
    except RuntimeError as error:
        raise InputError(f"{name} is GRIB, and ecCodes cannot be loaded ({error})") from error
    # An empty path for the index leaves the user's folder as it is.
    settings = {"indexpath": "", "errors": "raise"}
    with reading(name):
        return decoded(partial(store.open_variable_datasets, str(path), settings))


def _from_archive(path: Path, name: str, stack: contextlib.ExitStack) -> Iterator[tuple[str, Any]]:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="xpexp-")))
    with reading(name), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        _check_archive(members, path, shutil.disk_usage(folder).free)
        archive.extractall(folder)  # it keeps each member inside the folder and its stated size
    found = 0
    for root, folders, files in os.walk(folder):
        folders.sort()
        inside = [Path(root, file) for file in sorted(files)]
        if _is_zarr(Path(root)):
            inside, folders[:] = [Path(root)], []
        for member in inside:
            if (
                member.is_dir()
                or (start := _start(member)).startswith(_MAGIC)
                or start[:4] == b"GRIB"
            ):
                found += 1
                label = f"{name}/{member.relative_to(folder)}"
                try:
                    yield from _from_path(member, label, stack)
                except InputError as error:
                    raise InputError(str(error).replace(str(member), label)) from error
    if not found:
        raise InputError(f"{path} holds no NetCDF, GRIB or zarr data; unpack any archive within it")


def _check_archive(members: list[zipfile.ZipInfo], path: Path, room: int) -> None:
    size = sum(member.file_size for member in members)
    most = max(_ALWAYS_UNPACKED, _MOST_COMPRESSION * path.stat().st_size)
    if size > most or len(members) > _MOST_MEMBERS:
        raise InputError(
            f"{path} is too large: it unpacks to {size / 1e6:,.0f} MB in {len(members):,} files, "
            f"and the limit is {most / 1e6:,.0f} MB in {_MOST_MEMBERS:,}; if you trust it, "
            "unpack it yourself"
        )
    if size > room:
        raise InputError(
            f"{path} unpacks to {size / 1e6:,.0f} MB, and the temporary folder has "
            f"{room / 1e6:,.0f} MB free; set TMPDIR to a larger one"
        )
