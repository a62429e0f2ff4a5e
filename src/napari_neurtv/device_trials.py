"""A small problem for each task, by which a device is compared with the CPU."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.job_protocol import Job
from napari_neurtv.problems.problem import GridProblem, PointProblem, Problem
from napari_neurtv.settings import Settings
from napari_neurtv.tasks import TASKS, Task

# A share of the CPU's own error. Rounding moves a fill by up to 0.05, and the rest far less.
TOLERANCE = 0.2
_NOISE = 0.1
_MISSING = 0.3
_POINT_LAM = 0.1  # given, since rounding could tip the choice between two strengths


def _distance(first: Array, second: Array) -> float:
    return float(np.sqrt(np.mean(np.square(first - second, dtype=float))))


@dataclass(frozen=True, eq=False)
class Trial:
    problem: Problem
    truth: Array

    @classmethod
    def of(cls, task: Task, side: int = 32) -> Trial:
        """A disc on a wave, with `side`² pixels or a quarter as many points."""
        spec, rng = TASKS[task], np.random.default_rng(0)
        if spec.on_grid:
            places = np.moveaxis(np.indices((side, side)), 0, -1) / side
        else:
            places = rng.random((side**2 // 4, 2))
        disc = np.linalg.norm(places - 0.5, axis=-1) < 0.3
        channels = np.linspace(0, 1, 12 if spec.has_bands or spec.has_genes else 3)
        truth = 1 + disc[..., None] * channels + np.sin(5 * places[..., :1]) * (1 - channels) / 2
        data = rng.normal(truth, _NOISE)
        if spec.fills_gaps:
            data = np.where(rng.random((side, side, 1)) < _MISSING, np.nan, truth)
        if spec.on_grid:
            return cls(GridProblem(task, data, channel_axis=-1), truth)
        return cls(PointProblem(task, places, data), truth)

    def solve(self, engine: Callable[..., Job], device: str) -> Array:
        lam = None if isinstance(self.problem, GridProblem) else _POINT_LAM
        job = engine(self.problem, Settings(device=device, lam=lam))
        for _ in job.steps():
            pass
        return job.snapshot(maps=False).restored

    def error(self, restored: Array) -> float:
        """The distance from the truth, as a share of the noise. A sound solve stays below 1."""
        return _distance(restored, self.truth) / _NOISE

    def disagreement(self, restored: Array, on_cpu: Array) -> float:
        """To hold against `TOLERANCE`. It is infinite for a result that holds NaN."""
        share = _distance(restored, on_cpu) / _distance(on_cpu, self.truth)
        return share if np.isfinite(share) else np.inf
