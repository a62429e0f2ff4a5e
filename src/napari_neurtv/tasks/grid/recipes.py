"""The phases of a solve, and their constants.

Sizes are in *units*. One unit is λ / LAM_PER_UNIT: the noise level for which that λ would be
chosen. So λ alone sets the strength, and nothing depends on the size or scale of the picture.
The constants were fitted on sample pictures of scikit-image and scikit-learn, at noise levels
from 0.03 to 0.25 and with several kinds of gaps.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from napari_neurtv.core.weights import Rule
from napari_neurtv.tasks.settings import Settings

LAM_PER_UNIT = 1.7
_UNIT_LIMITS = (1e-6, 0.3)

DENOISING = Rule(
    edge=1.0,
    edge_power=0.43,
    curvature_edge=0.35,
    curvature_power=1.3,
    alpha_radius=0.8,
    direction_radius=1.1,
    direction_floor=0.008,
    isotropy=0.005,
    channel_power=0.58,
    channel_radius=20.0,
    channel_floor=0.0007,
)
_GUIDED = replace(DENOISING, edge=5.0, curvature_edge=1.75)
# Gaps are best bridged by nearly quadratic terms that follow the structure closely.
FILLING = Rule(
    edge=20.0,
    edge_power=0.1,
    curvature_edge=12.0,
    curvature_power=0.1,
    alpha_radius=3.0,
    direction_radius=2.1,
    direction_floor=0.03,
    isotropy=0.003,
    channel_power=0.66,
    channel_radius=30.0,
    channel_floor=0.9,
)
# The automatic λ for filling, per unit of the data's typical slope.
LAM_PER_DETAIL = 0.27


@dataclass(frozen=True)
class Guide:
    """How a phase builds its non-local guide, and how hard it pulls toward it."""

    patch: int
    variance: float
    freshness: float  # share of the pilot's residual in the patches that are combined
    pull: float


@dataclass(frozen=True)
class Phase:
    steps: int
    lam: float
    unit: float
    kappa: float
    rule: Rule = DENOISING
    smoothing: float = 0.05
    curvature_smoothing: float = 0.05
    # Steps are rate / (data_stiffness + stiffness · |ω|² + curvature_stiffness · |ω|⁴), by λ.
    rate: float = 1.2
    momentum: float = 0.6
    data_stiffness: float = 1.0
    stiffness: float = 2.5
    curvature_stiffness: float = 0.2
    guide: Guide | None = None
    fills: bool = False  # pass through the known values, from a stiff start to λ


def unit_of(lam: float) -> float:
    return min(max(lam / LAM_PER_UNIT, _UNIT_LIMITS[0]), _UNIT_LIMITS[1])


def default_kappa(settings: Settings, filling: bool) -> float:
    if settings.regularizer not in ("space-variant", "spatial-spectral", "second-order"):
        return 0.0
    if filling or settings.regularizer == "second-order":
        return 0.5
    return 0.13 if settings.non_local else 0.35


def filling_phase(lam: float, kappa: float) -> Phase:
    return Phase(
        40, lam, unit_of(lam), kappa, FILLING, smoothing=4.3, curvature_smoothing=50.0,
        rate=1.5, momentum=0.84, data_stiffness=0.5, stiffness=0.46, curvature_stiffness=0.003,
        fills=True,
    )  # fmt: skip


def denoising_phases(settings: Settings, lam: float, kappa: float, components: int) -> list[Phase]:
    unit = unit_of(lam)
    local = Phase(24, lam, unit, kappa)
    if settings.regularizer not in ("space-variant", "spatial-spectral"):
        return [replace(local, steps=40)]
    if not settings.non_local:
        return [local]

    def guided(strength: float, guide: Guide) -> Phase:
        return Phase(4, strength * lam, unit, 6 * kappa, _GUIDED, guide=guide)

    if components > 1:
        return [replace(local, steps=14, lam=1.3 * lam), guided(1.2, Guide(8, 0.55, 0.95, 60.0))]
    # One channel holds less evidence and costs less, so it gets a second round.
    return [
        replace(local, steps=14, lam=1.9 * lam),
        guided(1.5, Guide(10, 0.7, 0.85, 28.0)),
        guided(1.5, Guide(6, 0.8, 1.15, 28.0)),
    ]


def adapted(phases: list[Phase], settings: Settings) -> list[Phase]:
    """The phases with the user's rule, sharing `max_num_iter` steps in their usual proportions."""
    usual = sum(phase.steps for phase in phases)
    total, done, result = settings.max_num_iter or usual, 0, []
    for phase in phases:
        steps = -(-(done + phase.steps) * total // usual) + (-done * total // usual)
        done += phase.steps
        rule = replace(
            phase.rule,
            directions=bool(settings.directions),
            alpha_from_curvature=settings.alpha_rule == "second-order",
        )
        if steps:
            result.append(replace(phase, steps=steps, rule=rule))
    return result
