"""Readings of the noise in blocks, and their pools by brightness and by place.

Each block gives the variance at the frequencies where noise most outweighs the scene.
"""

from __future__ import annotations

from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.noise.blocks import Blocks, leakage, quantiles, robust_spread
from napari_neurtv.noise.spectrum import Spectrum

SIDE, CELLS = 8, 6
# Of a block's 63 frequencies: those that measure the noise, and those that measure the texture
# which leaks into it. The rest say how busy the block is.
_NOISE_BAND, _TEXTURE_BAND = 28, 20
_FAINT = 0.1  # frequencies with less than this share of the mean noise power measure nothing
_OUTLIER = 4.0  # blocks count as at most this many times their pool's variance
_LEAST_SHARE = 0.25  # of a pool's power that is still noise once texture is taken off
_MOST_LEAK = 0.22  # optics make a scene's power fall at least this fast between the two bands
TEXTURE_ERROR = 0.25  # of a pool, for each unit of excess in the texture band
_MODEL_ERROR = 0.04  # no law is expected to hold more closely than this

# Bright blocks are rare and hold most of the noise, so the pools narrow toward the top.
_QUANTILES = (0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.88, 0.94, 0.975, 0.992)

# The logarithms of readings scatter by under 0.3 in Gaussian noise. More than this is texture.
_MOST_SCATTER = 0.42
_LEAST_TEXTURED = 0.4  # of the blocks, by their pools; edges and single photons make a few scatter
_CALM_SHARE, _FEWEST_CALM = 0.15, 8  # of a pool's blocks
_CALM_ERRORS = 2.5  # by how many of its errors a pool's calm part must lie under the whole


@dataclass(frozen=True, eq=False)
class Pools:
    position: Array  # mean brightness, or place
    variance: Array
    chance: Array  # relative error, either way
    texture: Array  # power in the texture band beyond the noise's, relative to it

    @cached_property
    def error(self) -> Array:
        """How far too high each variance may be. Texture that all pools share bends no law."""
        excess = self.texture - 0.7 * self.texture.min()
        return np.asarray(
            np.hypot(self.chance, TEXTURE_ERROR * excess + np.minimum(excess, 2) ** 3)
        )

    def misfit(self, fitted: Array) -> Array:
        """In errors. Texture only adds power, so it excuses no pool that lies under the fit."""
        ratio = np.log(self.variance / fitted)
        return np.asarray(
            ratio / np.where(ratio > 0, self.error, (3 * self.chance + self.error) / 4)
        )


@dataclass(frozen=True, eq=False)
class Readings:
    """Each block's power in the two bands, over that of unit noise."""

    blocks: Blocks
    noise: Array
    texture: Array
    rest: Array
    leak: float  # the scene's power in the noise band over that in the texture band; 0 for grain

    @classmethod
    def of(cls, blocks: Blocks, spectrum: Spectrum) -> Readings:
        spread = leakage(SIDE)
        noise, scene = ((spread @ t @ spread.T).ravel() for t in (spectrum.noise, spectrum.scene))
        contamination = scene / noise
        usable = np.flatnonzero(noise >= _FAINT)[1:]
        if spectrum.has_grain:
            # The scene may be finer than the grain or coarser, so either end can be the cleaner.
            order = usable[np.argsort(scene[usable], kind="stable")]
            bands, leak = np.array_split(order, 3), 0.0
        else:
            order = usable[np.argsort(contamination[usable], kind="stable")]
            bands = np.split(order, np.cumsum([_NOISE_BAND, _TEXTURE_BAND]) * len(order) // 63)
            leak = contamination[bands[0]].mean() / contamination[bands[1]].mean()
        means = np.zeros((3, len(noise)), np.float32)
        for mean, band in zip(means, bands, strict=True):
            mean[band] = 1 / (noise[band] * len(band))
        first, second, rest = (means @ blocks.power.T).astype(float)
        return cls(blocks, first, second, rest, float(min(leak, _MOST_LEAK)))

    def pooled(self, groups: list[Array], positions: Array, expected: Array | float = 1) -> Pools:
        """The variance over `expected` in each group of blocks, without the scene's part."""
        found = self._pools(groups, positions, expected)
        if self.leak:
            return found
        # For grain either band may hold the scene, so the lower one counts, less their mismatch.
        swapped = replace(self, noise=self.texture, texture=self.noise)
        second = swapped._pools(groups, positions, expected)
        ratio = second.variance / found.variance
        # The spectrum is least exact where it is faint, so the lowest pools match the bands.
        lowest = second.variance <= np.quantile(second.variance, 0.3)
        first = found.variance * np.median(ratio[lowest])
        mismatch = np.abs(np.log(first / second.variance))
        return replace(
            found,
            variance=np.minimum(first, second.variance) * np.exp(-mismatch / 2),
            texture=found.texture + np.expm1(2 * mismatch),
        )

    def where_calm(self, pools: Pools, groups: list[Array]) -> tuple[Pools, float]:
        """The `pools` by brightness without fine texture, and the share that is still in doubt.

        Texture as fine as a pixel raises all bands alike, but changes from block to block, where
        uneven noise does not. A pool that has it is measured again in the blocks with the calmest
        neighbours, which share no noise with them. It is in doubt if those scatter too.
        """
        if not self.leak:  # grain scatters by itself
            return pools, 0.0
        blocks, sizes = self.blocks, np.array([len(group) for group in groups])
        logs = np.log(self.noise + 1e-20)
        logs[np.concatenate(groups)] -= np.log(pools.variance).repeat(sizes)
        around = blocks.around(logs)

        def scatter(values: Array, parts: list[Array]) -> Array:
            spreads = [robust_spread(values[at] - quantiles(values[at], 0.5)) for at in parts]
            return np.array(spreads) > _MOST_SCATTER

        is_textured = scatter(logs - around, groups)
        if np.average(is_textured, weights=sizes) < _LEAST_TEXTURED:
            return pools, 0.0
        counts = np.maximum(_CALM_SHARE * sizes, _FEWEST_CALM * blocks.overlap).astype(int)
        parts = [g[np.argsort(around[g])[:n]] for g, n in zip(groups, counts, strict=True)]
        calm = self.pooled(parts, blocks.mean)
        margin = np.exp(_CALM_ERRORS * (calm.chance - pools.chance))
        is_lower = is_textured & (calm.variance * margin < pools.variance)
        pairs = zip(astuple(calm), astuple(pools), strict=True)
        in_doubt = float(np.average(is_lower & scatter(logs, parts), weights=sizes))
        return Pools(*(np.where(is_lower, *pair) for pair in pairs)), in_doubt

    def _pools(self, groups: list[Array], positions: Array, expected: Array | float) -> Pools:
        order, sizes = np.concatenate(groups), np.array([len(group) for group in groups])
        starts = np.cumsum(sizes) - sizes
        noise, texture, rest = (
            (a / expected)[order] for a in (self.noise, self.texture, self.rest)
        )

        def total(values: Array) -> Array:
            return np.asarray(np.add.reduceat(values, starts, axis=-1))

        def quietness(busy: Array) -> Array:
            # A large pulse raises all bands alike, and does not make its block busy.
            tilt = np.maximum(busy / np.maximum(variance.repeat(sizes), 0.6 * noise), 1.5)
            weight = 1 / (tilt * tilt * tilt)
            return np.asarray(weight / total(weight).repeat(sizes))

        spans = zip(starts.tolist(), sizes.tolist(), strict=True)
        lows = np.array([np.sort(noise[at : at + size])[size * 3 // 10] for at, size in spans])
        variance, busy = (
            np.where(lows, lows, total(noise) / sizes) + 1e-20,
            (2 * texture + rest) / 3,
        )
        for _ in range(4):
            # A block's weight comes from other frequencies than its reading, and adds no bias.
            weight = quietness(busy)
            variance = total(weight * np.minimum(noise, _OUTLIER * variance.repeat(sizes))) + 1e-20
        relative = noise / variance.repeat(sizes)
        others = quietness(rest / 1.5) / np.maximum(relative / _OUTLIER, 1)
        excess = np.maximum(total(others * texture) / (total(others * noise) + 1e-20) - 1, 0)
        spread = total(weight * np.square(np.minimum(relative, _OUTLIER) - 1)).clip(2 / _NOISE_BAND)
        chance = np.sqrt(spread * total(weight * weight) * self.blocks.overlap + _MODEL_ERROR**2)
        share = np.maximum(1 - excess * self.leak / (1 - self.leak), _LEAST_SHARE)
        return Pools(total(weight * positions[order].T).T, variance * share, chance, excess)


def group_by_brightness(means: Array, fewest: float) -> list[Array]:
    cuts = [len(means)]
    for quantile in reversed(_QUANTILES):
        cut = int(quantile * len(means))
        if cut >= fewest and cuts[0] - cut >= fewest:
            cuts.insert(0, cut)
    return np.split(np.argsort(means, kind="stable"), cuts[:-1])


def group_by_cell(places: Array, fewest: float) -> list[Array]:
    cell = np.minimum(places * CELLS, CELLS - 1).astype(int) @ (CELLS, 1)
    groups = (np.flatnonzero(cell == index) for index in range(CELLS**2))
    return [group for group in groups if len(group) >= fewest]
