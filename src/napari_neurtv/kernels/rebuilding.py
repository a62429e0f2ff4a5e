"""The compiled form of `core.nl_ridge.rebuild`, one group at a time in the first-level cache.

Matrices are flat, row by row. Their heights are multiples of 8, and so are their widths.
"""

from __future__ import annotations

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.kernels.lanes import (
    LANES,
    add,
    compiled,
    constant,
    load,
    multiply,
    multiply_add,
    repeat,
    store,
    subtract,
    total,
)


@compiled
def add_rebuilt(
    pilot: Array,
    noisy: Array,
    ridges: Array,
    groups: Array,
    lines: Array,
    taper: Array,
    correlation: Array,
    plane: tuple[int, int],
    constants: tuple[float, float],
    totals: Array,
    weights: Array,
) -> None:
    """Add each group's rebuilt patches to `totals`, and their weights to `weights`.

    A patch's lines start at its corner plus `lines`, and `taper` is (lines, side). `correlation`
    is empty for white noise. `constants` are the ridge's share of the trace, and the least noise
    that a patch is taken to let through.
    """
    count, side = groups.shape[1], taper.shape[1]
    size, wide = taper.size, -(-side // LANES) * LANES
    width = -(-size // LANES) * LANES + 2 * LANES  # a line is copied with what follows it
    used = width - 2 * LANES
    clean, seen = np.zeros(count * width, np.float32), np.zeros(count * width, np.float32)
    rebuilt, shares = np.zeros(count * width, np.float32), np.zeros(len(lines) * wide, np.float32)
    inside = np.zeros(width, np.float32)
    inside[:size] = 1
    for line in range(len(lines)):
        for column in range(side):
            shares[line * wide + column] = taper[line, column]
    gram, between = np.empty(count * count, np.float32), np.zeros(count * count, np.float32)
    mixing, work = np.empty(count * count, np.float32), np.empty(count * count, np.float32)
    places = np.empty((3, count), np.int64)
    for member in range(count):
        between[member * (count + 1)] = 1

    for group in range(len(groups)):
        corners = groups[group]
        _copy_patches(pilot, corners, lines, side, clean, width)
        _copy_patches(noisy, corners, lines, side, seen, width)
        level = _centre(clean, seen, inside, count, used, size)
        trace = _gram(clean, count, width, used, gram)
        ridge = ridges[group] + np.float32(constants[0]) * trace
        if correlation.size:
            _correlations(corners, correlation, plane, places, between)
        scale = np.float32(1) / (trace + ridge + np.float32(1e-30))
        ridge = max(ridge * scale, np.float32(constants[0] / 2))
        for index in range(count * count):
            gram[index] = gram[index] * scale + ridge * between[index]
        _invert(gram, count)
        inverse, through = gram, mixing
        if correlation.size:
            _product(between, gram, work, count, count, count)
            inverse, through = work, gram
        for index in range(count * count):
            mixing[index] = -ridge * inverse[index]
        for member in range(count):
            mixing[member * (count + 1)] += 1
        if correlation.size:
            _product(mixing, between, through, count, count, count)
        _product(mixing, seen, rebuilt, count, width, used)

        for member in range(count):
            passed = constant(0.0)
            for at in range(member * count, (member + 1) * count, LANES):
                passed = multiply_add(load(mixing, at), load(through, at), passed)
            weight = constant(1 / (total(passed) + constants[1]))
            for part in range(0, wide, LANES):
                for line in range(len(lines)):
                    at = corners[member] + lines[line] + part
                    share = multiply(weight, load(shares, line * wide + part))
                    values = add(load(rebuilt, member * width + line * side + part), level)
                    store(totals, at, multiply_add(share, values, load(totals, at)))
                    store(weights, at, add(share, load(weights, at)))


@compiled
def _copy_patches(
    image: Array, corners: Array, lines: Array, side: int, patches: Array, width: int
) -> None:
    """Each line overwrites the excess of the one before. Patches are at most 16 wide."""
    for member in range(len(corners)):
        for line in range(len(lines)):
            source, target = corners[member] + lines[line], member * width + line * side
            store(patches, target, load(image, source))
            if side > LANES:
                store(patches, target + LANES, load(image, source + LANES))


@compiled
def _centre(clean: Array, seen: Array, inside: Array, count: int, used: int, size: int) -> object:
    """Take the mean of `clean` off both, and clear the excess. Returns it in every lane."""
    sums, width = constant(0.0), len(inside)
    for member in range(count):
        row = constant(0.0)
        for at in range(0, used, LANES):
            row = multiply_add(load(clean, member * width + at), load(inside, at), row)
        sums = add(sums, row)
    level = constant(total(sums) / (count * size))
    for member in range(count):
        for column in range(0, used, LANES):
            at, mask = member * width + column, load(inside, column)
            store(clean, at, multiply(subtract(load(clean, at), level), mask))
            store(seen, at, subtract(load(seen, at), level))
    return level


@compiled
def _gram(rows: Array, count: int, width: int, used: int, gram: Array) -> np.float32:
    """rows · rowsᵀ, and its trace."""
    trace = np.float32(0)
    for first in range(0, count, 4):
        for other in range(first + 4):
            a = b = c = d = constant(0.0)
            for column in range(0, used, LANES):
                values, at = load(rows, other * width + column), first * width + column
                a = multiply_add(load(rows, at), values, a)
                b = multiply_add(load(rows, at + width), values, b)
                c = multiply_add(load(rows, at + 2 * width), values, c)
                d = multiply_add(load(rows, at + 3 * width), values, d)
            sums = total(a), total(b), total(c), total(d)
            for step in range(4):
                gram[np.uint64(other * count + first + step)] = sums[step]
                gram[np.uint64((first + step) * count + other)] = sums[step]
    for member in range(count):
        trace += gram[member * (count + 1)]
    return trace


@compiled
def _invert(matrix: Array, count: int) -> None:
    """Gauss-Jordan elimination in place, for a positive definite matrix with entries under 1."""
    for pivot in range(count):
        own = pivot * count
        inverse = np.float32(1) / matrix[own + pivot]
        for at in range(own, own + count, LANES):
            store(matrix, at, multiply(load(matrix, at), constant(-inverse)))
        # With this entry one update also replaces the pivot's column by the inverse's.
        matrix[own + pivot] = -1 - inverse
        a, b, c = load(matrix, own), load(matrix, own + LANES), load(matrix, own + 2 * LANES)
        d = load(matrix, own + count - LANES)
        for row in range(0, count * count, count):
            if row != own:
                factor, last = repeat(matrix, row + pivot), row + count - LANES
                # With three parts in a row, the last is the third again.
                end = multiply_add(factor, d, load(matrix, last))
                store(matrix, row, multiply_add(factor, a, load(matrix, row)))
                store(matrix, row + LANES, multiply_add(factor, b, load(matrix, row + LANES)))
                at = row + 2 * LANES
                store(matrix, at, multiply_add(factor, c, load(matrix, at)))
                store(matrix, last, end)
        for at in range(own, own + count, LANES):
            store(matrix, at, multiply(load(matrix, at), constant(-1.0)))
        matrix[own + pivot] = inverse


@compiled
def _product(left: Array, right: Array, result: Array, count: int, width: int, used: int) -> None:
    """The square `left` times the first `used` columns of `right`, eight rows at a time."""
    for row in range(0, count, 8):
        for column in range(0, used, LANES):
            a = b = c = d = e = f = g = h = constant(0.0)
            for inner in range(count):
                values, at = load(right, inner * width + column), row * count + inner
                a = multiply_add(repeat(left, at), values, a)
                b = multiply_add(repeat(left, at + count), values, b)
                c = multiply_add(repeat(left, at + 2 * count), values, c)
                d = multiply_add(repeat(left, at + 3 * count), values, d)
                e = multiply_add(repeat(left, at + 4 * count), values, e)
                f = multiply_add(repeat(left, at + 5 * count), values, f)
                g = multiply_add(repeat(left, at + 6 * count), values, g)
                h = multiply_add(repeat(left, at + 7 * count), values, h)
            at = row * width + column
            store(result, at, a)
            store(result, at + width, b)
            store(result, at + 2 * width, c)
            store(result, at + 3 * width, d)
            store(result, at + 4 * width, e)
            store(result, at + 5 * width, f)
            store(result, at + 6 * width, g)
            store(result, at + 7 * width, h)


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
            between[np.uint64(one * count + other)] = value
            between[np.uint64(other * count + one)] = value
