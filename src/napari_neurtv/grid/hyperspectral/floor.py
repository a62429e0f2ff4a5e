"""Keeping restored counts from falling below zero, without adding any."""

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.grid.hyperspectral.law import Law

_PILED_UP = 0.01  # the share of values at the lowest one that shows it to be the dark level


def floor_of(raw: Array, known: Array, law: Law) -> float | None:
    """The least that counts can be: 0, or the dark level if values pile up on it."""
    if not law.counts_photons and raw.dtype.kind not in "ui":
        return None
    values = raw if known.all() else raw[known]
    if (lowest := float(values.min())) < 0:
        return None
    is_dark = law.counts_photons and lowest < np.median(law.zero + law.gain)
    return lowest if is_dark and np.mean(values == lowest) > _PILED_UP else 0.0


def raise_to_floor(signatures: Array, floor: float) -> Array:
    """Clip (bands, pixels) in place, and scale each pixel back to its total. Returns the scales."""
    signatures -= floor
    total = signatures.sum(0, dtype=float)
    np.maximum(signatures, 0, out=signatures)
    kept = np.maximum(total, 0) / np.maximum(signatures.sum(0, dtype=float), 1e-300)
    signatures *= kept.astype(signatures.dtype)
    signatures += floor
    return np.asarray(kept)
