"""A GPU that torch reports may still fail, or compute wrongly. `auto` then uses the CPU."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_neurtv import devices
from napari_neurtv.device_trials import TOLERANCE, Trial
from napari_neurtv.job_protocol import Job
from napari_neurtv.problems.problem import Problem
from napari_neurtv.result import Restoration
from napari_neurtv.settings import Settings
from napari_neurtv.tasks import Task

_LONGEST_CAUSE = 200
_DOCTOR = "'napari-neurtv doctor' checks the devices"
# For each device and task that was tried: what was wrong, or None.
_verdicts: dict[tuple[str, Task], str | None] = {}
_trying = threading.Lock()


class DeviceError(ValueError, RuntimeError):
    """A device that the user named has failed. Another setting cures it, as for a ValueError."""


def guarded(engine: Callable[..., Job], problem: Problem, settings: Settings, **rest: Any) -> Job:
    """`engine(problem, settings, **rest)`, made safe against a GPU's failures."""
    is_auto = settings.device == "auto"
    device = devices.present_devices()[0] if is_auto else settings.device
    make = partial(engine, problem, **rest)
    if device == "cpu":
        return make(settings)
    fault = _fault_in_trial(engine, problem.task, device) if is_auto else None
    return _GuardedJob(make, replace(settings, device=device), problem.task, is_auto, fault)


def _fault_in_trial(engine: Callable[..., Job], task: Task, device: str) -> str | None:
    """Each task has its own trial, since a device may lack an operation that only one needs."""
    with _trying:
        if (device, task) not in _verdicts:
            trial, fault = Trial.of(task), None
            try:
                restored = trial.solve(engine, device)
            except Exception as error:
                fault = f"failed a small test ({_cause(error)})"
            else:
                if trial.disagreement(restored, trial.solve(engine, "cpu")) > TOLERANCE:
                    fault = "gave other values than the CPU in a small test"
            _verdicts[device, task] = fault
        return _verdicts[device, task]


def _cause(error: Exception) -> str:
    if "out of memory" in str(error):
        return "its memory is full"
    first_line = str(error).strip().partition("\n")[0]
    return first_line[:_LONGEST_CAUSE] or type(error).__name__


class _GuardedJob:
    """Implements `Job`. After a failure it starts over: what a failed GPU holds is not trusted.

    Under `auto` any error in the work is laid to the GPU, whose wrong values can fail anywhere.
    If the CPU then meets it too, it is raised as it is.
    """

    def __init__(
        self,
        make: Callable[[Settings], Job],
        settings: Settings,
        task: Task,
        is_auto: bool,
        fault: str | None,
    ) -> None:
        self._make, self._task, self._is_auto, self._fault = make, task, is_auto, fault
        self._gpu, self._share = settings.device, 0.0
        self._asked = replace(settings, device="cpu") if fault else settings
        self._job = make(self._asked)

    @property
    def settings(self) -> Settings:
        return self._job.settings

    def steps(self, *, watched: bool = True) -> Iterator[float]:
        job, shares = self._job, self._job.steps(watched=watched)
        while True:
            if job is not self._job:
                job, shares = self._job, self._job.steps(watched=watched)
            try:
                share = next(shares, None)
                if share is None or share >= 1:
                    self._share = 1.0
            except Exception as error:
                self._leave_gpu(error, self._asked)
                share = 0.0
            if share is None:
                return
            yield share

    def snapshot(self, *, maps: bool = True) -> Restoration:
        try:
            result = self._job.snapshot(maps=maps)
            if not self._fault:
                _require_finite_losses(result)
        except Exception as error:
            # A GPU reports errors late, and the caller may already take the pass as complete.
            was_complete = self._share >= 1
            self._leave_gpu(error, self._asked)
            for _ in self.steps() if was_complete else ():
                pass
            result = self._job.snapshot(maps=maps)
        if not self._fault:
            return result
        note = f"the GPU ({self._gpu}) {self._fault}, so the CPU was used, to the same quality"
        return replace(result, warnings=(*result.warnings, f"{note}: {_DOCTOR}"))

    def steer(self, settings: Settings) -> None:
        settings = replace(settings, device=self._asked.device)
        try:
            self._job.steer(settings)
            self._asked, self._share = settings, 0.0
        except ValueError:  # the settings are refused, and the job is as it was
            raise
        except Exception as error:
            self._leave_gpu(error, settings)

    def _leave_gpu(self, error: Exception, settings: Settings) -> None:
        if self._fault:
            raise error
        if not self._is_auto:
            if isinstance(error, ValueError):
                raise error
            raise DeviceError(
                f"the GPU ({self._gpu}) failed ({_cause(error)}): use device 'cpu'; {_DOCTOR}"
            ) from error
        # The next job tries it anew: a full memory may pass, and most other errors last.
        with _trying:
            _verdicts.pop((self._gpu, self._task), None)
        settings = replace(settings, device="cpu")
        self._job = self._make(settings)
        self._asked, self._share, self._fault = settings, 0.0, f"failed ({_cause(error)})"


def _require_finite_losses(result: Restoration) -> None:
    if not all(np.isfinite(losses).all() for losses in result.history.values()):
        raise FloatingPointError("it gave values that are not numbers")
