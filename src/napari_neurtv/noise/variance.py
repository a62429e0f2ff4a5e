"""How the noise's variance follows the signal and the place in the field of view.

The simplest law that fits the pools of blocks is kept.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage, special

from napari_neurtv.arrays import Array
from napari_neurtv.noise.blocks import FEWEST_BLOCKS, Planes, cut_blocks
from napari_neurtv.noise.model import EVEN_FIELD, ChannelNoise, Law, field_at
from napari_neurtv.noise.pools import (
    CELLS,
    SIDE,
    TEXTURE_ERROR,
    Pools,
    Readings,
    group_by_brightness,
    group_by_cell,
)
from napari_neurtv.noise.spectrum import Spectrum

_BLOCKS_WANTED = 4000
_MOST_ANCHORING = 2.0  # the spectrum's amplitude may raise the pools' variance this many times
_GROUND_SHARE = 0.25  # of the blocks, which are the quiet ground
_COST_OF_A_TERM = 8.0  # in χ²
_LEAST_RISE = 1.3  # a variance that changes less than this counts as constant
_ABOVE_A_POOL = 1.35  # how far a free curve may pass above a pool, beyond chance
_CURVE_ERROR = 0.2  # how far, as a logarithm, a stretched variance strays from the nearest law
# In fewer pixels a whole range of brightness, or a whole region, may be texture. They get no free
# curve and no map.
_FREE_FORM_PIXELS = 180**2

_MAP_SIDE, _MAP_DEGREE = 9, 3
_LEAST_UNEVENNESS = 2.0
# The share of an even field's misfit that a map may leave; less for grain, which texture mimics.
_MAP_EVIDENCE = {False: 0.6, True: 0.5}
_UNCLEAR_MAP = (0.4, 0.7)  # between these shares, either could be right
_MOST_IN_DOUBT = 0.45  # of the blocks, by their pools
# Texture excuses blocks above the model, up to this logarithm. Nothing excuses those under it.
_MOST_EXCESS, _COST_OF_A_LACK = 0.8, 1.5


def measure_variance(planes: Planes, spectrum: Spectrum) -> ChannelNoise:
    """One channel's variance by signal and by place."""
    blocks = cut_blocks(planes, SIDE, _BLOCKS_WANTED)
    if blocks is None:
        return ChannelNoise.constant(_from_neighbours(planes))
    readings = Readings.of(blocks, spectrum)
    if blocks.black is not None:
        return _scarce_photons(readings, blocks.black, planes.values)
    is_large = planes.values.size >= _FREE_FORM_PIXELS
    fit = _best_fit(readings, _MAP_EVIDENCE[spectrum.has_grain], is_large=is_large)
    # Bright detail is then the same as stronger grain, so only the quiet ground is believed.
    if spectrum.has_wide_grain and fit.law != "constant":
        ground = np.quantile(fit.at(blocks.mean), [_GROUND_SHARE])
        fit = replace(fit, law="constant", signal=np.zeros(1), variance=ground, is_doubtful=True)
    if spectrum.anchor is not None and not spectrum.is_white:
        # Grain overlaps the scene's frequencies, where only the spectrum's fit tells them apart.
        means, down, across, weights = spectrum.anchor.T
        total = weights @ fit.at_place(means, down, across)
        fit = replace(fit, variance=fit.variance * min(1 / total, _MOST_ANCHORING))
    return replace(fit, sigma=float(np.sqrt(fit.at_place(blocks.mean, *blocks.place.T).mean())))


def _best_fit(readings: Readings, evidence: float, *, is_large: bool) -> ChannelNoise:
    """Even noise under a texture, or a map if it earns its place. Its `sigma` is not yet set."""
    blocks = readings.blocks
    fewest = FEWEST_BLOCKS * blocks.overlap
    by_signal = group_by_brightness(blocks.mean, fewest)
    by_place = group_by_cell(blocks.place, fewest)

    def fit_to(pools: Pools, field: Array = EVEN_FIELD) -> ChannelNoise:
        measured = np.array([pools.position, pools.variance])
        return ChannelNoise(*_fit_law(pools, may_curve=is_large), np.nan, field, measured=measured)

    def fit_under(field: Array) -> ChannelNoise:
        expected = field_at(field, *blocks.place.T)
        return fit_to(readings.pooled(by_signal, blocks.mean, expected), field)

    def field_of(fit: ChannelNoise) -> Array:
        if not is_large or len(by_place) < CELLS**2 / 2:
            return EVEN_FIELD
        return _fit_field(readings.pooled(by_place, blocks.place, fit.at(blocks.mean)))

    pools = readings.pooled(by_signal, blocks.mean)
    calm, in_doubt = readings.where_calm(pools, by_signal)
    plain = fit_to(pools)
    even = replace(plain if calm is pools else fit_to(calm), is_unclear=in_doubt > _MOST_IN_DOUBT)
    # Brightness and place often go together, so each is tried first.
    starts = [ChannelNoise.constant(1)] + [plain] * (plain.law != "constant")
    fields = [field_of(fit_under(first)) for first in map(field_of, starts) if first.size > 1]
    mapped = [fit_under(field) for field in fields if field.size > 1]
    if not mapped:
        return even
    misfits = [_misfit(fit, readings) for fit in mapped]
    left = min(misfits) / (_misfit(even, readings) + 1e-20)
    best = mapped[np.argmin(misfits)] if left < evidence else even
    return replace(best, is_unclear=best.is_unclear or _UNCLEAR_MAP[0] < left < _UNCLEAR_MAP[1])


def _misfit(fit: ChannelNoise, readings: Readings) -> float:
    """Over neighbourhoods, in which chance averages out and texture does not."""
    blocks = readings.blocks
    ratio = readings.noise / (fit.at_place(blocks.mean, *blocks.place.T) + 1e-20)
    excess = blocks.around(np.log(ratio + 0.05))
    return float(np.maximum(np.minimum(excess, _MOST_EXCESS), -_COST_OF_A_LACK * excess).mean())


def measure_level(planes: Planes, spectrum: Spectrum) -> tuple[float, float]:
    """One variance for all of the planes, and its error.

    The error is relative, and is large where even the quietest blocks hold texture.
    """
    blocks = cut_blocks(planes, SIDE, _BLOCKS_WANTED // 4)
    if blocks is None:
        return _from_neighbours(planes) ** 2 if planes.variance is None else 1.0, 0.0
    groups = group_by_brightness(blocks.mean, len(blocks) / 5)
    readings = Readings.of(blocks, spectrum)
    pools, _ = readings.where_calm(readings.pooled(groups, blocks.mean), groups)
    # A law is least exact on dark ground, where there is also the least noise to get right.
    weights = pools.error**-2 * [blocks.variance[group].mean() for group in groups]
    level = np.exp(np.average(np.log(pools.variance), weights=weights))
    return float(level), float(TEXTURE_ERROR * pools.texture.min())


def _scarce_photons(readings: Readings, black: float, values: Array) -> ChannelNoise:
    """A line through the black level. Single photons are no outliers, so blocks are not pooled."""
    light = np.maximum(readings.blocks.mean - black, 1e-12)
    gain = np.average(readings.noise / light, weights=np.sqrt(light))
    signal = np.array([0, 256 * np.ptp(values)])
    lit = np.average(light, weights=np.sqrt(light))
    groups = group_by_brightness(light, FEWEST_BLOCKS * readings.blocks.overlap)
    measured = np.array([(black + light[g].mean(), readings.noise[g].mean()) for g in groups]).T
    sigma = float(np.sqrt(gain * lit))
    noise = ChannelNoise("photons", black + signal, gain * signal, sigma, measured=measured)
    return replace(noise, is_scarce=True)


def _fit_law(pools: Pools, *, may_curve: bool) -> tuple[Law, Array, Array]:
    """The law, and the knots of its curve: brightness and variance."""
    signal, variance, error = pools.position, pools.variance, pools.error
    if len(signal) < 3 or np.ptp(signal) == 0:
        return (
            "constant",
            np.zeros(1),
            np.exp(np.average(np.log(variance), weights=error**-2))[None],
        )
    # Pools can lie far apart on a law that bends, and single pixels can be far brighter than any.
    others = np.array([*np.linspace(0, 1, 9)[1:-1], *(1 + np.geomspace(0.25, 256, 6))])
    knots = np.unique([*signal, *(signal[0] + np.ptp(signal) * others)])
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
        fits = np.exp(heights)[..., None] * curves[:, None, at_pools]
        cost = 9 * np.log1p(pools.misfit(fits) ** 2 / 9).sum(-1)
        shape, height = np.unravel_index(cost.argmin(), cost.shape)
        laws[law], costs[law] = np.exp(heights[shape, height]) * curves[shape], cost.min()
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


def _fit_field(pools: Pools) -> Array:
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
