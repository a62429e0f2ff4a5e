"""Settling every automatic setting, and the phases that follow from them."""

from __future__ import annotations

from dataclasses import dataclass, replace

from napari_neurtv.core.nl_ridge import SMALLEST_SIDE
from napari_neurtv.defaults import applies, fill, only_fills
from napari_neurtv.grid import recipes
from napari_neurtv.grid.backbones import is_linear, with_network_defaults
from napari_neurtv.grid.calibration import Calibration
from napari_neurtv.grid.penalties import is_space_variant
from napari_neurtv.grid.recipes import Phase
from napari_neurtv.grid.tiling import Cuts
from napari_neurtv.settings import Resolved, Settings, resolve
from napari_neurtv.tasks import TASKS, Task

# With less missing than this, the rough first guess is a good enough start for denoising.
_FEW_GAPS = 0.02
_PLAIN_FACTORS = {"second-order": 0.41, "directional": 2.4, "spatial-spectral": 1.5}
_FACTORS_BY_NDIM = {1: 1.3, 2: 1.0, 3: 0.8}


@dataclass(frozen=True)
class Plan:
    settings: Settings  # as the result reports them
    resolved: Resolved
    phases: list[Phase]


def make_plan(
    task: Task, settings: Settings, calibration: Calibration, shape: tuple[int, ...]
) -> Plan:
    """`settings` has the task's defaults filled in, and `shape` is that of the spatial axes."""
    filling, has_bands = only_fills(task, settings), TASKS[task].has_bands
    settings, tile_size = with_network_defaults(settings, len(shape))
    sides = [Cuts.of(n, tile_size).size for n in shape[-2:]]
    has_patches = len(shape) > 1 and min(sides) >= SMALLEST_SIDE
    if filling or not has_patches or not is_space_variant(settings) or settings.lam == 0:
        settings = replace(settings, non_local=False)
    # In a volume, the penalty along the third axis already averages similar patches.
    settings = fill(settings, non_local=len(shape) == 2)

    filling_lam = recipes.LAM_PER_DETAIL * calibration.detail
    if not is_linear(settings):
        # Adam has no Bregman iteration, so λ must be lower; less so for a ReLU network.
        filling_lam /= 2 if settings.backbone == "fourier" else 10
    if (lam := settings.lam) is None:
        lam = filling_lam if filling else _denoising_lam(settings, calibration, len(shape))
    if (kappa := settings.kappa) is None:
        kappa = recipes.KAPPA if applies("kappa", task, settings) else 0.0
    if filling:
        phases = [recipes.filling_phase(lam, kappa)]
    else:
        # Without the guides an image gets plain NeurTV, but for a volume that is the default.
        keeps_spots = (
            len(shape) == 3 and is_linear(settings) and is_space_variant(settings) and lam > 0
        )
        phases = recipes.denoising_phases(
            settings, lam, kappa, calibration.basis.shape[1], keeps_spots=keeps_spots
        )
        if calibration.missing_share > _FEW_GAPS and is_linear(settings) and not has_bands:
            phases.insert(0, recipes.filling_phase(filling_lam, recipes.KAPPA))
    settings = fill(settings, lam=lam, kappa=kappa, max_num_iter=sum(p.steps for p in phases))
    resolved = resolve(settings)
    return Plan(settings, resolved, recipes.adapted(phases, resolved))


def _denoising_lam(settings: Settings, calibration: Calibration, ndim: int) -> float:
    """In proportion to the noise, by the factor that suited each variant on sample pictures."""
    components = float(calibration.basis.shape[1])
    if is_space_variant(settings):
        factor = 1.0 if settings.directions else 0.87
        factor *= 1.12 if settings.alpha_rule == "second-order" else 1.0
    else:
        # Without channel weights, the shared root lowers each component's penalty.
        factor = _PLAIN_FACTORS.get(str(settings.regularizer), 0.72) * components**0.35
    return recipes.LAM_PER_UNIT * calibration.noise_level * factor * _FACTORS_BY_NDIM[ndim]
