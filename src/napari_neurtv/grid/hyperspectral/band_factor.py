"""The band factor of a three-way field: a sine network over the band axis."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from napari_neurtv.arrays import Array
from napari_neurtv.core.fields.tensor import cosine_jet
from napari_neurtv.core.sites import Axis


def between_bands(loadings: Array, positions: Array, order: int = 0) -> Array:
    """(bands, k) `loadings`, or their slope, at fractional band indices."""
    bands = Axis(len(loadings))
    like = torch.empty(0, dtype=torch.float64)
    at_bands = cosine_jet(bands, bands.count, bands.positions(like))[0].numpy()
    factor = cosine_jet(bands, bands.count, torch.tensor(positions, dtype=like.dtype))[order]
    return np.asarray(factor.numpy() @ (at_bands.T @ loadings))


def band_gaps(wavelengths: Sequence[float] | None, bands: int) -> Array:
    """The distances between neighbouring bands, relative to the median distance."""
    if wavelengths is None:
        return np.ones(bands - 1)
    centres = np.asarray(wavelengths, float)
    if centres.shape != (bands,) or not np.isfinite(centres).all() or np.ptp(centres) == 0:
        raise ValueError(
            f"wavelengths must be {bands} finite, distinct numbers, one for each band: "
            "correct them or leave them out"
        )
    # Spectrometers overlap, so wavelengths may repeat or step back.
    gaps = np.abs(np.diff(centres))
    return np.asarray(np.maximum(gaps / np.median(gaps[gaps > 0]), 0.5))


def band_slopes(basis: Array, gain: Array, gaps: Array, oversampling: int) -> Array:
    """∂loading/∂wavelength at `oversampling` places between each pair of bands.

    Loadings are smooth in the data's own units, not after each band is scaled by its noise. The
    slopes are then taken relative to that noise, and to their own size.
    """
    positions = (np.arange(len(gaps) * oversampling) + 0.5) / oversampling
    below = positions.astype(int)
    slopes = between_bands(basis * gain[:, None], positions, order=1) / gaps[below, None]
    live = (gain[below] > 0) & (gain[below + 1] > 0)
    noise = np.where(live, np.hypot(gain[below], gain[below + 1]), np.inf)
    slopes = slopes / noise[:, None]
    size = np.linalg.norm(slopes, axis=1).sum() / oversampling
    return np.asarray(slopes * np.sqrt(basis.shape[1]) / max(size, 1e-12), np.float32)
