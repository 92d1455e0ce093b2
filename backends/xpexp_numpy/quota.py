"""The processor time that Linux's control groups allow this process, as in a container."""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def cpu_quota(root: Path = Path("/")) -> float:
    """In cores: the least over the process's group and its ancestors. Infinite if there is none."""
    least = math.inf
    with contextlib.suppress(OSError, ValueError):
        for folder in _group_folders(root):
            least = min(least, _quota_in(folder))
    return least


def _group_folders(root: Path) -> Iterator[Path]:
    """See cgroups(7) and proc_pid_mountinfo(5) for the two files' formats."""
    groups = {}
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = PurePosixPath(path)
        elif "cpu" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path)
    for line in (root / "proc/self/mountinfo").read_text().splitlines():
        mount, _, filesystem = line.partition(" - ")
        kind = filesystem.partition(" ")[0]
        top, mount_point = map(_unescaped, mount.split()[3:5])
        if kind in groups and groups[kind].is_relative_to(top):
            within = groups[kind].relative_to(top)
            for group in within, *within.parents:
                yield root / mount_point.lstrip("/") / group


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _quota_in(folder: Path) -> float:
    if (folder / "cpu.max").exists():
        quota, period = (folder / "cpu.max").read_text().split()
    elif (folder / "cpu.cfs_quota_us").exists():
        quota = (folder / "cpu.cfs_quota_us").read_text().strip()
        period = (folder / "cpu.cfs_period_us").read_text()
    else:
        return math.inf
    return math.inf if quota in ("max", "-1") else int(quota) / int(period)
