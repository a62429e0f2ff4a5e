"""Running the noise model's check on a bounded sample of a finished solve."""

from __future__ import annotations

import math

import numpy as np

from napari_neurtv import workers
from napari_neurtv.arrays import Array
from napari_neurtv.grid.calibration import Calibration
from napari_neurtv.grid.prepared import Prepared
from napari_neurtv.grid.recipes import LAM_PER_UNIT
from napari_neurtv.noise import check
from napari_neurtv.noise.blocks import Planes

_MOST_COMPONENTS = 3
_WEAK = 0.6  # of the automatic λ
_WINDOW, _MOST_WINDOWS, _MOST_VALUES = 128, 16, 2**22


def check_result(
    restored: Array, known: Array, prepared: Prepared, calibration: Calibration, lam: float
) -> tuple[str, ...]:
    """Warnings about `restored`, (slices, channels, *spatial), whose data was `known` there."""
    noise = calibration.noise
    is_doubtful = noise.is_doubtful or any(each.is_doubtful for each in noise.channels)
    # With a photon or two to a block, its power says nothing of what was removed.
    is_scarce = any(each.is_scarce for each in noise.channels)
    residuals = [] if is_scarce else measure_residuals(restored, prepared, calibration)
    found = check.verdicts(residuals, is_doubtful=is_doubtful)
    if calibration.cube and 2 * prepared.basis.shape[1] <= len(prepared.basis):
        # Most of the noise went with the other components, and what bands share is not grain.
        is_weak = lam < _WEAK * LAM_PER_UNIT * calibration.noise_level
        moot = (check.GRAINY,) if is_weak else (check.GRAINY, check.TOO_LITTLE)
        found = [each for each in found if each not in moot]
    found += [check.UNCLEAR] * any(each.is_unclear for each in noise.channels)
    if prepared.known is not None:
        known = known[:, : len(prepared.gain)]
        known = known if prepared.blank is None else known & ~prepared.blank
        replaced = np.count_nonzero(known & ~prepared.known)
        found += [check.REPLACED] * bool(replaced > check.MOST_REPLACED * np.count_nonzero(known))
    return tuple(found)


def measure_residuals(
    restored: Array, prepared: Prepared, calibration: Calibration
) -> list[check.Residual]:
    """Those of the leading components."""
    if restored.ndim < 4 or not calibration.noise_level:
        return []
    channels, *_, rows, columns = prepared.values.shape[1:]
    high, wide = min(rows, _WINDOW), min(columns, _WINDOW)
    counts = (len(restored), *restored.shape[2:-2], -(-rows // high), -(-columns // wide))
    most = int(np.clip(_MOST_VALUES // (channels * high * wide), 1, _MOST_WINDOWS))
    total = math.prod(counts)
    chosen = np.random.default_rng(0).choice(total, min(total, most), replace=False)

    basis = calibration.basis[:, :_MOST_COMPONENTS]
    gain = np.where(prepared.gain > 0, prepared.gain, np.inf)[:, None, None]
    offset, windows = prepared.offset[:, None, None], []
    for first, *others, down, across in zip(*np.unravel_index(chosen, counts), strict=True):
        top, left = min(down * high, rows - high), min(across * wide, columns - wide)
        spans = slice(top, top + high), slice(left, left + wide)
        at = (first, slice(channels), *others, *spans)
        estimate = ((restored[at] - offset) / gain).astype(np.float32)
        trusted = np.ones(estimate.shape, bool) if prepared.known is None else prepared.known[at]
        places = prepared.places[0][spans[0], None], prepared.places[1][spans[1]]
        variance = [
            noise.at_place(plane, *places)
            for noise, plane in zip(calibration.channel_noise, estimate, strict=True)
        ]
        residual = np.where(trusted, prepared.values[at] - estimate, 0)
        windows.append(
            (
                np.tensordot(basis.T, residual, 1),
                np.tensordot(basis.T, estimate, 1),
                np.tensordot(basis.T**2, np.array(variance, np.float32) * trusted, 1),
            )
        )
    residuals, estimates, variances = np.array(windows, np.float32).transpose(1, 2, 0, 3, 4)
    if calibration.cube:
        # A component adds up many bands, and the check takes sizes as shares of the range.
        ranges = np.maximum(np.ptp(estimates, axis=(1, 2, 3), keepdims=True), 1)
        residuals, estimates = residuals / ranges, estimates / ranges
        variances = variances / ranges**2

    def measure(c: int) -> check.Residual | None:
        residual = Planes.whole(residuals[c], variances[c])
        return check.measure_residual(residual, estimates[c], calibration.noise.powers[c])

    measured = workers.each(measure, range(min(len(residuals), len(calibration.noise.powers))))
    return [each for each in measured if each is not None]
