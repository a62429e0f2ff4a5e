"""What all tiles of a cube share, and each region's way into the solver's units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.grid.hyperspectral import components
from napari_neurtv.grid.hyperspectral.bins import binned
from napari_neurtv.grid.hyperspectral.chance import Chance
from napari_neurtv.grid.hyperspectral.law import Law, find_law
from napari_neurtv.grid.hyperspectral.local_signatures import with_local_signatures
from napari_neurtv.grid.hyperspectral.separation import Separated, separate
from napari_neurtv.grid.hyperspectral.subspace import Subspace
from napari_neurtv.noise import defects
from napari_neurtv.noise.model import TABLE_SIDE, NoiseModel
from napari_neurtv.settings import Settings

_LEAST_EXTENT = 6.0  # noise levels that the solver's unit range spans
_LEAST_CORRELATION = 0.08  # between neighbouring pixels; less is taken for none
_MOST_STUCK = 0.35
_FEW_PHOTONS = 10  # with fewer, a value or a whole band may be empty by chance


@dataclass(frozen=True, eq=False)
class CleanCube:
    """A region as the solver takes it. The fields are those of `Prepared`."""

    values: Array
    trusted: Array
    basis: Array
    offset: Array
    gain: Array
    blank: Array


@dataclass(frozen=True, eq=False)
class CubeCalibration:
    law: Law
    chance: Chance
    subspace: Subspace
    extent: float  # the whitened bands' range
    noise: NoiseModel
    observed: Array  # (bands,): False where a whole band is missing
    idle: Array  # (bands,): missing or dead, and left out of the subspace
    sample_size: int
    is_cut: bool  # the user's rank leaves out components, so none are to be added

    @property
    def offset(self) -> Array:
        return np.asarray(self.law.zero + self.law.gain * self.subspace.centre)

    @property
    def scale(self) -> Array:
        return np.asarray(self.law.gain * self.subspace.spread * self.extent)

    def clean(self, raw: Array, known: Array, settings: Settings, gamma: float) -> CleanCube:
        """`raw` and `known` are (slices, bands, *spatial)."""
        blank = defects.blank_pixels(raw)
        known = known if blank.all() or not blank.any() else known & ~blank
        if self.noise.stuck_values:
            known = known & ~defects.stuck_pixels(raw, known, self.noise.stuck_values)
        planes, known = _as_planes(raw), np.ascontiguousarray(_as_planes(known))
        cube, seen = _standardised(planes, known, self.law, self.idle)
        found = separate(cube, seen, self.chance, settings, gamma, self._subspace_of)
        mean = cube.mean((1, 2, 3), dtype=float)
        centre = found.subspace.keeping_total(mean, self.law.gain * ~self.idle).centre
        cube -= centre[:, None, None, None]
        cube /= (self.subspace.spread * np.float32(self.extent))[:, None, None, None]

        offset, gain = self.law.zero + self.law.gain * centre, self.scale
        levels = _constant_levels(planes, known, self.law)
        is_flat = np.isfinite(levels)
        offset[is_flat], gain[is_flat] = levels[is_flat], 0
        if (live := np.flatnonzero(self.observed & ~is_flat)).size:
            offset[~self.observed] = np.interp(np.flatnonzero(~self.observed), live, offset[live])
        found.trusted[is_flat | self.idle] = known[is_flat | self.idle]
        shape = raw.swapaxes(0, 1).shape
        values, trusted = (each.reshape(shape).swapaxes(0, 1) for each in (cube, found.trusted))
        return CleanCube(values, trusted, found.subspace.basis, offset, gain, blank)

    def _subspace_of(self, cube: Array) -> Subspace:
        """The shared one, with what this region adds to it."""
        subspace = self.subspace
        if self.is_cut:
            return subspace
        sizes = binned(cube, self.chance)
        if cube.size > 2 * self.sample_size:
            # With many bands, most of the error is in the spectra, and more pixels lower it.
            own = components.principal(sizes, subspace.spread)
            own = components.of_rank(own, cube, self.chance, max(own.rank, subspace.rank))
            subspace = replace(own, centre=own.expected(subspace.centre[:, None])[:, 0])
        elif cube.size != self.sample_size:
            subspace = components.with_faint_components(subspace, sizes)
        return with_local_signatures(subspace, sizes)


def calibrate_cube(
    raw: Array, known: Array, stuck: tuple[float, ...], settings: Settings, gamma: float
) -> CubeCalibration:
    """From windows (n, bands, rows, columns)."""
    blank = defects.blank_pixels(raw)
    known = known & ~blank if (known & ~blank).any() else known
    if len(stuck) > 2 or (stuck and np.isin(raw, stuck).mean() > _MOST_STUCK):
        stuck = ()  # these are counts of a few photons, among values that are not whole
    cube, seen = _as_planes(raw), _as_planes(known & ~defects.stuck_pixels(raw, known, stuck))
    law = find_law(cube, seen, settings)
    if law.counts_photons and stuck and _is_dim(cube, seen, law):
        # An empty bin is a measurement. Where it is out of place, it is found as an impulse.
        dim = np.median(law.zero + _FEW_PHOTONS * law.gain)
        stuck = tuple(value for value in stuck if value > dim)
        seen = _as_planes(known & ~defects.stuck_pixels(raw, known, stuck))
        law = find_law(cube, seen, settings)
    observed, levels = np.asarray(seen.any((1, 2, 3))), _constant_levels(cube, seen, law)
    idle = ~observed | (abs(levels - law.zero) > law.gain)

    def separated(law: Law, chance: Chance) -> Separated:
        def find_subspace(values: Array) -> Subspace:
            return components.principal(binned(values, chance))

        return separate(
            *_standardised(cube, seen, law, idle), chance, settings, gamma, find_subspace
        )

    chance = Chance(law.counts_photons, law.smooth_power)
    found = separated(law, chance)
    down, across = _pixel_correlation(found)
    if down or across:
        # The law was measured on a checkerboard, which has less of such noise.
        if settings.gain is None and settings.sigma is None:
            law = law.times(1 / ((1 - down) * (1 - across)))
        chance = replace(chance, power=chance.power * (1 + 2 * down) * (1 + 2 * across))
        found = separated(law, chance)

    needed = max(found.subspace.rank, 1)
    rank = settings.rank or needed
    subspace = components.of_rank(found.subspace, found.cube, chance, rank)
    waves = np.cos(np.arange(TABLE_SIDE) * np.pi / TABLE_SIDE)
    table = np.outer(*(np.maximum(1 + 2 * each * waves, 0.05) for each in (down, across)))
    powers = law.power_along(subspace.basis)[:, None, None] * table
    some = found.cube.reshape(len(cube), -1)[:, :: 1 + 2 * (cube.size // 2**18)]
    low, high = np.quantile(subspace.whitened(subspace.expected(some)), (0.005, 0.995))
    return CubeCalibration(
        law=law,
        chance=chance,
        subspace=subspace,
        extent=max(float(high - low), _LEAST_EXTENT),
        noise=NoiseModel(law.channels(found.cube), powers, stuck),
        observed=observed,
        idle=idle,
        sample_size=cube.size,
        is_cut=rank < needed,
    )


def _is_dim(cube: Array, known: Array, law: Law) -> bool:
    """Whether some of it has so few photons that there may be none."""
    return bool(np.quantile(law.standardised(cube)[known][::7], 0.02) < _FEW_PHOTONS)


def _as_planes(values: Array) -> Array:
    """(slices, bands, *spatial) as (bands, planes, rows, columns)."""
    return values.swapaxes(0, 1).reshape(values.shape[1], -1, *(1, *values.shape[2:])[-2:])


def _standardised(raw: Array, known: Array, law: Law, idle: Array) -> tuple[Array, Array]:
    """The cube in the law's units, and where it is known. `idle` bands are known to be 0."""
    cube = law.standardised(raw)
    if idle.any():
        cube[idle], known = 0, known | idle[:, None, None, None]
    return cube, known


def _constant_levels(raw: Array, known: Array, law: Law) -> Array:
    """The value of each band that has only one, and NaN for the others."""
    levels = np.full(len(raw), np.nan)
    # Most bands show a second value in their first rows.
    start = raw[:, 0, :2].reshape(len(raw), -1)
    varies = (start != start[:, :1]).any(1) & known[:, 0, :2].all((1, 2))
    for band in np.flatnonzero(~varies):
        values = raw[band][known[band]]
        if values.size and values.min() == values.max():
            levels[band] = values[0]
    if law.counts_photons and np.isfinite(levels).any():
        count = known.sum((1, 2, 3))
        totals = (raw.sum((1, 2, 3), float, where=known) - count * law.zero) / law.gain
        beside = np.convolve(totals, np.ones(5) / 4)[2:-2]
        levels[(abs(totals) < 1) & (beside > 0.1) & (beside < _FEW_PHOTONS)] = np.nan
    return levels


def _pixel_correlation(found: Separated) -> tuple[float, float]:
    """Of the noise, down the rows and across them, from what the subspace leaves."""
    bands = len(found.cube)
    if bands - found.subspace.rank < 4 or min(found.cube.shape[2:]) < 8:
        return 0.0, 0.0
    rows = max(2**19 // found.cube[:, :, 0].size, 8)
    top = max(found.cube.shape[2] - rows, 0) // 2
    cube = found.cube[:, :, top : top + rows]
    signatures = cube.reshape(bands, -1)
    residual = (signatures - found.subspace.expected(signatures)).reshape(cube.shape)
    # Scene that is left over is smooth along the bands.
    residual = np.diff(residual / found.subspace.spread[:, None, None, None], axis=0)
    variance = np.mean(residual**2, (1, 2, 3)) + 1e-12

    def lagged(planes: Array) -> float:
        """Less the correlation further off, which stripes and the scene have too."""
        near, far = (
            np.median(np.mean(planes[..., k:] * planes[..., :-k], (1, 2, 3)) / variance)
            for k in (1, 3)
        )
        return float(min(near - far, 0.7)) if near - far > _LEAST_CORRELATION else 0.0

    return lagged(residual.swapaxes(2, 3)), lagged(residual)
