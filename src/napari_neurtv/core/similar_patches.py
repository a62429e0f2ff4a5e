"""The guide of non-local NeurTV: each patch rebuilt from the patches that resemble it.

A pilot estimate picks each group of similar patches and gives the ridge-regression weights that
best rebuild the group from its noisy members, as in NL-Ridge (Herbreteau and Kervrann, 2022).
"""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor

SMALLEST_SIDE = 16
_GROUP = 32
_STRIDE = 5
_REACH = 8
_MATCHED_CHANNELS = 3


def _reference_starts(length: int, side: int, device: torch.device) -> Tensor:
    count = math.ceil((length - side) / _STRIDE) + 1
    return torch.arange(count, device=device) * (length - side) // (count - 1)


def find_groups(pilot: Tensor, side: int) -> Tensor:
    """(groups, members): the patches nearest each reference patch of (channels, rows, columns).

    Patches are numbered by their corner, row by row, and each reference comes first.
    """
    pilot = pilot[:_MATCHED_CHANNELS]
    _, height, width = pilot.shape
    rows, columns = (_reference_starts(n, side, pilot.device) for n in (height, width))
    sum_rows, sum_columns = (
        _window_sums(starts, length, side, pilot)
        for starts, length in ((rows, height), (columns, width))
    )
    # Patches that reach outside are never near.
    padded = F.pad(pilot, (_REACH,) * 4, value=1e12)
    span = 2 * _REACH + 1
    by_shift = []
    for row in range(span):
        shifted = padded[:, row : row + height].unfold(2, width, 1).transpose(1, 2)
        squares = (shifted[0] - pilot[0]).square_()
        for others, channel in zip(shifted[1:], pilot[1:], strict=True):
            difference = others - channel
            squares.addcmul_(difference, difference)
        by_shift.append(sum_rows @ (squares @ sum_columns.T))
    distance = torch.cat(by_shift).flatten(1)
    distance[span * span // 2] = -1
    shift = distance.T.contiguous().topk(_GROUP, largest=False).indices
    across = width - side + 1
    corners = (rows[:, None] * across + columns).reshape(-1, 1)
    return corners + (shift // span - _REACH) * across + shift % span - _REACH


def _window_sums(starts: Tensor, length: int, side: int, like: Tensor) -> Tensor:
    inside = torch.arange(length, device=like.device) - starts[:, None]
    return ((inside >= 0) & (inside < side)).to(like.dtype)


def rebuild(pilot: Tensor, noisy: Tensor, variance: Tensor, groups: Tensor, side: int) -> Tensor:
    """One channel (rows, columns), as the weighted mean of its rebuilt patches.

    With X the pilot's group and Y the noisy one, a group becomes (I − r (XXᵀ + rI)⁻¹) Y, where r
    is the patch's size times the local `variance`.
    """
    members, size = groups.flatten(), side * side

    def patches(image: Tensor) -> Tensor:
        table = image.unfold(0, side, 1).unfold(1, side, 1).reshape(-1, size)
        return table.index_select(0, members).view(-1, _GROUP, size)

    height, width = pilot.shape
    down, across = height - side + 1, width - side + 1
    centres = variance[side // 2 :, side // 2 :][:down, :across].flatten()
    clean = patches(pilot)
    level = clean.mean((1, 2), keepdim=True)
    gram = clean.sub_(level) @ clean.mT
    diagonal = gram.diagonal(dim1=1, dim2=2)
    # The second term keeps the inverse within float32's reach on nearly clean data.
    ridge = size * centres[groups[:, :1]] + 1e-6 * diagonal.sum(1, keepdim=True)
    diagonal.add_(ridge)
    mixing = torch.linalg.inv_ex(gram).inverse.mul_(-ridge[..., None])
    mixing.diagonal(dim1=1, dim2=2).add_(1)

    # A patch counts in inverse proportion to the noise that it lets through.
    trust = 1 / (mixing.square().sum(2, keepdim=True) + 0.1 / _GROUP)
    rebuilt = torch.baddbmm(level, mixing, patches(noisy).sub_(level)).mul_(trust)
    totals = pilot.new_zeros(down * across, size).index_add_(0, members, rebuilt.view(-1, size))
    counts = pilot.new_zeros(down * across).index_add_(0, members, trust.flatten())

    offsets = torch.arange(side, dtype=pilot.dtype, device=pilot.device) - (side - 1) / 2
    taper = torch.exp(-((offsets / (0.4 * side)) ** 2) / 2)
    window = torch.outer(taper, taper).view(-1, 1)
    numerator, denominator = (
        F.fold((window * part)[None], (height, width), side)[0, 0] for part in (totals.T, counts)
    )
    return numerator / denominator
