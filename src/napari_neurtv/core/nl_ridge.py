"""The guide of non-local NeurTV: each patch rebuilt from the patches that resemble it.

A pilot estimate picks each group of similar patches and gives the ridge-regression weights that
best rebuild the group from its noisy members, as in NL-Ridge (Herbreteau and Kervrann, 2022).
Arrays are (channels, *patches.shape). The CPU runs the compiled forms in `kernels`.
"""

from __future__ import annotations

import math
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from napari_neurtv.core.patches import Patches

SMALLEST_SIDE = 20
_MATCHED_CHANNELS = 3
_WHITE_SHARE = 0.05  # keeps the covariance of overlapping patches invertible
_TRACE_SHARE = 1e-5  # of the ridge; keeps the inverse accurate in float32 on nearly clean data
_LEAST_PASSED = 0.0025  # a patch counts in inverse proportion to the noise that it lets through
_VALUES_AT_ONCE = 2**26
_SPARE = 16  # values that matching may read after the end of the features


def find_groups(pilot: Tensor, patches: Patches, members: int) -> Tensor:
    """(references, members): the corners of each reference, and of its nearest patches."""
    match = match_compiled if pilot.device.type == "cpu" else match_in_torch
    return match(*describe(pilot, patches), patches, members)


def describe(pilot: Tensor, patches: Patches) -> tuple[Tensor, Tensor]:
    """Flat features, and the offsets from a patch's corner of those that it is compared by.

    The pilot is smooth, so 2×2 block means serve for large patches and for weaker channels.
    """
    flat, columns = pilot[:_MATCHED_CHANNELS].flatten(1), patches.shape[-1]
    pairs = pad(flat, (0, columns + 1))
    pairs = pairs[:, 1:] + pairs[:, :-1]
    features = (pairs[:, columns:] + pairs[:, :-columns]).div_(2)
    if _is_small(patches):
        features[0] = flat[0]
    return pad(features.flatten(), (0, _SPARE)), _compared(patches, len(flat))


def _is_small(patches: Patches) -> bool:
    return patches.pixels.numel() < 64


@lru_cache(maxsize=32)
def _compared(patches: Patches, channels: int) -> Tensor:
    others = [patches.blocks + c * math.prod(patches.shape) for c in range(1, channels)]
    return torch.cat([patches.pixels.flatten() if _is_small(patches) else patches.blocks, *others])


def match_in_torch(features: Tensor, offsets: Tensor, patches: Patches, members: int) -> Tensor:
    window, groups = patches.candidates.flatten(), []
    step = max(_VALUES_AT_ONCE // (len(window) * len(offsets)), 1)
    parts = (torch.split(each[:, None], step) for each in (patches.references, patches.windows))
    for references, windows in zip(*parts, strict=True):
        corners = windows + window
        gaps = features[corners[..., None] + offsets].sub_(features[references + offsets][:, None])
        distances = torch.linalg.vector_norm(gaps, dim=2).masked_fill_(corners == references, -1)
        groups.append(corners.gather(1, distances.topk(members, largest=False).indices))
    return torch.cat(groups)


def match_compiled(features: Tensor, offsets: Tensor, patches: Patches, members: int) -> Tensor:
    from napari_neurtv.kernels import matching

    assert members <= patches.candidates.numel()
    starts, lengths = _pieces(patches)
    groups = torch.empty(len(patches.references), members, dtype=torch.int64)
    arguments = features, offsets, patches.references, patches.windows, starts, lengths, groups
    matching.nearest(*(each.numpy() for each in arguments))
    return groups


@lru_cache(maxsize=32)
def _pieces(patches: Patches) -> tuple[Tensor, Tensor]:
    """The starts and the lengths of a window's runs of corners, each at most a vector long."""
    from napari_neurtv.kernels import lanes, matching

    starts = patches.candidates[:, :: lanes.LANES]
    lengths = (patches.search[-1] - starts[0]).clamp(max=lanes.LANES).expand_as(starts)
    starts, lengths = (pad(each.flatten(), (0, -each.numel() % 4)) for each in (starts, lengths))
    assert len(starts) * lanes.LANES <= matching.MOST_CANDIDATES
    return starts, lengths


def autocorrelation(power: Tensor, lags: int) -> Tensor:
    """(..., lags, lags), from the power at a picture's cosine frequencies, (..., rows, columns)."""
    lag = torch.arange(lags, device=power.device)[:, None]
    down, across = (
        torch.cos(lag * (torch.arange(n, device=power.device) + 0.5) * (math.pi / n))
        for n in power.shape[-2:]
    )
    covariance = down @ power @ across.T
    is_origin = lag + lag.T == 0
    return torch.lerp(covariance / covariance[..., :1, :1], is_origin.to(power.dtype), _WHITE_SHARE)


def rebuild(
    pilot: Tensor,
    noisy: Tensor,
    variance: Tensor,
    groups: Tensor,
    patches: Patches,
    correlation: Tensor | None = None,
) -> Tensor:
    """Each channel as the weighted mean of its rebuilt patches.

    With X the pilot's group and Y the noisy one, a group becomes (I − rC (XXᵀ + rC)⁻¹) Y, where
    r is the patch's size times the local `variance`. C is the `correlation` (channels, lags, lags)
    of the noise at the distances between the patches, or else the identity.
    """
    form = rebuild_compiled if pilot.device.type == "cpu" else rebuild_in_torch
    return form(pilot, noisy, variance, groups, patches, correlation)


def rebuild_in_torch(
    pilot: Tensor,
    noisy: Tensor,
    variance: Tensor,
    groups: Tensor,
    patches: Patches,
    correlation: Tensor | None,
) -> Tensor:
    pilot, noisy, variance = (each.flatten(1) for each in (pilot, noisy, variance))
    local = variance[:, patches.references[:, None] + patches.blocks]
    ridges = local.mean(2) * patches.pixels.numel()
    totals, weights = torch.zeros_like(pilot), torch.zeros_like(pilot)
    identity = torch.eye(groups.shape[1], dtype=pilot.dtype, device=pilot.device)
    step = max(_VALUES_AT_ONCE // (len(pilot) * len(identity) * patches.pixels.numel()), 1)
    for corners, ridge in zip(torch.split(groups, step), torch.split(ridges, step, 1), strict=True):
        at = corners[..., None] + patches.pixels.flatten()
        clean = pilot[:, at]
        level = clean.mean((2, 3), keepdim=True)
        gram = clean.sub_(level) @ clean.mT
        trace = gram.diagonal(dim1=2, dim2=3).sum(2)
        between = identity if correlation is None else _between(corners, correlation, patches)
        scaled = between * (ridge + _TRACE_SHARE * trace + 1e-30)[..., None, None]
        inverse = invert_positive(gram.add_(scaled).flatten(0, 1)).view(gram.shape)
        mixing = identity - scaled @ inverse
        passed = (mixing @ between).mul_(mixing).sum(3, keepdim=True)
        shares = patches.taper.flatten() / (passed + _LEAST_PASSED)
        rebuilt = (mixing @ noisy[:, at].sub_(level)).add_(level).mul_(shares)
        totals.index_add_(1, at.flatten(), rebuilt.flatten(1))
        weights.index_add_(1, at.flatten(), shares.flatten(1))
    return (totals / weights).view(-1, *patches.shape)


def _between(corners: Tensor, correlation: Tensor, patches: Patches) -> Tensor:
    """(channels, groups, members, members). Patches that start in other planes share no noise."""
    rows, columns = patches.shape[-2:]
    places = corners // (rows * columns), corners // columns % rows, corners % columns
    planes, down, across = ((at[:, None] - at[..., None]).abs() for at in places)
    return correlation[:, down, across] * (planes == 0)


def rebuild_compiled(
    pilot: Tensor,
    noisy: Tensor,
    variance: Tensor,
    groups: Tensor,
    patches: Patches,
    correlation: Tensor | None,
) -> Tensor:
    from napari_neurtv.kernels import rebuilding

    rebuilt = rebuilding.rebuild(
        (pilot.numpy(), noisy.numpy(), variance.numpy()),
        groups.numpy(),
        (patches.pixels.numpy(), patches.blocks.numpy(), patches.taper.numpy()),
        None if correlation is None else correlation.numpy(),
        (_TRACE_SHARE, _LEAST_PASSED),
    )
    return torch.from_numpy(rebuilt)


def invert_positive(matrices: Tensor) -> Tensor:
    """Inverses of many small positive definite matrices, by Gauss-Jordan elimination.

    With the batch on the last axis each pivot is one vectorised update, which is faster than
    LAPACK's loop over matrices and needs no host sync.
    """
    work = matrices.permute(1, 2, 0).contiguous()
    for k in range(len(work)):
        column = work[:, k].clone()
        work[:, k].zero_()
        work[k, k].fill_(1)
        row = work[k] / column[k]
        work.addcmul_(column[:, None], row, value=-1)
        work[k] = row
    return work.permute(2, 0, 1).contiguous()
