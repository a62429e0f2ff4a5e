"""A last empirical Wiener filter on an estimate, in overlapping windows of cosines.

The penalty and NL-Ridge leave faint false detail, which in an oversampled picture is most of the
error. Each coefficient is shrunk by how far it and its neighbours in frequency exceed the noise.
"""

from __future__ import annotations

import math
from functools import lru_cache

import torch
from torch import Tensor

from napari_neurtv.core.local_noise import power_at

_SIDE = 32
_STRIDE = _SIDE // 2
# The weight of neighbouring frequencies as evidence, and the power to which the sum is raised.
_NEIGHBOURS, _EXPONENT = 0.9, 0.87


@lru_cache(maxsize=16)
def _windows(length: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Matrices that give all windows' coefficients along an axis, add them up, and take means."""
    count = -(-length // _STRIDE) + 1
    inside = torch.arange(_SIDE, dtype=torch.float64)
    basis = torch.cos((inside + 0.5) * inside[:, None] * (math.pi / _SIDE))
    basis = torch.nn.functional.normalize(basis, dim=1)
    places = torch.arange(count)[:, None] * _STRIDE - _STRIDE + torch.arange(_SIDE)
    # The picture is mirrored at its borders, as its own cosines are.
    mirrored = places % (2 * length)
    picks = torch.eye(length, dtype=basis.dtype)[torch.minimum(mirrored, 2 * length - 1 - mirrored)]
    taper = torch.sin((inside + 0.5) * (math.pi / _SIDE)) ** 2 * ((places >= 0) & (places < length))
    analysis, synthesis = basis @ picks, basis @ (taper[..., None] * picks)
    parts = analysis.flatten(0, 1), synthesis.flatten(0, 1).T, picks.mean(1)
    analyse, synthesise, mean = (part.float().contiguous().to(device) for part in parts)
    return analyse, synthesise, mean


@lru_cache(maxsize=4)
def _neighbours(device: torch.device) -> tuple[Tensor, Tensor]:
    """A blur along one axis of frequencies, and the mask of all frequencies but the mean."""
    index = torch.arange(float(_SIDE))
    distance = (index[:, None] - index).abs()
    blur = torch.exp(-(distance**2) / 2) * (distance < 4)
    varying = (index[:, None] + index > 0).float()
    return (blur / blur.sum(1, keepdim=True)).to(device), varying.to(device)


def shrink(planes: Tensor, variance: Tensor, spectrum: Tensor | None, thresholds: Tensor) -> Tensor:
    """Multiply each coefficient by e / (e + threshold), where e is its evidence against the noise.

    `planes` and `variance` are (channels, rows, columns). `spectrum` is a table for each channel.
    """
    (down, add_down, mean_down), (across, add_across, mean_across) = (
        _windows(length, planes.device) for length in planes.shape[-2:]
    )
    blur, varying = _neighbours(planes.device)
    # (channels, windows down, frequency, windows across, frequency)
    coefficients = (down @ planes @ across.T).view(len(planes), len(mean_down), _SIDE, -1, _SIDE)
    power = coefficients.square().div_((mean_down @ variance @ mean_across.T)[..., None, :, None])
    weights = varying
    if spectrum is not None:
        weights = varying / power_at(spectrum, (_SIDE, _SIDE))
    power *= weights[..., None, :, None, :]
    around = (blur @ (power @ blur.T).flatten(-2)).view(power.shape)
    evidence = power.add_(around, alpha=_NEIGHBOURS).add_(1e-8).log_().mul_(_EXPONENT)
    gains = evidence.sub_(thresholds.log().view(-1, 1, 1, 1, 1)).sigmoid_()
    gains[..., 0, :, 0].fill_(1)
    return add_down @ gains.mul_(coefficients).flatten(-2).flatten(-3, -2) @ add_across.T
