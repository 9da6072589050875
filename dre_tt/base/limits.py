"""Size limits, checked before anything is allocated."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .errors import InputError

MAX_STATES = 100_000_000
MAX_STEPS = 10_000_000
GROUPS, OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class OutOfMemory(InputError, MemoryError):
    """An allocation has failed. The message names the work that needed it, and a remedy."""

    def __init__(self, work: str, remedy: str = "") -> None:
        message = f"Memory ran out for {work}, with {memory() / 1e9:.3g} GB allowed; {remedy}."
        super().__init__(message if remedy else work)  # unpickling passes the whole message


def memory() -> float:
    """Bytes of memory of this machine, or of the container or the process if that may have less."""
    return min(_machine(), _address_limit())


def spare_addresses() -> float:
    """Bytes that can still be reserved under `ulimit -v`, whether or not they are then used."""
    with suppress(OSError, ValueError):
        if _address_limit() < math.inf:
            return _address_limit() - int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    return _address_limit()


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse to allocate double-precision numbers that would fill over half of the memory."""
    if 8 * numbers > memory() / 2:
        raise InputError(
            f"{what} would take {8e-9 * numbers:,.1f} GB, over half of this machine's "
            f"{memory() / 1e9:.3g} GB of memory; {remedy}."
        )


def _address_limit() -> float:
    """The bytes that `ulimit -v` or `ulimit -d` allow this process, or infinity."""
    try:
        import resource
    except ImportError:  # Windows
        return math.inf
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((limit for limit in limits if limit != resource.RLIM_INFINITY), default=math.inf)


@functools.cache
def _machine() -> float:
    """The bytes of physical memory, or fewer if a container limits them."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows
        import psutil

        total = psutil.virtual_memory().total
    return min([total, *_group_limits()])


def _group_limits() -> Iterator[int]:
    """The memory limits of the process's control groups and of all above them, in either version of cgroups."""
    groups = [Path()]
    with suppress(OSError):
        groups += [Path(line.split(":", 2)[-1].lstrip("/")) for line in OWN_GROUPS.read_text().splitlines()]
    for group in {above for own in groups for above in (own, *own.parents)}:
        for path in (GROUPS / group / "memory.max", GROUPS / "memory" / group / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                yield int(path.read_text())
