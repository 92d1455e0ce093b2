"""A queue of work for each stream. Nothing runs until the host waits, and then they take turns."""

import collections
import threading
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(eq=False)
class Task:
    work: Callable | None
    #: The tasks of other streams that it waits for.
    after: list
    is_done: bool = False


class Queues:
    """Where a task is asked for, None stands for one that is done."""

    def __init__(self):
        self.lock = threading.RLock()
        self._waiting = {}
        self._faults = []

    def put(self, stream, work, after):
        task = Task(work, [other for other in after if not self.is_done(other)])
        with self.lock:
            self._waiting.setdefault(stream, collections.deque()).append(task)
        return task

    def latest(self, stream):
        with self.lock:
            return self._waiting[stream][-1] if stream in self._waiting else None

    @staticmethod
    def is_done(task):
        return task is None or task.is_done

    def finish(self, task):
        with self.lock:
            while not self.is_done(task):
                self._turn()
            self._raise_first_fault()

    def finish_all(self):
        with self.lock:
            while self._waiting:
                self._turn()
            self._raise_first_fault()

    def _raise_first_fault(self):
        """Not before the wait is over, since a queued copy may hold the caller's memory."""
        faults, self._faults = self._faults, []
        if faults:
            raise faults[0]

    def _turn(self):
        """One task of each stream that is free to go on, the youngest stream first."""
        for stream in reversed([*self._waiting]):
            queue = self._waiting.get(stream)  # a finaliser may wait too, in the midst of this
            if queue and all(map(self.is_done, queue[0].after)):
                task = queue.popleft()
                if not queue:
                    del self._waiting[stream]
                task.is_done = True
                try:
                    if task.work is not None:
                        task.work()
                except RuntimeError as fault:
                    self._faults.append(fault)
