"""An empirical Wiener filter in overlapping windows of cosines.

Each coefficient is shrunk by how far it and its neighbours in frequency exceed the noise. A series
of planes is first turned into its principal components, window by window, so that what is still
or only changes in brightness gathers in a few of them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from napari_neurtv.core.local_noise import power_at
from napari_neurtv.core.separable import Factor, transform

_SIDE = 32
_STRIDE = _SIDE // 2
_COMPONENT_BLUR = 1.0  # in pixels; finer detail is mostly noise, and has no say in the components


@dataclass(frozen=True)
class Shrinkage:
    """gain = e / (e + threshold), where e = (own · power + around · its neighbours') ** exponent.

    Powers are over the noise's. `thresholds` are for a lone channel, the first of several, and
    the rest.
    """

    thresholds: tuple[float, float, float]
    own: float = 1.0
    around: float = 0.9
    exponent: float = 0.87

    def threshold(self, channel: int, channels: int) -> float:
        return self.thresholds[0 if channels == 1 else min(channel + 1, 2)]


@lru_cache(maxsize=16)
def _windows(length: int, device: torch.device) -> tuple[Factor, Factor, Tensor]:
    """Matrices that give all windows' coefficients along an axis, add them up, and take means."""
    spare = max(length - _SIDE, 0)
    steps = -(-spare // _STRIDE)
    inside = torch.arange(_SIDE, dtype=torch.float64)
    basis = torch.cos((inside + 0.5) * inside[:, None] * (math.pi / _SIDE))
    basis = torch.nn.functional.normalize(basis, dim=1)
    places = torch.arange(steps + 1)[:, None] * spare // max(steps, 1) + torch.arange(_SIDE)
    # A picture that is smaller than a window is mirrored, as its own cosines are.
    mirrored = places % (2 * length)
    picks = torch.eye(length, dtype=basis.dtype)[torch.minimum(mirrored, 2 * length - 1 - mirrored)]
    taper = torch.sin((inside + 0.5) * (math.pi / _SIDE)) ** 2 * (places < length)
    shares = taper[..., None] * picks
    analysis, synthesis = basis @ picks, basis @ (shares / shares.sum((0, 1)))
    parts = analysis.flatten(0, 1), synthesis.flatten(0, 1).T, picks.mean(1)
    analyse, synthesise, mean = (part.float().contiguous().to(device) for part in parts)
    return Factor(analyse), Factor(synthesise), mean


@lru_cache(maxsize=4)
def _frequencies(device: torch.device) -> tuple[Factor, Tensor, Tensor]:
    """A blur along one axis of frequencies; the mask of all but the mean; and a low pass in it."""
    index = torch.arange(float(_SIDE))
    distance = (index[:, None] - index).abs()
    blur = torch.exp(-(distance**2) / 2) * (distance < 4)
    varying = (index[:, None] + index > 0).float()
    low = torch.exp(-((index * (_COMPONENT_BLUR * math.pi / _SIDE)) ** 2) / 2)
    parts = blur / blur.sum(1, keepdim=True), varying, varying * low[:, None] * low
    first, second, third = (part.to(device) for part in parts)
    return Factor(first), second, third


def shrink(
    planes: Tensor,
    variance: Tensor,
    spectrum: Tensor | None,
    rule: Shrinkage,
    threshold: float,
) -> Tensor:
    """`planes` and `variance` are (stacks, series, rows, columns), and `spectrum` is a table."""
    (down, add_down, mean_down), (across, add_across, mean_across) = (
        _windows(length, planes.device) for length in planes.shape[-2:]
    )
    blur, varying, low = _frequencies(planes.device)
    stacks, series = planes.shape[:2]
    analysed = transform((down, across), planes)
    split = analysed.view(stacks, series, len(mean_down), _SIDE, -1, _SIDE)
    # (stacks, windows down, windows across, series, frequencies)
    coefficients = split.permute(0, 2, 4, 1, 3, 5).flatten(-2)
    noise = (mean_down @ variance @ mean_across.T).permute(0, 2, 3, 1)[..., None]
    if series > 1:
        components = _principal_components(coefficients * low.flatten())
        coefficients, noise = components.mT @ coefficients, components.mT.square() @ noise
    weights = varying if spectrum is None else varying / power_at(spectrum, (_SIDE, _SIDE))
    power = coefficients.square().div_(noise).view(-1, _SIDE, _SIDE).mul_(weights)
    # The factor on the neighbours' power is taken out of the sum, and into the threshold.
    evidence = transform((blur, blur), power).add_(power, alpha=rule.own / rule.around).add_(1e-8)
    offset = math.log(threshold / rule.around**rule.exponent)
    gains = evidence.log_().mul_(rule.exponent).sub_(offset).sigmoid_()
    gains[:, 0, 0].fill_(1)
    coefficients = gains.view(coefficients.shape).mul_(coefficients)
    if series > 1:
        coefficients = components @ coefficients
    split = coefficients.view(*coefficients.shape[:-1], _SIDE, _SIDE).permute(0, 3, 1, 4, 2, 5)
    return transform((add_down, add_across), split.reshape(analysed.shape))


def _principal_components(series: Tensor) -> Tensor:
    """Orthonormal columns (..., series, series) for (..., series, values)."""
    gram = series @ series.mT
    gram = gram / (gram.abs().amax((-2, -1), keepdim=True) + 1e-30)
    # MPS has no eigh.
    vectors: Tensor = torch.linalg.eigh(gram.cpu() if gram.is_mps else gram).eigenvectors
    return vectors.to(series.device)
