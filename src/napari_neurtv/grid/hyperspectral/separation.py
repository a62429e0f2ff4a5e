"""Separating a cube (bands, planes, rows, columns) into its signal subspace and its defects."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.grid.gaps import fill_gaps
from napari_neurtv.grid.hyperspectral import lines
from napari_neurtv.grid.hyperspectral.chance import Chance
from napari_neurtv.grid.hyperspectral.impulses import lone_values, wild_values
from napari_neurtv.grid.hyperspectral.subspace import Subspace
from napari_neurtv.noise.blocks import robust_spread
from napari_neurtv.settings import Settings

# Where impulses are rare, chance would give most of those at γ, so the threshold is this much more.
_RARE_FACTOR = 1.55
_COMMON = 0.002  # the share of values from which impulses or gaps are not rare
_FEW_PIXELS = 0.1  # the share of pixels that a subspace can do without
_VALUES_AT_ONCE = 2**17


@dataclass(frozen=True, eq=False)
class Separated:
    cube: Array  # without stripes, and with estimates where it is not trusted
    trusted: Array
    subspace: Subspace


def separate(
    cube: Array,
    known: Array,
    chance: Chance,
    settings: Settings,
    gamma: float,
    find_subspace: Callable[[Array], Subspace],
) -> Separated:
    """Works on `cube` in place."""
    trusted = np.array(known, order="C")
    if settings.remove_stripes and (dead := lines.dead_lines(cube, known, chance)) is not None:
        trusted &= ~dead
    if has_gaps := not trusted.all():
        _fill_roughly(cube, trusted)
    if settings.remove_hot_pixels and (wild := wild_values(cube)) is not None:
        trusted &= ~wild
        has_gaps = True
        _fill_roughly(cube, trusted)
    limit, are_common = _RARE_FACTOR * gamma, False
    flat, lone, ground = cube.reshape(-1), np.zeros(0, int), np.zeros(0, np.float32)
    if settings.remove_hot_pixels:
        lone, ground = lone_values(cube, chance, limit, support=2)
        if are_common := len(lone) > _COMMON * cube.size:
            # Those that lie together show once the first are out.
            seen, flat[lone] = flat[lone], ground
            more, their_ground = lone_values(cube, chance, gamma, support=4)
            flat[lone] = seen
            lone, first = np.unique(np.concatenate([more, lone]), return_index=True)
            ground = np.concatenate([their_ground, ground])[first]
        is_known = trusted.reshape(-1)[lone]
        lone, ground = lone[is_known], ground[is_known]
    seen, flat[lone] = flat[lone], ground
    for axis in (2, 3) if settings.remove_stripes else ():
        if (offsets := lines.stripes(cube, axis, chance)) is not None:
            cube -= offsets
            seen += flat[lone] - ground
            flat[lone] = ground

    table, mask = cube.reshape(len(cube), -1), trusted.reshape(len(cube), -1)
    # A value that was wrongly replaced would give the subspace a spectrum to account for it.
    hidden = np.flatnonzero(np.bincount(lone % table.shape[1]))
    hidden = hidden if len(hidden) < _FEW_PIXELS * table.shape[1] else hidden[:0]
    signatures, table[:, hidden] = table[:, hidden], table[:, hidden - 1]
    subspace = find_subspace(cube)
    table[:, hidden] = signatures
    impulses = 0
    if len(lone) or has_gaps:
        limit = gamma if are_common else limit
        impulses = _judge_lone(table, mask, subspace, chance, (lone, seen), limit)
    are_common = are_common and impulses > _COMMON * cube.size
    core, has_tails = _core_and_tails(table, subspace, chance, gamma)
    if settings.remove_hot_pixels and (are_common or has_tails):
        _judge_all(table, mask, subspace, chance, gamma * core)
    changed = len(lone) - impulses + mask.size - np.count_nonzero(mask)
    if changed > _COMMON * cube.size or _is_unexplained(table[:, hidden], subspace, chance):
        subspace = find_subspace(cube)
    return Separated(cube, trusted, subspace)


def _fill_roughly(cube: Array, known: Array) -> None:
    cube[~known] = 0
    fill_gaps(cube.swapaxes(0, 1), known.swapaxes(0, 1))


def _judge_lone(
    table: Array,
    mask: Array,
    subspace: Subspace,
    chance: Chance,
    suspects: tuple[Array, Array],
    limit: float,
) -> int:
    """Put back the suspects that their pixel's other bands explain, and estimate the rest.

    `table` and `mask` are (bands, pixels), and `suspects` are flat indices and the values seen
    there. Returns how many stay out.
    """
    (lone, seen), flat, trusted = suspects, table.reshape(-1), mask.reshape(-1)
    pixels = np.flatnonzero(np.bincount(lone % table.shape[1]))
    ground, gain = flat[lone], np.zeros(table.shape[1])
    for sign, values in ((-1, seen), (1, ground)):
        flat[lone] = values
        for part in _in_parts(pixels, len(table)):
            gain[part] += sign * subspace.misfit(table[:, part])
    # A small bright object fits better as it was seen than with its peak cut off.
    fits = gain[lone % table.shape[1]] > 1
    for is_last in (False, True):
        flat[lone[fits]], trusted[lone] = seen[fits], fits
        lone, seen, ground = lone[~fits], seen[~fits], ground[~fits]
        _estimate(table, mask, subspace)
        expected = flat[lone]
        fits = abs(seen - expected) < abs(seen - ground) / 2
        fits |= chance.of_value(seen, expected) < limit
        if is_last or not fits.any():
            break
    return len(lone)


def _core_and_tails(
    table: Array, subspace: Subspace, chance: Chance, gamma: float
) -> tuple[float, bool]:
    """The spread of most of the noise, and whether impulses too small to stand alone are common.

    The law takes such impulses for noise. Photon noise has tails anyway, and is not judged.
    """
    freedom = 1 - subspace.rank / len(table)
    if chance.counts_photons or freedom < 0.4:
        return 1.0, False
    some = table[:, :: 1 + 2 * (table.size // _VALUES_AT_ONCE)]
    residual = some - subspace.expected(some)
    core = float(np.clip(robust_spread(residual) / math.sqrt(freedom), 0.6, 1))
    by_chance = math.erfc(gamma / math.sqrt(2))
    return core, bool(np.mean(abs(residual) > gamma * core) > by_chance + _COMMON)


def _is_unexplained(signatures: Array, subspace: Subspace, chance: Chance) -> bool:
    """Whether any of them has a spectrum that the subspace lacks."""
    expected = subspace.expected(signatures)
    misfit = np.mean(
        chance.surprise(signatures - expected, subspace.variance(expected, chance)) ** 2, 0
    )
    return bool((misfit > 1 + 6 * np.sqrt(2 / len(signatures))).any())


def _in_parts(pixels: Array, bands: int) -> list[Array]:
    return np.array_split(pixels, 1 + len(pixels) * bands // _VALUES_AT_ONCE)


def _estimate(table: Array, mask: Array, subspace: Subspace) -> None:
    """Move the values outside `mask` toward what their pixel's other bands predict."""
    for part in _in_parts(np.flatnonzero(~mask.all(0)), len(table)):
        values, unknown = table.take(part, 1), np.flatnonzero(~mask.take(part, 1))
        for _ in range(3):
            values.reshape(-1)[unknown] = subspace.expected(values).reshape(-1)[unknown]
        table[:, part] = values


def _judge_all(table: Array, mask: Array, subspace: Subspace, chance: Chance, gamma: float) -> None:
    """Where impulses are common, many hide in the scene's texture, but not from the other bands."""
    step = max(_VALUES_AT_ONCE // len(table), 1)
    for start in range(0, table.shape[1], step):
        part = np.s_[:, start : start + step]
        seen, usable = table[part].copy(), mask[part].copy()
        values = seen
        for limit in (2 * gamma, gamma, gamma):
            expected = subspace.expected(values)
            variance, excess = subspace.variance(expected, chance), seen - expected
            out = ~usable
            far = np.nonzero(excess * excess > 0.6 * limit**2 * variance)
            out[far] |= chance.surprise(excess[far], variance[far]) > limit
            # A pixel that departs in most bands has a spectrum of its own.
            is_own = (out & usable).sum(0) > usable.sum(0) / 2
            out[:, is_own] = ~usable[:, is_own]
            values = np.where(out, expected, seen)
        table[part], mask[part] = values, ~out
