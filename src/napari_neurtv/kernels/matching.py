"""The compiled form of `core.nl_ridge.find_groups`."""

from __future__ import annotations

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.kernels.lanes import (
    LANES,
    compiled,
    constant,
    load,
    multiply_add,
    repeat,
    store,
    subtract,
)

# A key is a distance whose lowest bits are replaced by the candidate's number, so no two tie.
_NUMBER_BITS = 12
MOST_CANDIDATES = 2**_NUMBER_BITS
_LAST_KEY = 2**31 - 1
_BINS = 64  # at least the number of members


@compiled
def nearest(
    features: Array,
    offsets: Array,
    references: Array,
    windows: Array,
    pieces: Array,
    lengths: Array,
    groups: Array,
) -> None:
    """Fill `groups` with each reference, and then its nearest candidates in order.

    A patch is described by `features` at its corner plus `offsets`. The candidates are runs of
    `lengths` corners, which start at the window plus `pieces`. Pieces come in fours.
    """
    count = len(pieces) * LANES
    padded = -(-count // _BINS) * _BINS
    distances, keys = np.zeros(padded, np.float32), np.empty(padded, np.int32)
    bits, numbers = distances.view(np.int32), np.full(padded, _LAST_KEY, np.int32)
    for piece in range(len(pieces)):
        for lane in range(lengths[piece]):
            numbers[piece * LANES + lane] = piece * LANES + lane
    own, least = np.empty(len(offsets), np.float32), np.empty(_BINS, np.int32)
    few, ordered = np.empty(padded + 1, np.int32), np.empty(padded, np.int32)
    members, high = groups.shape[1], np.int32(-MOST_CANDIDATES)
    for group in range(len(references)):
        reference, window = references[group], windows[group]
        for index in range(len(offsets)):
            own[index] = features[reference + offsets[index]]
        _measure(features, offsets, own, window, pieces, distances)
        for index in range(padded):
            keys[index] = (bits[index] & high) | numbers[index]

        # The members-th smallest of the bins' minima bounds the keys that can be chosen.
        least[:] = _LAST_KEY
        for start in range(0, padded, _BINS):
            part = keys[start : start + _BINS]
            for index in range(_BINS):
                least[index] = min(least[index], part[index])
        ordered[members - 1] = _LAST_KEY
        _order(least, _BINS, ordered)
        bound, kept = min(ordered[members - 1], _LAST_KEY - 1), np.uint64(0)
        for index in range(padded):
            few[kept] = keys[index]
            kept += np.uint64(keys[index] <= bound)
        _order(few, int(kept), ordered)

        groups[group, 0], filled = reference, 1
        for rank in range(members):
            number = ordered[rank] & (MOST_CANDIDATES - 1)
            corner = window + pieces[number // LANES] + number % LANES
            if corner != reference and filled < members:
                groups[group, filled] = corner
                filled += 1


@compiled
def _measure(
    features: Array, offsets: Array, own: Array, window: int, pieces: Array, distances: Array
) -> None:
    """Squared distances to the patch `own`. Four sums at a time keep the multipliers busy."""
    for piece in range(0, len(pieces), 4):
        first, second = window + pieces[piece], window + pieces[piece + 1]
        third, fourth = window + pieces[piece + 2], window + pieces[piece + 3]
        a = b = c = d = constant(0.0)
        for index in range(len(offsets)):
            value, offset = repeat(own, index), offsets[index]
            gap = subtract(load(features, first + offset), value)
            a = multiply_add(gap, gap, a)
            gap = subtract(load(features, second + offset), value)
            b = multiply_add(gap, gap, b)
            gap = subtract(load(features, third + offset), value)
            c = multiply_add(gap, gap, c)
            gap = subtract(load(features, fourth + offset), value)
            d = multiply_add(gap, gap, d)
        store(distances, piece * LANES, a)
        store(distances, (piece + 1) * LANES, b)
        store(distances, (piece + 2) * LANES, c)
        store(distances, (piece + 3) * LANES, d)


@compiled
def _order(keys: Array, count: int, ordered: Array) -> None:
    """Sort a few distinct keys by counting the smaller ones, which takes no branches."""
    for index in range(count):
        key, rank = keys[index], np.int32(0)
        for other in range(count):
            rank = np.int32(rank + (keys[other] < key))
        ordered[rank] = key
