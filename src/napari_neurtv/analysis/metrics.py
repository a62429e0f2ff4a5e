"""How close an estimate is to a reference."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from napari_neurtv.arrays import Array

_SSIM_WINDOW = 7


@dataclass(frozen=True)
class Score:
    """PSNR in dB and SSIM, against the reference's range. SSIM is NaN under 7 pixels a side."""

    psnr: float
    ssim: float


def score(estimate: Array, reference: Array, *, plane: tuple[int, int] = (0, 1)) -> Score:
    """Compare where both are finite. SSIM is the mean over the 2-D slices along `plane`."""
    if estimate.shape != reference.shape:
        raise ValueError(
            f"the reference has shape {reference.shape} and the result {estimate.shape}: "
            "choose a reference of the same shape"
        )
    valid = np.isfinite(estimate) & np.isfinite(reference)
    if not valid.any():
        raise ValueError("the reference has no finite values: choose another")
    truth = reference[valid].astype(np.float64)
    low, span = truth.min(), np.ptp(truth) or 1.0
    estimate, reference = (np.where(valid, (x - low) / span, 0) for x in (estimate, reference))
    mean_square = np.square(estimate - reference).sum() / valid.sum()
    psnr = -10 * math.log10(mean_square) if mean_square else math.inf
    return Score(psnr, _mean_ssim(estimate, reference, plane))


def _mean_ssim(estimate: Array, reference: Array, plane: tuple[int, int]) -> float:
    from skimage.metrics import structural_similarity  # slow to import, so not with the dock

    shape = [estimate.shape[axis] for axis in plane]
    if min(shape) < _SSIM_WINDOW:
        return math.nan
    first, second = (
        np.moveaxis(x, plane, (-2, -1)).reshape(-1, *shape).astype(np.float32)
        for x in (estimate, reference)
    )
    pairs = zip(first, second, strict=True)
    return float(np.mean([structural_similarity(*pair, data_range=1) for pair in pairs]))


def residual(observed: Array, restored: Array, filled: Array | None = None) -> Array:
    """What was taken out: observed − restored, and 0 where nothing was observed."""
    difference: Array = observed - restored
    difference[~np.isfinite(difference)] = 0
    if filled is not None:
        difference[filled] = 0
    return difference
