"""How many more bytes this process may take."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from math import inf
from pathlib import Path
from typing import NamedTuple

if sys.platform != "win32":
    import resource

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")


class AvailableMemory(NamedTuple):
    process: float
    """Under this process's own limits: ulimit -v and ulimit -d."""
    host: float
    """For all ranks on this host together: in their control group, and in physical memory and swap."""


def available() -> AvailableMemory:
    process = min(_under_rlimits(), default=inf)
    host = min([*_in_cgroups(), _physical()])
    return AvailableMemory(max(process, 0), max(host, 0))


def format_bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def _figures(path: Path) -> dict[str, int]:
    """In bytes, from lines such as "MemAvailable: 123 kB" and "file 4096". Empty where there is no such file."""
    with suppress(OSError):
        lines = re.findall(r"^(\w+):?\s+(\d+)( kB)?$", path.read_text(), re.MULTILINE)
        return {name: int(number) * (1024 if unit else 1) for name, number, unit in lines}
    return {}


def _under_rlimits() -> Iterator[float]:
    if sys.platform == "win32":
        return
    used = _figures(_PROC / "self" / "status")
    for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            yield limit - used.get(name, 0)


def _physical() -> float:
    figures = _figures(_PROC / "meminfo")
    if "MemAvailable" in figures:
        return figures["MemAvailable"] + figures.get("SwapFree", 0)
    with suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return inf


def _in_cgroups() -> Iterator[float]:
    """For each group that holds this process, of version 1 or 2. Cached files count as free, and so does swap."""
    try:
        memberships = re.findall(r"^\d+:(|[^:\n]*memory[^:\n]*):(/.*)$", (_PROC / "self" / "cgroup").read_text(), re.M)
    except OSError:
        return
    for controllers, group in memberships:
        for path in [Path(group), *Path(group).parents]:
            with suppress(OSError, ValueError):  # It has no limit, or lies outside this container.
                if controllers:
                    yield _in_version_1(_CGROUPS / "memory" / path.relative_to("/"))
                else:
                    yield _in_version_2(_CGROUPS / path.relative_to("/"))


def _in_version_1(group: Path) -> float:
    stat = _figures(group / "memory.stat")
    cached = stat.get("total_active_file", 0) + stat.get("total_inactive_file", 0)
    free = _unused(group / "memory.limit_in_bytes", group / "memory.usage_in_bytes") + _free_swap()
    with suppress(OSError):
        free = min(free, _unused(group / "memory.memsw.limit_in_bytes", group / "memory.memsw.usage_in_bytes"))
    return free + cached


def _in_version_2(group: Path) -> float:
    stat = _figures(group / "memory.stat")
    swap = _free_swap()
    cached = stat.get("active_file", 0) + stat.get("inactive_file", 0)
    with suppress(OSError, ValueError):
        swap = min(swap, _unused(group / "memory.swap.max", group / "memory.swap.current"))
    return _unused(group / "memory.max", group / "memory.current") + swap + cached


def _unused(limit: Path, usage: Path) -> int:
    return int(limit.read_text()) - int(usage.read_text())


def _free_swap() -> int:
    return _figures(_PROC / "meminfo").get("SwapFree", 0)
