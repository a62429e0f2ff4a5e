"""Where NL-Ridge's patches lie, as flat indices, so that it works alike in any number of axes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

_TAPER = 0.35  # σ of the weights toward a patch's rim, in sides


@dataclass(frozen=True)
class Patches:
    """Patches of `size` in an array of `shape`, both with rows and columns last.

    References lie at most `stride` apart, and each has a window of up to `search` corners.
    """

    shape: tuple[int, ...]
    size: tuple[int, ...]
    stride: tuple[int, ...]
    search: tuple[int, ...]
    device: torch.device

    @staticmethod
    @lru_cache(maxsize=32)
    def of(
        shape: tuple[int, ...],
        size: tuple[int, ...],
        stride: tuple[int, ...],
        search: tuple[int, ...],
        device: torch.device,
    ) -> Patches:
        """Sizes that are not given, along the first axes, are 1. The rest are cut to fit."""
        size, stride, search = ((1,) * (len(shape) - len(t)) + t for t in (size, stride, search))
        size = tuple(map(min, size, shape))
        places = [length - side + 1 for length, side in zip(shape, size, strict=True)]
        return Patches(
            shape, size, tuple(map(min, stride, size)), tuple(map(min, search, places)), device
        )

    @cached_property
    def references(self) -> Tensor:
        return self._flat(self._spread)

    @cached_property
    def windows(self) -> Tensor:
        """The first corner of each reference's window."""
        axes = zip(self._spread, self.shape, self.size, self.search, strict=True)
        return self._flat(
            [(at - n // 2).clamp(0, full - side + 1 - n) for at, full, side, n in axes]
        )

    @cached_property
    def candidates(self) -> Tensor:
        """A window's corners from its first one, (lines, columns)."""
        return self._flat([self._range(n) for n in self.search]).view(-1, self.search[-1])

    @cached_property
    def pixels(self) -> Tensor:
        """A patch's pixels from its corner, (lines, columns)."""
        return self._flat([self._range(n) for n in self.size]).view(-1, self.size[-1])

    @cached_property
    def blocks(self) -> Tensor:
        """The corners of a patch's 2×2 blocks."""
        return self.pixels.view(-1, *self.size[-2:])[:, :-1:2, :-1:2].flatten()

    @cached_property
    def taper(self) -> Tensor:
        """The weight of each of `pixels`."""
        down, across = (
            torch.exp(-(((self._range(n) - (n - 1) / 2) / (_TAPER * n)) ** 2) / 2)
            for n in self.size[-2:]
        )
        return torch.outer(down, across).repeat(math.prod(self.size[:-2]), 1)

    @cached_property
    def _spread(self) -> list[Tensor]:
        """Along each axis, evenly spread corners from the first to the last."""
        spread = []
        for length, side, stride in zip(self.shape, self.size, self.stride, strict=True):
            count = math.ceil((length - side) / stride)
            spread.append(self._range(count + 1) * (length - side) // max(count, 1))
        return spread

    def _range(self, count: int) -> Tensor:
        return torch.arange(count, device=self.device)

    def _flat(self, places: list[Tensor]) -> Tensor:
        flat = places[0]
        for length, along in zip(self.shape[1:], places[1:], strict=True):
            flat = (flat[:, None] * length + along).flatten()
        return flat
