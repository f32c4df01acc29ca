"""How many cores this process can keep busy. A container sees all of its host's, whatever its CPU quota."""

import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

# The quota and its period, in microseconds, in versions 2 and 1 of Linux's control groups.
_QUOTA_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))


def cores(root: Path = Path("/")) -> int:
    """A quota is rounded up, so that all of it is used. `root` is the folder that holds `proc` and `sys`."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *(math.ceil(quota) for group in _control_groups(root) for quota in _quotas_in_cores(group))])


def _control_groups(root: Path) -> Iterator[Path]:
    """Our group and those above it, as each one's quota binds us. A container may see its own as the topmost."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            mount, own = root / "sys/fs/cgroup" / ("cpu" if controllers else ""), PurePosixPath(group.lstrip("/"))
            yield from (mount / each for each in (own, *own.parents))


def _quotas_in_cores(group: Path) -> Iterator[float]:
    for names in _QUOTA_FILES:
        match [word for name in names for word in _read(group / name).split()]:
            case [quota_us, period_us] if quota_us.isdigit():  # "max" and "-1" mean that there is none.
                yield int(quota_us) / int(period_us)


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
