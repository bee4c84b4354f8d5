"""Find how much more memory this process may take."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

# Each version of cgroups has a file for the limit, a file for the use, and a statistic for cached files.
# Cached files count as free, since the kernel drops them when memory is needed.
_FILES = {
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
    2: ("memory.max", "memory.current", "inactive_file"),
}


def available_bytes(root: Path = Path("/")) -> int:
    """Return the machine's free memory, or less if a container or a SLURM job sets a lower limit."""
    return min([psutil.virtual_memory().available, *_room_in_cgroups(root)])


def _room_in_cgroups(root: Path) -> Iterator[int]:
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        version, mount = (1, "sys/fs/cgroup/memory") if controllers else (2, "sys/fs/cgroup")
        # Any ancestor may hold the limit. A container sees its own group at the mount point.
        own = PurePosixPath(group.lstrip("/"))
        for ancestor in (own, *own.parents):
            if (room := _room(root / mount / ancestor, *_FILES[version])) is not None:
                yield room


def _room(folder: Path, limit_file: str, usage_file: str, cache_statistic: str) -> int | None:
    try:
        limit = int((folder / limit_file).read_text())
    except (OSError, ValueError):  # There is no such group, or its limit is "max".
        return None
    try:
        limit -= int((folder / usage_file).read_text())
        statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        limit += int(statistics.get(cache_statistic, 0))
    except (OSError, ValueError):
        pass
    return max(limit, 0)
