"""Checking a finished result: what was removed should look like the noise model's noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.noise.blocks import Planes, cut_blocks, leakage, quantiles

TOO_LITTLE = (
    "Much of the noise is still there: less was removed than the noise level calls for. "
    "Raise λ (lam), or leave it and σ (sigma) automatic."
)
TOO_MUCH = (
    "Structure was removed along with the noise. Look at the residual, and lower λ (lam). "
    "If you gave σ (sigma) or a gain, check them."
)
GRAINY = (
    "Grain is left that could be either noise or texture, so it was kept. "
    "If it is noise, give its σ (sigma) or raise λ (lam)."
)
UNCLEAR = (
    "Fine texture and noise could not be told apart, so texture may be lost or noise left. "
    "Look at the residual, and give σ (sigma) or the gain if you know them."
)
REPLACED = (
    "Over 3% of the values were replaced as hot pixels, salt and pepper or dead lines. "
    "Look at what was taken out (sparse). If it is real, turn off that kind of removal."
)
MOST_REPLACED = 0.03

_SIDE, _BLOCKS_WANTED, _FEWEST_BLOCKS = 8, 1000, 40
_RADIUS = np.hypot(*np.indices((_SIDE, _SIDE))).ravel()
_DETAIL, _STRUCTURE = _RADIUS > 0, _RADIUS < 3
_QUIET_SHARE, _BUSY_SHARE = 0.3, 0.15
# Shares of the data's range. Noise under the first does not show, and grain over the second does.
_NEGLIGIBLE, _VISIBLE = 0.008, 0.02
# Limits on the residual's power over the model's; benchmarks/fit_noise_constants.py tries them.
_LEAST_REMOVED, _MOST_STRUCTURE = 0.3, 1.35
_MOST_GRAIN_LEFT, _EVEN_GRAIN = 5.0, 2.5


@dataclass(frozen=True)
class Residual:
    """Powers of one component's residual, over those that the model gives."""

    removed: float  # in the blocks where the result is quiet
    structure: float  # at low frequencies, where the result is busy
    grain_left: float  # the result's power in quiet blocks over the residual's, if it is even
    sigma: float


def measure_residual(residual: Planes, estimate: Array, power: Array) -> Residual | None:
    """`residual` has the model's variance, and `power` is the component's table."""
    blocks = cut_blocks(residual, _SIDE, _BLOCKS_WANTED, with_flat=True)
    if blocks is None or len(blocks) < _FEWEST_BLOCKS or residual.variance is None:
        return None
    kept = cut_blocks(replace(residual, values=estimate), _SIDE, _BLOCKS_WANTED, with_flat=True)
    assert kept is not None
    expected = (leakage(_SIDE) @ power @ leakage(_SIDE).T).ravel() + 1e-12
    activity = kept.power[:, _DETAIL].sum(1)
    # Padding and saturation have no noise to remove.
    live = np.flatnonzero(activity + blocks.power[:, _DETAIL].sum(1) > 0.05 * expected.sum())
    if len(live) < _FEWEST_BLOCKS:
        return None
    order = live[np.argsort(activity[live], kind="stable")]
    quiet, busy = order[: int(_QUIET_SHARE * len(live))], order[-int(_BUSY_SHARE * len(live)) :]
    removed = blocks.power[quiet][:, _DETAIL].mean()
    rough = kept.power[:, _RADIUS >= 2].sum(1) / _DETAIL.sum()
    variance = float(quantiles(residual.variance, 0.5))
    is_grainy = (
        np.median(rough[live]) < _EVEN_GRAIN * rough[quiet].mean()
        and rough[quiet].mean() * variance > _VISIBLE**2
    )
    return Residual(
        removed=float(removed / expected[_DETAIL].mean()),
        structure=float(blocks.power[busy][:, _STRUCTURE].mean() / expected[_STRUCTURE].mean()),
        grain_left=float(is_grainy * rough[quiet].mean() / (removed + 1e-12)),
        sigma=float(np.sqrt(residual.variance.mean() * power.mean())),
    )


def verdicts(residuals: Sequence[Residual], *, is_doubtful: bool) -> list[str]:
    """What to tell the user. `is_doubtful` is the noise model's own doubt about grain."""
    noisy = [each for each in residuals if each.sigma > _NEGLIGIBLE]
    if noisy and np.mean([each.removed for each in noisy]) < _LEAST_REMOVED:
        return [TOO_LITTLE]
    if any(each.structure > _MOST_STRUCTURE for each in noisy):
        return [TOO_MUCH]
    is_grainy = any(each.grain_left > _MOST_GRAIN_LEFT for each in residuals[:1])
    return [GRAINY] if is_grainy or (is_doubtful and noisy) else []
