"""Sharing a point solve's work among the workers.

Work is cut by the data's size alone and joined in order, so no result depends on their number.
"""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import wait
from contextvars import ContextVar
from functools import partial
from typing import TypeVar

from napari_neurtv import workers
from napari_neurtv.points.progress import Work

Item = TypeVar("Item")
Result = TypeVar("Result")
# Seconds. A short turn answers Stop at once, but each ends with a wait for the last worker.
_SHORT_TURN, _LONG_TURN = 0.05, 0.5
_is_watched = ContextVar("is_watched", default=True)


def advance(work: Work[None], *, watched: bool) -> float | None:
    """The next share of `work`, or None at its end. Unless it is `watched`, turns are long."""
    before = _is_watched.set(watched)
    try:
        return next(work, None)
    finally:
        _is_watched.reset(before)


def together(works: Iterable[Work[Result]], device: str = "cpu") -> Work[list[Result]]:
    """Advance `works` in turns. Nothing runs during a yield, so the caller may read any state."""
    waiting = deque(enumerate(works))
    shares, results = [0.0] * len(waiting), dict[int, Result]()

    def take_turn(end: float, crew: int) -> None:
        while True:
            try:
                index, work = waiting.popleft()
            except IndexError:
                return
            try:
                shares[index] = max(shares[index], next(work))
                while time.perf_counter() < end:
                    shares[index] = max(shares[index], next(work))
            except StopIteration as stop:
                shares[index], results[index] = 1.0, stop.value
            else:
                # Not at the front: with a few more under way than workers, the last end together.
                waiting.insert(crew - 1, (index, work))
            if time.perf_counter() >= end:
                return

    while waiting:
        crew = min(workers.count() if device == "cpu" else 1, len(waiting))
        seconds = _SHORT_TURN if _is_watched.get() else _LONG_TURN
        turn = partial(take_turn, time.perf_counter() + seconds, crew)
        for future in wait([workers.submit(turn, device=device) for _ in range(crew)]).done:
            future.result()
        yield sum(shares) / len(shares)
    return [results[index] for index in range(len(shares))]


def each(function: Callable[[Item], Result], items: Iterable[Item]) -> Work[list[Result]]:
    """`function` of each item, on the workers."""

    def at_once(item: Item) -> Work[Result]:
        yield from ()
        return function(item)

    return together(map(at_once, items))
