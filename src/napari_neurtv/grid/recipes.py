"""The phases of a solve, and their constants.

Sizes are in *units*. One unit is λ / LAM_PER_UNIT: the noise level for which that λ would be
chosen. So λ alone sets the strength, and nothing depends on the size or scale of the picture.
The constants were fitted on sample pictures of scikit-image and scikit-learn, at noise levels
from 0.03 to 0.25 and with several kinds of gaps.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from napari_neurtv.core.adaptive_weights import Rule
from napari_neurtv.core.penalty import REFRESH_PERIOD
from napari_neurtv.core.wiener import Shrinkage
from napari_neurtv.noise.model import NoiseModel
from napari_neurtv.settings import Resolved, Settings

LAM_PER_UNIT = 2.0
KAPPA = 0.45
_SMOOTHING = 0.035
_UNIT_LIMITS = (1e-6, 1.2)

DENOISING = Rule(
    edge=1.0,
    edge_power=0.35,
    curvature_edge=0.32,
    curvature_power=1.5,
    alpha_radius=1.45,
    direction_radius=0.8,
    direction_floor=0.008,
    isotropy=0.005,
    channel_power=0.46,
    channel_radius=10.0,
    channel_floor=0.0005,
)
_GUIDED = replace(DENOISING, edge=5.3, curvature_edge=1.7)
# Gaps are best filled by nearly quadratic terms that follow the structure closely.
FILLING = Rule(
    edge=20.0,
    edge_power=0.1,
    curvature_edge=12.0,
    curvature_power=0.1,
    alpha_radius=3.0,
    direction_radius=1.6,
    direction_floor=0.03,
    isotropy=0.003,
    channel_power=0.66,
    channel_radius=12.0,
    channel_floor=0.9,
)
# The automatic λ for filling, per unit of the data's typical slope.
LAM_PER_DETAIL = 0.27


@dataclass(frozen=True)
class PatchGuide:
    """How a phase builds its non-local guide, and the weight μ of the term toward it.

    The first three are as in `Patches`, over the last of the axes (frames, slices, rows, columns).
    """

    size: tuple[int, ...]
    stride: tuple[int, ...]
    search: tuple[int, ...]
    members: int
    variance: float
    residual_share: float  # of the pilot's residual, kept in the patches that are combined
    weight: float


@dataclass(frozen=True)
class ComponentGuide:
    """The data, Wiener filtered in its local principal components along time or depth."""

    shrinkage: Shrinkage
    weight: float = 34.0


@dataclass(frozen=True)
class FinalGuide:
    """The fit joined with one made at half the resolution, Wiener filtered, with its spots back.

    benchmarks/fit_noise_constants.py fits these on simulated recordings.
    """

    shrinkage: Shrinkage
    spot_evidence: float  # as in `restore_spots`
    weight: float = 300.0  # the data has a say only at wavelengths over about 100 pixels
    # The coarse fit's share, below the frequency cutoff · (fine detail / noise) ** -cutoff_power.
    coarse_share: float = 0.86
    cutoff: float = 0.133
    cutoff_power: float = 0.28


# Components that share their edges are left with less false detail than a lone one.
FINAL_GUIDE = FinalGuide(Shrinkage((0.25, 0.07, 0.018)), spot_evidence=2.5)
_LARGE, _MIDDLE, _SMALL = (0.3, 0.55, 34), (0.4, 0.75, 34), (0.84, 1.03, 37)
# From large patches to small. One channel is noisier to match and cheaper, so it gets more guides.
_GUIDES_FOR_ONE = (
    PatchGuide((12, 12), (8, 8), (40, 40), 32, *_LARGE),
    PatchGuide((8, 8), (6, 6), (40, 40), 32, *_MIDDLE),
    PatchGuide((6, 6), (5, 5), (40, 40), 32, *_SMALL),
)
_GUIDES_FOR_MANY = (
    PatchGuide((10, 10), (7, 7), (23, 23), 24, 0.47, 0.59, 34),
    PatchGuide((6, 6), (5, 5), (23, 23), 24, *_SMALL),
)
# By the number of axes before the rows, which are time, depth, or both.
_SERIES_GUIDES = {
    1: (
        PatchGuide((4, 8, 8), (3, 6, 6), (7, 15, 15), 32, 0.5, 0.85, 34),
        PatchGuide((1, 8, 8), (1, 6, 6), (15, 8, 8), 32, 0.7, 0.95, 37),
    ),
    2: (
        PatchGuide((2, 2, 8, 8), (2, 2, 6, 6), (5, 3, 7, 7), 32, *_MIDDLE),
        PatchGuide((1, 2, 6, 6), (1, 2, 5, 5), (7, 3, 7, 7), 32, *_SMALL),
    ),
}
_COMPONENT_GUIDE = ComponentGuide(Shrinkage((60.0, 60.0, 60.0), own=0.0, around=1.0, exponent=4.0))
# In a volume the guides dim a spot more often than they lose it, so any loss is made good.
_VOLUME_FINAL_GUIDE = FinalGuide(Shrinkage((0.1, 0.05, 0.015), 0.3, 1.0, 1.3), spot_evidence=0.5)
# A spot that stays is already in the fit, and each frame's noise on it must not pass for a loss.
_MOVIE_FINAL_GUIDE = replace(_VOLUME_FINAL_GUIDE, spot_evidence=2.8)


@dataclass(frozen=True)
class Phase:
    steps: int
    lam: float
    unit: float
    kappa: float
    rule: Rule = DENOISING
    smoothing: tuple[float, float] = (_SMOOTHING, _SMOOTHING)  # as in `NeurTV`
    # Steps are rate / (data_stiffness + stiffness · |ω|² + curvature_stiffness · |ω|⁴), by λ.
    rate: float = 1.3
    momentum: float = 0.77
    data_stiffness: float = 1.0
    stiffness: float = 2.6
    curvature_stiffness: float = 0.04
    refresh_period: int = REFRESH_PERIOD
    guide: PatchGuide | ComponentGuide | FinalGuide | None = None
    pulse_weight: float = 0.6  # of a pixel's excess over its surround, in its own noise level
    runs_coarse: bool = True  # it is repeated at half the resolution, for the `FinalGuide`
    fills: bool = False  # pass through the known values, while λ falls to its final value


def unit_of(lam: float) -> float:
    return min(max(lam / LAM_PER_UNIT, _UNIT_LIMITS[0]), _UNIT_LIMITS[1])


def filling_phase(lam: float, kappa: float) -> Phase:
    return Phase(
        40, lam, unit_of(lam), kappa, FILLING, smoothing=(5.0, 50.0),
        rate=1.5, momentum=0.84, data_stiffness=0.5, stiffness=0.4, curvature_stiffness=0.003,
        fills=True, runs_coarse=False,
    )  # fmt: skip


def denoising_phases(
    settings: Settings,
    lam: float,
    kappa: float,
    components: int,
    series_axes: int,
    *,
    is_movie: bool,
    noise: NoiseModel,
) -> list[Phase]:
    """`series_axes` counts those of time and depth along which planes inform each other."""
    unit = unit_of(lam)
    # Past the largest unit, the corner of the norm is rounded more, or the steps would oscillate.
    smoothing = _SMOOTHING * min(max(lam / (LAM_PER_UNIT * unit), 1), 20)
    local = Phase(24, lam, unit, kappa, smoothing=(smoothing, smoothing))
    if settings.regularizer not in ("space-variant", "spatial-spectral"):
        return [replace(local, steps=40)]
    if not settings.non_local:
        return [local]
    # With no penalty, one full step reaches the minimum.
    restart = replace(local, steps=1, lam=0.0, rate=1.0)
    guided = replace(local, steps=4, kappa=0.3 * kappa, rule=_GUIDED)
    if series_axes:
        # Here the guides leave the penalty little to add.
        deep, flat = _SERIES_GUIDES[series_axes]
        return [
            replace(restart, guide=_COMPONENT_GUIDE),
            replace(restart, guide=deep),
            replace(guided, guide=flat, steps=1),
            replace(restart, guide=_MOVIE_FINAL_GUIDE if is_movie else _VOLUME_FINAL_GUIDE),
        ]
    pilot = replace(local, steps=12, lam=0.86 * max(components / 3, 1) ** 0.2 * lam, kappa=0.0)
    *first, last = _GUIDES_FOR_ONE if components == 1 else _GUIDES_FOR_MANY
    if noise.has_grain:
        # Patches match each other's grain too, and the penalty takes out what they keep of it.
        middle = [replace(guided, guide=each) for each in (*first, last)]
    else:
        strength = 0.95 * lam if components == 1 else pilot.lam
        pilot = replace(pilot, steps=8, lam=strength, rate=1.5, pulse_weight=1.4, runs_coarse=False)
        if components <= 3 and all(each.is_even for each in noise.channels):
            # The later steps serve to flatten large pulses, and to weigh a cube's components.
            pilot = replace(pilot, steps=6, rate=1.8, refresh_period=6)
        middle = [replace(restart, guide=each) for each in first]
        middle.append(replace(guided, guide=last, steps=1))
    return [pilot, *middle, replace(restart, guide=FINAL_GUIDE)]


def adapted(phases: list[Phase], settings: Resolved, total: int) -> list[Phase]:
    """The phases with the user's rule, sharing `total` steps in their usual proportions."""
    # Each phase gets one step first, if there are enough: a guide needs no more.
    least = int(total >= len(phases) and any(phase.steps > 1 for phase in phases))
    spare, usual = total - least * len(phases), sum(phase.steps - least for phase in phases)
    done, result = 0, []
    for phase in phases:
        share = phase.steps - least
        steps = least - (-(done + share) * spare // usual) + (-done * spare // usual)
        done += share
        rule = phase.rule.with_options(settings.directions, settings.alpha_rule)
        if steps:
            result.append(replace(phase, steps=steps, rule=rule))
    return result
