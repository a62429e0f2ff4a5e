"""One problem solved at a series of strengths."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.jobs import Job
from napari_neurtv.result import Restoration
from napari_neurtv.settings import Settings

FACTORS = (1 / 4, 1 / 2, 1 / 2**0.5, 1, 2**0.5, 2, 4)


class Sweep:
    """A job that steers `job` through `FACTORS` times its λ, keeping `pick` of each result."""

    def __init__(self, job: Job, requested: Settings, pick: Callable[[Array], Array]) -> None:
        self._job, self._requested, self._pick = job, requested, pick
        self._centre = job.settings.lam or requested.lam
        self._results: list[Array] = []
        self._is_steered = False

    @property
    def settings(self) -> Settings:
        return self._job.settings

    @property
    def strengths(self) -> list[float]:
        """The λ of each finished result."""
        return [(self._centre or 0) * factor for factor in FACTORS[: len(self._results)]]

    def stack(self) -> Array:
        """The finished results along a new first axis."""
        return np.stack(self._results)

    def steps(self, *, watched: bool = True) -> Iterator[float]:
        if self._centre is None:
            # For points, an automatic λ is known only after a pass.
            for _ in self._job.steps(watched=watched):
                yield 0.0
            self._centre = self._job.settings.lam
        if not self._centre:
            raise ValueError("a sweep needs a λ above 0 to start from: set one")
        while (done := len(self._results)) < len(FACTORS):
            if not self._is_steered:
                self._job.steer(replace(self._requested, lam=self._centre * FACTORS[done]))
                self._is_steered = True
            for share in self._job.steps(watched=watched):
                yield (done + share) / len(FACTORS)
            self._results.append(self._pick(self._job.snapshot(maps=False).restored))
            self._is_steered = False

    def snapshot(self, *, maps: bool = True) -> Restoration:
        return self._job.snapshot(maps=maps)

    def steer(self, settings: Settings) -> None:
        raise ValueError("a sweep cannot be steered: stop it, or wait for it to end")
