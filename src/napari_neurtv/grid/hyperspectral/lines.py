"""Dead lines and stripes in a cube (bands, planes, rows, columns)."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_neurtv.arrays import Array
from napari_neurtv.grid.hyperspectral.chance import Chance
from napari_neurtv.grid.hyperspectral.eigen import leading, noise_edge
from napari_neurtv.noise.blocks import robust_spread

_SHORTEST_LINE = 16
_DEAD, _WIDEST_DEAD = 5.5, 4  # standard deviations; lines
# In standard deviations. A band with clear stripes in this share of its lines has faint ones too.
_CLEAR, _FAINT, _STRIPED = 5.5, 3.0, 0.02
_MOST_ROUNDS = 24
_SHARP = 0.6  # from one band to the next, a stripe changes by this share of its size
_ALIKE = 0.8  # the cosine between two lines' spectra
_MOST_SCENE_SPECTRA, _SCENE_VALUES = 16, 2**19


def dead_lines(cube: Array, known: Array, chance: Chance) -> Array | None:
    """Rows and columns of a band that hold one value, if there are any that chance would not."""
    rows = _dead_rows(cube, known, chance)
    columns = _dead_rows(cube.swapaxes(2, 3), known.swapaxes(2, 3), chance)
    return rows[..., None] | columns[:, :, None] if rows.any() or columns.any() else None


def _dead_rows(cube: Array, known: Array, chance: Chance) -> Array:
    if cube.shape[3] < _SHORTEST_LINE:
        return np.zeros(cube.shape[:3], bool)
    seen = cube if known.all() else np.where(known, cube, np.nan)
    value = np.fmax.reduce(seen, 3)
    flat = np.asarray(value == np.fmin.reduce(seen, 3))
    if not flat.any():
        return flat
    length = known.sum(3)
    flat &= length >= _SHORTEST_LINE
    if not chance.counts_photons:
        return np.asarray(flat & (flat.mean(2, keepdims=True) < 0.5))
    means = cube.sum(3, where=known) / np.maximum(length, 1)
    # A line that is empty in a run of bands has the evidence of all of them.
    runs, count = ndimage.label(flat, np.pad(np.ones((3, 1, 1)), ((0, 0), (1, 1), (1, 1))))

    def totals(values: Array) -> Array:
        return np.bincount(runs[flat], (values * length)[flat], count + 1)

    # The lines on both sides must rule it out. They were chosen for holding a photon.
    above = _nearest_live(means, flat)
    below = _nearest_live(means[..., ::-1], flat[..., ::-1])[..., ::-1]
    sides = np.where(np.isnan([above, below]), [below, above], [above, below])
    sides = np.where(np.isnan(sides), means, sides)
    sides -= np.clip(sides - means, 0, 1 / np.maximum(length, 1))
    own, one, other = (totals(each) for each in (means, *sides))
    expected = np.clip(own, np.minimum(one, other), np.maximum(one, other))
    return np.asarray(flat & (chance.of_value(own, expected) > _DEAD)[runs])


def _nearest_live(means: Array, flat: Array) -> Array:
    """The mean of the last line before each that is not flat, or its own if that is far off.

    It is NaN where the picture's border comes first.
    """
    index = np.arange(flat.shape[2])
    last = np.maximum.accumulate(np.where(flat, -1, index), 2)
    found = np.where(last < 0, np.nan, np.take_along_axis(means, last, 2))
    return np.where(index - last > _WIDEST_DEAD, means, found)


def stripes(cube: Array, axis: int, chance: Chance) -> Array | None:
    """Offsets of whole columns (`axis` 2) or rows (3), shaped to broadcast, if there are any.

    A stripe is a line whose mean the scene's spectra do not account for. It is narrow, it runs
    the whole way, and it starts abruptly from one band to the next, as a layer's spectrum does not.
    """
    bands, length = len(cube), cube.shape[axis]
    if min(cube.shape[2:]) < _SHORTEST_LINE:
        return None
    weights = np.equal.outer(np.arange(3), np.arange(length) * 3 // length).astype(np.float32)
    sums = weights @ cube if axis == 2 else (cube @ weights.T).swapaxes(2, 3)
    profile, means = sums.sum(2) / length, sums.mean((1, 3)).sum(1) / length
    usual = chance.variance(means)
    spread = np.sqrt(usual + 0.02 * usual.mean() + 1 / cube[0].size)[:, None, None]
    scene = _scene_spectra(cube, axis, spread, chance)

    def outside(white: Array) -> Array:
        return np.asarray(white - np.tensordot(scene, np.tensordot(scene.T, white, 1), 1))

    # Through the projection, a dark band shares the noise of the others.
    variance = chance.variance(_median_of_five(profile)) / spread**2
    variance = np.maximum(variance, variance.mean(0) / 2)
    freedom = np.maximum(1 - np.square(scene).sum(1), 0.05)[:, None, None]
    departure = outside((profile - means[:, None, None]) / spread)
    departure -= np.median(departure, 2, keepdims=True)
    offsets, least, scatter = np.zeros_like(departure), np.full((bands, 1, 1), _CLEAR), np.ones(1)
    for turn in range(_MOST_ROUNDS):
        residual = departure - outside(offsets)
        excess = residual * spread * length / np.sqrt(freedom)
        score = chance.of_sum(excess, variance * spread**2 * length)
        if turn % 4 == 0:
            scatter = np.maximum(robust_spread(score, 2), 1)[..., None]
        is_new = (offsets == 0) & (score > least * scatter)
        if not (is_new.any() or offsets.any()):
            return None
        # One stripe leaks into the other bands, so a line takes only its clearest in each round.
        size = is_new * abs(residual) / np.sqrt(freedom)
        chosen = (offsets != 0) | (is_new & (size > 0.8 * size.max(0)))
        offsets += chosen * residual / np.maximum(freedom, 0.6)
        found = chosen.sum((1, 2), keepdims=True)
        least = np.where(found > max(_STRIPED * chosen[0].size, 1), _FAINT, _CLEAR)
        if not is_new.any() and turn > 8:
            break

    residual = departure - outside(offsets)
    whole = offsets + residual
    noise = np.sqrt(variance * chance.power / length)
    jump = abs(np.diff(whole, axis=0)) - noise[1:]
    jump = (jump * ((offsets[1:] != 0) | (offsets[:-1] != 0))).max(0)
    is_stripe = (jump > _SHARP * abs(offsets).max(0)) & ~_is_wide(offsets) & (offsets != 0)
    beside = ndimage.convolve1d(residual, [0.5, 0, 0.5], mode="mirror")
    is_stripe &= beside * np.sign(offsets) < np.maximum(0.3 * abs(offsets), 1.5 * noise)
    others = (profile - means[:, None, None]) / spread
    for part, count in zip(np.moveaxis(sums, 2, 0), weights.sum(1), strict=True):
        change = outside((part / count - means[:, None, None]) / spread - others)
        change -= np.median(change, 2, keepdims=True)
        is_stripe &= change * np.sign(offsets) > -np.maximum(0.8 * abs(offsets), 3 * noise)
    offsets *= is_stripe * spread
    return np.expand_dims(offsets, axis) if offsets.any() else None


def _is_wide(offsets: Array) -> Array:
    """Lines that depart with the same spectrum as two others within two lines of them."""
    unit = offsets / np.maximum(np.linalg.norm(offsets, axis=0), 1e-12)
    alike = np.zeros(offsets.shape[1:], int)
    for step in (1, 2):
        is_alike = (unit[..., step:] * unit[..., :-step]).sum(0) > _ALIKE
        alike[:, step:] += is_alike
        alike[:, :-step] += is_alike
    return alike >= 2


def _scene_spectra(cube: Array, axis: int, spread: Array, chance: Chance) -> Array:
    """(bands, k): whitened spectra that change along `axis`, as no stripe does."""
    length = cube.shape[axis]
    # Sums of a few pixels along the line show fainter spectra than single ones.
    side = int(np.clip(cube.size // _SCENE_VALUES, 2, length // 4))
    weights = np.equal.outer(np.arange(length // side), np.arange(length) // side)
    weights = np.asarray((weights - weights.mean(0)) / np.sqrt(side), np.float32)
    sums = weights @ cube if axis == 2 else cube @ weights.T
    white = (sums / spread[..., None]).reshape(len(cube), -1)
    strengths, vectors = leading(white, min(_MOST_SCENE_SPECTRA, len(cube) // 2))
    return vectors[:, strengths > 1.2 * chance.power * noise_edge(*white.shape)]


def _median_of_five(values: Array) -> Array:
    """Running, along the last axis."""
    length = values.shape[-1]
    padded = values[..., np.pad(np.arange(length), 2, "reflect")]
    a, b, c, d, e = (padded[..., k : k + length] for k in range(5))
    low = np.maximum(np.minimum(a, b), np.minimum(c, d))
    high = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.asarray(np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), e)))
