"""The compiled form of `core.regularizers.WeightedNorm`, one vector of sites at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from napari_neurtv.arrays import Array
from napari_neurtv.kernels.lanes import (
    WIDE,
    aligned_empty,
    aligned_zeros,
    constant_wide,
    divide,
    load_wide,
    multiply,
    multiply_add,
    positive_root,
    reordered,
    store,
)


class PackedNorm:
    """The weights, written out for derivatives of one `shape`, with at least `WIDE` sites."""

    def __init__(
        self,
        shape: tuple[int, ...],
        form: Sequence[Sequence[ArrayLike]],
        scale: ArrayLike,
        channel_weights: ArrayLike | None,
        smoothing: float,
    ) -> None:
        self.shape, self._smoothing, shared = shape, float(smoothing), (shape[0], 1, *shape[2:])
        self._maps = (
            _filled([entry for row in form for entry in row], shared),
            _filled([scale], shared),
            _filled([] if channel_weights is None else [channel_weights], shape),
        )

    def evaluate(self, parts: list[Array]) -> tuple[Array, Array]:
        """The penalty, and its gradient by each of `parts`."""
        stacked = np.array(parts)
        flat = stacked.reshape(*stacked.shape[:3], math.prod(self.shape[2:]))
        value, cotangents = _evaluate(flat, *self._maps, self._smoothing)
        return np.array(value, np.float32), cotangents.reshape(stacked.shape)


def _filled(entries: Sequence[ArrayLike], shape: tuple[int, ...]) -> Array:
    """Each entry broadcast to `shape`, one after the other in a flat array."""
    filled = np.empty((len(entries), *shape), np.float32)
    for target, entry in zip(filled, entries, strict=True):
        target[...] = np.asarray(entry)
    return filled.ravel()


@reordered
def _evaluate(
    parts: Array, form: Array, scale: Array, weights: Array, smoothing: float
) -> tuple[float, Array]:
    """`parts` is (orders, tiles, channels, sites). The other arrays are flat.

    `form` holds (orders, orders, tiles, sites), `scale` holds (tiles, sites), and `weights` holds
    (tiles, channels, sites) or nothing.
    """
    orders, tiles, channels, sites = parts.shape
    cotangents = aligned_empty(parts.size)
    weighted, terms = aligned_zeros(channels * orders * WIDE), np.empty(sites, np.float32)
    per_order, floor, penalty = tiles * channels * sites, constant_wide(smoothing**2), 0.0
    for t in range(tiles):
        for start in range(0, sites, WIDE):
            site, energy = min(start, sites - WIDE), constant_wide(0.0)
            for c in range(channels):
                at = (t * channels + c) * sites + site
                weight = load_wide(weights, at) if weights.size else constant_wide(1.0)
                for i in range(orders):
                    row = constant_wide(0.0)
                    for j in range(orders):
                        entry = load_wide(form, ((i * orders + j) * tiles + t) * sites + site)
                        row = multiply_add(entry, load_wide(parts, j * per_order + at), row)
                    row = multiply(row, weight)
                    energy = multiply_add(row, load_wide(parts, i * per_order + at), energy)
                    store(weighted, (c * orders + i) * WIDE, row)
            norm, size = positive_root(energy, floor), load_wide(scale, t * sites + site)
            store(terms, site, multiply(size, norm))
            factor = divide(size, norm)
            for c in range(channels):
                for i in range(orders):
                    row = multiply(factor, load_wide(weighted, (c * orders + i) * WIDE))
                    store(cotangents, i * per_order + (t * channels + c) * sites + site, row)
        for term in terms:
            penalty += float(term)
    return penalty, cotangents
