"""Single-threaded workers, one for each core, which all solves in a process share.

Torch's own threads split each small operation and wait for each other by spinning, so they gain
little and one busy program stalls them all. Whole tiles need no such waiting. With one thread
to an operation, sums are also taken in the same order on any number of cores.
"""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from itertools import islice
from typing import Any, TypeVar

import torch
from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped, unused-ignore]

Item = TypeVar("Item")
Result = TypeVar("Result")
_here = threading.local()
_starting = threading.Lock()
_holders, _held, _counting = 0, ExitStack(), threading.Lock()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def count() -> int:
    """How many workers a solve may keep busy. Off the main thread, a core is left to the viewer.

    Torch's thread count follows OMP_NUM_THREADS and `torch.set_num_threads`.
    """
    spare = threading.current_thread() is not threading.main_thread()
    return max(min(torch.get_num_threads(), _cores() - spare), 1)


@cache
def _pool() -> ThreadPoolExecutor:
    size, threads = os.cpu_count() or 1, torch.get_num_threads()
    all_started = threading.Barrier(size)

    def set_up(_: int) -> None:
        torch.get_num_threads()  # or torch would later set this thread to the default
        torch.set_num_threads(1)
        _here.is_worker = True
        all_started.wait()

    pool = ThreadPoolExecutor(size, "neurtv")
    list(pool.map(set_up, range(size)))
    # The count is each thread's own, but the last one set is also the default for new threads.
    torch.set_num_threads(threads)
    return pool


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def submit(work: Callable[[], Result], *, device: str = "cpu") -> Future[Result]:
    """Start `work` on a worker. A GPU's work, and a worker's own, is done here and at once."""
    if device == "cpu" and not getattr(_here, "is_worker", False):
        with _starting:
            pool = _pool()
        return pool.submit(work)
    done: Future[Result] = Future()
    try:
        done.set_result(work())
    except Exception as error:
        done.set_exception(error)
    return done


def each(
    work: Callable[[Item], Result], items: Iterable[Item], *, device: str = "cpu"
) -> Iterator[Result]:
    """Like `map`, with as many items under way as there are workers."""
    started = (submit(partial(work, item), device=device) for item in items)
    running = deque(islice(started, count() - 1 if device == "cpu" else 0))
    for future in started:
        running.append(future)
        yield running.popleft().result()
    while running:
        yield running.popleft().result()


@cache
def _blas() -> Any:
    """The BLAS libraries with a pool of their own. Those on OpenMP or MKL follow torch's count."""
    return ThreadpoolController().select(threading_layer="pthreads")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """NumPy's thread count is the whole process's, so the last solve to leave puts it back."""
    global _holders
    with _counting:
        if not _holders:
            _held.enter_context(_blas().limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _counting:
            _holders -= 1
            if not _holders:
                _held.close()
