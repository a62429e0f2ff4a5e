"""Estimating the noise model from a sample of the data: channels first, then their components."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_neurtv.arrays import Array
from napari_neurtv.noise import defects, lines
from napari_neurtv.noise.blocks import Planes, robust_spread
from napari_neurtv.noise.model import ChannelNoise, NoiseModel
from napari_neurtv.noise.spectrum import WHITE, Spectrum, measure_spectrum
from napari_neurtv.noise.variance import measure_level, measure_variance

Deal = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # `map`, on any workers
# Later components are taken to have the spectrum of the last of these.
_MOST_SPECTRA = 4
_OBVIOUS = 6.0  # γ for the hot pixels that are set aside before any noise is known
# Peaks that are not rare and add this much light, against the picture's contrast, are photons.
# So are rare ones, if they are that much of all the light on a ground without noise.
_RARE, _MOST_HOT_LIGHT = 0.002, 0.15
_TEXTURED = 0.15  # the relative error at which a level is not trusted
# White noise is each channel's own, or wholly shared. Up to this many times the colour
# differences' power, what the brightness has more is texture as fine as a pixel.
_MOST_FINE_TEXTURE = 4.0


def _cleaned(planes: Planes, *, remove_lines: bool) -> tuple[Planes, tuple[float, float]]:
    """One channel without line offsets and obvious hot pixels; the offsets' σ by row and column."""
    values = _without_hot_pixels(planes.values)
    sigmas = 0.0, 0.0
    if remove_lines:
        sigmas = lines.row_offset_sigma(values), lines.row_offset_sigma(values.swapaxes(1, 2))
        values = np.stack([plane - line_offsets(plane, sigmas) for plane in values])
    return replace(planes, values=values), sigmas


def line_offsets(plane: Array, sigmas: tuple[float, float]) -> Array:
    """The offsets of a plane's rows plus those of its columns, shaped to broadcast."""
    offsets = np.zeros((1, 1), np.float32)
    if sigmas[0]:
        offsets = offsets + lines.row_offsets(plane, sigmas[0])
    if sigmas[1]:
        offsets = offsets + lines.row_offsets(plane.T, sigmas[1]).T
    return offsets.astype(np.float32)


def _without_hot_pixels(values: Array) -> Array:
    if values.shape[2] < 2:
        return values
    sigma = 1.5 * float(robust_spread(np.diff(values[:, ::4], axis=2)))
    hot = np.stack(
        [defects.hot_pixels(plane, lambda *_: np.array(sigma), sigma, _OBVIOUS) for plane in values]
    )
    if not hot.any():
        return values
    weights = (~hot).astype(np.float32)
    total, count = (ndimage.uniform_filter(a, 5, axes=(1, 2)) for a in (values * weights, weights))
    smooth = total / np.maximum(count, 0.04)
    light = abs(values - smooth)[hot].sum() / hot.size
    is_black = sigma == 0 and light > _MOST_HOT_LIGHT * np.mean(values - values.min())
    if is_black or (light > _MOST_HOT_LIGHT * smooth.std() and hot.mean() > _RARE):
        return values
    return np.where(hot, smooth, values)


def measure_channels(
    channels: Sequence[Planes], related: Array, deal: Deal, *, remove_lines: bool
) -> tuple[list[Planes], list[ChannelNoise], list[Spectrum], Array]:
    """The channels without their defects, each one's noise and spectrum, and which are related.

    `related` (channels, channels) says which look alike. If none do, each is measured alone.
    """
    is_apart = related.sum() == len(related)
    groups = [[each] for each in channels] if is_apart else [channels]
    found = [each for group in groups for each in _measure_together(group, deal, remove_lines)]
    if not related.all() and any(spectrum.has_grain for *_, spectrum in found):
        # Blotches of colour noise also make channels look unlike.
        related, found = np.ones_like(related), _measure_together(channels, deal, remove_lines)
    cleaned, noise, spectra = map(list, zip(*found, strict=True))
    return cleaned, noise, spectra, related


def _measure_together(
    channels: Sequence[Planes], deal: Deal, remove_lines: bool
) -> list[tuple[Planes, ChannelNoise, Spectrum]]:
    """All get the spectrum of their mean."""

    def clean(planes: Planes) -> tuple[Planes, tuple[float, float] | None]:
        if defects.is_noise_free(planes.values, planes.known):
            return planes, None
        return _cleaned(planes, remove_lines=remove_lines)

    cleaned = list(deal(clean, channels))
    noisy = [planes for planes, sigmas in cleaned if sigmas]
    spectrum = WHITE
    if noisy:
        spectrum = measure_spectrum(replace(noisy[0], values=np.mean([c.values for c in noisy], 0)))
    # The mean's amplitude is no channel's own. `measure_components` settles that.
    shape = spectrum if len(channels) == 1 else replace(spectrum, anchor=None)

    def measure(channel: tuple[Planes, tuple[float, float] | None]) -> ChannelNoise:
        if (sigmas := channel[1]) is None:
            return ChannelNoise.constant(0)
        return replace(measure_variance(channel[0], shape), line_sigmas=sigmas)

    pairs = zip(cleaned, deal(measure, cleaned), strict=True)
    return [(planes, noise, spectrum) for (planes, _), noise in pairs]


def from_camera(
    measured: ChannelNoise,
    sample: Array,
    sigma: float | None,
    gain: float | None,
    offset: float | None,
) -> ChannelNoise:
    """What the user knows, in place of what was `measured`. `sample` holds typical values.

    With a gain the variance is gain · (signal − offset) + sigma², and what is not given is taken
    from the darkest part of the picture.
    """
    if gain is None:
        if sigma is None:
            return measured
        known = ChannelNoise.constant(sigma)
        return replace(known, line_sigmas=measured.line_sigmas, measured=measured.measured)
    dark = max(float(np.quantile(sample, 0.05)), float(measured.signal[0]))
    least = float(measured.at(dark))
    if offset is not None:
        read = max(least - gain * (dark - offset), 0) if sigma is None else sigma**2
        dark, least = offset, read
    signal = dark + np.array([0, 1000 * max(np.ptp(sample), gain)])
    variance = least + gain * (signal - dark)
    mean = float(np.interp(sample, signal, variance).mean())
    return ChannelNoise(
        "photons",
        signal,
        variance,
        mean**0.5,
        line_sigmas=measured.line_sigmas,
        measured=measured.measured,
    )


def variance_map(noise: ChannelNoise, planes: Planes) -> Array:
    """The variance that the model gives each pixel, from the local mean."""
    down, across = (
        (planes.origins[:, axis, None] + np.arange(planes.values.shape[axis + 1]) + 0.5) / length
        for axis, length in enumerate(planes.extent)
    )
    means = ndimage.uniform_filter(planes.values, 5, axes=(1, 2))
    return noise.at_place(means, down[:, :, None], across[:, None])


def as_components(
    channels: Sequence[Planes], noise: Sequence[ChannelNoise], basis: Array
) -> list[Planes]:
    """The sample in the channel basis, with the variance that independent channels would give."""
    values = np.tensordot(basis.T, [each.values for each in channels], 1)
    if all(each.is_even for each in noise):
        variances = np.square([each.sigma for each in noise])[:, None, None, None]
    else:
        variances = np.array([variance_map(*pair) for pair in zip(noise, channels, strict=True)])
    variances = np.broadcast_to(np.tensordot(basis.T**2, variances, 1), values.shape)
    known = np.ones(values.shape[1:], bool)
    return [
        replace(channels[0], values=v, known=known, variance=n)
        for v, n in zip(values, variances, strict=True)
    ]


def with_powers(
    model: NoiseModel, powers: Array, basis: Array, *, keep_channels: bool
) -> NoiseModel:
    """The model with the components' `powers`, and channels whose variances agree with them."""
    squares = basis.astype(float) ** 2
    factors = np.maximum(squares @ powers.mean((1, 2)), 1e-6)
    powers = powers / (factors @ squares)[:, None, None]
    channels = [each.times(factor) for each, factor in zip(model.channels, factors, strict=True)]
    return replace(
        model, powers=powers, channels=model.channels if keep_channels else tuple(channels)
    )


def measure_components(
    components: Sequence[Planes], first: Spectrum, deal: Deal
) -> tuple[Array, bool]:
    """Each component's table of power over its `variance`, and whether any is doubtful.

    Channels may share their noise, as after demosaicing or in a grey picture saved as RGB.
    `first` is the spectrum of the channels' mean.
    """
    may_have_grain = not first.is_white or first.doubtful is not None

    def own_spectrum(index: int) -> Spectrum:
        if may_have_grain or (index and len(components) == 3):
            return measure_spectrum(components[index], expect_coarse=index > 0 and first.has_grain)
        return replace(first, anchor=None)

    def level_and_error(index: int) -> tuple[float, float]:
        spectrum = spectra[index]
        if spectrum.anchor is not None and not spectrum.is_white:
            return 1 / spectrum.anchor[:, -1].sum(), 0.0
        return measure_level(components[index], spectrum)

    spectra = list(deal(own_spectrum, range(min(len(components), _MOST_SPECTRA))))
    spectra += [replace(spectra[-1], anchor=None)] * (len(components) - len(spectra))
    found, errors = zip(*deal(level_and_error, range(len(components))), strict=True)
    tables = [level * spectrum.noise for level, spectrum in zip(found, spectra, strict=True)]
    brightness, is_doubtful = spectra[0], spectra[0].doubtful is not None
    if brightness.doubtful is not None and brightness.anchor is not None:
        # Colour differences hold less scene. Grain that they show too is in every channel.
        doubtful = brightness.doubtful / brightness.anchor[:, -1].sum()
        tables[0] = np.maximum(tables[0], np.minimum(doubtful, np.min(tables[1:], 0)))
        is_doubtful = doubtful.mean() > 2 * tables[0].mean()
    powers, textured = np.array(tables), np.array(errors) > _TEXTURED
    # Texture inflates an estimate, so cap it at the highest untextured level, if that is near.
    levels = powers.mean((1, 2))
    plain = levels[~textured].max(initial=0)
    capped = np.where(textured & (levels < 25 * plain), np.minimum(levels, plain), levels)
    if first.is_white and len(levels) > 1 and capped[0] < _MOST_FINE_TEXTURE * capped[1:].max():
        capped[0] = min(capped[0], capped[1:].max())
    powers *= (capped / np.maximum(levels, 1e-30))[:, None, None]
    return powers, bool(is_doubtful)
