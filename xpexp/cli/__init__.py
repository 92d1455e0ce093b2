"""The xpexp command."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from ..backend.mpi import abort
from ..errors import InputError, XpexpError
from .arguments import build_parser

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for bad input, 1 for any other failure."""
    with warnings.catch_warnings():
        warnings.showwarning = _warn
        return _run(build_parser().parse_args(argv))


def _warn(message: object, *where: object, **more: object) -> None:
    print(f"xpexp: warning: {message}", file=sys.stderr, flush=True)


def _run(arguments: Namespace) -> int:
    from . import commands, devices

    command = getattr(devices, arguments.command, None) or getattr(commands, arguments.command)
    try:
        command(arguments)
    except (XpexpError, OSError) as error:
        return _fail(f"error: {error}", 2 if isinstance(error, InputError) else 1)
    except MemoryError:
        return _fail("error: out of memory; use a lower --level, or more machines with --mpi", 1)
    except KeyboardInterrupt as stop:
        return _fail(str(stop) or "interrupted", 128 + getattr(stop, "signal_number", 2))
    return 0


def _fail(message: str, status: int) -> int:
    print(f"xpexp: {message}", file=sys.stderr, flush=True)
    abort(status)
    return status
