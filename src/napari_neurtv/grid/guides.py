"""Building the guides that the later phases restart from. Each yields between pieces of work."""

from __future__ import annotations

from collections.abc import Generator
from itertools import count

import torch
from torch import Tensor

from napari_neurtv.core import nl_ridge, wiener
from napari_neurtv.core.fields.tensor import TensorField
from napari_neurtv.core.local_noise import LocalNoise
from napari_neurtv.core.patches import Patches
from napari_neurtv.grid.recipes import FinalGuide, PatchGuide

# Patches are mixed alike at all frequencies, so the data is first divided by this power of the
# noise's spectrum. Full whitening, at 0.5, would match patches by their faintest frequencies.
_WHITENING, _WHITENING_FLOOR = 0.375, 0.1
# Frequencies from this share of the highest up count as fine detail.
_FINE = 0.4


def from_similar_patches(
    field: TensorField, fit: Tensor, data: Tensor, noise: LocalNoise, guide: PatchGuide, unit: float
) -> Generator[None, None, Tensor]:
    """The core of the non-local guide, for the field's pixels `fit` and the cleaned `data`."""
    core, pilot = field.weights["core"], fit
    variance = guide.variance * (unit * noise.level) ** 2
    correlation = whitening = None
    if noise.spectrum is not None:
        power = noise.power(field)
        whitening = (power + _WHITENING_FLOOR).pow(-_WHITENING)
        power = power * whitening**2
        pilot, data = (field.synthesise(each * whitening) for each in (core, field.analyse(data)))
        variance = variance * power.mean((-2, -1), keepdim=True)
        planes = power.view(-1, *power.shape[-2:])
        correlation = nl_ridge.autocorrelation(planes, max(guide.search[-2:]))
    noisy = torch.lerp(pilot, data, guide.residual_share)
    shape = (len(pilot), *pilot.shape[2:])
    patches = Patches.of(shape, guide.size, guide.stride, guide.search, pilot.device)
    groups = nl_ridge.find_groups(fit.transpose(0, 1), patches, guide.members)
    yield None
    # A GPU takes all components at once. The CPU takes one at a time, so that it can stop.
    step = 1 if pilot.device.type == "cpu" else core.shape[1]
    images = (pilot, noisy, variance.expand_as(pilot))
    result = []
    parts = zip(*(torch.split(each.transpose(0, 1), step) for each in images), strict=True)
    for first, (clean, seen, local) in zip(count(0, step), parts):
        between = None if correlation is None else correlation[first : first + step]
        result.append(nl_ridge.rebuild(clean, seen, local, groups, patches, between))
        yield None
    rebuilt = field.analyse(torch.cat(result).transpose(0, 1).contiguous())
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
    values: Tensor, noise: LocalNoise, rule: wiener.Shrinkage, unit: float, series: int | None
) -> Generator[None, None, Tensor]:
    """`values` (tiles, components, *grid), whose planes along the axis `series` go together."""
    variance, result = (unit * noise.level).square().expand_as(values), []
    for c in range(values.shape[1]):
        planes, local = (each[:, c : c + 1].movedim(series or 0, -3) for each in (values, variance))
        shape = (-1, 1 if series is None else planes.shape[-3], *planes.shape[-2:])
        spectrum = None if noise.spectrum is None else noise.spectrum[c]
        threshold = rule.threshold(c, values.shape[1])
        shrunk = wiener.shrink(
            planes.reshape(shape), local.reshape(shape), spectrum, rule, threshold
        )
        result.append(shrunk.view(planes.shape).movedim(-3, series or 0))
        yield None
    return torch.cat(result, 1)
