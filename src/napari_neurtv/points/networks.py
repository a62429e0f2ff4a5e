"""Which network the settings ask for, how large its patches are, and how it is trained."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from napari_neurtv.arrays import Array
from napari_neurtv.core.fields.factors import FactorField, random_factor_weights
from napari_neurtv.core.fields.field import Field, Weights
from napari_neurtv.core.fields.networks import Network, random_network
from napari_neurtv.core.fields.waves import WaveField, Waves
from napari_neurtv.defaults import fill, with_defaults
from napari_neurtv.points.patches import Patches
from napari_neurtv.settings import Settings
from napari_neurtv.tasks import Task

WAVE_UNITS = 256
_NETWORK_PATCH, _PAPER_PATCH = 128, 4096
_BANDWIDTH = {"factors": 2.0, "siren": 2.5, "fourier": 2.0}
_RATE, _DETUNING_RATE = 0.015, 1e-3
_WAVE_STEPS = 14


def with_network_defaults(settings: Settings, task: Task) -> Settings:
    """The task's defaults, then the network's size and its number of steps."""
    if settings.backbone == "tensor" and (settings.depth or 1) > 1:
        settings = fill(settings, random_start=True)
    if settings.random_start:
        settings = fill(settings, train_factors=True)
    settings = with_defaults(settings, task)
    if _kind(settings) != "waves":
        return fill(settings, width=32, depth=2, max_num_iter=120)
    if (settings.depth or 1) > 1:
        raise ValueError(
            f"depth={settings.depth} needs random_start=True for points: the closed-form start "
            "exists only for a network of depth 1"
        )
    return fill(settings, width=WAVE_UNITS, depth=1, max_num_iter=_WAVE_STEPS)


def patch_size(settings: Settings, wave_patch: int) -> int:
    """How many known points each network is fitted to."""
    if _kind(settings) == "waves":
        return wave_patch
    return _PAPER_PATCH if settings.preset == "paper" else _NETWORK_PATCH


def _kind(settings: Settings) -> str:
    if settings.backbone != "tensor":
        return settings.backbone
    return "factors" if settings.random_start else "waves"


@dataclass(frozen=True, eq=False)
class Architecture:
    """The network that each patch has, apart from its weights."""

    settings: Settings
    waves: Waves | None

    @classmethod
    def choose(cls, settings: Settings, patches: Patches) -> Architecture:
        if _kind(settings) != "waves":
            return cls(settings, None)
        return cls(settings, patches.waves(settings.width or WAVE_UNITS))

    @property
    def kind(self) -> str:
        return _kind(self.settings)

    def field(self, weights: Weights) -> Field:
        if self.waves is not None:
            return WaveField(self.waves, weights)
        if self.kind == "factors":
            return FactorField(weights, train_factors=bool(self.settings.train_factors))
        return Network(self.kind, weights)

    def constant_weights(self, levels: Array, ndim: int) -> Weights:
        """Untrained networks whose outputs are `levels` (patches, channels) everywhere."""
        offset = torch.tensor(levels, dtype=torch.float32)[..., None]
        tiles, channels = levels.shape
        if self.waves is not None:
            count = len(self.waves.amplitude)
            weights = {"core": torch.zeros(tiles, channels, 2 * count), "offset": offset}
            if self.settings.train_factors:
                weights["detuning"] = torch.zeros(tiles, ndim, count)
            return weights
        width, depth = self.settings.width, self.settings.depth
        assert width is not None
        assert depth is not None
        random = torch.Generator().manual_seed(self.settings.seed)
        if self.kind == "factors":
            return random_factor_weights(
                tiles=tiles, ndim=ndim, channels=channels, width=width, depth=depth,
                bandwidth=_BANDWIDTH[self.kind], random=random,
            ) | {"offset": offset}  # fmt: skip
        return random_network(
            self.kind, tiles=tiles, ndim=ndim, channels=channels, width=width, depth=depth,
            bandwidth=_BANDWIDTH[self.kind], random=random,
        ).weights | {"offset": offset.mT}  # fmt: skip

    def rates(self, field: Field) -> dict[str, float]:
        """Adam's rate for each weight. Wider layers sum more steps, so they take smaller ones."""
        if self.waves is not None:
            return {"detuning": _DETUNING_RATE}
        rate = _RATE
        if self.kind == "factors" and not self.settings.train_factors:
            rate *= 10
        return dict.fromkeys(field.trained, rate * min(1, 32 / (self.settings.width or 1)))


def patch_axis(name: str) -> int:
    """Hidden layers are stacked on a first axis, ahead of the patches."""
    return int(name.startswith(("hidden", "bias")))


def take_patches(weights: Weights, patches: Array) -> Weights:
    index = torch.from_numpy(patches)
    return {name: value.index_select(patch_axis(name), index) for name, value in weights.items()}


def put_patches(weights: Weights, patches: slice, part: Weights) -> None:
    for name, value in part.items():
        count = patches.stop - patches.start
        weights[name].narrow(patch_axis(name), patches.start, count).copy_(value)
