"""The phases of a solve, and their constants.

Sizes are in *units*. One unit is λ / LAM_PER_UNIT: the noise level for which that λ would be
chosen. So λ alone sets the strength, and nothing depends on the size or scale of the picture.
The constants were fitted on sample pictures of scikit-image and scikit-learn, at noise levels
from 0.03 to 0.25 and with several kinds of gaps.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from napari_neurtv.core.adaptive_weights import Rule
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
    """How a phase builds its non-local guide, and the weight μ of the term toward it."""

    patch: int
    stride: int
    members: int
    search: int
    variance: float
    residual_share: float  # of the pilot's residual, kept in the patches that are combined
    weight: float


@dataclass(frozen=True)
class FinalGuide:
    """The fit joined with one made at half the resolution, Wiener filtered, with its spots back.

    benchmarks/fit_noise_constants.py fits these on simulated recordings.
    """

    weight: float = 300.0  # the data has a say only at wavelengths over about 100 pixels
    # The coarse fit's share, below the frequency cutoff · (fine detail / noise) ** -cutoff_power.
    coarse_share: float = 0.86
    cutoff: float = 0.133
    cutoff_power: float = 0.28
    # Of the Wiener filter, in noise powers: for a lone component, the first of several, and the
    # rest. Components that share their edges are left with less false detail.
    thresholds: tuple[float, float, float] = (0.25, 0.07, 0.018)
    smooths: bool = True  # otherwise only the spots are restored


FINAL_GUIDE = FinalGuide()
# From large patches to small. One channel is noisier to match and cheaper, so it gets more guides.
_GUIDES_FOR_ONE = (
    PatchGuide(
        patch=12, stride=8, members=32, search=33, variance=0.3, residual_share=0.55, weight=34
    ),
    PatchGuide(
        patch=8, stride=6, members=32, search=33, variance=0.4, residual_share=0.75, weight=34
    ),
    PatchGuide(
        patch=6, stride=5, members=32, search=33, variance=0.84, residual_share=1.03, weight=37
    ),
)
_GUIDES_FOR_MANY = (
    PatchGuide(
        patch=10, stride=7, members=24, search=21, variance=0.47, residual_share=0.59, weight=34
    ),
    PatchGuide(
        patch=6, stride=5, members=24, search=21, variance=0.84, residual_share=1.03, weight=37
    ),
)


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
    guide: PatchGuide | FinalGuide | None = None
    fills: bool = False  # pass through the known values, while λ falls to its final value


def unit_of(lam: float) -> float:
    return min(max(lam / LAM_PER_UNIT, _UNIT_LIMITS[0]), _UNIT_LIMITS[1])


def filling_phase(lam: float, kappa: float) -> Phase:
    return Phase(
        40, lam, unit_of(lam), kappa, FILLING, smoothing=(5.0, 50.0),
        rate=1.5, momentum=0.84, data_stiffness=0.5, stiffness=0.4, curvature_stiffness=0.003,
        fills=True,
    )  # fmt: skip


def denoising_phases(
    settings: Settings, lam: float, kappa: float, components: int, *, keeps_spots: bool
) -> list[Phase]:
    unit = unit_of(lam)
    # Past the largest unit, the corner of the norm is rounded more, or the steps would oscillate.
    smoothing = _SMOOTHING * min(max(lam / (LAM_PER_UNIT * unit), 1), 20)
    local = Phase(24, lam, unit, kappa, smoothing=(smoothing, smoothing))
    if settings.regularizer not in ("space-variant", "spatial-spectral"):
        return [replace(local, steps=40)]
    # With no penalty, one full step reaches the minimum.
    last = replace(local, steps=1, lam=0.0, rate=1.0, guide=FINAL_GUIDE)
    if not settings.non_local:
        return (
            [local, replace(last, guide=replace(FINAL_GUIDE, smooths=False))]
            if keeps_spots
            else [local]
        )
    pilot = replace(local, steps=12, lam=0.86 * max(components / 3, 1) ** 0.2 * lam, kappa=0.0)
    guided = replace(local, steps=4, kappa=0.3 * kappa, rule=_GUIDED)
    guides = _GUIDES_FOR_ONE if components == 1 else _GUIDES_FOR_MANY
    return [pilot, *(replace(guided, guide=each) for each in guides), last]


def adapted(phases: list[Phase], settings: Resolved) -> list[Phase]:
    """The phases with the user's rule, sharing `max_num_iter` steps in their usual proportions."""
    usual = sum(phase.steps for phase in phases)
    total, done, result = settings.max_num_iter, 0, []
    for phase in phases:
        steps = -(-(done + phase.steps) * total // usual) + (-done * total // usual)
        done += phase.steps
        rule = phase.rule.with_options(settings.directions, settings.alpha_rule)
        if steps:
            result.append(replace(phase, steps=steps, rule=rule))
    return result
