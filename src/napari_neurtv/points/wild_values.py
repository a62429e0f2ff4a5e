"""The sparse term for points: values far from their neighbours', which nothing else confirms."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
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
_FEWEST_COLUMNS = 4  # three may be a colour


class Apart(NamedTuple):
    """Entries of a table, their neighbours' `medians`, and their `excess` over those."""

    rows: Array
    columns: Array
    medians: Array
    excess: Array

    def take(self, chosen: Array) -> Apart:
        return Apart(*(part[chosen] for part in self))


@dataclass(frozen=True, eq=False)
class Screened:
    """`values` (n, c), with the neighbours' median in place of those that stand `apart`.

    The `markers` among those belong to a rare kind of point. The others are wild.
    """

    values: Array
    apart: Array
    markers: Array


def screen(places: Places, values: Array, gamma: float) -> Screened:
    found = find(places, enumerate(values.T), gamma)
    cleaned, (apart, markers) = values.copy(), np.zeros((2, *values.shape), bool)
    entries, is_paired = (found.rows, found.columns), paired(found, values.shape)
    cleaned[entries], apart[entries] = found.medians, True
    markers[entries] = is_paired | _confined(found, ~is_paired, values.shape[1])
    return Screened(cleaned, apart, markers)


def find(
    places: Places, columns: Iterable[tuple[int, Array]], gamma: float, least_noise: float = 0.0
) -> Apart:
    """The values that lie more than `gamma` noise levels from their neighbours' median."""
    rows, neighbours = np.zeros(0, np.intp), np.zeros((0, 0), np.int32)
    found = [Apart(rows, rows, np.zeros(0), np.zeros(0))]
    for index, column in columns:
        known = np.flatnonzero(~np.isnan(column))
        if len(known) < _FEWEST_VALUES:
            continue
        if not np.array_equal(known, rows):
            rows, neighbours = known, places.take(known).neighbours(_NEIGHBOURS)
        apart, medians = _standing_apart(column[rows], neighbours, gamma, least_noise)
        whole = Apart(rows, np.full(len(rows), index), medians, column[rows] - medians)
        found.append(whole.take(apart))
    return Apart(*map(np.concatenate, zip(*found, strict=True)))


def has_outliers(values: Array, gamma: float, least_noise: float) -> bool:
    """Whether some values lie beyond the tail of the others, wherever the points are."""
    values = values[~np.isnan(values)]
    if len(values) < _FEWEST_VALUES:
        return False
    distance = abs(values - np.median(values))
    noise = max(np.quantile(distance, _QUANTILE) / _NORMAL_QUANTILE, least_noise)
    return bool(noise and distance.max() > _past_the_tail(distance, gamma * noise))


def _standing_apart(
    values: Array, neighbours: Array, gamma: float, least_noise: float
) -> tuple[Array, Array]:
    around = values[neighbours]
    # In a section that is too small to judge, each value is its own median.
    medians = np.where(neighbours[:, -1] < 0, values, _row_medians(around))
    excess = values - medians
    spread = np.quantile(abs(excess[neighbours[:, -1] >= 0]) if excess.any() else 0, _QUANTILE)
    noise = max(float(spread) / _NORMAL_QUANTILE, least_noise)
    if not noise:
        return np.zeros(len(values), bool), medians
    local_noise = _row_medians(abs(around - medians[:, None])) / _NORMAL_MEDIAN
    distance = abs(excess) / np.maximum(noise, local_noise)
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


def paired(apart: Apart, shape: tuple[int, ...]) -> Array:
    """Which values stand apart in the same two columns at more points than chance explains.

    A point that is off in every column is a failed measurement, not a kind of its own.
    """
    is_paired = np.zeros(len(apart.rows), bool)
    is_partial = np.bincount(apart.rows)[apart.rows] < shape[1]
    for chosen in (is_partial & (apart.excess > 0), is_partial & (apart.excess < 0)):
        if not chosen.any():
            continue
        entries = apart.rows[chosen], apart.columns[chosen]
        hits = scipy.sparse.csr_array((np.ones(len(entries[0])), entries), shape)
        together, totals = (hits.T @ hits).tocoo(), hits.sum(0)
        by_chance = totals[together.row] * totals[together.col] / shape[0]
        is_common = together.data >= np.maximum(_FEWEST_OF_A_TYPE, _TIMES_CHANCE * by_chance)
        together.data = 1.0 * (is_common & (together.row != together.col))
        is_paired[chosen] = (hits @ together.tocsr())[entries] > 0
    return is_paired


def _confined(apart: Apart, is_lone: Array, columns: int) -> Array:
    """High values that recur in a few of many columns are markers: faults would strike most."""
    if columns < _FEWEST_COLUMNS or 2 * len(np.unique(apart.columns[is_lone])) >= columns:
        return np.zeros_like(is_lone)
    is_high = is_lone & (apart.excess > 0)
    recurs = np.bincount(apart.columns[is_high], minlength=columns) >= _FEWEST_OF_A_TYPE
    return np.asarray(is_high & recurs[apart.columns])
