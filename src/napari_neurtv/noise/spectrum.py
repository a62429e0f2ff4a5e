"""The spatial spectrum of the noise, told apart from the scene's.

In the quietest blocks the power is modelled as a scene that falls as a power law, plus white
noise, plus grain: noise that was blurred, so that it levels off at low frequencies and falls
steeply at high ones. Grain is accepted only where it explains the spectrum clearly better.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import optimize

from napari_neurtv.arrays import Array
from napari_neurtv.noise.blocks import Blocks, Planes, cosine_basis, cut_blocks, leakage, quantiles
from napari_neurtv.noise.model import GRAIN_PEAK, TABLE_SIDE

_TABLE = np.indices((TABLE_SIDE, TABLE_SIDE)) * np.pi / TABLE_SIDE

_SIDE = 16
_INDICES = np.indices((_SIDE, _SIDE)).reshape(2, -1)
_RADIUS = np.hypot(*_INDICES)
# Ramps, straight edges and line offsets all fall on the first row and column, which are left out.
_FITTED = _INDICES.min(0) > 0
_FREQUENCIES = _INDICES[:, _FITTED] * np.pi / _SIDE
_SQUARED = np.square(_FREQUENCIES).sum(0)
# There are few low frequencies, and they matter most.
_EMPHASIS = (_SQUARED + 0.3) ** -0.35
_EMPHASIS /= np.linalg.norm(_EMPHASIS)
_MIDDLE = (_RADIUS[_FITTED] > 3.5) & (_RADIUS[_FITTED] < 7.5)
_LOWEST, _HIGHEST = _RADIUS[_FITTED] < 3.2, _RADIUS[_FITTED] > 14
_SMOOTH_TERMS = 4  # cosines along each axis of frequencies, which span what the models differ by
_NEGLIGIBLE = 0.02  # power this far under the middle frequencies' need not be fitted closely

_BLOCKS_WANTED, _BLOCKS_PER_STRATUM, _MOST_STRATA = 1500, 60, 8
_QUIET, _TYPICAL = (0.0, 0.2), (0.3, 0.6)  # as quantiles of a stratum's activity
_HALVES = _INDICES.sum(0) % 2 == np.arange(2)[:, None]
_RANKING = np.flatnonzero(_RADIUS < 12)[1:]
_RANKS_FOR_HALF = ~_HALVES[:, _RANKING] / _RADIUS[_RANKING]

_WIDE_GRAIN_PEAK = 35.0  # over the mean power, which a blur of 1.5 pixels reaches
# Blur in pixels. Demosaicing, JPEG and an amplifier's bandwidth stay under the first.
_FINE_GRAIN, _COARSE_GRAIN = 0.68, 2.5
_ROUND = 0.2  # grain with less blur along one axis comes from a scanner, and no scene mimics it
# How much of the squared misfit grain must remove to be believed: a share, and an amount.
_FINE_EVIDENCE, _COARSE_EVIDENCE = (0.2, 0.0015), (0.15, 0.002)
_AMPLE_EVIDENCE = 0.03  # JPEG leaves a misfit of which no smooth model removes a large share
_ENOUGH_BLOCKS = 250  # with fewer independent ones, the amount grows as the misfit by chance does
# Grain looks like a dense texture, except that it is as strong in typical blocks as in quiet ones.
# Trust in it falls from 1 to 0 between these gaps, which are logarithms of their ratio.
_FINE_GAPS, _LOW_GAPS = (0.25, 0.55), (0.08, 0.25)
# Coarse grain is allowed a wider gap if it is Gaussian. Spots and edges raise the kurtosis.
_COARSE_GAPS, _COARSE_RAMP, _KURTOSES = (0.5, 0.18, 0.0), 0.2, (3.0, 3.3, 4.0)
# A regular pattern has the same power in every block. A block that is quiet at some frequencies is
# then loud at the others, which gives a gap under this.
_PATTERN_GAP = -0.1
# A detector's white noise comes last. If it has this share of the variance, what is coarse is
# taken for the scene.
_WHITE_SHARES = (0.04, 0.08)
_PICTURE_SHARES = (0.7, 0.9)  # nor may it be this much of the picture, which would leave no scene
# A filter leaves grain that falls like a Gaussian, with a steepness of 2. What falls more gently
# is a texture, unless the fit is close.
_GENTLE_FALL, _CLOSE_MISFITS = (1.55, 1.8), (0.01, 0.025)
# Fine grain is also believed if the highest frequencies have only this share of the middle ones'.
_STEEP_FALL = (0.05, 0.1)
_FLANK_SHARE = 0.3  # of fine grain that is kept when the scene has a hump of its own
# Cameras have more noise at the lowest frequencies than a blur gives, and there the scene hides
# it. So the noise may rise by this share under the scene; by more if quiet blocks are typical.
_HIDDEN_RISE = (1.0, 0.6)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Tables of `noise`, whose mean is 1, and of the `scene` in quiet blocks on the same scale.

    `anchor` gives the fitted amplitude: its rows are the brightness, place and weight of blocks
    whose variances add up to 1 with those weights.
    """

    noise: Array
    scene: Array
    anchor: Array | None = None
    doubtful: Array | None = None  # the noise with grain that could as well be texture

    @property
    def is_white(self) -> bool:
        return bool(np.ptp(self.noise) == 0)

    @property
    def has_grain(self) -> bool:
        return bool(self.noise.max() > GRAIN_PEAK)

    @property
    def has_wide_grain(self) -> bool:
        """Whether the grain is as wide as what optics leave of a spot or a filament."""
        return bool(self.noise.max() > _WIDE_GRAIN_PEAK)


def _scene(frequencies: Array, log_power: float, slope: float, corner: float) -> Array:
    squared = np.square(frequencies).sum(0) + corner**2 + 1e-4
    return np.asarray(np.exp(log_power - slope / 2 * np.log(squared)))


def _noise(frequencies: Array, log_white: float, *grain: float) -> Array:
    power = np.full(frequencies.shape[1:], np.exp(log_white))
    if grain:
        log_power, down, across, steepness = grain
        squared = (down * frequencies[0]) ** 2 + (across * frequencies[1]) ** 2 + 1e-9
        power += np.exp(log_power - squared ** (steepness / 2))
    return power


def _in_blocks(table: Array) -> Array:
    """A table's power as blocks see it, at the fitted frequencies."""
    seen = leakage(_SIDE)[1:] @ table @ leakage(_SIDE)[1:].T
    return np.asarray(seen.reshape(*table.shape[:-2], -1))


# Natural pictures fall with about this slope.
WHITE = Spectrum(np.ones(_TABLE.shape[1:]), _scene(_TABLE, -1.0, 3.0, 0.0))


@dataclass(frozen=True, eq=False)
class _Fit:
    parameters: Array  # three for `_scene`, and the rest for `_noise`
    misfit: float
    smooth_misfit: float  # the part that another smooth model could remove

    def noise(self) -> Array:
        return _noise(_TABLE, *self.parameters[3:])

    def scene(self, frequencies: Array = _TABLE) -> Array:
        return _scene(frequencies, *self.parameters[:3])

    @property
    def blurs(self) -> Array:
        return self.parameters[5:7]


@dataclass(frozen=True, eq=False)
class _Quiet:
    """What the quietest blocks show, at the fitted frequencies."""

    power: Array  # over its median at the middle frequencies
    gaps: Array  # the logarithm of typical blocks' power over it
    weights: Array  # (blocks,): of the sum that gave `power`
    kurtosis: float
    count: float  # of the independent blocks that they were chosen from
    picture: float  # the variance of the whole picture, on the scale of `power`

    def gap(self, fit: _Fit) -> float:
        """At the frequencies of the fit's grain."""
        noise = _in_blocks(fit.noise())
        grain = noise - noise.min()
        weights = (grain / (noise + fit.scene(_FREQUENCIES))) ** 2 * np.sqrt(grain) + 1e-12
        return float(np.average(self.gaps, weights=weights))

    def needed(self, other: _Fit, share: float, amount: float) -> float:
        amount *= max(_ENOUGH_BLOCKS / self.count, 1) ** 1.5
        return float(min(max(share * other.misfit, amount), _AMPLE_EVIDENCE))

    def prefers(self, fit: _Fit, other: _Fit, share: float, amount: float) -> bool:
        return other.misfit - fit.misfit > self.needed(other, share, amount)


def _falling(value: float, limits: tuple[float, float]) -> float:
    return float(np.interp(value, limits, (1, 0)))


def measure_spectrum(planes: Planes, *, expect_coarse: bool = False) -> Spectrum:
    """`expect_coarse` is for colour differences, whose grain cameras blur more than the rest."""
    blocks = cut_blocks(planes, _SIDE, _BLOCKS_WANTED)
    if blocks is None or len(blocks) < 2 * _BLOCKS_PER_STRATUM / 3:
        return WHITE
    # Photons that stand alone were not blurred.
    if blocks.black is not None or (quiet := _quiet_blocks(blocks)) is None:
        return WHITE
    if np.average(quiet.gaps, weights=quiet.power) < _PATTERN_GAP:
        return _under_a_pattern(blocks)
    noise, scene, doubtful = _separate(quiet, expect_coarse=expect_coarse)
    roundness = 1 - max(noise[0, -1], noise[-1, 0]) / noise[0, 0]
    rise = roundness * np.interp(quiet.gaps[_LOWEST].mean(), _LOW_GAPS, _HIDDEN_RISE)
    noise = noise * (1 + rise * scene / (noise + scene))
    mean = noise.mean()
    anchor = np.column_stack([blocks.mean, blocks.place, quiet.weights / mean])[quiet.weights > 0]
    return Spectrum(
        noise / mean, scene / mean, anchor, None if doubtful is None else doubtful / mean
    )


def _under_a_pattern(blocks: Blocks) -> Spectrum:
    """White noise, and the scene as it is measured, so that its frequencies can be avoided."""
    power = np.median(blocks.power, 0).reshape(_SIDE, _SIDE)
    excess = np.maximum(power / (np.quantile(power, 0.25) + 1e-30) - 1.5, 0)
    table = np.kron(excess, np.ones((TABLE_SIDE // _SIDE,) * 2))
    return Spectrum(WHITE.noise, table + 1e-3 * WHITE.scene)


def _separate(quiet: _Quiet, *, expect_coarse: bool) -> tuple[Array, Array, Array | None]:
    """Tables of the noise and the scene, and of the noise with any grain that is in doubt."""
    white = _fit(quiet.power, 0)
    is_close = white.misfit < _AMPLE_EVIDENCE
    if is_close and white.smooth_misfit < 0.8 * quiet.needed(white, *_FINE_EVIDENCE):
        return white.noise(), white.scene(), None
    fine = _fit(quiet.power, _FINE_GRAIN)
    best = fine if quiet.prefers(fine, white, *_FINE_EVIDENCE) else white
    noise, scene = best.noise(), best.scene()
    if best is fine and min(fine.blurs) > _ROUND and not expect_coarse:
        is_steep = _falling(quiet.power[_HIGHEST].mean(), _STEEP_FALL)
        trust = max(_falling(quiet.gap(fine), _FINE_GAPS), is_steep)
        noise = white.noise() + trust * (noise - white.noise())
    if best is white and is_close:
        return noise, scene, None
    coarse = _fit(quiet.power, _COARSE_GRAIN)
    if not quiet.prefers(coarse, best, *_COARSE_EVIDENCE):
        return noise, scene, None
    grain = coarse.noise()
    trust = 1.0 if expect_coarse else _trust_in_coarse(coarse, quiet)
    # If this is the scene's hump, then the fine grain was fitted to its flank.
    cautious = np.minimum(noise, noise.min() + _FLANK_SHARE * noise)
    noise = cautious + trust**2 * (grain - cautious)
    is_doubtful = trust < 0.5 and grain.mean() > 2 * noise.mean()
    return noise, scene + trust * (coarse.scene() - scene), grain if is_doubtful else None


def _trust_in_coarse(fit: _Fit, quiet: _Quiet) -> float:
    """From 0 to 1: how sure it is that the fit's grain is no texture."""
    limit = float(np.interp(quiet.kurtosis, _KURTOSES, _COARSE_GAPS))
    is_even = _falling(quiet.gap(fit), (limit, limit + _COARSE_RAMP))
    if min(fit.blurs) <= _ROUND:
        return is_even
    noise = fit.noise()
    comes_last = _falling(noise.min() / noise.mean(), _WHITE_SHARES)
    leaves_a_scene = _falling(noise.mean() / quiet.picture, _PICTURE_SHARES)
    is_gentle = _falling(fit.parameters[-1], _GENTLE_FALL)
    is_filtered = max(1 - is_gentle, _falling(fit.misfit, _CLOSE_MISFITS))
    return is_even * comes_last * leaves_a_scene * is_filtered


def _quiet_blocks(blocks: Blocks) -> _Quiet | None:
    """None if they have no noise.

    Blocks are ranked among others of like brightness, and so of like noise. One half of a
    chequerboard of frequencies ranks them and the other is measured. The halves share no noise,
    so the choice does not bias the estimate.
    """
    count = int(np.clip(len(blocks) / blocks.overlap // _BLOCKS_PER_STRATUM, 1, _MOST_STRATA))
    spectra, shares = np.zeros((count, 2, _SIDE**2)), np.zeros((count, len(blocks)))
    for index, members in enumerate(np.array_split(blocks.mean.argsort(), count)):
        power = blocks.power[members]
        ranking = power[:, _RANKING]
        activity = (_RANKS_FOR_HALF / (quantiles(ranking, 0.5, 0) + 1e-20)) @ ranking.T
        ranks = activity.argsort(kind="stable").argsort()
        first, end = (np.transpose([_QUIET, _TYPICAL]) * len(members)).astype(int)[..., None, None]
        # (quiet or typical, halves, members)
        chosen = ((first <= ranks) & (ranks < end)) / (end - first)
        spectra[index] = (chosen.astype(power.dtype) @ power * _HALVES).sum(1)
        shares[index, members] = chosen[0].mean(0)
    spectra = spectra[..., _FITTED]
    is_low = _RADIUS[_FITTED] <= 4
    level = spectra[:, 0, ~is_low].mean(1) + 1e-30
    tilt = spectra[:, 0, is_low].mean(1) / level + 1e-30
    evenness = np.minimum(level / (spectra[:, 1, ~is_low].mean(1) + 1e-30), 1)
    # Strata with the least scene count most: their spectra are flattest and their blocks alike.
    weights = (tilt.min() / tilt) ** 2 / level
    # The gap is taken before evenness has a say, or it would pick its own evidence.
    quiet, typical = np.tensordot(weights, spectra, 1) + 1e-30
    weights *= evenness**3
    power, weights = weights @ spectra[:, 0], weights @ shares
    if not power[_MIDDLE].all():
        return None
    middle = np.median(power[_MIDDLE])
    picture = blocks.power[:, 1:].mean() + blocks.coefficients[:, 0].var() / _SIDE**2
    return _Quiet(
        power / middle,
        np.log(typical / quiet),
        weights / middle,
        _kurtosis(blocks.coefficients[weights > 0], weights[weights > 0]),
        len(blocks) / blocks.overlap,
        picture * weights.sum() / middle,
    )


def _kurtosis(coefficients: Array, weights: Array) -> float:
    """Of the blocks' pixels at the scale of grain, by their shares in the weighted power."""
    band = coefficients * ((_RADIUS > 1.5) & (_RADIUS < 10))
    squares = (cosine_basis(_SIDE).T @ band.reshape(-1, _SIDE, _SIDE) @ cosine_basis(_SIDE)) ** 2
    power = squares.mean((1, 2)) + 1e-100
    return float(np.average((squares**2).mean((1, 2)) / power**2, weights=weights * power))


def _fit(power: Array, widest: float) -> _Fit:
    """Least squares on logarithms, with grain of a blur up to `widest`, or none."""
    target, floor = np.log(power + _NEGLIGIBLE), np.log(np.quantile(power, 0.1) + 1e-9)
    # Each row is a parameter's lowest, first and highest value.
    table: list[tuple[float, float, float]]
    if widest:
        blur = 0.55 * widest
        # Beside grain the scene may not level off too, or the two could trade places.
        table = [(-30, -2, 20), (2, 2.5, 4), (0, 0.05, 0.2), (-30, floor - 1, 20)]
        table += [(-30, blur, 20), (0, blur, widest), (0, blur, widest), (1.5, 2, 4)]
    else:
        table = [(-30, -1, 20), (1.5, 3, 5), (0, 0.2, 0.8), (-30, floor, 20)]
    lowest, first, highest = np.transpose(table)

    @lru_cache(maxsize=1)
    def at(*x: float) -> tuple[Array, Array]:
        """The residuals and their slopes, which are asked for in turn."""
        model, slopes = _terms(np.array(x))
        return _EMPHASIS * (np.log(model) - target), (slopes * (_EMPHASIS / model)).T

    residuals, jacobian = (lambda x, k=k: at(*x)[k] for k in (0, 1))
    found = optimize.least_squares(residuals, first, jacobian, (lowest, highest), ftol=1e-3)
    smooth = cosine_basis(_SIDE - 1)[:_SMOOTH_TERMS]
    left = smooth @ found.fun.reshape(_SIDE - 1, -1) @ smooth.T
    return _Fit(found.x, 2 * found.cost, float(np.square(left).sum()))


def _terms(x: Array) -> tuple[Array, Array]:
    """The power of a `_Fit`'s parameters at the fitted frequencies, and its slope by each."""
    squared = _SQUARED + (x[2] ** 2 + 1e-4)
    scene, slopes = _scene(_FREQUENCIES, *x[:3]), np.empty((len(x), len(squared)))
    slopes[:3] = scene, scene * np.log(squared) / -2, scene * (-x[1] * x[2]) / squared
    slopes[3] = np.exp(x[3])  # blocks see white noise as it is
    if len(x) > 4:
        blurs, steepness = x[5:7, None, None], x[7]
        squared = np.square(blurs * _TABLE).sum(0) + 1e-9
        exponent = squared ** (steepness / 2)
        grain = np.exp(x[4] - exponent)
        fall = -grain * exponent
        by_blur = fall * steepness / squared * blurs * _TABLE**2
        slopes[4:] = _in_blocks(np.array([grain, *by_blur, fall * np.log(squared) / 2]))
    # A term's slope by the logarithm of its power is the term itself.
    return scene + slopes[3:5].sum(0) + _NEGLIGIBLE, slopes
