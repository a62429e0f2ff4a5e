"""A solve that its caller drives: to its end in the functions, or step by step in the dock."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from napari_neurtv.job_protocol import Job as Job
from napari_neurtv.problems.problem import GridProblem, Problem
from napari_neurtv.result import FittedField, Restoration
from napari_neurtv.saved_fits import SavedFit
from napari_neurtv.settings import Settings
from napari_neurtv.tasks import TASKS, Task

if TYPE_CHECKING:
    from napari_neurtv.grid.calibration import Calibration


def engine_for(task: Task) -> Callable[..., Job]:
    """The class of the task's jobs. This loads torch."""
    if TASKS[task].on_grid:
        from napari_neurtv.grid.job import GridJob

        return GridJob
    from napari_neurtv.points.job import PointJob

    return PointJob


def start(problem: Problem, settings: Settings, *, resume: FittedField | None = None) -> Job:
    """Check and read the data and set up its solve. This loads torch: keep it off the UI thread."""
    from napari_neurtv.fallback import guarded

    return guarded(engine_for(problem.task), problem, settings, resume=resume)


def calibrate(problem: GridProblem, settings: Settings) -> Calibration:
    """Scaling, noise and channel basis of the whole data, from a sample of bounded size."""
    from napari_neurtv.grid.calibration import measure

    return measure(problem, settings)


def start_region(
    problem: GridProblem, settings: Settings, region: tuple[slice, ...], calibration: Calibration
) -> Job:
    """Solve only `problem.data[region]`, at the strength the whole would get.

    `region` has a unit-step slice for every axis, and all of the channel axis. Only it is read.
    """
    from napari_neurtv.fallback import guarded

    engine = engine_for(problem.task)
    return guarded(engine, problem, settings, region=region, calibration=calibration)


def rebuild_field(saved: SavedFit) -> FittedField:
    """The field of the engine that made a saved fit."""
    from napari_neurtv.grid.fitted import GridFit
    from napari_neurtv.points.fitted import PointFit

    return (GridFit if TASKS[saved.task].on_grid else PointFit)._from_record(saved)


def finish(job: Job) -> Restoration:
    """Run a job to its end."""
    for _ in job.steps(watched=False):
        pass
    return job.snapshot()
