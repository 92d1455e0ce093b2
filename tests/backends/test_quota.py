"""A container's CPU quota, read from a copy of the files that Linux shows."""

import math
import os

import pytest

from xpexp_numpy import threads
from xpexp_numpy.quota import cpu_quota

VERSION_2 = "30 25 0:26 {top} /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
VERSION_1 = (
    "31 25 0:27 / /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "32 25 0:28 {top} /sys/fs/cgroup/cpu\\040time rw - cgroup cgroup rw,cpu,cpuacct\n"
    "33 25 0:29 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n"
)


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def machine(root, version, group, top, quotas):
    if version == 2:
        write(root / "proc/self/cgroup", f"0::{group}\n")
        write(root / "proc/self/mountinfo", VERSION_2.format(top=top))
    else:
        write(root / "proc/self/cgroup", f"4:cpu,cpuacct:{group}\n3:cpuset:/other\n0::/\n")
        write(root / "proc/self/mountinfo", VERSION_1.format(top=top))
    for name, quota in quotas.items():
        if version == 2:
            write(root / "sys/fs/cgroup" / name / "cpu.max", f"{quota or 'max'} 100000\n")
        else:
            folder = root / "sys/fs/cgroup/cpu time" / name
            write(folder / "cpu.cfs_quota_us", f"{quota or -1}\n")
            write(folder / "cpu.cfs_period_us", "100000\n")
    return root


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("group", "top", "quotas", "cores"),
    [
        ("/", "/", {".": 250_000}, 2.5),
        ("/", "/", {".": None}, math.inf),
        ("/pod/job", "/", {"pod": 300_000, "pod/job": None, "elsewhere": 1000}, 3),
        ("/pod/job", "/", {"pod": 300_000, "pod/job": 50_000}, 0.5),
        ("/pod/job", "/", {"pod": 200_000, "pod/job": 800_000}, 2),
        ("/docker/a:b/job", "/docker/a:b", {".": 400_000, "job": 100_000}, 1),
        ("/mine", "/another", {".": 100_000}, math.inf),
    ],
)
def test_the_least_quota_of_a_group_and_its_ancestors(tmp_path, version, group, top, quotas, cores):
    assert cpu_quota(machine(tmp_path, version, group, top, quotas)) == cores


def test_a_system_without_control_groups_has_no_quota(tmp_path):
    assert cpu_quota(tmp_path) == math.inf
    write(tmp_path / "proc/self/cgroup", "something else\n")
    assert cpu_quota(tmp_path) == math.inf


@pytest.mark.parametrize(("quota", "count"), [(0.3, 1), (2.5, 2), (40, 16), (math.inf, 16)])
def test_the_thread_count_keeps_within_quota_and_affinity(monkeypatch, quota, count):
    monkeypatch.setenv("XPEXP_NUM_THREADS", "32")
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(16), raising=False)
    monkeypatch.setattr(threads, "_quota_during", lambda second: quota)
    monkeypatch.setattr(threads, "_blas_libraries", list)
    assert threads.count() == count
