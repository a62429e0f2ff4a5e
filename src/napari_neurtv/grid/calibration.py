"""What must be the same in every tile, or seams would show: scaling, noise and channel basis."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_neurtv.arrays import Array
from napari_neurtv.defaults import only_fills
from napari_neurtv.grid.gaps import fill_gaps
from napari_neurtv.grid.hyperspectral.cleaning import fit_subspace
from napari_neurtv.grid.layout import GridLayout, layout_of
from napari_neurtv.grid.windows import sample_windows
from napari_neurtv.noise import defects
from napari_neurtv.noise.estimation import Noise, measure_noise
from napari_neurtv.problems.problem import GridProblem
from napari_neurtv.settings import Settings
from napari_neurtv.tasks import TASKS, Task

# Fewer bands than this cannot be predicted from each other, and are treated like colours.
FEWEST_BANDS = 9
_IMPULSE_THRESHOLD = 3.5
_HOT_PIXEL_THRESHOLD = 6.0
_MOST_INPAINTED_COMPONENTS = 40


@dataclass(frozen=True, eq=False)
class Calibration:
    """data = offset + scale · (basis · field), where the data over `scale` spans about 1."""

    offset: Array  # (channels,)
    scale: Array  # (channels,)
    basis: Array  # (channels, components)
    channel_noise: tuple[Noise, ...]  # in scaled units, as are the next two
    component_noise: Array
    detail: float  # a typical slope
    missing_share: float
    stuck_values: tuple[float, ...]
    has_alpha: bool
    observed: Array  # (channels,): False where a whole channel is missing

    @property
    def noise_level(self) -> float:
        """The one level that λ is tied to; each component's is taken relative to it."""
        return float(np.sqrt(np.mean(self.component_noise**2)))


def is_hyperspectral(task: Task, channels: int) -> bool:
    return TASKS[task].has_bands and channels >= FEWEST_BANDS


def outlier_threshold(settings: Settings, *, cube: bool) -> float:
    usual = _IMPULSE_THRESHOLD if cube else _HOT_PIXEL_THRESHOLD
    return usual if settings.gamma is None else settings.gamma


def measured_only(values: Array, known: Array, stuck: tuple[float, ...], task: Task) -> Array:
    """`known`, less stuck values and a cube's blank pixels, impulses and dead lines."""
    for level in stuck:
        known = known & (values != level)
    if not TASKS[task].has_bands:
        return known
    if is_hyperspectral(task, values.shape[1]):
        blank = defects.blank_pixels(values)
        known = known if blank.all() else known & ~blank
    else:
        known = known & ~defects.single_band_impulses(values, known)
    return known & ~defects.dead_lines(values, known)


def measure(problem: GridProblem, settings: Settings) -> Calibration:
    layout, task = layout_of(problem), problem.task
    raw, known = sample_windows(problem, layout)
    cube, fills_gaps = is_hyperspectral(task, layout.channels), TASKS[task].fills_gaps
    stuck = () if fills_gaps else defects.stuck_values(raw, known)
    missing_share = 1 - float(known.mean())
    known = measured_only(raw, known, stuck, task)
    planes, offset, span = _standardised(raw, known)
    noise = [
        measure_noise(planes[:, c], known[:, c], by_signal=not cube) for c in range(layout.channels)
    ]
    if has_alpha := _has_alpha(problem, layout, noise):
        planes, known = planes[:, :-1], known[:, :-1]
        offset, span, noise = offset[:-1], span[:-1], noise[:-1]

    levels, basis = np.array([each.level for each in noise]), None
    if cube:
        gamma = outlier_threshold(settings, cube=True)
        planes, shift, levels, basis = fit_subspace(planes, known, levels, gamma, settings.rank)
        offset = offset + span * shift
    gains = _channel_gains(levels, span, cube=cube, filling=only_fills(task, settings))
    planes, gains = _to_unit_range(planes, gains)
    slopes = _slope_covariance(planes)
    if basis is None:
        rank = _MOST_INPAINTED_COMPONENTS if fills_gaps else None
        basis = np.linalg.eigh(slopes)[1][:, ::-1][:, :rank]
    channel_noise = tuple(
        Noise(level / gain, each.slope * gain, each.centre / gain, each.floor)
        for each, level, gain in zip(noise, levels.tolist(), gains.tolist(), strict=True)
    )
    return Calibration(
        offset=offset,
        scale=span * gains,
        basis=basis.astype(np.float32),
        channel_noise=channel_noise,
        component_noise=_component_noise(planes, known, basis, channel_noise),
        detail=2 * math.sqrt(np.trace(slopes)) + 1e-4,
        missing_share=missing_share,
        stuck_values=stuck,
        has_alpha=has_alpha,
        observed=np.asarray(known.any((0, 2, 3))),
    )


def _channel_gains(levels: Array, span: Array, *, cube: bool, filling: bool) -> Array:
    """Divisors that give the channels equal noise, or keep their ratios if they are alike."""
    if filling:
        return 1 / span if np.ptp(np.log(span)) < np.log(8) else np.ones_like(span)
    gains: Array = np.hypot(levels, 1e-3 if cube else 3e-3)
    # Levels this close are taken for one detector's, differing by errors of the estimate.
    return 1 / span if not cube and np.ptp(np.log(gains * span)) < np.log(1.5) else gains


def _to_unit_range(planes: Array, gains: Array) -> tuple[Array, Array]:
    """The planes over `gains` and over one common factor, to span about 1; the total divisors."""
    planes = planes / gains[:, None, None].astype(np.float32)
    low, high = _limits(planes)
    extent = high - low if high > low else 1.0
    return planes / extent, gains * extent


def _standardised(raw: Array, known: Array) -> tuple[Array, Array, Array]:
    """Each channel centred, divided by its span and with its gaps filled; the centre; the span."""
    channels = raw.shape[1]
    offset, span = np.full(channels, np.nan), np.zeros(channels)
    for c in np.flatnonzero(known.any((0, 2, 3))).tolist():
        values = raw[:, c][known[:, c]].astype(float)
        low, high = _limits(values)
        offset[c], span[c] = values.clip(low, high).mean(), high - low
    live = np.flatnonzero(span > 0 if span.any() else np.isfinite(offset))
    absent = np.flatnonzero(np.isnan(offset))
    offset[absent] = np.interp(absent, live, offset[live])
    span[span == 0] = np.median(span[span > 0]) if span.any() else 1.0
    planes = np.empty(raw.shape, np.float32)
    for c in range(channels):
        planes[:, c] = np.where(known[:, c], raw[:, c] - offset[c], 0) / span[c]
    fill_gaps(planes, known)
    planes[:, ~known.any((0, 2, 3))] = 0
    return planes, offset, span


def _limits(values: Array) -> tuple[float, float]:
    """The range without its rarest extremes, unless those are all there is."""
    low, high = np.quantile(values.ravel()[:: 1 + 2 * (values.size // 2**19)], (0.005, 0.995))
    return (float(low), float(high)) if high > low else (float(values.min()), float(values.max()))


def _has_alpha(problem: GridProblem, layout: GridLayout, noise: list[Noise]) -> bool:
    """Opacity is a last, fourth channel without the noise of the other three."""
    if problem.has_alpha is not None:
        return problem.has_alpha and layout.channels > 1
    if layout.channels != 4 or layout.channel_axis != len(layout.shape) - 1:
        return False
    quiet = noise[3].level <= 0.25 * min(each.level for each in noise[:3]) + 1e-6
    return quiet and not TASKS[problem.task].has_bands


def _slope_covariance(planes: Array) -> Array:
    """How the channels change together, after a blur that suppresses noise and gaps."""
    smooth = ndimage.gaussian_filter(planes, 1.5, axes=(2, 3), truncate=2.5).swapaxes(0, 1)
    steps: list[Array] = [np.diff(smooth, axis=axis).reshape(len(smooth), -1) for axis in (2, 3)]
    count = max(sum(part.shape[1] for part in steps), 1)
    return np.asarray(sum(part @ part.T for part in steps) / count, float)


def _component_noise(
    planes: Array, known: Array, basis: Array, channel_noise: tuple[Noise, ...]
) -> Array:
    """Measured afresh, since channels may share their noise, as in a grey picture saved as RGB."""
    expected = np.sqrt((basis**2).T @ np.array([noise.level**2 for noise in channel_noise]))
    if len(basis) == 1 or known.mean() < 0.98 or any(noise.slope for noise in channel_noise):
        return np.asarray(expected)
    components = np.einsum("ck,nchw->knhw", basis.astype(np.float32), planes)
    measured = [measure_noise(each, by_signal=False) for each in components]
    levels = np.array([each.level for each in measured])
    textured = np.array([each.textured for each in measured])
    if basis.shape[1] < len(basis):
        # Resampled bands share noise, which then fills many components and regression misses it.
        shared = np.mean(~textured & (levels > 1.3 * expected)) > 0.5
        return np.asarray(np.clip(levels, expected, 4 * expected) if shared else expected)
    # Texture inflates an estimate, so cap it at the highest untextured level, if within 5× of that.
    plain = levels[~textured].max(initial=0)
    return np.where(textured & (levels < 5 * plain), np.minimum(levels, plain), levels)
