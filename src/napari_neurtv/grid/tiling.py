"""Cutting a grid into equal overlapping tiles whose blending weights add up to one."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import product

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.core.sites import Axis, Grid

_ALIGNMENT = 8  # matrix products run fastest on whole vectors


@dataclass(frozen=True)
class Cuts:
    """The tiles along one axis."""

    length: int
    size: int
    starts: tuple[int, ...]

    @classmethod
    def of(cls, length: int, largest: int) -> Cuts:
        overlap = min(12, max(4, largest // 6))
        count = max(1, math.ceil((length - overlap) / (largest - overlap)))
        size = math.ceil((length + (count - 1) * overlap) / count)
        if count > 1:
            size = min(-(-size // _ALIGNMENT) * _ALIGNMENT, largest)
        starts = (i * (length - size) // max(count - 1, 1) for i in range(count))
        return cls(length, size, tuple(starts))

    def weight(self, tile: int, positions: Array) -> Array:
        """One tile's share at each position. It changes smoothly across each overlap."""
        return np.asarray(self._ramp(tile, positions) - self._ramp(tile + 1, positions))

    def _ramp(self, tile: int, positions: Array) -> Array:
        if tile in (0, len(self.starts)):
            return np.full(positions.shape, float(tile == 0))
        first, last = self.starts[tile], self.starts[tile - 1] + self.size - 1
        across = np.clip((positions - first) / (last - first), 0, 1)
        return np.asarray(np.sin(np.pi / 2 * across) ** 2)


APART = Cuts(1, 1, (0,))


@lru_cache(maxsize=512)
def _shares(cuts: Cuts, tile: int, factor: int) -> Array:
    """A tile's weights at its own pixels, subdivided `factor` times."""
    inside = (np.arange(factor * cuts.size) + 0.5) / factor - 0.5
    return cuts.weight(tile, cuts.starts[tile] + inside).astype(np.float32)


@dataclass(frozen=True)
class Tile:
    slice_index: int
    position: tuple[int, ...]  # which tile along each axis
    run: int = 0


@dataclass(frozen=True)
class Tiling:
    """With `runs`, the slices are movies, which are cut into overlapping runs of frames.

    The frames of one run at one position are then consecutive tiles, and make one batch.
    """

    slices: int
    cuts: tuple[Cuts, ...]
    spacing: tuple[float, ...]
    runs: Cuts = APART

    @cached_property
    def tiles(self) -> list[Tile]:
        positions = list(product(*(range(len(cuts.starts)) for cuts in self.cuts)))
        return [
            Tile(first + start + frame, position, run)
            for first in range(0, self.slices, self.runs.length)
            for run, start in enumerate(self.runs.starts)
            for position in positions
            for frame in range(self.runs.size)
        ]

    def share_in_time(self, tile: Tile) -> float:
        frame = tile.slice_index % self.runs.length - self.runs.starts[tile.run]
        return float(_shares(self.runs, tile.run, 1)[frame])

    @property
    def domain(self) -> Grid:
        """A tile's own pixels."""
        pairs = zip(self.cuts, self.spacing, strict=True)
        return Grid(tuple(Axis(cuts.size, 0.0, step) for cuts, step in pairs))

    def origin(self, tile: Tile) -> tuple[int, ...]:
        return tuple(cuts.starts[i] for cuts, i in zip(self.cuts, tile.position, strict=True))

    def window(self, tile: Tile, factor: int = 1) -> tuple[int | slice, ...]:
        """The tile's index into (slices, channels, *spatial), at `factor` times the resolution."""
        pairs = zip(self.origin(tile), self.cuts, strict=True)
        spans = (slice(factor * start, factor * (start + cuts.size)) for start, cuts in pairs)
        return (tile.slice_index, slice(None), *spans)

    def cut(self, array: Array, tiles: list[Tile]) -> Array:
        return np.stack([array[self.window(tile)] for tile in tiles])

    def blend_into(self, canvas: Array, tiles: list[Tile], parts: Array, factor: int = 1) -> None:
        for tile, part in zip(tiles, parts, strict=True):
            pairs = zip(self.cuts, tile.position, strict=True)
            shares = (_shares(cuts, index, factor) for cuts, index in pairs)
            weights = self.share_in_time(tile) * reduce(np.multiply.outer, shares)
            canvas[self.window(tile, factor)] += part * weights
