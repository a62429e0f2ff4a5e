"""A cube's noise law: constant in each band, or growing with the signal as photon noise does."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from napari_neurtv.arrays import Array
from napari_neurtv.grid.hyperspectral.readings import QUANTILES, Readings, take_readings
from napari_neurtv.noise.blocks import robust_spread
from napari_neurtv.noise.model import ChannelNoise
from napari_neurtv.settings import Settings

_MOST_GROUPS, _FEWEST_READINGS = 16, 20
_MODEL_ERROR = 0.06  # no law is expected to hold more closely than this
_COST_OF_A_TERM = 4.0  # in χ²
_LEAST_RISE = 1.2  # a variance that changes less than this counts as constant
_RISE_BY_IMPULSES = 8.0  # the ones too small to be set aside add both light and variance
_LEAST_PHOTONS = 1e-4  # the variance never falls below that of this mean
_LEAST_NOISE = 3e-4  # of a band's range; with less, errors of float32 would pass for signal
_LARGEST = 1e12  # its square still fits in float32
_MOST_DEVIATIONS = 3.5


@dataclass(frozen=True, eq=False)
class Law:
    """(data − zero) / gain is in photons, whose variance is their mean, or else has unit variance.

    Read noise lowers the zero below the detector's offset, as if it were photons of its own.
    """

    gain: Array
    zero: Array
    sigma: Array | None = None  # of constant noise. It is under `gain` in nearly clean data.
    # Between bands 1, 2, … apart, as a detector's blur or resampling leaves it.
    band_correlation: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def counts_photons(self) -> bool:
        return self.sigma is None

    def standardised(self, cube: Array) -> Array:
        """(bands, planes, rows, columns) in the law's units."""
        result = np.empty(cube.shape, np.float32)
        with np.errstate(over="ignore", invalid="ignore"):  # in values that are not known
            for band, zero, gain, target in zip(cube, self.zero, self.gain, result, strict=True):
                np.multiply(band - zero, 1 / gain, out=target, casting="same_kind")
        return np.clip(result, -_LARGEST, _LARGEST, out=result)

    def times(self, factor: float) -> Law:
        """With `factor` times the variance."""
        if self.sigma is None:
            return replace(self, gain=factor * self.gain)
        return replace(self, gain=factor**0.5 * self.gain, sigma=factor**0.5 * self.sigma)

    def channels(self, cube: Array) -> tuple[ChannelNoise, ...]:
        """The noise of each band of a `cube` in the law's units."""
        if self.sigma is not None:
            return tuple(map(ChannelNoise.constant, self.sigma))
        knots = np.array([_LEAST_PHOTONS, 1000 * max(float(cube.max()), 1)])
        means = np.maximum(cube.mean((1, 2, 3)), _LEAST_PHOTONS)
        return tuple(
            ChannelNoise("photons", zero + gain * knots, gain**2 * knots, float(gain * mean**0.5))
            for gain, zero, mean in zip(self.gain, self.zero, means, strict=True)
        )

    def power_along(self, basis: Array) -> Array:
        """Each component's variance over what independent bands would give."""
        power = np.ones(basis.shape[1])
        for lag, correlation in enumerate(self.band_correlation, 1):
            power += 2 * correlation * (basis[lag:] * basis[:-lag]).sum(0)
        return np.maximum(power, 0.1)

    @property
    def smooth_power(self) -> float:
        """The same for a smooth spectrum, which collects the most."""
        return float(1 + 2 * self.band_correlation.sum())


def find_law(cube: Array, known: Array, settings: Settings) -> Law:
    """For (bands, planes, rows, columns). What the user knows overrules what is measured."""
    readings, law = take_readings(cube, known), None
    if readings is not None and (settings.sigma is None or settings.gain is not None):
        law = _photon_law(readings)
    if settings.gain is not None:
        return _with_gain(cube, known, law or _constant_law(cube, known, readings, None), settings)
    law = law or _constant_law(cube, known, readings, settings.sigma)
    if readings is None or settings.sigma is not None:
        return law
    return replace(law, band_correlation=readings.band_correlation())


def _constant_law(cube: Array, known: Array, readings: Readings | None, given: float | None) -> Law:
    signatures, seen = (each.reshape(len(cube), -1) for each in (cube, known))
    step = 1 + 2 * (cube.size // 2**19)
    signatures, seen = signatures[:, ::step].astype(float), seen[:, ::step]
    # Quantiles, since one wild value can be of any size.
    ordered, last = np.sort(np.where(seen, signatures, np.inf), 1), np.maximum(seen.sum(1) - 1, 0)
    places = (last[:, None] * np.array([0, 0.01, 0.5, 0.99, 1])).astype(int)
    lowest, low, zero, high, highest = np.nan_to_num(
        np.take_along_axis(ordered, places, 1), posinf=0
    ).T
    is_flat, span = lowest == highest, np.where(high > low, high - low, highest - lowest)
    if given is not None:
        sigma = np.full(len(cube), float(given))
    elif readings is not None and readings.usable.any():
        _, variance, error = readings.by_band(_MOST_DEVIATIONS)
        sigma = readings.unit * np.exp(_where_sure(np.log(variance + 1e-30), error) / 2)
        sigma *= (variance > 0) | ~(readings.usable.any(1) | is_flat)
    else:
        # With too few pixels to compare, only neighbouring bands can be.
        rough = np.diff(np.where(seen, signatures, 0), 2, axis=0)[seen[:-2] & seen[1:-1] & seen[2:]]
        sigma = np.full(len(cube), robust_spread(rough) / np.sqrt(6) if rough.size else 0.0)
    gain = np.hypot(sigma, _LEAST_NOISE * span)
    gain[gain == 0] = np.median(gain[gain > 0]) if gain.any() else 1.0
    return Law(gain, zero, sigma)


def _with_gain(cube: Array, known: Array, measured: Law, settings: Settings) -> Law:
    """The user's gain. The read noise, if not given, is what the darkest values have besides."""
    assert settings.gain is not None
    gain, dark = settings.gain, float(np.quantile(cube[known][::7].astype(float), 0.05))
    least = (
        measured.gain**2 if measured.sigma is not None else measured.gain * (dark - measured.zero)
    )
    zero = dark - max(float(np.median(least)), 0) / gain
    if settings.offset is not None:
        read = settings.offset - zero if settings.sigma is None else settings.sigma**2 / gain
        zero = settings.offset - max(read, 0)
    return Law(np.full(len(cube), float(gain)), np.full(len(cube), zero))


def _pools(readings: Readings) -> tuple[Array, Array, Array, Array]:
    """The group of bands, the mean, the variance and its relative error, for each pool."""
    bands = len(readings.mean)
    # Among few photons, neighbouring bands tell better how bright a place is.
    around = ndimage.uniform_filter1d(readings.around, 1 + 2 * (bands // 128), axis=0)
    groups = int(np.clip(readings.usable.sum() // 1000, 1, min(_MOST_GROUPS, bands)))
    rows = []
    for group, members in enumerate(np.array_split(np.arange(bands), groups)):
        usable = readings.usable[members]
        order = np.argsort(around[members][usable], kind="stable")
        mean, contrast = (a[members][usable][order] for a in (readings.mean, readings.contrast))
        for pool in np.split(np.arange(len(order)), (QUANTILES * len(order)).astype(int)):
            power = np.square(contrast[pool], dtype=float)
            if len(pool) >= _FEWEST_READINGS and np.count_nonzero(power > 1e-9) >= 5:
                error = np.hypot(np.sqrt(power @ power) / power.sum(), _MODEL_ERROR)
                rows.append((group, mean[pool].mean(dtype=float), power.mean(), error))
    group, mean, variance, error = np.array(rows).reshape(-1, 4).T
    return np.unique(group, return_inverse=True)[1], mean, variance, error


def _photon_law(readings: Readings) -> Law | None:
    """The simplest law that fits: one line for all bands, or one whose gain or zero is by band."""
    group, mean, variance, error = _pools(readings)
    if len(mean) < 4 or not np.ptp(mean):
        return None
    member = group[:, None] == np.arange(group.max() + 1)
    weights = member * error[:, None] ** -2
    together = weights.sum(1, keepdims=True)

    def cost(fitted: Array) -> Array:
        misfit = np.log(variance / np.maximum(fitted, 1e-3 * variance)) / error
        return np.asarray(9 * np.log1p(misfit**2 / 9).sum(-1))

    def scaled(shapes: Array, weights: Array) -> Array:
        """Each shape at the best height for each column of `weights`."""
        heights = np.log(variance / shapes) @ weights / weights.sum(0)
        return np.asarray(shapes * np.exp(heights @ (weights > 0).T))

    zeros = mean.min() - np.ptp(mean) * np.geomspace(1e-6, 10, 130)[:, None]
    common, by_gain = (scaled(mean - zeros, w) for w in (together, weights))
    gains = np.ptp(variance) / np.ptp(mean) * np.geomspace(0.02, 5, 80)[:, None]
    precision = weights / variance[:, None] ** 2
    by_zero = gains * mean + ((variance - gains * mean) @ precision / precision.sum(0))[:, group]
    terms = _COST_OF_A_TERM * member.shape[1]
    costs = [cost(common), cost(by_gain) + terms, cost(by_zero) + terms]
    kind = int(np.argmin([each.min() for each in costs]))
    best = int(costs[kind].argmin())
    fitted = (common, by_gain, by_zero)[kind][best]
    parts = [fitted] if kind == 0 else [fitted[each] for each in member.T]
    rise = np.quantile([part.max() / max(part.min(), 1e-12) for part in parts], 0.75)
    level = np.ones(len(mean))
    constant = min(cost(scaled(level, together)), cost(scaled(level, weights)) + terms)
    least_rise = _LEAST_RISE + _RISE_BY_IMPULSES * readings.impulse_share
    if rise < least_rise or costs[kind][best] > constant - 3 * _COST_OF_A_TERM:
        return None

    band_mean, band_variance, band_error = readings.by_band()
    if kind == 2:
        gain = np.full(len(band_mean), gains[best, 0])
        zero = _where_sure(
            band_mean - band_variance / gain, band_error * (band_variance + 1e-20) / gain
        )
        zero = np.minimum(zero, np.quantile(readings.around, 0.05, axis=1))
    else:
        zero = np.full(len(band_mean), zeros[best, 0])
        gain = np.full(len(zero), np.median(fitted / (mean - zero[0])))
        if kind == 1:
            own = np.maximum(band_variance, 1e-12) / np.maximum(band_mean - zero, 1e-12)
            # In a nearly empty band, the gain would follow the error of the zero.
            is_lit = (band_mean - zero > 0.1 * np.mean(band_mean - zero)) & (band_error < 0.4)
            if is_lit.any():
                gain = np.exp(_where_sure(np.log(own), np.where(is_lit, band_error, np.inf)))
    if np.median((band_mean - zero) / gain) > _LEAST_NOISE**-2 / 10:
        return None  # as good as clean
    return Law(readings.unit * gain, readings.origin + readings.unit * zero)


def _where_sure(values: Array, errors: Array) -> Array:
    """Each band's own value as far as its error allows, and otherwise that of those around it."""
    bands, measured = np.arange(len(values)), np.isfinite(errors)
    if not measured.any():
        return values
    values = np.interp(bands, bands[measured], values[measured])
    smooth = ndimage.median_filter(values, 3 + 2 * (len(values) // 32), mode="mirror")
    errors = np.where(measured, errors, 0) + 1e-12
    distance = np.minimum(((values - smooth) / errors) ** 2, 1e4)
    spread = np.maximum(max(float(np.minimum(distance, 25).mean()) - 1, 0), distance / 4 - 2)
    return np.asarray(smooth + (values - smooth) * spread / (spread + 1))
