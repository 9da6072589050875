"""Size limits, checked before anything is allocated."""

import functools
import os
from contextlib import suppress
from pathlib import Path

from .errors import InputError

MAX_STATES = 100_000_000
MAX_STEPS = 10_000_000
ASSUMED_MEMORY = 16e9  # where the system does not tell
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def memory() -> float:
    """Bytes of memory of this machine, or of the container if that has less."""
    total = ASSUMED_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return total


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse to allocate double-precision numbers that would fill over half of the memory."""
    if 8 * numbers > memory() / 2:
        raise InputError(
            f"{what} would take {8e-9 * numbers:,.1f} GB, over half of this machine's "
            f"{memory() / 1e9:.0f} GB of memory; {remedy}."
        )
