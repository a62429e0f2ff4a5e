"""The guide of non-local NeurTV: each patch rebuilt from the patches that resemble it.

A pilot estimate picks each group of similar patches and gives the ridge-regression weights that
best rebuild the group from its noisy members, as in NL-Ridge (Herbreteau and Kervrann, 2022).
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

SMALLEST_SIDE = 20
_MATCHED_CHANNELS = 3
_WHITE_SHARE = 0.05  # keeps the covariance of overlapping patches invertible


def _patches(image: Tensor, side: int) -> Tensor:
    """A view of (rows, columns) as (down, across, side, side)."""
    return image.unfold(0, side, 1).unfold(1, side, 1)


def descriptors(pilot: Tensor, side: int) -> Tensor:
    """(down, across, features): what patches of (channels, rows, columns) are compared by.

    The pilot is smooth, so 2×2 block means serve for large patches and for weaker channels.
    """
    pilot = pilot[:_MATCHED_CHANNELS]
    pilot = pilot - pilot.mean((1, 2), keepdim=True)
    blocks = 2 * torch.nn.functional.avg_pool2d(pilot, 2, stride=1)
    parts = [_patches(channel, side - 1)[..., ::2, ::2] for channel in blocks]
    if side < 8:
        parts[0] = _patches(pilot[0], side)
    return torch.cat([part.flatten(2) for part in parts], 2)


def _references(places: int, stride: int, search: int) -> list[tuple[int, int]]:
    """Evenly spread places along an axis, each with the start of its search window."""
    count = math.ceil((places - 1) / stride)
    chosen = (i * (places - 1) // count for i in range(count + 1))
    return [(at, max(min(at - search // 2, places - search), 0)) for at in chosen]


def find_groups(pilot: Tensor, side: int, stride: int, members: int, search: int) -> Tensor:
    """(groups, members): the patches nearest each reference patch of (channels, rows, columns).

    They come from a window of `search` places a side. Patches are numbered by their corner, row
    by row, and each reference comes first.
    """
    table = descriptors(pilot, side)
    down, across, _ = table.shape
    high, wide = min(search, down), min(search, across)
    # |a − b|² ranks as |b|² − 2 a·b, which is one matrix product for a row of references.
    lengths = torch.linalg.vector_norm(table, dim=2).square_()
    columns, lefts = torch.tensor(_references(across, stride, search)).to(pilot.device).T
    window = torch.arange(high, device=pilot.device)[:, None] * across
    window = (window + torch.arange(wide, device=pilot.device)).flatten() + lefts[:, None]
    distances, candidates = [], []
    for row, top in _references(down, stride, search):
        band = slice(top, top + high)
        references, others = table[row].index_select(0, columns), table[band].flatten(0, 1)
        distance = torch.addmm(lengths[band].flatten(), references, others.T, alpha=-2)
        distance.scatter_(1, columns[:, None] + (row - top) * across, -math.inf)
        distances.append(distance.gather(1, window))
        candidates.append(window + top * across)
    nearest = torch.cat(distances).topk(members, largest=False).indices
    return torch.cat(candidates).gather(1, nearest)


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
    side: int,
    correlation: Tensor | None = None,
) -> Tensor:
    """One channel (rows, columns), as the weighted mean of its rebuilt patches.

    With X the pilot's group and Y the noisy one, a group becomes (I − rC (XXᵀ + rC)⁻¹) Y, where
    r is the patch's size times the local `variance`. C is the `correlation` of the noise at the
    distances between the patches, or else the identity.
    """
    members, size = groups.flatten(), side * side
    down, across = (length - side + 1 for length in pilot.shape)

    def grouped(image: Tensor) -> Tensor:
        table = _patches(image, side).reshape(-1, size)
        return table.index_select(0, members).view(*groups.shape, size)

    centres = torch.nn.functional.avg_pool2d(variance[None], side, stride=1).flatten()
    clean = grouped(pilot)
    level = clean.mean((1, 2), keepdim=True)
    gram = clean.sub_(level) @ clean.mT
    diagonal = gram.diagonal(dim1=1, dim2=2)
    # The second term keeps the inverse accurate in float32 on nearly clean data.
    ridge = size * centres[groups[:, :1]] + 1e-5 * diagonal.sum(1, keepdim=True)
    if correlation is None:
        diagonal.add_(ridge)
        mixing = invert_positive(gram).mul_(-ridge[..., None])
        mixing.diagonal(dim1=1, dim2=2).add_(1)
        passed = torch.linalg.vector_norm(mixing, dim=2, keepdim=True).square_()
    else:
        rows, columns = (
            (at[:, None] - at[..., None]).abs() for at in (groups // across, groups % across)
        )
        between = correlation.take(rows * len(correlation) + columns)
        scaled = between * ridge[..., None]
        mixing = (scaled @ invert_positive(gram.add_(scaled))).neg_()
        mixing.diagonal(dim1=1, dim2=2).add_(1)
        passed = (mixing @ between).mul_(mixing).sum(2, keepdim=True)

    # A patch counts in inverse proportion to the noise that it lets through.
    weight = 1 / (passed + 0.0025)
    rebuilt = torch.baddbmm(level * weight, mixing.mul_(weight), grouped(noisy).sub_(level))
    totals = pilot.new_zeros(down * across, size).index_add_(0, members, rebuilt.view(-1, size))
    counts = pilot.new_zeros(down * across).index_add_(0, members, weight.flatten())
    weights = counts.view(down, across, 1, 1).expand(-1, -1, side, side)
    return _overlap_add(totals.view(weights.shape)) / _overlap_add(weights)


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


def _overlap_add(patches: Tensor) -> Tensor:
    """(down, across, side, side), each tapered toward its rim and added in at its place."""
    down, across, side, _ = patches.shape
    taper = [math.exp(-(((i - (side - 1) / 2) / (0.35 * side)) ** 2) / 2) for i in range(side)]
    strips = patches.new_zeros(down + side - 1, across, side)
    for i, share in enumerate(taper):
        strips[i : i + down].add_(patches[:, :, i], alpha=share)
    image = patches.new_zeros(down + side - 1, across + side - 1)
    for j, share in enumerate(taper):
        image[:, j : j + across].add_(strips[:, :, j], alpha=share)
    return image
