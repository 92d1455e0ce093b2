"""Vectors split over MPI ranks, as a wrapper around any backend."""

import contextlib
import copy
import itertools
import os
import pickle
import sys
import time
import uuid
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..errors import BackendUnavailableError, XpexpError, require_extra
from ..typing import Array
from .contract import Backend
from .registry import get_backend
from .team import Exchange, Team

#: What launchers set to the number of ranks. Slurm's counts the tasks of an srun, not of the job.
_SIZE_VARIABLES = (
    "PMI_SIZE",
    "OMPI_COMM_WORLD_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)


def launched_ranks() -> int:
    """The number of copies of this program that a launcher has started."""
    values = [os.environ.get(name, "") for name in _SIZE_VARIABLES]
    return max([int(value) for value in values if value.isdigit()], default=1)


def distributed(
    backend: str | Backend = "numpy",
    comm: Any = None,
    *,
    cuda_aware: bool = False,
    abort_on_error: bool = True,
) -> Backend:
    """A backend on which each rank holds one part of every vector. Every rank must call this.

    Parameters
    ----------
    backend : str or Backend
        What each rank computes with. Ranks on one machine share out its cores or its GPUs.
    comm : mpi4py communicator, optional
        By default, all ranks.
    cuda_aware : bool
        Hand device memory to MPI. By default it is staged through the host.
    abort_on_error : bool
        An exception that nothing catches ends every rank, rather than leave them waiting.

    Returns
    -------
    Backend

    Raises
    ------
    BackendUnavailableError, ImportError
        Without an MPI library, or without mpi4py.

    Examples
    --------
    >>> mine = np.ones(100)  # this rank's part
    >>> xpexp.expmv(lambda v: -v, mine, backend=xpexp.distributed())[:1]
    array([0.36787944])
    """
    mpi = _import_mpi()
    channel = _channel_like(mpi, comm or mpi.COMM_WORLD)
    if abort_on_error and channel.comm.size > 1 and not isinstance(sys.excepthook, _Aborting):
        sys.excepthook = _Aborting(sys.excepthook)
    local = get_backend(backend).for_rank(channel.local_rank, channel.local_size)
    wrapped = copy.copy(local)
    wrapped.team = MpiTeam(mpi, channel.comm, local, cuda_aware)
    wrapped.team.sharing = channel.local_size
    weakref.finalize(wrapped.team, _idle.__setitem__, channel.name, channel)
    return wrapped


class _Channel(NamedTuple):
    """A team's own communicator, so that its messages meet no others."""

    comm: Any
    #: The same on each of its ranks.
    name: str
    #: Among the ranks on this machine.
    local_rank: int
    local_size: int


#: Those whose teams are gone. MPI has only some thousands. To free one takes all its ranks at once,
#: which do not drop their teams at the same time, so it is used again.
_idle: dict[str, _Channel] = {}


def _channel_like(mpi: Any, comm: Any) -> _Channel:
    """One with the ranks of `comm` that is idle on them all, or else a new one."""
    offered = {}
    for name in list(_idle):
        channel = _idle.pop(name, None)  # another thread may have taken it
        if channel is not None:
            offered[name] = channel
    try:
        alike = {name for name, c in offered.items() if c.comm.Compare(comm) == mpi.CONGRUENT}
        agreed = set.intersection(*comm.allgather(alike))
        if agreed:
            return offered.pop(min(agreed))
    finally:
        _idle.update(offered)
    own = comm.Dup()
    machine = own.Split_type(mpi.COMM_TYPE_SHARED)
    channel = _Channel(own, own.bcast(uuid.uuid4().hex), machine.rank, machine.size)
    machine.Free()
    return channel


class _Aborting:
    """An exception hook that ends every rank."""

    def __init__(self, report: Any) -> None:
        self._report = report

    def __call__(self, *exception: Any) -> None:
        self._report(*exception)
        abort(1)


def _import_mpi() -> Any:
    require_extra("mpi4py", "mpi")
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise BackendUnavailableError(
            f"mpi4py cannot load an MPI library ({str(error).splitlines()[0]}); load your "
            "cluster's MPI module, or run: pip install mpich"
        ) from error
    return MPI


def abort(status: int) -> None:
    """End every rank, if there are several."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.COMM_WORLD.size > 1:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.3)  # a launcher drops the output that it has not yet forwarded
        mpi.COMM_WORLD.Abort(status)


class MpiTeam(Team):
    """Counts its traffic, for tests and for the scaling model."""

    def __init__(self, mpi: Any, comm: Any, backend: Backend, cuda_aware: bool) -> None:
        self._mpi = mpi
        self._comm = comm
        self._backend = backend
        self._cuda_aware = cuda_aware
        self.rank = comm.rank
        self.size = comm.size
        self.reductions = self.messages = self.bytes_sent = 0

    def _outgoing(self, x: Array) -> tuple[Any, Any]:
        """A buffer that MPI can read, and the namespace in which to make one that it can write."""
        if self._cuda_aware:
            self._backend.synchronize()
            return x, self._backend.xp
        return np.ascontiguousarray(self._backend.to_host(x)), np

    def sum(self, values: Array) -> Array:
        self.reductions += 1
        local, xp = self._outgoing(values)
        total = xp.empty_like(local)
        self._comm.Allreduce(local, total)
        return self._backend.asarray(total)

    def everyone(self, value: Any) -> list[Any]:
        self.reductions += 1
        return self._comm.allgather(value)

    @contextlib.contextmanager
    def in_turn(self, part: Any) -> Iterator[Iterator[Any]]:
        if self.rank:
            self._comm.ssend(part, 0)  # synchronous, so that parts do not pile up on rank 0
            yield iter(())
            return
        others = (self._comm.recv(source=rank) for rank in range(1, self.size))
        try:
            yield itertools.chain([part], others)
        finally:
            for _ in others:  # after an error, the senders are still waiting
                pass

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._comm.allgather(_portable(error))
            raise
        for rank, failure in enumerate(self._comm.allgather(None)):
            if failure is not None:
                failure.add_note(f"This happened on rank {rank}.")
                raise failure

    def exchange(self, first: int, wanted: np.ndarray) -> Exchange | None:
        if self.size == 1:
            return None
        cuts = np.append(np.searchsorted(wanted, self._comm.allgather(first)), len(wanted))
        asked = self._comm.alltoall(np.split(wanted, cuts[1:-1]))
        sends = _spans(np.cumsum([0, *map(len, asked)]))
        receives = _spans(cuts)

        def swap(rows: Array) -> Array:
            outgoing, xp = self._outgoing(rows)
            incoming = xp.empty((len(wanted), outgoing.shape[1]), dtype=outgoing.dtype)
            requests = [self._comm.Irecv(incoming[span], rank) for rank, span in receives]
            requests += [self._comm.Isend(outgoing[span], rank) for rank, span in sends]
            self._mpi.Request.Waitall(requests)
            self.messages += len(sends)
            self.bytes_sent += outgoing.nbytes
            return self._backend.asarray(incoming)

        return Exchange(np.concatenate(asked) - first, swap)


def _portable(error: Exception) -> Exception:
    """The error, or its message if it cannot be sent."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return XpexpError(f"{type(error).__name__}: {error}")


def _spans(cuts: np.ndarray) -> list[tuple[int, slice]]:
    return [(int(r), slice(int(cuts[r]), int(cuts[r + 1]))) for r in np.flatnonzero(np.diff(cuts))]
