"""Which network the settings ask for, how large its patches are, and how it is trained."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import torch

from napari_neurtv.arrays import Array
from napari_neurtv.core.fields.factors import FactorField, random_factor_weights
from napari_neurtv.core.fields.field import Field, Parameters
from napari_neurtv.core.fields.networks import Network, NetworkSize, random_network
from napari_neurtv.core.fields.waves import Designs, WaveField, Waves
from napari_neurtv.defaults import fill, with_defaults
from napari_neurtv.settings import Resolved, Settings
from napari_neurtv.tasks import TASKS, Task

WAVE_UNITS = 256
_NETWORK_PATCH, _PAPER_PATCH = 128, 4096
_BANDWIDTH = {"factors": 2.0, "siren": 2.5, "fourier": 2.0}
_RATE, _DETUNING_RATE = 0.015, 1e-3
_WAVE_STEPS = 12
# Many genes tell a spot's fine detail by themselves, and a coarser field does as well.
_MANY_GENES, _COARSE_UNITS, _COARSE_STEPS = 100, 128, 8


def with_network_defaults(settings: Settings, task: Task, columns: int) -> Settings:
    """The task's defaults, then the network's size and its number of steps."""
    if settings.backbone == "tensor" and settings.depth not in (None, 1):
        settings = fill(settings, random_start=True)
    if settings.random_start:
        settings = fill(settings, train_factors=True)
    settings = with_defaults(settings, task)
    if network_kind(settings) != "waves":
        return fill(settings, width=32, depth=2, max_num_iter=120)
    if settings.depth not in (None, 1):
        raise ValueError(
            f"depth={settings.depth} needs random_start=True for points: the closed-form start "
            "exists only for a network of depth 1"
        )
    if TASKS[task].has_genes and columns >= _MANY_GENES:
        settings = fill(settings, width=_COARSE_UNITS, max_num_iter=_COARSE_STEPS)
    return fill(settings, width=WAVE_UNITS, depth=1, max_num_iter=_WAVE_STEPS)


def patch_size(settings: Resolved, wave_patch: int) -> int:
    """How many known points each network is fitted to."""
    if network_kind(settings) == "waves":
        return wave_patch
    return _PAPER_PATCH if settings.preset == "paper" else _NETWORK_PATCH


def network_kind(settings: Settings | Resolved) -> str:
    if settings.backbone != "tensor":
        return settings.backbone
    return "factors" if settings.random_start else "waves"


@dataclass(frozen=True, eq=False)
class Architecture:
    """The network that each patch has, apart from its weights."""

    settings: Resolved
    waves: Waves | None
    _designs: Designs = dataclasses.field(default_factory=dict, init=False)

    def field(self, weights: Parameters) -> Field:
        if self.waves is not None:
            return WaveField(self.waves, weights, self._designs)
        if self.settings.backbone == "tensor":
            return FactorField(weights, train_factors=self.settings.train_factors)
        return Network(self.settings.backbone, weights)

    def constant_weights(self, levels: Array, ndim: int) -> Parameters:
        """Untrained networks whose outputs are `levels` (patches, channels) everywhere."""
        offset = torch.tensor(levels, dtype=torch.float32)[..., None]
        tiles, channels = levels.shape
        if self.waves is not None:
            count = len(self.waves.amplitude)
            weights = {"core": torch.zeros(tiles, channels, 2 * count), "offset": offset}
            if self.settings.train_factors:
                weights["detuning"] = torch.zeros(tiles, ndim, count)
            return weights
        size = NetworkSize(tiles, ndim, channels, self.settings.width, self.settings.depth)
        kind = network_kind(self.settings)
        random = torch.Generator().manual_seed(self.settings.seed)
        if kind == "factors":
            return random_factor_weights(size, _BANDWIDTH[kind], random) | {"offset": offset}
        return random_network(kind, size, _BANDWIDTH[kind], random).weights | {"offset": offset.mT}

    def rates(self, field: Field) -> dict[str, float]:
        """Adam's rate for each weight. Wider layers sum more steps, so they take smaller ones."""
        if self.waves is not None:
            return {"detuning": _DETUNING_RATE}
        rate = 10 * _RATE if field.trained == ("core",) else _RATE
        return dict.fromkeys(field.trained, rate * min(1, 32 / self.settings.width))


def patch_axis(name: str) -> int:
    """Hidden layers are stacked on a first axis, ahead of the patches."""
    return int(name.startswith(("hidden", "bias")))


def take_patches(weights: Parameters, patches: Array) -> Parameters:
    index = torch.from_numpy(patches)
    return {name: value.index_select(patch_axis(name), index) for name, value in weights.items()}


def put_patches(weights: Parameters, patches: slice, part: Parameters) -> None:
    for name, value in part.items():
        count = patches.stop - patches.start
        weights[name].narrow(patch_axis(name), patches.start, count).copy_(value)
