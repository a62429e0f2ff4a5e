"""The sparse term for points: values far from their neighbours', which nothing else confirms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from napari_neurtv.arrays import Array
from napari_neurtv.points.places import Places

DEFAULT_GAMMA = 5.0
_NEIGHBOURS, _NEAREST = 12, 6
# A high quantile tolerates a tenth of wild values, and unlike the median is not 0 for low counts.
_QUANTILE, _NORMAL_QUANTILE = 0.85, 1.44
_NORMAL_MEDIAN = 0.6745
_FEWEST_VALUES = 30
_FEWEST_AGREEING, _MOST_AGREEING = 2, 4
_FALSE_CLUSTERS = 0.02  # how many clusters of wild values may be expected to pass as real
_FEWEST_OF_A_TYPE, _TIMES_CHANCE = 4, 10


@dataclass(frozen=True, eq=False)
class Screened:
    """`values` (n, c), with the neighbours' median in place of those that stand `apart`.

    The `markers` among those belong to a rare kind of point. The others are wild.
    """

    values: Array
    apart: Array
    markers: Array


def screen(places: Places, values: Array, gamma: float) -> Screened:
    """Find the values that lie more than `gamma` noise levels from their neighbours' median."""
    cleaned, signs = values.copy(), np.zeros(values.shape, np.int8)
    rows, neighbours = np.zeros(0, np.intp), np.zeros((0, 0), np.int32)
    for index, column in enumerate(values.T):
        known = np.flatnonzero(~np.isnan(column))
        if len(known) < _FEWEST_VALUES:
            continue
        if not np.array_equal(known, rows):
            rows, neighbours = known, places.take(known).neighbours(_NEIGHBOURS)
        apart, medians = _standing_apart(column[rows], neighbours, gamma)
        signs[rows[apart], index] = np.sign(column[rows] - medians)[apart]
        cleaned[rows[apart], index] = medians[apart]
    return Screened(cleaned, signs != 0, _markers(signs))


def _standing_apart(values: Array, neighbours: Array, gamma: float) -> tuple[Array, Array]:
    around = values[neighbours]
    # In a section that is too small to judge, each value is its own median.
    medians = np.where(neighbours[:, -1] < 0, values, _row_medians(around))
    excess = values - medians
    noise = np.quantile(abs(excess[neighbours[:, -1] >= 0]) if excess.any() else 0, _QUANTILE)
    if not noise:
        return np.zeros(len(values), bool), medians
    local_noise = _row_medians(abs(around - medians[:, None])) / _NORMAL_MEDIAN
    distance = abs(excess) / np.maximum(noise / _NORMAL_QUANTILE, local_noise)
    suspect = distance > _past_the_tail(distance, gamma)
    return _unconfirmed(suspect, excess, around - medians[:, None], neighbours), medians


def _row_medians(values: Array) -> Array:
    """Sorting short rows is several times faster than np.median."""
    middle = values.shape[1] // 2
    return np.asarray(np.sort(values, 1)[:, middle - 1 : middle + 1].mean(1))


def _past_the_tail(distance: Array, threshold: float) -> float:
    """Double `threshold` while it cuts through a tail: trimming skewed noise would bias the mean.

    In a tail, more values lie in the octave below the threshold than in all those above it.
    """
    while np.count_nonzero(distance > threshold / 2) > 2 * np.count_nonzero(distance > threshold):
        threshold *= 2
    return threshold


def _unconfirmed(suspect: Array, excess: Array, around: Array, neighbours: Array) -> Array:
    """Clear the suspects that form a cluster, and then those beside a cleared value like theirs."""
    rows = np.flatnonzero(suspect)
    agrees = around[rows] / excess[rows, None] > 0.5
    counts = np.arange(_FEWEST_AGREEING, _MOST_AGREEING)
    by_chance = len(rows) * bdtrc(counts - 1, _NEAREST, suspect.mean())
    needed = _FEWEST_AGREEING + np.count_nonzero(by_chance > _FALSE_CLUSTERS)
    apart, cleared = suspect.copy(), agrees[:, :_NEAREST].sum(1) >= needed
    while True:
        apart[rows[cleared]] = False
        cleared = apart[rows] & (agrees & ~apart[neighbours[rows]]).any(1)
        if not cleared.any():
            return apart


def _markers(signs: Array) -> Array:
    """Values that stand apart in the same two columns at more points than chance explains.

    A point that is off in every column is a failed measurement, not a kind of its own.
    """
    markers = np.zeros(signs.shape, bool)
    off = np.count_nonzero(signs, axis=1)
    rows = np.flatnonzero((off > 0) & (off < signs.shape[1]))
    for sign in (1, -1):
        hits = (signs[rows] == sign).astype(float)
        together, totals = hits.T @ hits, hits.sum(0)
        by_chance = np.outer(totals, totals) / len(signs)
        paired = together >= np.maximum(_FEWEST_OF_A_TYPE, _TIMES_CHANCE * by_chance)
        np.fill_diagonal(paired, False)
        markers[rows] |= hits * (hits @ paired) > 0
    return markers
