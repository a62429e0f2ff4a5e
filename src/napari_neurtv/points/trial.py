"""Fits that leave out some known values: they choose λ and give the held-out score."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.points.blend import Blend
from napari_neurtv.points.cross_validation import SplineChoice
from napari_neurtv.points.evidence import HeldOut
from napari_neurtv.points.fitting import Fitting
from napari_neurtv.points.progress import Work, within
from napari_neurtv.settings import Resolved

_MOST_MEMBERS, _MOST_TRAINED_MEMBERS = 9600, 4096
_MOST_STEPS = 50
_FACTOR = 2.5
_MOST_FITS = 6


class Trial:
    """Refits a sample of `fitting`'s patches, so its cost does not grow with the data."""

    def __init__(self, fitting: Fitting, held_out: HeldOut, choice: SplineChoice) -> None:
        patches = fitting.patches
        most = _MOST_TRAINED_MEMBERS if fitting.network.waves is None else _MOST_MEMBERS
        sample = patches.sample(most // patches.members.shape[1])
        self.share = len(sample) / len(patches)
        self._patches = choice.weigh(patches.take(sample), held_out.evidence)
        self._scored = np.flatnonzero(np.isin(fitting.blend.owner[held_out.points], sample))
        positions = patches.point_set.positions[held_out.points[self._scored]]
        self._blend = Blend(self._patches.cover, positions)
        self._network = fitting.network
        self._held_out, self._choice = held_out, choice

    def score(self, settings: Resolved) -> Work[float | None]:
        """R² on the hidden values, or None if they do not vary."""
        return self._r_squared((yield from self._errors(settings)))

    def choose(self, settings: Resolved) -> Work[tuple[float, float | None]]:
        """Step from `settings.lam` while the errors fall by more than chance. Also gives R²."""
        lam, fits = settings.lam, 1
        errors = yield from within(self._errors(settings), 0, 1 / _MOST_FITS)
        for factor in (_FACTOR, 1 / _FACTOR):
            while fits < _MOST_FITS:
                stepped = float(f"{lam * factor:.2g}")
                attempt = self._errors(replace(settings, lam=stepped))
                others = yield from within(attempt, fits / _MOST_FITS, (fits + 1) / _MOST_FITS)
                fits += 1
                gains = errors - others
                if gains.sum() <= np.linalg.norm(gains):
                    break
                lam, errors = stepped, others
            if lam != settings.lam:
                break
        return lam, self._r_squared(errors)

    def _errors(self, settings: Resolved) -> Work[Array]:
        fitting = Fitting(self._patches, self._network, self._blend)
        if self._network.waves is not None:
            # A wave field has converged by then, however many steps the fit itself is given.
            settings = replace(settings, max_num_iter=min(settings.max_num_iter, _MOST_STEPS))
        yield from within(fitting.start(settings.lam, settings.kappa), 0, 0.1)
        yield from within(fitting.refine(settings, self._choice.slope), 0.1, 1)
        return self._held_out.errors(self._scored, self._blend.values())

    def _r_squared(self, errors: Array) -> float | None:
        baseline = self._held_out.baseline[self._scored].sum()
        return float(1 - errors.sum() / baseline) if baseline > 0 else None
