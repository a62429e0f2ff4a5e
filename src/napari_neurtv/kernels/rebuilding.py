"""The compiled form of `core.nl_ridge.rebuild`, one group at a time in the first-level cache.

Matrices are flat, row by row, and padded with zeros to whole vectors. The square ones have rows
of `_MOST_MEMBERS` values.
"""

from __future__ import annotations

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.kernels.blocks import (
    DOTS_ACROSS,
    DOTS_DOWN,
    ROWS,
    add_product,
    set_dots,
    set_product,
    strip,
)
from napari_neurtv.kernels.lanes import (
    LANES,
    WIDE,
    add,
    aligned_zeros,
    compiled,
    constant,
    constant_wide,
    load,
    load_wide,
    multiply,
    multiply_add,
    repeat_wide,
    store,
    subtract,
    total,
)

_MOST_MEMBERS, _LONGEST_LINE = 32, 2 * LANES


def rebuild(
    images: tuple[Array, Array, Array],
    groups: Array,
    patch: tuple[Array, Array, Array],
    correlation: Array | None,
    constants: tuple[float, float],
) -> Array:
    """`images` are the pilot, the noisy one and its variance, each (channels, ..., rows, columns).

    `patch` is the pixels, blocks and taper of `Patches`. `constants` are the ridge's share of the
    trace, and the least noise that a patch is taken to let through.
    """
    (pixels, blocks, taper), shape = patch, images[0].shape
    assert groups.shape[1] in (24, _MOST_MEMBERS)
    assert taper.shape[1] <= _LONGEST_LINE
    if correlation is None:
        correlation = np.zeros((shape[0], 0, 0), np.float32)
    lines, result = pixels[:, 0].copy(), np.empty(shape, np.float32)
    for c, target in enumerate(result.reshape(shape[0], -1)):
        pilot, noisy, variance = (
            np.ascontiguousarray(each[c], np.float32).ravel() for each in images
        )
        table = np.ascontiguousarray(correlation[c], np.float32)
        geometry = groups, lines, blocks, taper, shape[-2:]
        _rebuild(pilot, noisy, variance, *geometry, table, constants, target)
    return result


@compiled
def _rebuild(
    pilot: Array,
    noisy: Array,
    variance: Array,
    groups: Array,
    lines: Array,
    blocks: Array,
    taper: Array,
    plane: tuple[int, int],
    correlation: Array,
    constants: tuple[float, float],
    result: Array,
) -> None:
    """A patch's lines start at its corner plus `lines`. `correlation` is empty for white noise."""
    pilot, noisy = _padded(pilot), _padded(noisy)
    totals, at_corners = aligned_zeros(len(pilot)), aligned_zeros(len(result))
    count, side, n = groups.shape[1], taper.shape[1], _MOST_MEMBERS
    used, wide = -(-taper.size // WIDE) * WIDE, -(-side // LANES) * LANES
    width = used + 2 * LANES  # a line is copied with what follows it
    clean, seen = aligned_zeros(count * width), aligned_zeros(count * width)
    rebuilt, shares = aligned_zeros(count * width), aligned_zeros(len(lines) * wide)
    inside, square = aligned_zeros(width), count * n
    gram, between, identity = aligned_zeros(square), aligned_zeros(square), aligned_zeros(square)
    mixing, work = aligned_zeros(square), aligned_zeros(square)
    places = np.empty((3, count), np.int64)
    for line in range(len(lines)):
        for column in range(side):
            shares[line * wide + column], inside[line * side + column] = taper[line, column], 1
    for member in range(count):
        between[member * (n + 1)] = identity[member * (n + 1)] = 1

    for group in range(len(groups)):
        corners = groups[group]
        _copy_patches(pilot, corners, lines, side, np.float32(0), clean, width)
        level = _centre(clean, inside, count, used, taper.size)
        _copy_patches(noisy, corners, lines, side, level, seen, width)
        trace = _gram(clean, count, width, used, gram)
        local = np.float32(0)
        for offset in blocks:
            local += variance[corners[0] + offset]
        ridge = local * np.float32(taper.size / len(blocks)) + np.float32(constants[0]) * trace
        if correlation.size:
            _correlations(corners, correlation, plane, places, between)
        scale = np.float32(1) / (trace + ridge + np.float32(1e-30))
        ridge = max(ridge * scale, np.float32(constants[0] / 2))
        _blend(scale, gram, ridge, between, gram)
        _invert(gram, count, identity, work)
        if correlation.size:
            _product(between, gram, work, count, n, n)
            _blend(np.float32(1), identity, -ridge, work, mixing)
            _product(mixing, between, work, count, n, n)
        else:
            _blend(np.float32(1), identity, -ridge, gram, mixing)
        through = work if correlation.size else mixing
        _product(mixing, seen, rebuilt, count, width, used)

        for member in range(count):
            passed = constant_wide(0.0)
            for at in range(member * n, (member + 1) * n, WIDE):
                passed = multiply_add(load_wide(mixing, at), load_wide(through, at), passed)
            weight = np.float32(1) / (total(passed) + np.float32(constants[1]))
            at_corners[corners[member]] += weight
            for part in range(0, wide, LANES):
                for line in range(len(lines)):
                    at = corners[member] + lines[line] + part
                    share = multiply(constant(weight), load(shares, line * wide + part))
                    values = load(rebuilt, member * width + line * side + part)
                    values = add(values, constant(level))
                    store(totals, at, multiply_add(share, values, load(totals, at)))
    weights = _spread_weights(at_corners, lines, taper)
    for at in range(len(result)):
        result[at] = totals[at] / weights[at]


@compiled
def _padded(values: Array) -> Array:
    """With room for whole vectors at the end of the last line."""
    padded = aligned_zeros(len(values) + _LONGEST_LINE)
    for at in range(len(values)):
        padded[at] = values[at]
    return padded


@compiled
def _spread_weights(at_corners: Array, lines: Array, taper: Array) -> Array:
    """The sum of a taper at each corner, across and then down, since it is an outer product."""
    across, weights = aligned_zeros(len(at_corners)), aligned_zeros(len(at_corners))
    for column in range(taper.shape[1]):
        _add_scaled(at_corners, taper[0, column] / taper[0, 0], across[column:])
    for line in range(len(lines)):
        _add_scaled(across, taper[line, 0], weights[lines[line] :])
    return weights


@compiled
def _add_scaled(values: Array, factor: np.float32, sums: Array) -> None:
    for index in range(len(sums)):
        sums[index] += factor * values[index]


@compiled
def _copy_patches(
    image: Array,
    corners: Array,
    lines: Array,
    side: int,
    level: np.float32,
    patches: Array,
    width: int,
) -> None:
    """Less `level`. Each line overwrites the excess of the one before."""
    base = constant(level)
    for line in range(len(lines)):
        offset = lines[line]
        for member in range(len(corners)):
            source, target = corners[member] + offset, member * width + line * side
            store(patches, target, subtract(load(image, source), base))
            if side > LANES:
                store(patches, target + LANES, subtract(load(image, source + LANES), base))


@compiled
def _centre(patches: Array, inside: Array, count: int, used: int, size: int) -> np.float32:
    """Take their mean off the patches, clear the excess, and return the mean."""
    sums, width = constant_wide(0.0), len(inside)
    for member in range(count):
        row = constant_wide(0.0)
        for at in range(0, used, WIDE):
            row = multiply_add(load_wide(patches, member * width + at), load_wide(inside, at), row)
        sums = add(sums, row)
    level = np.float32(total(sums) / (count * size))
    for column in range(0, used, WIDE):
        mask = load_wide(inside, column)
        for at in range(column, count * width, width):
            centred = subtract(load_wide(patches, at), constant_wide(level))
            store(patches, at, multiply(centred, mask))
    return level


@compiled
def _gram(rows: Array, count: int, width: int, used: int, gram: Array) -> np.float32:
    """rows · rowsᵀ, and its trace."""
    trace, n = np.float32(0), _MOST_MEMBERS
    for i in range(0, count, DOTS_DOWN):
        for j in range(0, i + 1, DOTS_ACROSS):
            starts = i * width, j * width, i * n + j, j * n + i
            set_dots((rows, rows, gram, gram), starts, (width, n), used)
    for member in range(count):
        trace += gram[member * (n + 1)]
    return trace


@compiled
def _blend(a: np.float32, first: Array, b: np.float32, second: Array, result: Array) -> None:
    """a · first + b · second."""
    for at in range(0, len(result), WIDE):
        part = multiply(constant_wide(b), load_wide(second, at))
        store(result, at, multiply_add(constant_wide(a), load_wide(first, at), part))


@compiled
def _invert(matrix: Array, count: int, identity: Array, factors: Array) -> None:
    """Gauss-Jordan elimination in place, for a positive definite matrix with entries under 1.

    `LANES` pivots are eliminated among their own rows, and then from all others in one product.
    """
    n, zero = _MOST_MEMBERS, constant(0.0)
    for first in range(0, count, LANES):
        for pivot in range(first, first + LANES):
            _eliminate(matrix, first, pivot, identity)
        for top in range(0, count, ROWS):
            if first <= top < first + LANES:
                continue
            for at in range(top * n + first, (top + ROWS) * n, n):
                store(factors, at, subtract(zero, load(matrix, at)))
                store(matrix, at, zero)
            for j in range(0, n, 2 * WIDE):
                starts = top * n + first, first * n + j, top * n + j
                add_product((factors, matrix, matrix), starts, (n, 1, n, n), (LANES, 2 * WIDE))


@compiled
def _eliminate(matrix: Array, first: int, pivot: int, identity: Array) -> None:
    """One pivot among the `LANES` rows from `first` on. Its column becomes the inverse's."""
    n, own = _MOST_MEMBERS, pivot * _MOST_MEMBERS
    entry = matrix[np.uint64(own + pivot)]
    inverse, rest = constant_wide(np.float32(1) / entry), constant_wide(np.float32(1) - entry)
    # The part with the pivot's column comes last, because each part reads that column.
    for step in range(1, n // WIDE + 1):
        part = (pivot // WIDE + step) * WIDE % n
        unit = load_wide(identity, own + part)
        scaled = multiply(multiply_add(unit, rest, load_wide(matrix, own + part)), inverse)
        update = subtract(constant_wide(0.0), add(scaled, unit))
        for index in range(LANES):
            row = (first + index) * n
            factor = repeat_wide(matrix, row + pivot)
            store(matrix, row + part, multiply_add(factor, update, load_wide(matrix, row + part)))
        store(matrix, own + part, scaled)


@compiled
def _product(left: Array, right: Array, result: Array, count: int, width: int, used: int) -> None:
    """The square `left` times the first `used` columns of `right`."""
    j = span = 0
    while j + span < used:
        j, span = strip(used, j + span)
        for i in range(0, count, ROWS):
            starts, strides = (
                (i * _MOST_MEMBERS, j, i * width + j),
                (_MOST_MEMBERS, 1, width, width),
            )
            set_product((left, right, result), starts, strides, (count, span))


@compiled
def _correlations(
    corners: Array, correlation: Array, plane: tuple[int, int], places: Array, between: Array
) -> None:
    """The noise's correlation between patches, which is 0 unless they start in one plane."""
    count, (rows, columns) = len(corners), plane
    for member in range(count):
        line, places[2, member] = divmod(corners[member], columns)
        places[0, member], places[1, member] = divmod(line, rows)
    for one in range(count):
        for other in range(one):
            down = np.uint64(abs(places[1, one] - places[1, other]))
            across = np.uint64(abs(places[2, one] - places[2, other]))
            value = correlation[down, across] * np.float32(places[0, one] == places[0, other])
            between[np.uint64(one * _MOST_MEMBERS + other)] = value
            between[np.uint64(other * _MOST_MEMBERS + one)] = value
