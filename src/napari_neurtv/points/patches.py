"""The known points, grouped by patch as tensors."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from napari_neurtv.arrays import Array
from napari_neurtv.core.fields.waves import Waves, matern_waves
from napari_neurtv.core.point_terms import PointData, ball_sites
from napari_neurtv.core.products import LinearMap
from napari_neurtv.core.sites import Points
from napari_neurtv.core.spline import Spline, penalty_root
from napari_neurtv.points.cover import Cover, build_cover, spanned_dimensions
from napari_neurtv.points.evidence import JITTER, Evidence
from napari_neurtv.points.inputs import FEWEST_KNOWN
from napari_neurtv.points.places import Places
from napari_neurtv.points.progress import slices

DECAY = 0.05  # weight decay, relative to λ
LAM_PER_STRENGTH = 2.5  # NeurTV smooths edges less than the spline, so its best λ is higher
_SITE_PAIRS = {2: 80, 3: 160}
# With few points to fill, little detail is needed between the known ones, and larger patches
# average more noise away.
_SPARSE_PATCH, _DENSE_PATCH, _DENSE_SHARE = {2: 40, 3: 64}, 80, 0.75
_FEWEST_RUNS, _LONGEST_RUN = 8, 30
_VALUES_PER_BATCH = 16384
_MOST_KEPT_MEMBERS = 25000  # about 3 kB each


class PointSet:
    """The distinct positions that have values, and the covers that have been built on them."""

    def __init__(self, places: Places, known: Array) -> None:
        self.places = places
        rows = np.column_stack([places.sections[known], places.positions[known]])
        rows, groups = np.unique(rows, axis=0, return_inverse=True)
        self.distinct = Places(rows[:, 1:].copy(), rows[:, 0].astype(np.intp))
        if len(self.distinct) < FEWEST_KNOWN:
            raise ValueError(
                f"too few known values: they lie at {len(self.distinct)} distinct positions and at "
                f"least {FEWEST_KNOWN} are needed: give values at more places"
            )
        self.groups = groups.ravel()
        in_largest = self.distinct.sections == np.bincount(self.distinct.sections).argmax()
        self.spanned = spanned_dimensions(self.distinct.positions[in_largest])
        self.dense = len(known) > _DENSE_SHARE * len(places)
        self.wave_patch = _DENSE_PATCH if self.dense else _SPARSE_PATCH[self.spanned]
        self._covers: dict[int, tuple[Cover, Array]] = {}

    def patches(self, size: int, evidence: Evidence) -> Patches:
        """Patches of `size` known points."""
        if size not in self._covers:
            self._covers[size] = build_cover(self.distinct, self.places, size, self.spanned)
        merged = evidence.merged(self.groups)
        return Patches(*self._covers[size], self.distinct.positions, merged, self)


@dataclass(frozen=True, eq=False)
class Patches:
    """A cover with its data. `members` (p, size) indexes distinct `positions` and evidence.

    In a section with too few points the first member is repeated, with no weight.
    """

    cover: Cover
    members: Array
    positions: Array
    evidence: Evidence
    point_set: PointSet
    _splines: dict[Hashable, Spline] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.cover)

    def take(self, chosen: Array | slice) -> Patches:
        return replace(self, cover=self.cover.take(chosen), members=self.members[chosen])

    def sample(self, most: int) -> Array:
        """At most `most` patches, in runs of neighbours spread over the data."""
        if len(self) <= most:
            return np.arange(len(self))
        runs = min(max(_FEWEST_RUNS, most // _LONGEST_RUN), most)
        starts = np.arange(runs) * len(self) // runs
        return (starts[:, None] + np.arange(most // runs)).ravel()

    def batches(self, times: int = 1) -> Iterator[slice]:
        """As many wave fields as stay in the CPU's cache and keep a step short, or `times` that."""
        components = max(3, self.evidence.guess.shape[1])
        size = times * max(1, _VALUES_PER_BATCH // (components * self.members.shape[1]))
        count = -(-len(self) // size)
        if count > 1:
            count += count % 2  # so that two workers end together
        return slices(len(self), -(-len(self) // count))

    def levels(self) -> Array:
        """The weighted mean of each patch, (p, r)."""
        weight = self.evidence.precision[self.members] + np.float32(JITTER)
        weight *= self._counted()[..., None]
        return np.asarray((weight * self.evidence.guess[self.members]).sum(1) / weight.sum(1))

    def coordinates(self) -> Tensor:
        """(p, size, d), local."""
        return torch.from_numpy(self.cover.local(self.positions[self.members]))

    def gather(self, columns: Array) -> Tensor:
        """A table with a row for each distinct position, as (p, columns, size)."""
        return torch.from_numpy(columns[self.members]).float().mT.contiguous()

    def precision(self) -> Tensor:
        """(p, r or 1, size)."""
        return self.gather(self.evidence.precision) * torch.from_numpy(self._counted())[:, None]

    def _counted(self) -> Array:
        counted: Array = self.members != self.members[:, :1]
        counted[:, 0] = True
        return counted

    def centred_guess(self) -> Tensor:
        return self.gather(self.evidence.guess) - torch.from_numpy(self.levels())[..., None]

    def data_term(self, device: str) -> PointData:
        evidence = self.evidence
        if evidence.coupling is None:
            precision = self.precision()
        else:
            coupling = evidence.coupling[self.members] * self._counted()[..., None, None]
            precision = torch.from_numpy(coupling).float()
        targets = self.gather(evidence.targets).to(device)
        return PointData(Points(self.coordinates().to(device)), targets, precision.to(device))

    def waves(self, units: int) -> Waves:
        ndim = self.cover.centres.shape[1]
        return matern_waves(units // 2, ndim, self.point_set.spanned, self.cover.reach)

    def shared_sites(self, device: str = "cpu") -> Points:
        """The same places in every patch, at which a wave field is penalised."""
        ndim, spanned = self.cover.centres.shape[1], self.point_set.spanned
        return _shared_sites(ndim, spanned, self.cover.reach, device)

    def site_weight(self, sites: Tensor) -> float:
        """Makes the sites together count as much as the known points."""
        return float(self.members.shape[1] / sites.shape[1])

    def spline(self, some: slice, waves: Waves, kappa: float) -> Spline:
        """The spline of a batch. The first few are kept, as every start and every λ needs them."""
        key = some.start, some.stop, waves, kappa
        if (spline := self._splines.get(key)) is None:
            part, size = self.take(some), self.members.shape[1]
            root = _penalty_root(waves, self.point_set.spanned, self.cover.reach, size, kappa)
            spline = Spline(waves.units(part.coordinates()), root, part.precision())
            if (len(self._splines) + 1) * part.members.size <= _MOST_KEPT_MEMBERS:
                self._splines[key] = spline
        return spline


@lru_cache(maxsize=4)
def _shared_sites(ndim: int, spanned: int, reach: float, device: str) -> Points:
    """One tensor for all batches, since what is worked out at sites is kept by their identity."""
    return ball_sites(_SITE_PAIRS[spanned], ndim, spanned, reach).to(device)


@lru_cache(maxsize=4)
def _penalty_root(waves: Waves, spanned: int, reach: float, size: int, kappa: float) -> LinearMap:
    sites = _shared_sites(len(waves.frequency), spanned, reach, "cpu")
    weight = size / sites.coordinates.shape[1]
    return LinearMap(penalty_root(waves, sites, weight, kappa, DECAY).float())
