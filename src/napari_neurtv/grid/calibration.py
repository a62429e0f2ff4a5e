"""What must be the same in every tile, or seams would show: scaling, noise and channel basis."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy import ndimage
from scipy.sparse import csgraph

from napari_neurtv import workers
from napari_neurtv.arrays import Array
from napari_neurtv.core.local_noise import reference_power
from napari_neurtv.defaults import only_fills
from napari_neurtv.grid.gaps import fill_gaps
from napari_neurtv.grid.hyperspectral.calibration import CubeCalibration, calibrate_cube
from napari_neurtv.grid.hyperspectral.floor import floor_of
from napari_neurtv.grid.layout import GridLayout, layout_of
from napari_neurtv.grid.windows import sample_windows
from napari_neurtv.noise import defects, estimation
from napari_neurtv.noise.blocks import Planes, quantiles
from napari_neurtv.noise.model import ChannelNoise, NoiseModel
from napari_neurtv.noise.spectrum import WHITE
from napari_neurtv.noise.variance import measure_level
from napari_neurtv.problems.problem import GridProblem
from napari_neurtv.settings import Settings
from napari_neurtv.tasks import TASKS, Task

_IMPULSE_THRESHOLD = 3.5
_HOT_PIXEL_THRESHOLD = 6.0
_MOST_INPAINTED_COMPONENTS = 40
# Channels whose slopes correlate less are separate stains. Mixing would leave ghosts of each other.
_LEAST_LIKENESS, _SMALLEST_COMPARED = 0.4, 32
_BLUR = 1.5
_FEW_PIXELS = 2**17  # measuring so few is mostly Python, in which workers only hinder each other


@dataclass(frozen=True, eq=False)
class Calibration:
    """data = offset + scale · (basis · field), where the data over `scale` spans about 1."""

    offset: Array  # (channels,)
    scale: Array  # (channels,)
    basis: Array  # (channels, components)
    noise: NoiseModel  # in the data's units
    detail: float  # a typical slope
    missing_share: float
    has_alpha: bool
    observed: Array  # (channels,): False where a whole channel is missing
    floor: float | None = None  # of a cube of counts, in the data's units
    cube: CubeCalibration | None = None

    @cached_property
    def channel_noise(self) -> list[ChannelNoise]:
        """In scaled units, as is all that follows."""
        parts = zip(self.noise.channels, self.scale.tolist(), self.offset.tolist(), strict=True)
        return [noise.in_units(1 / scale, -offset / scale) for noise, scale, offset in parts]

    @cached_property
    def component_variance(self) -> Array:
        """What each component's variance would be if the channels were independent."""
        return np.asarray(np.square([each.sigma for each in self.channel_noise]) @ self.basis**2)

    @cached_property
    def component_noise(self) -> Array:
        """The σ of the white noise that has each component's power at low frequencies."""
        power = reference_power(torch.from_numpy(self.noise.powers)).numpy()
        return np.asarray(np.sqrt(self.component_variance * power))

    @cached_property
    def noise_level(self) -> float:
        """The one level that λ is tied to; each component's is taken relative to it."""
        return float(np.sqrt(np.mean(self.component_noise**2)))


def outlier_threshold(task: Task, settings: Settings) -> float:
    usual = _IMPULSE_THRESHOLD if TASKS[task].has_bands else _HOT_PIXEL_THRESHOLD
    return usual if settings.gamma is None else settings.gamma


@workers.one_blas_thread()
def measure(problem: GridProblem, settings: Settings) -> Calibration:
    layout, task = layout_of(problem), problem.task
    raw, known, corners = sample_windows(problem, layout)
    filling = only_fills(task, settings)
    removes_stuck = settings.remove_salt_and_pepper and not filling
    # A cube's first rows hold enough values.
    some = np.s_[:, :, : max(2**19 // raw[:, :, 0].size, 16) if TASKS[task].has_bands else None]
    stuck = defects.stuck_values(raw[some], known[some]) if removes_stuck else ()
    missing_share = 1 - float(known.mean())
    if TASKS[task].has_bands:
        cube = calibrate_cube(raw, known, stuck, settings, outlier_threshold(task, settings))
        return Calibration(
            offset=cube.offset,
            scale=cube.scale,
            basis=cube.subspace.basis,
            noise=cube.noise,
            detail=0.0,  # only filling needs it
            missing_share=missing_share,
            has_alpha=False,
            observed=cube.observed,
            floor=floor_of(raw, known, cube.law),
            cube=cube,
        )
    known = known & ~defects.stuck_pixels(raw, known, stuck)
    planes, offset, span = _standardised(raw, known)
    sample = [
        Planes(planes[:, c], known[:, c], corners, layout.plane_shape) for c in range(len(span))
    ]
    deal: estimation.Deal = workers.each if planes[:, 0].size > _FEW_PIXELS else map
    spectra, related = [WHITE] * len(span), np.ones((len(span),) * 2, bool)
    if filling:
        noise = [ChannelNoise.constant(measure_level(each, WHITE)[0] ** 0.5) for each in sample]
    else:
        sample, noise, spectra, related = estimation.measure_channels(
            sample, _related(planes), deal, remove_lines=settings.remove_stripes
        )
        planes = np.stack([each.values for each in sample], 1)
    if has_alpha := _has_alpha(problem, layout, noise):
        planes, known = planes[:, :-1], known[:, :-1]
        offset, span, noise, related = offset[:-1], span[:-1], noise[:-1], related[:-1, :-1]

    noise = [
        estimation.from_camera(
            each.in_units(span[c], offset[c]),
            offset[c] + span[c] * planes[:, c, ::3, ::3].astype(float),
            settings.sigma,
            settings.gain,
            settings.offset,
        )
        for c, each in enumerate(noise)
    ]
    levels = np.array([each.sigma for each in noise]) / span
    planes, gains = _to_unit_range(planes, _channel_gains(levels, span, filling=filling))
    slopes = _slope_covariance(planes)
    rank = _MOST_INPAINTED_COMPONENTS if TASKS[task].fills_gaps else None
    basis = np.linalg.eigh(slopes * related)[1][:, ::-1][:, :rank]
    powers = np.array([spectra[c].noise for c in abs(basis).argmax(0)])
    is_doubtful = any(each.doubtful is not None for each in spectra[: len(basis)])
    calibration = Calibration(
        offset=offset,
        scale=span * gains,
        basis=basis.astype(np.float32),
        noise=NoiseModel(tuple(noise), powers, stuck, is_doubtful),
        detail=2 * math.sqrt(np.trace(slopes)) + 1e-4,
        missing_share=missing_share,
        has_alpha=has_alpha,
        observed=np.asarray(known.any((0, 2, 3))),
    )
    # Channels may share noise, unless they are not mixed or count single photons.
    may_share = related.sum() > len(related) and not any(each.is_scarce for each in noise)
    if not may_share or filling or known.mean() < 0.98 or not calibration.noise_level:
        return calibration
    channels = [replace(sample[c], values=planes[:, c]) for c in range(len(basis))]
    components = estimation.as_components(channels, calibration.channel_noise, calibration.basis)
    is_given = settings.sigma is not None or settings.gain is not None
    powers, is_doubtful = estimation.measure_components(components, spectra[0], deal)
    model = replace(calibration.noise, is_doubtful=is_doubtful)
    model = estimation.with_powers(model, powers, basis, keep_channels=is_given)
    return replace(calibration, noise=model)


def _channel_gains(levels: Array, span: Array, *, filling: bool) -> Array:
    """Divisors that give the channels equal noise, or keep their ratios if they are alike."""
    if filling:
        return 1 / span if np.ptp(np.log(span)) < np.log(8) else np.ones_like(span)
    gains: Array = np.hypot(levels, 3e-3)
    # Levels this close are taken for one detector's, differing by errors of the estimate.
    return 1 / span if np.ptp(np.log(gains * span)) < np.log(1.5) else gains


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

    def measure_range(c: int) -> None:
        values = raw[:, c][known[:, c]].astype(float)
        low, high = _limits(values)
        offset[c], span[c] = values.clip(low, high).mean(), high - low

    list(workers.each(measure_range, np.flatnonzero(known.any((0, 2, 3))).tolist()))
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
    low, high = quantiles(values.ravel()[:: 1 + 2 * (values.size // 2**19)], (0.005, 0.995))
    return (float(low), float(high)) if high > low else (float(values.min()), float(values.max()))


def _has_alpha(problem: GridProblem, layout: GridLayout, noise: list[ChannelNoise]) -> bool:
    """Opacity is a last, fourth channel without the noise of the other three."""
    if problem.has_alpha is not None:
        return problem.has_alpha and layout.channels > 1
    if layout.channels != 4 or layout.channel_axis != len(layout.shape) - 1:
        return False
    return noise[3].sigma <= 0.25 * min(each.sigma for each in noise[:3]) + 1e-6


def _related(planes: Array) -> Array:
    """(channels, channels): which show the same structures, directly or through other channels."""
    rows, columns = (length - length % 2 for length in planes.shape[2:])
    if planes.shape[1] == 1 or min(rows, columns) < _SMALLEST_COMPARED:
        return np.ones((planes.shape[1],) * 2, bool)
    # The two lattices share the scene but no noise, which would make all channels look unlike.
    even, odd = (_slopes(planes[..., k:rows:2, k:columns:2], _BLUR / 2) for k in (0, 1))
    shared = even @ odd.T + odd @ even.T
    sizes = np.sqrt(np.diag(shared).clip(0))
    alike = abs(shared) >= _LEAST_LIKENESS * np.outer(sizes, sizes)
    groups = csgraph.connected_components(alike, directed=False)[1]
    return np.asarray(groups[:, None] == groups)


def _slope_covariance(planes: Array) -> Array:
    """How the channels change together."""
    slopes = _slopes(planes, _BLUR)
    return np.asarray(slopes @ slopes.T / max(slopes.shape[1], 1), float)


def _slopes(planes: Array, blur: float) -> Array:
    """(channels, values), after a blur that suppresses noise and gaps."""

    def slopes(channel: Array) -> Array:
        smooth = ndimage.gaussian_filter(channel, blur, axes=(1, 2), truncate=2.5)
        return np.concatenate([np.diff(smooth, axis=axis).ravel() for axis in (1, 2)])

    return np.stack(list(workers.each(slopes, planes.swapaxes(0, 1))))
