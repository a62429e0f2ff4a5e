"""One pass over a grid's batches, which the workers advance in turns."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from typing import NamedTuple

from napari_neurtv import workers
from napari_neurtv.core.solver import Step
from napari_neurtv.grid.history import History

# A batch's work: each step, or None between other pieces, with the number of its steps in all.
Solve = Iterator[tuple[Step | None, int]]
# The most steps and seconds of a turn. A short one keeps tiles level and answers Stop at once.
_SHORT_TURN, _LONG_TURN = (4, 0.03), (1000, 0.25)


class _Turn(NamedTuple):
    steps: list[Step]
    total: int | None  # None when the batch is finished


def _take_turn(solve: Solve, most_steps: int, seconds: float) -> _Turn:
    steps, end = [], time.perf_counter() + seconds
    for step, total in solve:
        steps += [step] if step else []
        if len(steps) == most_steps or time.perf_counter() > end:
            return _Turn(steps, total)
    return _Turn(steps, None)


class Turns:
    """`values` is each batch's size. `room` batches advance together, or one for each worker."""

    def __init__(self, solves: list[Solve], values: list[int], room: int, device: str) -> None:
        self.history = History()
        self._values, self._room, self._device = values, room, device
        self._unstarted = deque(enumerate(solves))
        self._ready: deque[tuple[int, Solve]] = deque()
        self._running: dict[Future[_Turn], tuple[int, Solve]] = {}
        self._taken: dict[int, int] = {}  # the steps so far of each unfinished batch
        self._steps_done = 0.0  # in batches

    @property
    def done(self) -> float:
        """The share of the pass. It is 1 only once every batch has ended."""
        is_over = not (self._unstarted or self._taken)
        return 1.0 if is_over else min(self._steps_done / len(self._values), 0.999)

    def advance(self, *, watched: bool) -> None:
        """Keep the workers busy until one of them ends a turn. The others finish theirs."""
        crew = workers.count() if self._device == "cpu" else 1
        room = self._room if watched else min(self._room, 2 * crew)
        while self._unstarted and len(self._taken) < max(room, crew):
            self._ready.append(self._unstarted.popleft())
            self._taken[self._ready[-1][0]] = 0
        # The last few batches take short turns in any case, so that the workers end together.
        is_short = watched or crew < len(self._unstarted) + len(self._taken) < 2 * crew
        while self._ready and len(self._running) < crew:
            batch = self._ready.popleft()
            turn = partial(_take_turn, batch[1], *(_SHORT_TURN if is_short else _LONG_TURN))
            self._running[workers.submit(turn, device=self._device)] = batch
        for future in wait(self._running, return_when=FIRST_COMPLETED).done:
            steps, total = future.result()
            index, solve = self._running.pop(future)
            for step in steps:
                self.history.add(index, self._taken[index], self._values[index], step)
                self._taken[index] += 1
            if total is None:
                self._steps_done += len(steps) / max(self._taken.pop(index), 1)
                self.history.settle(index)
            else:
                self._steps_done += len(steps) / total
                self._ready.append((index, solve))

    def settle(self) -> None:
        """Wait for the turns under way, so that no field changes any more."""
        wait(self._running)
