"""Refusal of sizes that would overflow an index or exhaust the host's memory."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

from mcfc import limits
from mcfc.errors import UnsupportedError


def host_memory() -> float:
    """Return the bytes that this process may use: the least of the machine's, its container's and its own limit."""
    sizes = [float("inf")]
    with contextlib.suppress(AttributeError, ImportError, OSError, ValueError):
        import resource

        sizes += [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(size for size in sizes if size > 0)


def free_memory() -> float:
    """Return the bytes that this process may still take."""
    limit = host_memory()
    with contextlib.suppress(ImportError, OSError, ValueError):
        import resource

        mapped, resident = (
            int(pages) * os.sysconf("SC_PAGE_SIZE") for pages in Path("/proc/self/statm").read_text().split()[:2]
        )
        return limit - (mapped if limit == resource.getrlimit(resource.RLIMIT_AS)[0] else resident)
    return limit


def require_memory(what: str, size: float) -> None:
    if size > 2**28 and size > host_memory():
        raise UnsupportedError(
            f"{what} would need about {size / 2**30:.1f} GiB, past the {host_memory() / 2**30:.1f} GiB of memory here"
        )


def require_count(
    what: str, count: float, bytes_each: float, remedy: str = "distribute the mesh over more ranks"
) -> None:
    """Raise unless `count` items can be indexed with 32 bits, and fit in memory."""
    if count > limits.INDEX:
        raise UnsupportedError(f"{count:.3g} {what} are past the limit of 2³¹ − 1 on one device; {remedy}")
    require_memory(f"{count:.3g} {what}", count * bytes_each)
