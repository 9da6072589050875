"""Control of the BLAS thread pools, and work on several cores in their place."""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from queue import SimpleQueue
from typing import Any

import numpy as np
import scipy.linalg as la
from threadpoolctl import ThreadpoolController

from .arrays import Array, Matrix
from .limits import OutOfMemory, spare_addresses

MOST_CORES = 4
THREAD_ADDRESSES = 2e9  # With fewer bytes left under ulimit -v no threads are used, since the work needs their room.
BLAS_ADDRESSES = 150e6  # The bytes that one BLAS library reserves for its buffer.
WORTH_SHARING = 2e6  # operations of a task, below which handing it to a thread costs more than it saves

_limiting = threading.Lock()


class Workers:
    """Threads that run tasks in turn. A `ThreadPoolExecutor` refuses all work once the main thread has ended."""

    def __init__(self, count: int) -> None:
        self._tasks: SimpleQueue[Any] = SimpleQueue()
        self._threads = [threading.Thread(target=self._work, daemon=True) for _ in range(count)]
        for thread in self._threads:
            thread.start()

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Queue a call of the task, and return the future of its result."""
        future: Future[Any] = Future()
        self._tasks.put((future, functools.partial(task, *arguments)))
        return future

    def shutdown(self) -> None:
        """Wait for all queued tasks, and end the threads."""
        for _ in self._threads:
            self._tasks.put(None)
        for thread in self._threads:
            thread.join()

    def _work(self) -> None:
        """The loop of one thread, which runs tasks until it is handed None."""
        for future, task in iter(self._tasks.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(task())
                except BaseException as error:
                    future.set_exception(error)
            del future, task  # they may hold large arrays


def cores() -> int:
    """The number of cores that this process may use now."""
    if spare_addresses() < THREAD_ADDRESSES or not threading.main_thread().is_alive():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _controller() -> ThreadpoolController:
    """The handle on the loaded BLAS libraries. Finding them is slow, so it is done once."""
    return ThreadpoolController()


@functools.cache
def _take_buffers() -> None:
    """Make each BLAS allocate its buffer now. OpenBLAS waits for ever for one that it cannot get later."""
    for multiply in (np.matmul, functools.partial(la.blas.dgemm, 1.0)):
        if (spare := spare_addresses()) < BLAS_ADDRESSES:
            raise OutOfMemory("the buffers of BLAS", "raise the limit of ulimit -v")
        if spare < np.inf:
            multiply(*np.ones((2, 200, 200)))


@contextmanager
def serial_blas() -> Iterator[None]:
    """Run BLAS on one thread.

    NumPy and SciPy each bring a pool whose idle threads spin. On our many small products the pools starve each
    other and the threads that do the sparse solves.

    Of users that overlap, the first sets the limit and lifts it. No other thread could lift it: some libraries keep
    a limit for each thread, and for the rest threadpoolctl 3.8 heeds only the thread that set it.
    """
    _take_buffers()
    with ExitStack() as stack:
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield


def side_by_side(task: Callable[[int], object], count: int, operations: float) -> None:
    """Call the task, which takes about so many operations, with each number below `count`."""
    threads, state = min(cores(), MOST_CORES, count) if operations >= WORTH_SHARING else 1, np.geterr()
    numbers = iter(range(count))

    def work() -> None:
        with np.errstate(**state):
            for number in numbers:
                task(number)

    helpers = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        for helper in helpers:
            helper.cancel() or helper.result()


def together(*tasks: Callable[[], Any]) -> list[Any]:
    """Run the tasks in parallel, and return their results in order.

    No other thread keeps a task afterwards, so what it holds is freed in the caller's thread.
    """
    waiting = dict(enumerate(tasks))
    results: dict[int, Any] = {}
    side_by_side(lambda i: results.update({i: waiting.pop(i)()}), len(tasks), np.inf)
    return [results[i] for i in range(len(tasks))]


def stacked(function: Callable[[Array], Array], stack: Array, operations: float) -> Array:
    """function(stack), in parallel over its items if each takes enough `operations`. They must be independent."""
    if operations < WORTH_SHARING or len(stack) < 2:
        return function(stack)
    parts: dict[int, Array] = {}
    side_by_side(lambda i: parts.update({i: function(stack[i : i + 1])}), len(stack), operations)
    return np.concatenate([parts[i] for i in range(len(stack))])


def product(left: Array, right: Matrix) -> Array:
    """left @ right, on several cores if it is large."""
    if isinstance(right, np.ndarray) and right.ndim == 2 and right.shape[1] > max(left.shape):
        return _wide(left, right)
    if not isinstance(right, np.ndarray) or right.ndim != 2 or left.size * (right.shape[1] + 8) < 6 * WORTH_SHARING:
        return left @ right
    # The parts do not follow the cores at hand, on which no result may depend.
    parts, (rows, inner) = MOST_CORES if left.size > 1e6 else 2, left.shape
    cuts = [slice(i * max(left.shape) // parts, (i + 1) * max(left.shape) // parts) for i in range(parts)]
    out = np.empty((parts if inner > rows else 1, rows, right.shape[1]), np.result_type(left, right))
    if inner > rows:
        side_by_side(lambda i: np.matmul(left[:, cuts[i]], right[cuts[i]], out=out[i]), parts, np.inf)
        return out.sum(axis=0)
    side_by_side(lambda i: np.matmul(left[cuts[i]], right, out=out[0, cuts[i]]), parts, np.inf)
    return out[0]


def _wide(left: Array, right: Array) -> Array:
    """left @ right for a wide right factor, whose two halves are multiplied in parallel."""
    out, half = np.empty((len(left), right.shape[1]), np.result_type(left, right)), right.shape[1] // 2
    cuts, work = [slice(half), slice(half, None)], right.size * (len(left) + 8) / 6
    side_by_side(lambda i: np.matmul(left, right[:, cuts[i]], out=out[:, cuts[i]]), 2, work)
    return out


@functools.cache
def _pool(process: int) -> Workers:
    """The helper threads of the process with this id. A forked process inherits no threads, and gets new ones."""
    return Workers(MOST_CORES - 1)
