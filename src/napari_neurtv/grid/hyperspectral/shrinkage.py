"""A quick denoiser for spectra, by undecimated wavelets."""

from __future__ import annotations

from functools import cache

import numpy as np

from napari_neurtv.arrays import Array

_MOST_LEVELS = 6


def shrunk(spectra: Array, threshold: float) -> Array:
    """(bands, n) with unit noise. Detail is halved where it is `threshold` noise levels in size."""
    result = np.zeros_like(spectra)
    for level in range(min(len(spectra).bit_length() - 3, _MOST_LEVELS)):
        coarse = _blurred(spectra, 2**level)
        detail = spectra - coarse
        evidence = (_blurred(detail**2, 2**level) / (threshold**2 * _noise(level))) ** 2
        result += detail * (evidence / (1 + evidence))
        spectra = coarse
    return np.asarray(result + spectra)


def _blurred(values: Array, step: int) -> Array:
    padded = values[np.pad(np.arange(len(values)), step, "symmetric")]
    return np.asarray(values / 2 + (padded[: -2 * step] + padded[2 * step :]) / 4)


@cache
def _noise(level: int) -> float:
    """The variance that unit white noise gives a level's detail."""
    length = 2 ** (_MOST_LEVELS + 2)
    fine = coarse = np.eye(1, length, length // 2)[0]
    for each in range(level + 1):
        fine, coarse = coarse, _blurred(coarse, 2**each)
    return float(np.sum((fine - coarse) ** 2))
