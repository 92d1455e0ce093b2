"""Compile the kernels. Installation runs this file before the package can be imported."""

import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

PACKAGE = Path(__file__).parent
#: The instruction sets to build for, with the one that every processor has first.
TARGETS: dict[str, list[str]] = {"baseline": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    TARGETS["avx2"] = ["-mavx2", "-mfma"]
# NaN and Inf must propagate, so there is no -ffast-math.
_OPTIONS = (
    "-std=c++17",
    "-O3",
    "-fPIC",
    "-pthread",
    "-fvisibility=hidden",
    "-Wno-psabi",
    "-fopenmp-simd",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fno-signed-zeros",
    "-fno-trapping-math",
)


class BuildError(RuntimeError):
    pass


@functools.cache
def _digest() -> str:
    files = sorted(path for kind in ("h", "cpp") for path in PACKAGE.glob(f"*/*.{kind}"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, [Path(__file__), *files]))).hexdigest()[:12]


def library_name(target: str) -> str:
    """It names the source too, so that a library which is out of date is never loaded."""
    return f"kernels-{sys.platform}-{platform.machine()}-{target}-{_digest()}.so"


def _compiler() -> list[str]:
    if sys.platform == "win32":
        raise BuildError("they need POSIX threads; on Windows use WSL")
    for command in [os.environ["CXX"]] if os.environ.get("CXX") else ["c++", "g++", "clang++"]:
        if shutil.which((words := shlex.split(command))[0]):
            return words
    raise BuildError("there is no C++ compiler; install g++ or clang++")


def _run(command: list[str]) -> None:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise BuildError(f"{command[0]} failed: {done.stderr.strip()[:2000]}")


def build(folder: Path) -> list[Path]:
    """A library for each target. Each appears whole or not at all, so ranks may build at once."""
    import numpy

    compiler = _compiler()
    headers = Path(sysconfig.get_path("include"))
    if not (headers / "Python.h").exists():
        raise BuildError("Python's headers are missing; install python3-dev")
    options = [*_OPTIONS, f"-I{headers}", f"-I{numpy.get_include()}"]
    linking = ["-shared", "-pthread"]
    if sys.platform == "darwin":
        linking += ["-undefined", "dynamic_lookup"]
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        objects = {
            target: {str(c): f"{scratch}/{target}-{c.stem}.o" for c in PACKAGE.glob("*/*.cpp")}
            for target in TARGETS
        }
        commands = [
            [*compiler, *options, *TARGETS[target], "-c", source, "-o", output]
            for target in TARGETS
            for source, output in objects[target].items()
        ]
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
            list(pool.map(_run, commands))
        for target in TARGETS:
            _run([*compiler, *linking, *objects[target].values(), "-o", f"{scratch}/{target}"])
            os.replace(f"{scratch}/{target}", folder / library_name(target))
    return [folder / library_name(target) for target in TARGETS]


def build_beside_the_source() -> list[Path]:
    libraries = [PACKAGE / library_name(target) for target in TARGETS]
    for stale in set(PACKAGE.glob("kernels-*.so")) - set(libraries):
        stale.unlink()
    return libraries if all(map(Path.exists, libraries)) else build(PACKAGE)


if __name__ == "__main__":
    build_beside_the_source()
