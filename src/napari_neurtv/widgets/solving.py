"""A job on a worker thread that can be steered, paused and stopped from the UI thread."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Protocol, runtime_checkable

from napari.qt.threading import GeneratorWorker
from psygnal import Signal

from napari_neurtv.jobs import Job
from napari_neurtv.result import Restoration
from napari_neurtv.settings import Settings
from napari_neurtv.widgets.background import explain
from napari_neurtv.widgets.lazy import ReadStoppedError, reading_until
from napari_neurtv.widgets.turns import turn_on

_SHORTEST_FRAME_GAP = 0.1
_SMOOTH_FRAME_GAP = 0.21
_PROGRESS_GAP = 0.3  # each update repaints the window, so between frames they are rare


class State(Enum):
    IDLE = auto()
    RUNNING = auto()
    PAUSED = auto()


@runtime_checkable
class Work(Protocol):
    """Like a `Job`, but with any number of estimates."""

    def steps(self) -> Iterator[float]: ...

    def snapshots(self) -> tuple[Restoration, ...]: ...

    def steer(self, settings: Settings) -> None: ...


class JobGroup:
    """Work that advances several jobs evenly, so that the channels of a composite keep in step."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        self._jobs = jobs
        self._shares = [0.0] * len(jobs)

    def steps(self) -> Iterator[float]:
        running = {index: job.steps() for index, job in enumerate(self._jobs)}
        while running:
            index = min(running, key=self._shares.__getitem__)
            if (share := next(running[index], None)) is None:
                del running[index]
            else:
                self._shares[index] = share
                yield sum(self._shares) / len(self._shares)

    def snapshots(self) -> tuple[Restoration, ...]:
        return tuple(job.snapshot() for job in self._jobs)

    def steer(self, settings: Settings) -> None:
        for index, job in enumerate(self._jobs):
            job.steer(settings)
            self._shares[index] = 0.0


def _snapshots(job: Job | Work) -> tuple[Restoration, ...]:
    return job.snapshots() if isinstance(job, Work) else (job.snapshot(),)


@dataclass(frozen=True, eq=False)
class Frame:
    """The estimates. `is_settled` marks the last before the worker ends, for any reason."""

    restorations: tuple[Restoration, ...]
    is_settled: bool = False
    is_complete: bool = False

    @property
    def restoration(self) -> Restoration:
        return self.restorations[0]


@dataclass(frozen=True)
class _Failure:
    message: str
    is_fatal: bool


def _frame_gap(snapshot_cost: float, display_cost: float) -> float:
    """Seconds from one frame to the next.

    Frames take a tenth of the time. For a smooth display they may take more: up to two ninths of
    the worker's time, and a third of the UI thread's.
    """
    preferred = min(10 * (snapshot_cost + display_cost), _SMOOTH_FRAME_GAP)
    return max(_SHORTEST_FRAME_GAP, preferred, 4.5 * snapshot_cost, 3 * display_cost)


class _Solve:
    """What the two threads share. Only `advance` runs on the worker."""

    def __init__(self, begin: Callable[[], Job | Work], device: str, live: bool) -> None:
        self._begin, self._device, self._live = begin, device, live
        self.job: Job | Work | None = None
        self.steering: deque[Settings] = deque(maxlen=1)  # only the newest settings are used
        self.halt = threading.Event()
        self.dropped = threading.Event()
        self.frame_shown = threading.Event()
        self.frame_shown.set()
        self.display_cost = self._next_frame = self._next_progress = 0.0

    def advance(self) -> Iterator[float | Frame | _Failure]:
        work = self._work()
        try:
            while True:
                with turn_on(self._device), reading_until(self.dropped):
                    news = None if self.dropped.is_set() else next(work, None)
                if news is None:
                    return
                yield news
        except ReadStoppedError:
            return
        except Exception as error:  # napari's workers do not report a RuntimeError
            yield _Failure(explain(error), is_fatal=True)

    def _work(self) -> Iterator[float | Frame | _Failure]:
        if self.job is None:
            self.job = self._begin()
        is_complete = False
        while not self.halt.is_set() and (self.steering or not is_complete):
            yield from self._steer(self.job)
            is_complete = True
            for share in self.job.steps():
                yield from self._report(self.job, share)
                if self.halt.is_set() or self.steering:
                    is_complete = False
                    break
        if not self.dropped.is_set():
            yield Frame(_snapshots(self.job), True, is_complete)

    def _steer(self, job: Job | Work) -> Iterator[_Failure]:
        if not self.steering:
            return
        try:
            job.steer(self.steering.pop())
        except ValueError as error:
            yield _Failure(explain(error), is_fatal=False)
        else:
            self._next_frame = min(self._next_frame, time.perf_counter() + _SHORTEST_FRAME_GAP)

    def _report(self, job: Job | Work, share: float) -> Iterator[float | Frame]:
        now = time.perf_counter()
        is_frame_due = self._live and now >= self._next_frame and self.frame_shown.is_set()
        frame = Frame(_snapshots(job)) if is_frame_due else None
        if frame is not None or now >= self._next_progress:
            self._next_progress = now + _PROGRESS_GAP
            yield float(share)
        if frame is not None:
            self._next_frame = now + _frame_gap(time.perf_counter() - now, self.display_cost)
            self.frame_shown.clear()
            yield frame


class Runner:
    """Drives one job at a time. Its signals arrive on the UI thread.

    A worker exists only while there is work: a paused or finished job holds no thread.
    """

    state_changed = Signal()
    progressed = Signal(float)
    frame_ready = Signal(Frame)
    failed = Signal(str)

    def __init__(self) -> None:
        self.state = State.IDLE
        self._solve: _Solve | None = None
        self._worker: GeneratorWorker | None = None

    @property
    def job(self) -> Job | Work | None:
        """The current job. Its methods are the worker's, except during a settled frame."""
        return self._solve.job if self._solve else None

    @property
    def is_working(self) -> bool:
        """Whether a worker exists. One keeps running for a moment after Pause and Stop."""
        return self._worker is not None

    def start(
        self, begin: Callable[[Settings], Job | Work], settings: Settings, *, live: bool = True
    ) -> None:
        """Drop the current job and run the one `begin` makes. Unless `live`, skip the frames."""
        self.abandon()
        self._solve = _Solve(partial(begin, settings), settings.device, live)
        self._proceed()

    def steer(self, settings: Settings) -> None:
        """Carry on from the current fit under other settings; if paused, after resuming."""
        if self._solve is not None:
            self._solve.steering.append(settings)
            if self.state is State.IDLE:
                self._proceed()

    def pause(self) -> None:
        if self._solve is not None and self.state is State.RUNNING:
            self._solve.halt.set()
            self._set_state(State.PAUSED)

    def resume(self) -> None:
        if self.state is State.PAUSED:
            self._proceed()

    def stop(self) -> None:
        """End the pass, keeping its estimate. A job that is still being set up is dropped."""
        if self._solve is None or self._solve.job is None:
            self.discard()
        else:
            self._solve.halt.set()
            self._set_state(State.IDLE)

    def discard(self) -> None:
        """Drop the job and ignore whatever its worker still sends."""
        self.abandon()
        self._set_state(State.IDLE)

    def abandon(self) -> None:
        """As `discard`, without a signal: for when the listeners are already gone."""
        if self._solve is not None:
            self._solve.dropped.set()
            self._solve.halt.set()
            if self._worker is None:  # otherwise in `_on_finished`
                self._solve.job = None
        if self._worker is not None:
            self._worker.quit()
        self._solve = self._worker = None

    def _set_state(self, state: State) -> None:
        if state is not self.state:
            self.state = state
            self.state_changed.emit()

    def _proceed(self) -> None:
        # A worker that is still stopping is replaced in `_on_finished`.
        if self._solve is not None and self._worker is None:
            self._solve.halt.clear()
            # Not create_worker, whose record of each task would keep every job alive.
            self._worker = GeneratorWorker(self._solve.advance)
            self._worker.yielded.connect(partial(self._on_yielded, self._solve))
            self._worker.aborted.connect(partial(self._on_aborted, self._solve))
            self._worker.finished.connect(partial(self._on_finished, self._solve))
            self._worker.start()
        self._set_state(State.RUNNING)

    def _on_yielded(self, solve: _Solve, news: float | Frame | _Failure) -> None:
        if solve is not self._solve:
            return
        if isinstance(news, Frame):
            started = time.perf_counter()
            try:
                self.frame_ready.emit(news)
            except Exception as error:
                self._on_yielded(solve, _Failure(explain(error.__cause__ or error), True))
            solve.display_cost = min(time.perf_counter() - started, 2 * solve.display_cost + 0.01)
            solve.frame_shown.set()
        elif isinstance(news, _Failure):
            if news.is_fatal:
                self.discard()
            self.failed.emit(news.message)
        else:
            self.progressed.emit(news)

    def _on_aborted(self, solve: _Solve) -> None:
        if solve is self._solve:  # napari is quitting
            self.discard()

    def _on_finished(self, solve: _Solve) -> None:
        if solve is not self._solve:
            solve.job = None
            return
        self._worker = None
        if self.state is State.RUNNING and (solve.halt.is_set() or solve.steering):
            self._proceed()
        elif self.state is State.RUNNING:
            self._set_state(State.IDLE)
