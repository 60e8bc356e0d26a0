"""A container's CPU quota. It sees all of its host's cores, and is throttled if it uses them all."""

import math
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath


@cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """Whole cores, rounded up: the least that this process's control group and those above it allow."""
    quotas = [_quota_of(folder) for folder in _control_groups(root)]
    return min(filter(None, quotas), default=None)


def _control_groups(root: Path) -> list[Path]:
    folders = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                mount = root / "sys/fs/cgroup" / ("cpu" if controllers else "")
                group = PurePosixPath(path.lstrip("/"))
                folders += [mount / each for each in (group, *group.parents)]
    return folders


def _quota_of(folder: Path) -> int | None:
    # Version 2 of control groups has one file, and says "max" for no limit. Version 1 has two, and says -1.
    for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
        with suppress(OSError, ValueError):
            quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
            return math.ceil(quota / period) if quota > 0 else None
    return None
