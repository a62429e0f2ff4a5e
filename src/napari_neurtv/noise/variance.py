"""How the noise's variance follows the signal and the place in the field of view.

Each block gives the variance at the frequencies where noise most outweighs the scene. Blocks are
pooled by brightness and by place, and the simplest law that fits the pools is kept.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage, special

from napari_neurtv.arrays import Array
from napari_neurtv.noise.blocks import FEWEST_BLOCKS, Blocks, Planes, cut_blocks, leakage
from napari_neurtv.noise.model import EVEN_FIELD, ChannelNoise, Law, field_at
from napari_neurtv.noise.spectrum import Spectrum

_SIDE = 8
_BLOCKS_WANTED = 4000
# Of a block's 63 frequencies: those that measure the noise, and those that measure the texture
# which leaks into it. The rest say how busy the block is.
_NOISE_BAND, _TEXTURE_BAND = 28, 20
_FAINT = 0.1  # frequencies with less than this share of the mean noise power measure nothing
_OUTLIER = 4.0  # blocks count as at most this many times their pool's variance
_LEAST_SHARE = 0.25  # of a pool's power that is still noise once texture is taken off
_MOST_LEAK = 0.22  # optics make a scene's power fall at least this fast between the two bands
_TEXTURE_ERROR = 0.25  # of a pool, for each unit of excess in the texture band
_MOST_ANCHORING = 2.0  # the spectrum's amplitude may raise the pools' variance this many times
_GROUND_SHARE = 0.25  # of the blocks, which are the quiet ground
_MODEL_ERROR = 0.04  # no law is expected to hold more closely than this

# Bright blocks are rare and hold most of the noise, so the pools narrow toward the top.
_QUANTILES = (0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.88, 0.94, 0.975, 0.992)
_COST_OF_A_TERM = 8.0  # in χ²
_LEAST_RISE = 1.3  # a variance that changes less than this counts as constant
_ABOVE_A_POOL = 1.35  # how far a free curve may pass above a pool, beyond chance
_CURVE_ERROR = 0.2  # how far, as a logarithm, a stretched variance strays from the nearest law
# In fewer pixels a whole range of brightness, or a whole region, may be texture. They get no free
# curve and no map.
_FREE_FORM_PIXELS = 180**2

_CELLS, _MAP_SIDE, _MAP_DEGREE = 6, 9, 3
_LEAST_UNEVENNESS = 2.0
# The share of the blocks' scatter that a map may leave; less for grain, which texture mimics.
_MAP_EVIDENCE = {False: 0.88, True: 0.65}


@dataclass(frozen=True, eq=False)
class _Pools:
    position: Array  # mean brightness, or place
    variance: Array
    chance: Array  # relative error, either way
    texture: Array  # power in the texture band beyond the noise's, relative to it

    @cached_property
    def error(self) -> Array:
        """How far too high each variance may be. Texture that all pools share bends no law."""
        excess = self.texture - 0.7 * self.texture.min()
        return np.asarray(
            np.hypot(self.chance, _TEXTURE_ERROR * excess + np.minimum(excess, 2) ** 3)
        )

    def misfit(self, fitted: Array) -> Array:
        """In errors. Texture only adds power, so it excuses no pool that lies under the fit."""
        ratio = np.log(self.variance / fitted)
        return np.asarray(
            ratio / np.where(ratio > 0, self.error, (3 * self.chance + self.error) / 4)
        )


@dataclass(frozen=True, eq=False)
class _Readings:
    """Each block's power in the two bands, over that of unit noise."""

    blocks: Blocks
    noise: Array
    texture: Array
    rest: Array
    leak: float  # the scene's power in the noise band over that in the texture band; 0 for grain

    @classmethod
    def of(cls, blocks: Blocks, spectrum: Spectrum) -> _Readings:
        spread = leakage(_SIDE)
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

    def pooled(self, groups: list[Array], positions: Array, expected: Array) -> _Pools:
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

    def _pools(self, groups: list[Array], positions: Array, expected: Array) -> _Pools:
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
        return _Pools(total(weight * positions[order].T).T, variance * share, chance, excess)


def measure_variance(planes: Planes, spectrum: Spectrum) -> ChannelNoise:
    """One channel's variance by signal and by place."""
    blocks = cut_blocks(planes, _SIDE, _BLOCKS_WANTED)
    if blocks is None:
        return ChannelNoise.constant(_from_neighbours(planes))
    readings = _Readings.of(blocks, spectrum)
    if blocks.black is not None:
        return _scarce_photons(readings, blocks.black, planes.values)
    fewest, is_large = FEWEST_BLOCKS * blocks.overlap, planes.values.size >= _FREE_FORM_PIXELS
    by_signal, by_place = _by_brightness(blocks.mean, fewest), _by_cell(blocks.place, fewest)

    evenly = readings.pooled(by_signal, blocks.mean, np.ones(len(blocks)))

    def by_brightness(field: Array) -> _Pools:
        if field is EVEN_FIELD:
            return evenly
        return readings.pooled(by_signal, blocks.mean, field_at(field, *blocks.place.T))

    def fit_curve(field: Array) -> tuple[Law, Array, Array]:
        return _fit_law(by_brightness(field), may_curve=is_large)

    def fit_field(curve: tuple[Law, Array, Array]) -> Array:
        if not is_large or len(by_place) < _CELLS**2 / 2:
            return EVEN_FIELD
        return _fit_field(
            readings.pooled(by_place, blocks.place, np.interp(blocks.mean, *curve[1:]))
        )

    def unexplained(curve: tuple[Law, Array, Array], field: Array) -> float:
        expected = np.interp(blocks.mean, *curve[1:]) * field_at(field, *blocks.place.T)
        ratio = readings.noise / expected
        return float(np.abs(np.log(ratio / (np.median(ratio) + 1e-20) + 0.05)).mean())

    # Brightness and place often go together, so each is tried first. A map must earn its place.
    flat: tuple[Law, Array, Array] = "constant", np.zeros(1), np.ones(1)
    curve, field, least = fit_curve(EVEN_FIELD), EVEN_FIELD, None
    for start in (flat,) if curve[0] == "constant" else (flat, curve):
        if (trial := fit_field(start)).size > 1:
            least = least or unexplained(curve, field) * _MAP_EVIDENCE[spectrum.has_grain]
            trial = fit_field(fit_curve(trial))
            if (left := unexplained(its_curve := fit_curve(trial), trial)) < least:
                curve, field, least = its_curve, trial, left
    # Bright detail is then the same as stronger grain, so only the quiet ground is believed.
    law, signal, variance = curve
    if is_doubtful := spectrum.has_wide_grain and law != "constant":
        at_blocks = np.interp(blocks.mean, signal, variance)
        law, signal, variance = "constant", np.zeros(1), np.quantile(at_blocks, [_GROUND_SHARE])
    if spectrum.anchor is not None and not spectrum.is_white:
        # Grain overlaps the scene's frequencies, where only the spectrum's fit tells them apart.
        means, down, across, weights = spectrum.anchor.T
        at_anchor = np.interp(means, signal, variance) * field_at(field, down, across)
        variance = variance * min(1 / (weights @ at_anchor), _MOST_ANCHORING)
    sigma = np.sqrt(
        np.mean(np.interp(blocks.mean, signal, variance) * field_at(field, *blocks.place.T))
    )
    pools = by_brightness(field)
    measured = np.array([pools.position, pools.variance])
    return ChannelNoise(law, signal, variance, float(sigma), field, (0, 0), measured, is_doubtful)


def measure_level(planes: Planes, spectrum: Spectrum) -> tuple[float, float]:
    """One variance for all of the planes, and its error.

    The error is relative, and is large where even the quietest blocks hold texture.
    """
    blocks = cut_blocks(planes, _SIDE, _BLOCKS_WANTED // 4)
    if blocks is None:
        return _from_neighbours(planes) ** 2 if planes.variance is None else 1.0, 0.0
    groups = _by_brightness(blocks.mean, len(blocks) / 5)
    pools = _Readings.of(blocks, spectrum).pooled(groups, blocks.mean, np.ones(len(blocks)))
    # A law is least exact on dark ground, where there is also the least noise to get right.
    weights = pools.error**-2 * [blocks.variance[group].mean() for group in groups]
    level = np.exp(np.average(np.log(pools.variance), weights=weights))
    return float(level), float(_TEXTURE_ERROR * pools.texture.min())


def _scarce_photons(readings: _Readings, black: float, values: Array) -> ChannelNoise:
    """A line through the black level. Single photons are no outliers, so blocks are not pooled."""
    light = np.maximum(readings.blocks.mean - black, 1e-12)
    gain = np.average(readings.noise / light, weights=np.sqrt(light))
    signal = np.array([0, 256 * np.ptp(values)])
    lit = np.average(light, weights=np.sqrt(light))
    groups = _by_brightness(light, FEWEST_BLOCKS * readings.blocks.overlap)
    measured = np.array([(black + light[g].mean(), readings.noise[g].mean()) for g in groups]).T
    sigma = float(np.sqrt(gain * lit))
    noise = ChannelNoise("photons", black + signal, gain * signal, sigma, measured=measured)
    return replace(noise, is_scarce=True)


def _by_brightness(means: Array, fewest: float) -> list[Array]:
    cuts = [len(means)]
    for quantile in reversed(_QUANTILES):
        cut = int(quantile * len(means))
        if cut >= fewest and cuts[0] - cut >= fewest:
            cuts.insert(0, cut)
    return np.split(np.argsort(means, kind="stable"), cuts[:-1])


def _by_cell(places: Array, fewest: float) -> list[Array]:
    cell = np.minimum(places * _CELLS, _CELLS - 1).astype(int) @ (_CELLS, 1)
    groups = (np.flatnonzero(cell == index) for index in range(_CELLS**2))
    return [group for group in groups if len(group) >= fewest]


def _fit_law(pools: _Pools, *, may_curve: bool) -> tuple[Law, Array, Array]:
    """The law, and the knots of its curve: brightness and variance."""
    signal, variance, error = pools.position, pools.variance, pools.error
    if len(signal) < 3 or np.ptp(signal) == 0:
        return (
            "constant",
            np.zeros(1),
            np.exp(np.average(np.log(variance), weights=error**-2))[None],
        )
    # Single pixels can be far brighter than any pool.
    knots = np.unique([*signal, *(signal[-1] + np.ptp(signal) * np.geomspace(0.25, 256, 6))])
    terms = ((knots - signal[0]) / np.ptp(signal))[:, None] ** np.arange(3)
    at_pools = np.searchsorted(knots, signal)
    laws: dict[Law, Array] = {}
    costs: dict[Law, float] = {}
    # Each law is tried on a range of shapes, at the height of each pool in turn.
    rises = np.geomspace(0.1, 3000, 50)[:, None]
    shapes: dict[Law, Array] = {
        "constant": terms[None, :, 0],
        "photons": 1 + rises * terms[:, 1],
        "speckle": np.concatenate([(1 + rises**0.6 * terms[:, 1]) ** p for p in (1.4, 2)]),
    }
    for law, curves in shapes.items():
        heights = np.log(variance / curves[:, at_pools])
        heights = np.concatenate(
            [heights, np.sort(heights)[:, :-1] + np.diff(np.sort(heights)) / 2], 1
        )
        fits = np.exp(heights)[..., None] * curves[:, None]
        cost = 9 * np.log1p(pools.misfit(fits[..., at_pools]) ** 2 / 9).sum(-1)
        laws[law], costs[law] = fits[np.unravel_index(cost.argmin(), cost.shape)], cost.min()
    chosen = min(costs, key=lambda law: costs[law] + _COST_OF_A_TERM * list(costs).index(law))
    curve = laws[chosen]
    if may_curve and costs[chosen] > 2 * len(signal) + _COST_OF_A_TERM:
        # Stretched or clipped data: follow the pools, as far as each can be trusted.
        departure = np.log(variance / curve[at_pools])
        departure /= 1 + (np.where(departure > 0, error, pools.chance) / _CURVE_ERROR) ** 2
        departure = ndimage.gaussian_filter1d(departure, 0.6, mode="nearest")
        chosen, curve = "curve", curve * np.exp(np.interp(knots, signal, departure))
        highest = variance * _ABOVE_A_POOL * np.exp(3 * pools.chance)
        curve = np.minimum(curve, np.interp(knots, signal, highest, right=np.inf))
    if curve[at_pools].max() < _LEAST_RISE * curve[at_pools].min():
        chosen, curve = "constant", laws["constant"]
    return chosen, knots, curve


def _fit_field(pools: _Pools) -> Array:
    """A smooth map of the relative variance, or `EVEN_FIELD` unless it clearly changes."""

    def terms(places: Array) -> Array:
        every = legendre.legvander2d(
            2 * places[:, 0] - 1, 2 * places[:, 1] - 1, (_MAP_DEGREE, _MAP_DEGREE)
        )
        degree = np.indices((_MAP_DEGREE + 1,) * 2).sum(0).ravel()
        return np.asarray(every[:, degree <= _MAP_DEGREE])

    design, target = terms(pools.position) / pools.error[:, None], np.log(pools.variance)
    # A unit prior on each term keeps the map level where no cell speaks for it.
    prior = np.diag(np.arange(design.shape[1]) > 0)
    fitted = np.linalg.solve(design.T @ design + 2 * prior, design.T @ (target / pools.error))
    at_cells = terms(pools.position) @ fitted
    before = np.sum(((target - np.average(target, weights=pools.error**-2)) / pools.error) ** 2)
    after = np.sum(((target - at_cells) / pools.error) ** 2)
    sure = at_cells[pools.error <= np.quantile(pools.error, 0.75)]
    if before < 3 * after + _COST_OF_A_TERM * len(fitted) or np.ptp(sure) < np.log(
        _LEAST_UNEVENNESS
    ):
        return EVEN_FIELD
    places = np.indices((_MAP_SIDE, _MAP_SIDE)).reshape(2, -1).T / (_MAP_SIDE - 1)
    field = np.exp(np.clip(terms(places) @ fitted, at_cells.min() - 1, at_cells.max() + 0.4))
    return np.asarray(field / np.exp(at_cells).mean()).reshape(_MAP_SIDE, _MAP_SIDE)


def _from_neighbours(planes: Planes) -> float:
    """For data too small or too sparse for blocks: σ from the smaller steps between neighbours."""
    values = np.where(planes.known, planes.values, np.nan)
    steps = np.abs(np.concatenate([np.diff(values, axis=axis).ravel() for axis in (1, 2)]))
    steps = steps[np.isfinite(steps)]
    if not steps.size:
        return 0.0
    return float(np.quantile(steps, 0.4) / (np.sqrt(2) * special.ndtri(0.7)))
