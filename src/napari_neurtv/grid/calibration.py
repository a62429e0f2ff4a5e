"""What must be the same in every tile, or seams would show: scaling, noise and channel basis.

It is measured on a sample of bounded size, so the data may be lazy and larger than memory.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_neurtv.arrays import Array
from napari_neurtv.grid.gaps import fill_gaps
from napari_neurtv.grid.hyperspectral import subspace
from napari_neurtv.grid.layout import Layout, layout_of, read
from napari_neurtv.noise import defects
from napari_neurtv.noise.estimation import Noise, measure_noise
from napari_neurtv.problems.problem import GridProblem
from napari_neurtv.settings import Settings
from napari_neurtv.tasks import Task

# Fewer bands than this say too little about each other, and are treated like colours.
FEWEST_BANDS = 9
IMPULSE_THRESHOLD = 3.5
HOT_PIXEL_THRESHOLD = 6.0
_MOST_INPAINTED_COMPONENTS = 40
_SAMPLE_PIXELS = 2**19
_SAMPLE_VALUES = 2**22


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

    @property
    def band_noise_level(self) -> float:
        """The noise of a single value of a cube, against which outliers are judged."""
        return max(math.sqrt(np.mean([noise.level**2 for noise in self.channel_noise])), 2e-3)


def is_spectral(task: Task, channels: int) -> bool:
    return task == "denoise_hsi" and channels >= FEWEST_BANDS


def measured_only(values: Array, known: Array, stuck: tuple[float, ...], task: Task) -> Array:
    """`known`, less the values that a faulty sensor made up."""
    for level in stuck:
        known = known & (values != level)
    if task != "denoise_hsi":
        return known
    if is_spectral(task, values.shape[1]):
        blank = defects.blank_pixels(values)
        known = known if blank.all() else known & ~blank
    else:
        known = known & ~defects.single_band_impulses(values, known)
    return known & ~defects.dead_lines(values, known)


def measure(problem: GridProblem, settings: Settings) -> Calibration:
    layout = layout_of(problem)
    raw, known = _sample(problem, layout)
    if not known.any():
        raise ValueError(
            "nothing is observed: every value is masked, NaN or infinite. "
            "Check that the mask is True where values are missing, not where they are known"
        )
    cube = is_spectral(problem.task, layout.channels)
    stuck = () if problem.task == "inpaint" else defects.stuck_values(raw, known)
    missing_share = 1 - float(known.mean())
    known = measured_only(raw, known, stuck, problem.task)
    planes, offset, span = _standardised(raw, known)
    noise = [
        measure_noise(planes[:, c], known[:, c], by_signal=not cube) for c in range(layout.channels)
    ]
    has_alpha = _has_alpha(problem, layout, noise)
    if has_alpha:
        planes, known, offset, span, noise = (
            planes[:, :-1], known[:, :-1], offset[:-1], span[:-1], noise[:-1]
        )  # fmt: skip

    levels, basis = np.array([each.level for each in noise]), None
    if cube:
        gamma = settings.gamma or IMPULSE_THRESHOLD
        planes, levels, basis = _clean_cube(planes, known, levels, gamma, settings.rank)
        # Sparse noise has pulled the mean spectrum out of the subspace.
        drift = planes.mean((0, 2, 3), dtype=float)
        planes -= drift[:, None, None]
        offset = offset + span * drift
    # Equal noise in every channel, where there is noise enough to measure.
    gains = np.hypot(levels, 1e-3 if cube else 3e-3)
    if not cube and np.ptp(np.log(gains * span)) < np.log(1.5):
        gains = 1 / span  # one detector: the differences are errors of the estimate
    if problem.task == "inpaint" and not settings.denoise_known:
        gains = 1 / span if np.ptp(np.log(span)) < np.log(8) else np.ones_like(span)
    planes = planes / gains[:, None, None].astype(np.float32)
    extent = _extent(planes)
    planes /= extent
    gains = gains * extent

    slopes = _slope_covariance(planes)
    if basis is None:
        rank = _MOST_INPAINTED_COMPONENTS if problem.task == "inpaint" else None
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


def _sample(problem: GridProblem, layout: Layout) -> tuple[Array, Array]:
    """Windows (n, channels, rows, columns) in the last two spatial axes, spread over the data."""
    plane_axes = layout.spatial_axes[-2:]
    budget = max(min(_SAMPLE_PIXELS, _SAMPLE_VALUES // layout.channels), 4096)
    sizes = {axis: layout.shape[axis] for axis in plane_axes}
    if math.prod(sizes.values()) > budget:
        side = max(math.isqrt(budget // 16), 64) if len(sizes) == 2 else budget // 16
        sizes = {axis: min(size, side) for axis, size in sizes.items()}
    steps = {a: sizes.get(a, 1) for a in range(len(layout.shape)) if a != layout.channel_axis}
    counts = [math.ceil(layout.shape[axis] / step) for axis, step in steps.items()]
    total = math.prod(counts)
    wanted = min(total, max(1, budget // math.prod(sizes.values())), 64)
    # The order is fixed, and windows with nothing known in them are passed over.
    order = np.random.default_rng(0).choice(total, min(total, 4096), replace=False)
    windows: list[tuple[Array, Array]] = []
    for index in order:
        region = [slice(None)] * len(layout.shape)
        for (axis, step), i in zip(steps.items(), np.unravel_index(index, counts), strict=True):
            start = min(int(i) * step, layout.shape[axis] - step)
            region[axis] = slice(start, start + step)
        values, known = read(problem, layout, tuple(region))
        if known.any() or (index == order[-1] and not windows):
            shape = (layout.channels, -1, values.shape[-1])
            windows.append((values.reshape(shape), known.reshape(shape)))
        if len(windows) == wanted:
            break
    return np.stack([values for values, _ in windows]), np.stack([mask for _, mask in windows])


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


def _extent(planes: Array) -> float:
    low, high = _limits(planes)
    return high - low if high > low else 1.0


def _has_alpha(problem: GridProblem, layout: Layout, noise: list[Noise]) -> bool:
    """Opacity is a last, fourth channel without the noise of the other three."""
    if problem.has_alpha is not None:
        return problem.has_alpha and layout.channels > 1
    if layout.channels != 4 or layout.channel_axis != len(layout.shape) - 1:
        return False
    quiet = noise[3].level <= 0.25 * min(each.level for each in noise[:3]) + 1e-6
    return quiet and problem.task != "denoise_hsi"


def _slope_covariance(planes: Array) -> Array:
    """How the channels change together, at a scale that noise and gaps hardly reach."""
    smooth = ndimage.gaussian_filter(planes, 1.5, axes=(2, 3), truncate=2.5).swapaxes(0, 1)
    steps: list[Array] = [np.diff(smooth, axis=axis).reshape(len(smooth), -1) for axis in (2, 3)]
    count = max(sum(part.shape[1] for part in steps), 1)
    return np.asarray(sum(part @ part.T for part in steps) / count, float)


def _clean_cube(
    planes: Array, known: Array, spatial_noise: Array, gamma: float, rank: int | None
) -> tuple[Array, Array, Array]:
    """Alternate between band noise, subspace and sparse noise: the cleaned cube, noise, basis."""
    cube, mask = planes.swapaxes(0, 1), known.swapaxes(0, 1)
    bands = len(cube)
    # Before there is a subspace, impulses show against their neighbours.
    local = ndimage.median_filter(cube, 3, axes=(2, 3))
    spread = np.maximum(subspace.robust_spread((cube - local).reshape(bands, -1), 1), spatial_noise)
    kept = mask & (np.abs(cube - local) <= gamma * spread[:, None, None, None])
    cleaned = np.where(kept, cube, local)
    for last in (False, False, True):
        predicted = subspace.regression_noise(cleaned.reshape(bands, -1), kept.reshape(bands, -1))
        levels = np.minimum(predicted, spatial_noise)
        gains = np.hypot(levels, 1e-3).astype(np.float32)[:, None, None, None]
        scene = cleaned / gains
        # Until they are out, stripes must not enter the subspace and pass for signal.
        for axis in (-2, -1) if min(scene.shape[2:]) >= 16 and not last else ():
            scene -= scene.mean(axis, keepdims=True)
        basis = subspace.signal_basis(scene.swapaxes(0, 1), rank if last else None)
        if last:
            break
        white = np.where(mask, cube, cleaned) / gains
        for axis in (-2, -1):
            white -= subspace.stripes(white, mask, basis, axis)
        centre = (cleaned / gains).mean((1, 2, 3), keepdims=True)
        flat, flat_kept = subspace.without_outliers(
            (white - centre).reshape(bands, -1), mask.reshape(bands, -1), basis, gamma
        )
        cleaned, kept = (flat.reshape(cube.shape) + centre) * gains, flat_kept.reshape(cube.shape)
    return cleaned.swapaxes(0, 1), levels, basis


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
        # Resampled bands share noise, which then fills many components and escapes regression.
        shared = np.mean(~textured & (levels > 1.3 * expected)) > 0.5
        return np.asarray(np.clip(levels, expected, 4 * expected) if shared else expected)
    # Weak components have little texture, and vouch for the strong ones if they are comparable.
    plain = levels[~textured].max(initial=0)
    return np.where(textured & (levels < 5 * plain), np.minimum(levels, plain), levels)
