"""Data larger than memory, solved block by block in this process or on a dask cluster."""

from __future__ import annotations

import errno
import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from importlib.metadata import version
from itertools import islice
from typing import Any, Protocol

import numpy as np

from napari_neurtv.arrays import Array, Region
from napari_neurtv.fallback import guarded
from napari_neurtv.grid.calibration import Calibration, measure
from napari_neurtv.grid.job import GridJob
from napari_neurtv.grid.layout import layout_of
from napari_neurtv.problems.problem import GridProblem
from napari_neurtv.settings import Settings

HALO, FRAME_HALO = 24, 8
_MOST_FRAMES = 64
_LONGEST_SIDE = 1024
_SHORTEST_SIDE = 64
_MOST_VALUES = 2**22
_QUEUED_BLOCKS = 512  # enough to keep a large cluster busy, without a future for every block
_RETRY_WAITS = (1.0, 5.0, 20.0)  # seconds; a network drive can take this long to come back
_WAIT_STEP = 0.1  # seconds
_LASTING_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)


class BlockStore(Protocol):
    """Where finished blocks go. On a cluster it is pickled, and the workers call `put`."""

    def has(self, index: int) -> bool: ...

    def put(self, index: int, region: Region, values: Array, found: Mapping[str, Any]) -> None:
        """Store a block. Doing so twice, or after a half-finished try, must do no harm.

        `found` holds the block's "warnings", and for the first block the whole's "noise".
        """


def block_shape(problem: GridProblem) -> tuple[int, ...]:
    """One slice of the stack or a run of frames, all channels, and a modest amount of space."""
    sides = list(problem.data.shape)
    spatial = layout_of(problem).spatial_axes
    for axis in problem.stack_axes:
        sides[axis] = 1
    if problem.time_axis is not None:
        sides[problem.time_axis] = min(sides[problem.time_axis], _MOST_FRAMES)
    limit = _LONGEST_SIDE
    while True:
        shape = [min(side, limit) if axis in spatial else side for axis, side in enumerate(sides)]
        if math.prod(shape) <= _MOST_VALUES or limit <= _SHORTEST_SIDE:
            return tuple(shape)
        limit //= 2


def _counts(problem: GridProblem, shape: tuple[int, ...]) -> list[int]:
    return [math.ceil(side / step) for side, step in zip(problem.data.shape, shape, strict=True)]


def block_count(problem: GridProblem, shape: tuple[int, ...]) -> int:
    return math.prod(_counts(problem, shape))


class _ComputedInPlace:
    """A dask array read by the calling thread; a worker that asked its cluster could deadlock."""

    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: Any) -> Array:
        return np.asarray(self._array[key].compute(scheduler="synchronous"))


def _in_place(array: Any) -> Any:
    return _ComputedInPlace(array) if hasattr(array, "compute") else array


@dataclass(frozen=True, eq=False)
class _Solver:
    problem: GridProblem
    settings: Settings
    calibration: Calibration
    shape: tuple[int, ...]
    store: BlockStore
    release: str

    def steps(self, index: int) -> Iterator[float]:
        """Solve a block, and start it again after an I/O error that may pass."""
        furthest = 0.0
        for wait in (*_RETRY_WAITS, None):
            try:
                for share in self._attempt(index):
                    yield (furthest := max(furthest, share))
                return
            except OSError as error:
                if wait is None or error.errno in _LASTING_ERRORS:
                    raise
            for _ in range(round(wait / _WAIT_STEP)):  # in steps, so that it can be stopped
                time.sleep(_WAIT_STEP)
                yield furthest

    def _attempt(self, index: int) -> Iterator[float]:
        """Solve a block with its halo, and store it without."""
        position = np.unravel_index(index, _counts(self.problem, self.shape))
        layout = layout_of(self.problem)
        halos = dict.fromkeys(layout.spatial_axes, HALO)
        if layout.is_movie:
            halos[layout.stack_axes[-1]] = FRAME_HALO
        own, padded, inner = [], [], []
        for axis, side in enumerate(self.problem.data.shape):
            start = int(position[axis]) * self.shape[axis]
            stop = min(start + self.shape[axis], side)
            halo = halos.get(axis, 0)
            first = max(start - halo, 0)
            own.append(slice(start, stop))
            padded.append(slice(first, min(stop + halo, side)))
            inner.append(slice(start - first, stop - first))
        job = guarded(
            GridJob, self.problem, self.settings, region=tuple(padded), calibration=self.calibration
        )
        yield from job.steps(watched=False)
        result = job.snapshot(maps=False)
        found: dict[str, Any] = {"warnings": list(result.warnings)}
        if index == 0:
            found["noise"] = self.calibration.noise.summary()
        self.store.put(index, tuple(own), result.restored[tuple(inner)], found)

    def solve(self, index: int) -> None:
        """On a worker, which may have joined after the run began."""
        if (own := version("napari-neurtv")) != self.release:
            raise ValueError(
                f"a worker has napari-neurtv {own}, not {self.release}: install the same release"
            )
        for _ in self.steps(index):
            pass


def restore_blocks(
    problem: GridProblem,
    settings: Settings,
    store: BlockStore,
    shape: tuple[int, ...],
    *,
    client: Any = None,
) -> Iterator[float]:
    """Solve each block of `shape` that the store lacks, yielding the share of all that is done.

    Noise and scaling are measured once for the whole, so a block's values depend neither on the
    order of the work nor on where it is done. `client` is a `dask.distributed.Client`.
    """
    total = block_count(problem, shape)
    waiting = [index for index in range(total) if not store.has(index)]
    done = total - len(waiting)
    yield done / total
    if not waiting:
        return
    problem = replace(problem, data=_in_place(problem.data), missing=_in_place(problem.missing))
    calibration = measure(problem, settings)
    solver = _Solver(problem, settings, calibration, shape, store, version("napari-neurtv"))
    if client is not None:
        for count, _ in enumerate(_on_cluster(solver, iter(waiting), client), 1):
            yield (done + count) / total
        return
    for count, index in enumerate(waiting):
        for share in solver.steps(index):
            yield (done + count + share) / total
    yield 1.0


def _on_cluster(solver: _Solver, waiting: Iterator[int], client: Any) -> Iterator[None]:
    import dask
    from distributed import as_completed

    # As a task rather than scattered data, it outlives any worker that holds it.
    shared = client.compute(dask.delayed(solver, traverse=False))
    running: set[Any] = set()
    finished = as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for index in islice(waiting, count):
            future = client.submit(_Solver.solve, shared, index, pure=False)
            running.add(future)
            finished.add(future)

    try:
        submit(_QUEUED_BLOCKS)
        for future in finished:
            future.result()
            running.remove(future)
            submit(1)
            yield
    finally:
        if running:
            client.cancel(list(running))
