"""How many more bytes this process may take."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate
from math import inf
from pathlib import Path
from typing import NamedTuple

if sys.platform != "win32":
    import resource

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")
_MAX_FILE_BYTES = 2**16
_NO_LIMIT = 2**62
"""Version 1 of the control groups writes a number above this for a group without a limit."""


class AvailableMemory(NamedTuple):
    process: float
    """Under this process's own limits: ulimit -v and ulimit -d."""
    host: float
    """For all ranks on this host together: in their control group, and in physical memory and swap."""


def available() -> AvailableMemory:
    meminfo = _text_or_empty(f"{_PROC}/meminfo")
    swap = _figure(meminfo, "SwapFree")
    process = min(_under_rlimits(), default=inf)
    host = min([*_in_cgroups(swap), _physical(meminfo)])
    return AvailableMemory(max(process, 0), max(host, 0))


def format_bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def _under_rlimits() -> Iterator[float]:
    if sys.platform == "win32":
        return
    for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            yield limit - _figure(_text_or_empty(f"{_PROC}/self/status"), name)


def _physical(meminfo: str) -> float:
    if "MemAvailable" in meminfo:
        return _figure(meminfo, "MemAvailable") + _figure(meminfo, "SwapFree")
    with suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return inf


def _in_cgroups(swap: int) -> Iterator[float]:
    """For each group that holds and limits this process, of version 1 or 2. Cached files and swap count as free."""
    memberships = re.findall(r"^\d+:(|[^:\n]*memory[^:\n]*):(/.*)$", _text_or_empty(f"{_PROC}/self/cgroup"), re.M)
    for controllers, group in memberships:
        for path in accumulate(re.findall("/[^/]+", group), initial=""):
            with suppress(OSError, ValueError):  # It has no limit, or lies outside this container.
                if controllers:
                    yield _in_version_1(f"{_CGROUPS}/memory{path}", swap)
                else:
                    yield _in_version_2(f"{_CGROUPS}{path}", swap)


def _in_version_1(group: str, swap: int) -> float:
    limit = int(_text(f"{group}/memory.limit_in_bytes"))
    if limit > _NO_LIMIT:
        return inf
    free = limit - int(_text(f"{group}/memory.usage_in_bytes")) + swap
    with suppress(OSError):
        free = min(free, _unused(group, "memory.memsw.limit_in_bytes", "memory.memsw.usage_in_bytes"))
    stat = _text_or_empty(f"{group}/memory.stat")
    return free + _figure(stat, "total_active_file") + _figure(stat, "total_inactive_file")


def _in_version_2(group: str, swap: int) -> float:
    free = _unused(group, "memory.max", "memory.current")
    with suppress(OSError, ValueError):
        swap = min(swap, _unused(group, "memory.swap.max", "memory.swap.current"))
    stat = _text_or_empty(f"{group}/memory.stat")
    return free + swap + _figure(stat, "active_file") + _figure(stat, "inactive_file")


def _unused(group: str, limit: str, usage: str) -> int:
    return int(_text(f"{group}/{limit}")) - int(_text(f"{group}/{usage}"))


def _figure(text: str, name: str) -> int:
    """In bytes, from a line such as "MemAvailable: 123 kB" or "file 4096". It is 0 if there is no such line."""
    line = re.search(rf"\n{name}:?\s+(\d+)( kB)?", f"\n{text}")
    return int(line[1]) * (1024 if line[2] else 1) if line else 0


def _text(path: str) -> str:
    """Without a file object, which takes longer to make than these files take to read."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        return os.fsdecode(os.read(descriptor, _MAX_FILE_BYTES))
    finally:
        os.close(descriptor)


def _text_or_empty(path: str) -> str:
    with suppress(OSError):
        return _text(path)
    return ""
