"""The spectra of small targets and of weak, local lines, which no covariance shows.

Boxes of all sizes, in space and along the bands, are searched for more or less than the subspace
accounts for.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_neurtv.arrays import Array
from napari_neurtv.grid.hyperspectral.bins import Bins, pairs, running_pairs
from napari_neurtv.grid.hyperspectral.chance import LEAST_VARIANCE, Chance
from napari_neurtv.grid.hyperspectral.subspace import Subspace

_MOST_SIGNATURES, _MOST_TRIED = 8, 48
FEWEST_SPARE_BANDS = 4
_VALUES_AT_ONCE = 2**17
_MARGIN = 0.4  # standard deviations over the largest excess that chance gives
_MOST_LINES, _FURTHER_LINE = 24, 3.0  # in a signature; standard deviations, among 10 bands

_Box = tuple[int, slice, slice]


def with_local_signatures(subspace: Subspace, sizes: list[Bins]) -> Subspace:
    most = min(subspace.rank + _MOST_SIGNATURES, len(subspace.basis) - FEWEST_SPARE_BANDS)
    if subspace.rank >= most:
        return subspace
    searches = [(0, 1), *((level, 2) for level in range(len(sizes)))]
    found = [
        (score, level, box)
        for level, side in searches
        for score, box in _boxes(subspace, sizes[level], side)
    ]
    for _, level, (plane, *spans) in sorted(found, key=lambda each: -each[0])[:_MOST_TRIED]:
        rows, columns = (slice(span.start << level, span.stop << level) for span in spans)
        signatures = sizes[0].sums[:, plane, rows, columns].reshape(len(subspace.basis), -1)
        chance, expected = sizes[level].chance, subspace.expected(signatures)
        excess, variance = signatures - expected, subspace.variance(expected, chance)
        # It may be an impulse, or a signature that was added meanwhile may account for it.
        modest = _clipped(excess, variance).sum(1, keepdims=True)
        total = subspace.variance(expected.sum(1, keepdims=True), chance, signatures.shape[1])
        if _most_surprising(modest, total, chance, 0.9 * _threshold(sizes[level]))[0]:
            lines = _lines(excess.sum(1), total[:, 0], chance)
            # If one pixel holds it all, the others only add noise.
            shares = (lines / total[:, 0]) @ excess
            if shares.max() > 0.7 * shares.sum():
                lines = _lines(excess[:, shares.argmax()], variance[:, shares.argmax()], chance)
            subspace = subspace.plus(lines / subspace.spread)
        if subspace.rank == most:
            break
    return subspace


def _threshold(bins: Bins) -> float:
    return float(np.sqrt(2 * np.log(bins.sums.size)) + _MARGIN)


def _boxes(subspace: Subspace, bins: Bins, side: int) -> list[tuple[float, _Box]]:
    """The most surprising squares of `side` bins, with their scores."""
    bands, planes, rows, columns = bins.sums.shape
    step = max(_VALUES_AT_ONCE // (bands * columns), 4)
    scores = np.zeros(bins.pixels.shape, np.float32)
    for plane, part in np.ndindex(planes, -(-rows // step)):
        span = slice(part * step, (part + 1) * step + side - 1)
        sums, pixels = bins.sums[:, plane, span], bins.pixels[plane, span]
        if len(pixels) < min(side, rows):
            continue
        for axis in (-2, -1) if side == 2 else ():
            sums, pixels = running_pairs(sums, axis), running_pairs(pixels, axis)
        signatures = sums.reshape(bands, -1)
        expected = subspace.expected(signatures, pixels.ravel())
        variance = subspace.variance(expected, bins.chance, pixels.ravel())
        excess = np.subtract(signatures, expected, out=expected)
        variance = variance if bins.chance.counts_photons else variance[:1]
        excess = excess if side > 1 else _clipped(excess, variance)
        best = _most_surprising(excess, variance, bins.chance, _threshold(bins))
        scores[plane, span][: len(pixels), : pixels.shape[1]] = best.reshape(pixels.shape)
    found = np.flatnonzero(scores)
    boxes = []
    for index in found[np.argsort(-scores.flat[found])][: _MOST_TRIED // 2]:
        plane, top, left = map(int, np.unravel_index(index, scores.shape))
        box = plane, slice(top, top + side), slice(left, left + side)
        boxes.append((float(scores.flat[index]), box))
    return boxes


def _clipped(excess: Array, variance: Array) -> Array:
    """Single values, of which none is significant by itself."""
    limit = 2.7 * np.sqrt(variance + LEAST_VARIANCE)
    return np.asarray(np.minimum(np.maximum(excess, -limit), limit))


def _most_surprising(excess: Array, variance: Array, chance: Chance, threshold: float) -> Array:
    """For each of (bands, n), the largest surprise in any run of bands, or 0 under `threshold`."""
    best = np.zeros(excess.shape[1], np.float32)

    def consider(more: Array, usual: Array) -> None:
        # A cheap test first, which lets through all that the exact one could find.
        cheap = (0.6 if chance.counts_photons else 1) * threshold**2 * chance.power
        if (is_far := more * more > cheap * usual).any():
            at = np.nonzero(is_far)
            np.maximum.at(
                best, at[1], chance.of_sum(more[at], np.broadcast_to(usual, more.shape)[at])
            )

    # One row serves for all bands if they have the same variance.
    is_even = not chance.counts_photons
    variance = variance[:1] if is_even else variance
    consider(excess, variance)
    while len(excess) >= 4:
        consider(
            excess[1:] + excess[:-1], 2 * variance if is_even else variance[1:] + variance[:-1]
        )
        excess, variance = pairs(excess, 0), 2 * variance if is_even else pairs(variance, 0)
    return np.where(best > threshold, best, 0)


def _lines(excess: Array, variance: Array, chance: Chance) -> Array:
    """The significant part of a box's `excess`, as bell curves that are fitted one at a time."""
    bands, lines = np.arange(len(excess)), np.zeros(len(excess))
    widths = 0.4 * 1.5 ** np.arange(max(int(np.log(len(bands) / 3) / np.log(1.5)), 1))
    areas = np.maximum(2 * np.sqrt(np.pi) * widths, 1)[:, None]
    length = 2 * len(bands)
    kernels = [ndimage.gaussian_filter1d(np.eye(1, length)[0], w, mode="wrap") for w in widths]
    filters = np.fft.rfft(kernels) * areas

    def summed(values: Array) -> Array:
        return np.fft.irfft(np.fft.rfft(values, length) * filters)[:, : len(bands)]

    usual = np.maximum(summed(variance), 0)
    for _ in range(_MOST_LINES):
        scores = chance.of_sum(summed(excess - lines), usual)
        which, band = np.unravel_index(scores.argmax(), scores.shape)
        if scores.max() < _FURTHER_LINE + np.log10(len(bands) / 10) / 2 and lines.any():
            break
        bell = np.exp(-(((bands - band) / widths[which]) ** 2) / 2)
        lines += bell * (bell @ (excess - lines)) / (bell @ bell)
    # A rough spectrum can be significant as a whole, though none of its lines is.
    misfit = np.mean(chance.of_sum(excess - lines, variance) ** 2)
    if misfit > 1 + 4 * np.sqrt(2 / len(bands)):
        lines += (excess - lines) * (1 - 1 / misfit)
    return lines
