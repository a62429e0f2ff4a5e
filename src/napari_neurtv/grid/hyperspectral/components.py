"""The principal components that stand above a cube's noise.

Bands are divided by their noise and pixels by the root of their brightness, which leaves noise of
about unit variance. A faint component shows only in sums over many pixels or bands, so what the
basis leaves is searched in bins of several sizes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from napari_neurtv.arrays import Array
from napari_neurtv.grid.hyperspectral.bins import Bins, binned
from napari_neurtv.grid.hyperspectral.chance import Chance
from napari_neurtv.grid.hyperspectral.eigen import MOST_DIRECT_BANDS, leading, noise_edge
from napari_neurtv.grid.hyperspectral.local_signatures import FEWEST_SPARE_BANDS
from napari_neurtv.grid.hyperspectral.shrinkage import shrunk
from napari_neurtv.grid.hyperspectral.subspace import LEAST_BRIGHTNESS, Subspace

_MOST_COMPONENTS, _AT_ONCE = 32, 12
_MOST_VALUES = 2**23  # bins that hold more are not searched
_FEWEST_FREQUENCIES = 12
_FEW_PHOTONS = 3.0  # no pixel has more weight than one with this many, whose noise has long tails
_ENOUGH_PHOTONS = 30.0  # a pixel with fewer takes most of its brightness from its neighbours
_CLEAR = 1.0  # a component with this much signal over its noise gains nothing from larger bins
_LEAST_EXCESS = 0.08  # over the noise's edge, for errors of the law
_TARGET_PIXELS, _TARGET_SHARE = 9, 0.5  # so few pixels hold this share of a small target's power
_SPECTRUM_THRESHOLD = 2.0  # as in `shrunk`


def principal(sizes: list[Bins], spread: Array | None = None) -> Subspace:
    """With the bands' `spread`, if that is settled."""
    subspace, searched = _empty(sizes[0], spread), _searched(sizes)
    # Each is taken in the smallest bins in which it is clear, and the faint ones last.
    for bins in searched[:-1]:
        subspace = _with_components(subspace, bins, _CLEAR)
    return with_faint_components(subspace, sizes)


def with_faint_components(subspace: Subspace, sizes: list[Bins]) -> Subspace:
    for bins in reversed(_searched(sizes)):
        subspace = _with_components(subspace, bins, 0.0)
    return subspace


def of_rank(subspace: Subspace, cube: Array, chance: Chance, rank: int) -> Subspace:
    """Cut to `rank`, or filled up with the strongest of what it leaves."""
    if rank <= subspace.rank:
        return replace(subspace, basis=subspace.basis[:, :rank])
    residual, _ = _residual(subspace, binned(cube, chance)[:2][-1])
    return subspace.plus(leading(residual, rank - subspace.rank)[1])


def _searched(sizes: list[Bins]) -> list[Bins]:
    return [bins for bins in sizes if bins.sums.size <= _MOST_VALUES] or sizes[-1:]


def _empty(pixels: Bins, spread: Array | None) -> Subspace:
    signatures = pixels.signatures
    bands, count = signatures.shape
    weights = np.ones(count, np.float32)
    if not pixels.chance.counts_photons:
        spread = np.ones(bands, np.float32)
    else:
        if spread is None:
            means = np.maximum(signatures.mean(1), 0)
            # In a nearly empty band, one photon would pass for a component.
            spread = np.sqrt(np.maximum(means, max(0.02 * means.mean(), 10 / count)))
        # Dim pixels tell the centre best. A weight that knew its pixel's noise would bias it.
        own = np.tensordot(1 / (bands * spread**2), pixels.sums, 1)
        around = (9 * ndimage.uniform_filter(own, 3, axes=(1, 2), mode="mirror") - own) / 8
        weights /= np.maximum(around, 0).ravel() + 0.2 * max(own.mean(), 1e-6)
    centre = signatures @ (weights / weights.sum())
    return Subspace(centre, spread, np.zeros((bands, 0), np.float32))


def _brightness(bins: Bins, spread: Array) -> Array:
    """The mean variance of each bin's whitened bands."""
    if not bins.chance.counts_photons:
        return bins.pixels.ravel()
    own = np.tensordot(1 / (len(spread) * spread**2), bins.sums, 1)
    photons = np.maximum(np.tensordot(np.ones_like(spread), bins.sums, 1), 0)
    smooth = ndimage.gaussian_filter(own, 1.0, axes=(1, 2))
    brightness = smooth + photons / (photons + _ENOUGH_PHOTONS) * (own - smooth)
    least = np.clip(_FEW_PHOTONS / max(photons.mean(), 1e-6), LEAST_BRIGHTNESS, 1)
    return np.asarray(np.maximum(brightness, least * max(own.mean(), 1e-6)), np.float32).ravel()


def _residual(subspace: Subspace, bins: Bins) -> tuple[Array, Array]:
    """What the basis leaves of the whitened sums, and the variance of each band's noise."""
    weights = 1 / _brightness(bins, subspace.spread)
    white = subspace.expected(bins.signatures, bins.pixels.ravel())
    np.subtract(bins.signatures, white, out=white)
    white *= np.sqrt(weights)
    if not bins.chance.counts_photons:
        return white, np.ones(len(white))
    white /= subspace.spread[:, None]
    return white, np.maximum(bins.signatures @ weights, 0) / len(weights) / subspace.spread**2


def _with_components(subspace: Subspace, bins: Bins, least: float) -> Subspace:
    """With those above the noise that have `least` times its power in these bins."""
    bands = len(subspace.basis)
    room = min(_MOST_COMPONENTS, bands) - subspace.rank
    if room <= 0:
        return subspace
    white, variance = _residual(subspace, bins)
    count, usual = white.shape[1], max(float(np.quantile(variance, 0.75)), 1e-6)
    if subspace.rank and not least:
        # Noise that neighbouring pixels share raises all bands alike. Signal is smoother.
        rough = np.mean(np.diff(white[:, :: 1 + count // 2048], 2, axis=0) ** 2, 1)
        power = float(np.median(rough / (np.convolve(variance, (1, 4, 1), "valid") + 1e-6)))
        bins.chance = replace(bins.chance, power=max(bins.chance.power, power))
    level, uneven = usual * bins.chance.power, (variance - usual) * bins.chance.power
    while room:
        size = len(white)
        wanted = size if size <= MOST_DIRECT_BANDS else _AT_ONCE
        strengths, vectors = leading(white, wanted, uneven if size == bands else 0.0)
        if wanted == size > _FEWEST_FREQUENCIES:
            # Most of them are noise, even where the law has missed some of it.
            level = max(level, strengths[size * 2 // 3])
        threshold = noise_edge(size, count) * (1 + _LEAST_EXCESS)
        if least:
            threshold = max(threshold, (1 + least) * (1 + size / count / least))
        strengths = strengths[strengths > level * threshold][:room]
        found = vectors[:, : len(strengths)]
        room, is_exhausted = room - len(strengths), len(strengths) < wanted or wanted == size
        maps = found.T @ white
        # The local search spares a small target, which the solver would smooth as a component.
        has_room = subspace.rank + len(strengths) + FEWEST_SPARE_BANDS <= bands
        is_kept = ~(has_room & _is_small_target(maps, level, bins))
        vectors, strengths = found[:, is_kept], strengths[is_kept]
        if len(strengths):
            spectra = vectors if size == bands else fft.idct(vectors, n=bands, axis=0, norm="ortho")
            # The noise in a faint component's spectrum would take as much from its counts.
            error = np.sqrt(strengths * level / count) / (strengths - level)
            denoised = shrunk(spectra / error, _SPECTRUM_THRESHOLD)
            if not subspace.rank:
                denoised[:, 0] = spectra[:, 0]  # so that the sum of all spectra stays as measured
            subspace = subspace.plus(denoised)
        if is_exhausted and (least or size < 4 * _FEWEST_FREQUENCIES):
            break
        if maps.size:
            white -= found @ maps
        if is_exhausted:
            # Smooth spectra stand out more among the low frequencies along the bands.
            white = (fft.dct(white, axis=0, norm="ortho") if size == bands else white)[: size // 4]
    return subspace


def _is_small_target(maps: Array, level: float, bins: Bins) -> Array:
    """For each of (components, bins), whose noise has the variance `level`."""
    few = max(round(_TARGET_PIXELS / float(bins.pixels.max())), 1)
    if maps.shape[1] < 40 * few or bins.pixels.max() > 2 * _TARGET_PIXELS:
        return np.zeros(len(maps), bool)
    power = np.partition(maps**2, -few, axis=1)
    # Chance alone gives the largest of them about 2 ln n.
    within = power[:, -few:].sum(1) - few * level * 2 * np.log(maps.shape[1] / few)
    return np.asarray(within > _TARGET_SHARE * (power.sum(1) - level * maps.shape[1]))
