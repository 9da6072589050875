"""Progress bars: the only place where the library writes to the terminal."""

import functools
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from .errors import InputError
from .mpi import is_first_rank
from .report import Listener, Step

T = TypeVar("T")
ProgressReporter = Callable[[str], None]

QUIET_SECONDS = 1.0  # a shorter run shows no bar, unless it is asked for


@contextmanager
def listening(progress: bool | Listener | None, title: str = "solving") -> Iterator[Listener]:
    """Turn the `progress` argument into a function that is called with each step."""
    if callable(progress):
        yield progress
    elif hasattr(progress, "__len__") or progress not in (None, True, False):
        raise InputError(f"progress is {progress!r}; give True, False, None or a function of one Step.")
    elif (progress and is_first_rank()) or (progress is None and _watched()):
        layout = "{desc}: step {n} [{elapsed}{postfix}]"
        with _bar()(
            desc=title, bar_format=layout, delay=0 if progress else QUIET_SECONDS, leave=False, miniters=1
        ) as bar:

            def show(step: Step) -> None:
                state = f"change {step.change:.1e}, ranks {step.ranks}" if any(step.ranks) else step.reason
                bar.set_postfix_str(f"n = {step.n}, {state}", refresh=False)
                bar.update()

            yield show
    else:
        yield lambda step: None


@contextmanager
def reporting_progress(progress: bool | Listener | None, title: str, n: int) -> Iterator[ProgressReporter]:
    """A function that reports a few words of progress, for work that has no `Step` of its own to report.

    The listener gets a step of zeros, with those words as its `reason`.
    """
    with listening(progress, title) as listener:
        last = time.perf_counter()

        def report_progress(words: str) -> None:
            nonlocal last
            before, last = last, time.perf_counter()
            listener(Step(n, 0.0, 0.0, 0.0, (0, 0), 0, last - before, words))

        yield report_progress


def counted(items: Collection[T], title: str) -> Iterable[T]:
    """The items, with a bar on a terminal if they take long."""
    if not _watched():
        return items
    return _bar()(items, title, delay=QUIET_SECONDS, leave=False)


@functools.cache
def _bar() -> Any:
    """A subclass of tqdm with a lock for threads.

    tqdm's own lock is one of multiprocessing, and making that would fix the program's start method.
    """
    from tqdm import tqdm

    bar = type("Bar", (tqdm,), {})
    bar.set_lock(getattr(tqdm, "_lock", None) or threading.RLock())  # type: ignore[attr-defined]
    return bar


def _watched() -> bool:
    """Whether standard error is a terminal, on which a bar can be seen."""
    with suppress(AttributeError, ValueError):  # a stream that can only write, or is closed
        return is_first_rank() and sys.stderr.isatty()
    return False
