"""Fits that leave out some known values: they choose λ and give the held-out scores."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.points.blend import Blend
from napari_neurtv.points.cross_validation import SplineChoice
from napari_neurtv.points.evidence import HeldOut, Model
from napari_neurtv.points.fitting import Fitting
from napari_neurtv.points.networks import Architecture
from napari_neurtv.points.patches import Patches
from napari_neurtv.points.progress import Work, within
from napari_neurtv.points.scores import Scores, beats_chance
from napari_neurtv.settings import Resolved

_MOST_MEMBERS, _MOST_TRAINED_MEMBERS = 9600, 4096
_MOST_GENE_MEMBERS = 24000  # each gene gets a score of its own, from a small share of its values
_MOST_STEPS = 8
_FACTOR = 2.5
_MOST_FITS = 6


def _sample_of(fitting: Fitting) -> Array:
    """A sample of the patches, so that a trial's cost does not grow with the data."""
    patches = fitting.patches
    most = _MOST_MEMBERS if patches.evidence.coupling is None else _MOST_GENE_MEMBERS
    most = _MOST_TRAINED_MEMBERS if fitting.network.waves is None else most
    return patches.sample(most // patches.members.shape[1])


@dataclass(frozen=True, eq=False)
class Trial:
    """Patches with reduced evidence. `scored` marks the held-out points that they cover well."""

    patches: Patches
    network: Architecture
    blend: Blend
    held_out: HeldOut
    scored: Array
    slope: float

    @classmethod
    def of(cls, fitting: Fitting, model: Model, choice: SplineChoice) -> Work[Trial]:
        sample, point_set = _sample_of(fitting), fitting.patches.point_set
        patches = fitting.patches.take(sample)
        used, members = np.unique(patches.members, return_inverse=True)
        rows = np.flatnonzero(np.isin(point_set.groups, used))
        held_out = yield from model.held_out(rows)
        patches = replace(
            patches,
            members=members.reshape(patches.members.shape),
            positions=patches.positions[used],
            evidence=held_out.evidence.merged(np.searchsorted(used, point_set.groups[rows])),
        )
        blend = Blend(patches.cover, point_set.places.take(held_out.points))
        scored = np.isin(fitting.blend.owner[held_out.points], sample)
        return cls(choice.weigh(patches), fitting.network, blend, held_out, scored, choice.slope)

    def score(self, settings: Resolved) -> Work[Scores]:
        field = yield from within(self._field(settings), 0, 0.6)
        return (yield from within(self.held_out.score(field, self.scored), 0.6, 1))

    def choose(self, settings: Resolved) -> Work[tuple[float, Scores]]:
        """Step from `settings.lam` while the errors fall by more than chance."""
        lam, fits, share = settings.lam, 1, 1 / (_MOST_FITS + 1)
        field = yield from within(self._field(settings), 0, share)
        errors = self.held_out.errors(field)[self.scored]
        for factor in (_FACTOR, 1 / _FACTOR):
            while fits < _MOST_FITS:
                stepped = float(f"{lam * factor:.2g}")
                attempt = self._field(replace(settings, lam=stepped))
                other = yield from within(attempt, fits * share, (fits + 1) * share)
                fits += 1
                its_errors = self.held_out.errors(other)[self.scored]
                if not beats_chance(errors - its_errors):
                    break
                lam, field, errors = stepped, other, its_errors
            if lam != settings.lam:
                break
        return lam, (yield from within(self.held_out.score(field, self.scored), 1 - share, 1))

    def _field(self, settings: Resolved) -> Work[Array]:
        fitting = Fitting(self.patches, self.network, self.blend)
        if self.network.waves is not None:
            # Further steps change the held-out errors far less than a step in λ does.
            settings = replace(settings, max_num_iter=min(settings.max_num_iter, _MOST_STEPS))
        yield from within(fitting.start(settings.lam, settings.kappa), 0, 0.1)
        yield from within(fitting.refine(settings, self.slope), 0.1, 1)
        return self.blend.values()
