"""Finding values that are not measurements: hot pixels, stuck values, dead lines, no-data."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from napari_neurtv.arrays import Array

_SIDES = ((1, 2), (2, 1), (2, 3), (3, 2))
_RING = tuple(at for at in np.ndindex(5, 5) if at != (2, 2) and at not in _SIDES)
# However low the noise, a peak under γ times this share of the range is kept as detail.
_LEAST_NOISE = 0.04
# The smallest point source that optics leave, of σ 0.6 pixels, gives its four nearest
# neighbours a quarter of its height.
_SPILL = 0.25
_SPILL_MARGIN = 1.7  # noise levels; three standard errors of the neighbours' mean
_TEXTURE_MARGIN = 8.0  # times the contrast among the neighbours

_COMMONEST = 4  # how many values are tried as stuck ones, besides the two extremes
_STUCK_SHARES, _FEWEST_STUCK = (0.002, 0.35), 20
_FAR = 3.0  # standard deviations
_RATE_SIDE = 9  # of the square in which a value must be no commoner than chance allows
_FEWEST_DIFFERING = 7  # bands; a pixel that expects this many photons is hardly ever empty


def hot_pixels(
    plane: Array, sigma_at: Callable[[Array, Array, Array], Array], least: float, gamma: float
) -> Array:
    """Pixels far beyond the noise that do not light their neighbours, in a plane of span 1.

    `sigma_at(signal, rows, columns)` gives the noise's standard deviation, which is never under
    `least`.
    """
    hot = np.zeros(plane.shape, bool)
    if min(plane.shape) < 3:
        return hot
    padded = np.pad(plane, 2, mode="reflect")
    box = padded[1:-3, 1:-1] + padded[2:-2, 1:-1] + padded[3:-1, 1:-1]
    box = box[:, :-2] + box[:, 1:-1] + box[:, 2:]
    # A quick and lenient test, which spares most pixels the full one.
    stands_out = abs(plane - box / 9) > gamma * max(0.6 * least, 0.7 * _LEAST_NOISE)
    rows, columns = np.divmod(np.flatnonzero(stands_out), plane.shape[1])
    if not rows.size:
        return hot
    sides, ring = (
        np.sort([padded[rows + down, columns + right] for down, right in offsets], axis=0)
        for offsets in (_SIDES, _RING)
    )
    ground = ring[9:11].mean(0)
    height = plane[rows, columns] - ground
    # If the pixel were light, it would bring photon noise of its own. This spares a
    # photomultiplier's single pulses.
    sigma = sigma_at(ground + _SPILL * np.maximum(height, 0), rows, columns)
    contrast = np.maximum(ring[-3] - ring[2] - 2.5 * sigma, 0)
    is_high = abs(height) > gamma * np.maximum(sigma, _LEAST_NOISE) + _TEXTURE_MARGIN * contrast
    # The median keeps a second hot pixel next door from passing for light.
    spills = (sides.mean(0) - ground, sides[1:3].mean(0) - ground)
    spill = np.minimum(
        *(
            each * np.sign(height) + extra
            for each, extra in zip(spills, (0, sigma / 2), strict=True)
        )
    )
    is_sharp = spill < np.minimum(
        _SPILL / 2 * abs(height), 0.8 * _SPILL * abs(height) - _SPILL_MARGIN * sigma
    )
    hot[rows, columns] = is_high & is_sharp
    return hot


def stuck_values(planes: Array, known: Array) -> tuple[float, ...]:
    """Salt-and-pepper levels: exact values that are far too common, whatever surrounds them.

    A dark level, clipping and coarse quantisation make values common too, but only where the
    picture is near them.
    """
    sample = planes[known]
    sample = np.sort(sample[:: max(1, sample.size // 500_000)])
    if not (sample[_FEWEST_STUCK:] == sample[:-_FEWEST_STUCK]).any():
        return ()
    levels, counts = np.unique(sample, return_counts=True)
    if levels.size < 16 or min(planes.shape[-2:]) < 3:
        return ()
    spikes = {}
    for index in {0, levels.size - 1, *np.argsort(counts)[-_COMMONEST:].tolist()}:
        beside = np.delete(counts[max(index - 3, 0) : index + 4], min(index, 3))
        share = counts[index] / sample.size
        if _STUCK_SHARES[0] < share < _STUCK_SHARES[1] and counts[index] > max(
            4 * np.median(beside), _FEWEST_STUCK
        ):
            # Clipping cannot pile values up in the midst of others.
            is_inside = min(counts[:index].sum(), counts[index + 1 :].sum()) > 0.005 * sample.size
            spikes[levels[index]] = is_inside and counts[index] > 10 * beside.max()
    if not spikes:
        return ()
    others = known & ~np.isin(planes, list(spikes))
    around, has_others = _mean_of_neighbours(planes, others)
    stuck = []
    for level, is_inside in spikes.items():
        hit, distance = (planes == level) & known, abs(around - float(level))
        if not (known & has_others).any():
            break
        far = known & has_others & (distance >= np.quantile(distance[known & has_others], 0.75))
        spread = np.std((planes - around)[far & others]) if (far & others).any() else np.inf
        is_apart = is_inside or np.median(distance[far]) > _FAR * spread
        # Saturated and masked areas lie in patches.
        clumped = (hit[..., 1:] & hit[..., :-1] & far[..., 1:]).sum() / max(hit[far].sum(), 1)
        rate = hit[far].mean()
        if is_apart and rate > _STUCK_SHARES[0] and clumped < 1.5 * rate + 0.02:
            stuck.append(float(level))
    return tuple(sorted(stuck))


def stuck_pixels(values: Array, known: Array, levels: tuple[float, ...]) -> Array:
    """Where `values` holds one of the stuck `levels`, outside of areas that are clipped at it."""
    stuck = np.zeros(values.shape, bool)
    for level in levels:
        hit = (values == level) & known
        rate = ndimage.uniform_filter(hit.astype(np.float32), _RATE_SIDE, axes=(-2, -1)).clip(0)
        usual = np.quantile(rate[..., ::4, ::4], 0.25, axis=(-2, -1), keepdims=True)
        stuck |= hit & (rate < np.minimum(usual + 4 * np.sqrt(usual) / _RATE_SIDE + 0.07, 0.65))
    return stuck


def _mean_of_neighbours(planes: Array, usable: Array) -> tuple[Array, Array]:
    """The mean of each pixel's usable neighbours within two pixels, and where most are usable."""
    parts = np.where(usable, planes, 0).astype(float), usable.astype(float)
    total, count = (25 * ndimage.uniform_filter(a, 5, axes=(-2, -1)) - a for a in parts)
    return total / np.maximum(count, 1), count > 9.5


def is_noise_free(planes: Array, known: Array) -> bool:
    """Whether (n, rows, columns) is a drawing or a label image, with areas and lines of one value.

    Sparse photon counts are mostly of one value too, but their other pixels stand alone.
    """
    if min(planes.shape[1:]) < 3 or known.mean() < 0.5:
        return False
    centre = planes[:, 1:-1, 1:-1]
    rows, columns = centre.shape[1:]
    alike = sum(
        (planes[:, down : down + rows, right : right + columns] == centre).astype(np.uint8)
        for down, right in np.ndindex(3, 3)
    )
    values, counts = np.unique(centre[:, ::3, ::3], return_counts=True)
    alike = np.asarray(alike)
    marked = alike[centre != values[counts.argmax()]]
    if not marked.size:
        return True
    return bool(np.mean(marked == 1) < 0.02 and (np.mean(alike == 9) > 0.5 or marked.mean() > 5.5))


def blank_pixels(cube: Array) -> Array:
    """(slices, 1, *spatial): pixels with one value in every band, which is how no-data looks.

    Among few photons a pixel is often empty by chance. So an area counts only if the pixels
    around it differ from it in many bands.
    """
    blank = np.asarray((cube == cube[:, :1]).all(1, keepdims=True))
    for bands, (found,) in zip(cube, blank, strict=True):
        if found.any() and not found.all():
            areas, count = ndimage.label(found)
            beside = ndimage.grey_dilation(areas, 3)
            rim = (beside > 0) & ~found
            value = np.zeros(count + 1, cube.dtype)
            value[areas[found]] = bands[0][found]
            differing = (bands[:, rim] != value[beside[rim]]).sum(0)
            margin = np.bincount(beside[rim], differing - _FEWEST_DIFFERING, count + 1)
            found &= margin[areas] >= 0
    return blank
