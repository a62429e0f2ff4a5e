"""Settling every automatic setting, and the phases that follow from them."""

from __future__ import annotations

from dataclasses import dataclass, replace

from napari_neurtv.core.nl_ridge import SMALLEST_SIDE
from napari_neurtv.defaults import applies, fill, only_fills
from napari_neurtv.grid import recipes
from napari_neurtv.grid.backbones import is_linear, with_network_defaults
from napari_neurtv.grid.calibration import Calibration
from napari_neurtv.grid.layout import GridLayout
from napari_neurtv.grid.penalties import is_space_variant
from napari_neurtv.grid.recipes import Phase
from napari_neurtv.grid.tiling import Cuts
from napari_neurtv.settings import Resolved, Settings, resolve
from napari_neurtv.tasks import TASKS, Task

# With less missing than this, the rough first guess is a good enough start for denoising.
_FEW_GAPS = 0.02
_PLAIN_FACTORS = {"second-order": 0.41, "directional": 2.4, "spatial-spectral": 1.5}
_FACTORS_BY_NDIM = {1: 1.3, 2: 1.0, 3: 0.8}
_GUIDED_VOLUME_TILE = 112  # a guided solve takes few steps, so overlap costs more than cache misses


@dataclass(frozen=True)
class Plan:
    settings: Settings  # as the result reports them
    resolved: Resolved
    phases: list[Phase]
    # For a movie or volume: the phases of a batch whose frames, or else slices, have nothing
    # in common.
    apart: list[Phase] | None
    joins_frames: bool

    @property
    def shown(self) -> Phase:
        """The phase whose rule gives the weight maps. A guided rule would flatten them."""
        local = [each for each in self.phases if not isinstance(each.guide, recipes.PatchGuide)]
        return local[-1]


def make_plan(task: Task, settings: Settings, calibration: Calibration, layout: GridLayout) -> Plan:
    """`settings` has the task's defaults filled in."""
    shape = layout.spatial_shape
    filling, has_bands = only_fills(task, settings), TASKS[task].has_bands
    is_tiled_by_user = settings.tile_size is not None
    settings, tile_size = with_network_defaults(settings, len(shape))
    sides = [Cuts.of(n, tile_size).size for n in shape[-2:]]
    has_patches = len(shape) > 1 and min(sides) >= SMALLEST_SIDE
    if filling or not has_patches or not is_space_variant(settings) or settings.lam == 0:
        settings = replace(settings, non_local=False)
    settings = fill(settings, non_local=True)
    is_movie = layout.frames > 1 and len(shape) > 1
    joins_frames = is_movie and (is_linear(settings) if filling else bool(settings.non_local))
    series_axes = joins_frames + (len(shape) == 3) * bool(settings.non_local)
    if series_axes == 1 and not joins_frames and not is_tiled_by_user:
        settings = replace(settings, tile_size=_GUIDED_VOLUME_TILE)

    filling_lam = recipes.LAM_PER_DETAIL * calibration.detail
    if not is_linear(settings):
        # Adam has no Bregman iteration, so λ must be lower; less so for a ReLU network.
        filling_lam /= 2 if settings.backbone == "fourier" else 10
    if (lam := settings.lam) is None:
        lam = filling_lam if filling else _denoising_lam(settings, calibration, len(shape))
    if (kappa := settings.kappa) is None:
        kappa = recipes.KAPPA if applies("kappa", task, settings) else 0.0

    components, noise = calibration.basis.shape[1], calibration.noise

    def phases_along(series_axes: int, is_movie: bool) -> list[Phase]:
        if filling:
            return [recipes.filling_phase(lam, kappa)]
        phases = recipes.denoising_phases(
            settings, lam, kappa, components, series_axes, is_movie=is_movie, noise=noise
        )
        if calibration.missing_share > _FEW_GAPS and is_linear(settings) and not has_bands:
            phases.insert(0, recipes.filling_phase(filling_lam, recipes.KAPPA))
        return phases

    phases = phases_along(series_axes, joins_frames)
    usual = sum(phase.steps for phase in phases)
    settings = fill(settings, lam=lam, kappa=kappa, max_num_iter=usual)
    resolved = resolve(settings)

    def adapted(phases: list[Phase]) -> list[Phase]:
        steps = -(-sum(phase.steps for phase in phases) * resolved.max_num_iter // usual)
        return recipes.adapted(phases, resolved, steps)

    apart = adapted(phases_along(series_axes - 1, False)) if series_axes else None
    return Plan(settings, resolved, adapted(phases), apart, joins_frames)


def _denoising_lam(settings: Settings, calibration: Calibration, ndim: int) -> float:
    """In proportion to the noise, by the factor that suited each variant on sample pictures."""
    components = float(calibration.basis.shape[1])
    if is_space_variant(settings):
        factor = 1.0 if settings.directions else 0.87
        factor *= 1.12 if settings.alpha_rule == "second-order" else 1.0
    else:
        # Without channel weights, the shared root lowers each component's penalty.
        factor = _PLAIN_FACTORS.get(str(settings.regularizer), 0.72) * components**0.35
    by_ndim = 1.0 if settings.non_local else _FACTORS_BY_NDIM[ndim]
    return recipes.LAM_PER_UNIT * calibration.noise_level * factor * by_ndim
