"""Building the guides that the later phases restart from. Each yields between pieces of work."""

from __future__ import annotations

from collections.abc import Generator

import torch
from torch import Tensor

from napari_neurtv.core import nl_ridge, wiener
from napari_neurtv.core.fields.tensor import TensorField
from napari_neurtv.core.local_noise import LocalNoise
from napari_neurtv.grid.recipes import FinalGuide, PatchGuide

# Patches are mixed alike at all frequencies, so the data is first divided by this power of the
# noise's spectrum. Full whitening, at 0.5, would match patches by their faintest frequencies.
_WHITENING, _WHITENING_FLOOR = 0.375, 0.1
# Frequencies from this share of the highest up count as fine detail.
_FINE = 0.4


def _planes(values: Tensor) -> Tensor:
    """(tiles, components, ..., rows, columns) as (planes, components, rows, columns)."""
    return values.movedim(1, -3).flatten(0, -4)


def _from_planes(planes: list[Tensor], like: Tensor) -> Tensor:
    return torch.stack(planes).view(like.movedim(1, -3).shape).movedim(-3, 1)


def from_similar_patches(
    field: TensorField, data: Tensor, noise: LocalNoise, guide: PatchGuide, unit: float
) -> Generator[None, None, Tensor]:
    """The core of the non-local guide, for the fit so far and the cleaned `data`."""
    core = field.weights["core"]
    matched = pilot = field.synthesise(core)
    variance = guide.variance * (unit * noise.level) ** 2
    correlations: list[Tensor | None] = [None] * core.shape[1]
    whitening = None
    if noise.spectrum is not None:
        power = noise.power(field)
        whitening = (power + _WHITENING_FLOOR).pow(-_WHITENING)
        power = power * whitening**2
        pilot, data = (field.synthesise(each * whitening) for each in (core, field.analyse(data)))
        variance = variance * power.mean((-2, -1), keepdim=True)
        correlations = list(nl_ridge.autocorrelation(_planes(power)[0], guide.search))
    noisy = torch.lerp(pilot, data, guide.residual_share)
    result = []
    parts = map(_planes, (matched, pilot, noisy, variance.expand_as(pilot)))
    for seen, *planes in zip(*parts, strict=True):
        groups = nl_ridge.find_groups(seen, guide.patch, guide.stride, guide.members, guide.search)
        for clean, observed, local, correlation in zip(*planes, correlations, strict=True):
            result.append(
                nl_ridge.rebuild(clean, observed, local, groups, guide.patch, correlation)
            )
            yield None
    rebuilt = field.analyse(_from_planes(result, pilot))
    return rebuilt if whitening is None else rebuilt / whitening


def with_coarse_fit(
    field: TensorField, coarse: Tensor, noise: LocalNoise, guide: FinalGuide, unit: float
) -> Tensor:
    """The field's core, with its low frequencies moved toward those of a `coarse` core.

    The less fine detail a tile has, the further up the coarse fit is the better one.
    """
    core = field.weights["core"]
    down, across = (torch.arange(n, device=core.device) / n for n in core.shape[-2:])
    squared = down[:, None] ** 2 + across**2
    grid_axes, is_fine = tuple(range(2, core.ndim)), squared > _FINE**2
    power = (unit * noise.level).square().mean(grid_axes, keepdim=True) * noise.power(field)
    detail, expected = (
        (each * is_fine).expand_as(core).sum((1, *grid_axes), keepdim=True)
        for each in (core.square(), power)
    )
    cutoff = guide.cutoff * (detail / (expected + 1e-20) + 1e-4) ** -guide.cutoff_power
    share = guide.coarse_share * torch.exp(-((squared / cutoff**2) ** 2).clamp(max=30))
    rows, columns = coarse.shape[-2:]
    joined = core.clone()
    joined[..., :rows, :columns].lerp_(coarse, share[..., :rows, :columns])
    return joined


def wiener_filtered(
    field: TensorField, core: Tensor, noise: LocalNoise, guide: FinalGuide, unit: float
) -> Generator[None, None, Tensor]:
    estimate = field.synthesise(core)
    alone, first, others = guide.thresholds
    thresholds = torch.full((core.shape[1],), others, dtype=core.dtype, device=core.device)
    thresholds[:1].fill_(alone if len(thresholds) == 1 else first)
    variance = (unit * noise.level).square().expand_as(estimate)
    result = []
    for planes, variances in zip(_planes(estimate), _planes(variance), strict=True):
        result.append(wiener.shrink(planes, variances, noise.spectrum, thresholds))
        yield None
    return field.analyse(_from_planes(result, estimate))
