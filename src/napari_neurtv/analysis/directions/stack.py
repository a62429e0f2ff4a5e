"""An array as the images or volumes in it that are measured one by one."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from napari_neurtv.arrays import Array, Region, result_dtype
from napari_neurtv.io.casting import holds
from napari_neurtv.problems.rasters import RasterRequest

Index = tuple[int, ...]
_SHORTEST_SIDE = 5
_AXIS_NAMES = {"C": "channel", "T": "time", "Z": "z"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Stack:
    """`spatial` lists the axes of one slice, depth first. `names` has all others but `colour`.

    An `Index` has an entry for each named axis. Colours are averaged, and only the part of each
    slice that lies in `window` is read.
    """

    data: Any
    spatial: tuple[int, ...]
    spacing: tuple[float, ...]
    names: Mapping[int, str]
    colour: int | None = None
    nodata: float | None = None
    window: Region | None = None

    def __post_init__(self) -> None:
        if np.dtype(self.data.dtype).kind not in "buif":
            raise ValueError(f"the data has type {self.data.dtype}: give an array of real numbers")
        if not self.count or min(self.slice_shape) < _SHORTEST_SIDE:
            kind = "a volume" if self.is_volume else "an image"
            raise ValueError(
                f"{kind} of shape {self.slice_shape} is too small to have directions: each side "
                f"needs {_SHORTEST_SIDE} pixels, so check which axes hold channels or slices"
            )

    @classmethod
    def of(cls, request: RasterRequest) -> Stack:
        letters, spatial = request.roles.letters, request.roles.spatial
        steps = dict(zip(spatial, request.spacing, strict=True))
        spatial = tuple(sorted(spatial, key=lambda axis: letters[axis] != "Z"))
        names = {
            axis: _AXIS_NAMES.get(letter, "") if letters.count(letter) == 1 else ""
            for axis, letter in enumerate(letters)
            if axis not in spatial and letter != "S"
        }
        return cls(
            data=request.data,
            spatial=spatial,
            spacing=tuple(steps[axis] for axis in spatial),
            names={axis: name or f"axis_{axis}" for axis, name in names.items()},
            colour=letters.index("S") if request.is_rgb else None,
            nodata=request.raster.nodata,
        )

    @property
    def is_volume(self) -> bool:
        return len(self.spatial) == 3

    @property
    def axes(self) -> list[int]:
        """The axes that maps have: all but the colours."""
        return sorted((*self.spatial, *self.names))

    @property
    def slice_shape(self) -> tuple[int, ...]:
        return tuple(len(self._range(axis)) for axis in self.spatial)

    @property
    def count(self) -> int:
        return math.prod(self.data.shape[axis] for axis in self.names)

    def indices(self) -> Iterator[Index]:
        return product(*(range(self.data.shape[axis]) for axis in self.names))

    def box(self, index: Index) -> Region:
        """Where a slice lies along `axes`."""
        parts = {axis: range(at, at + 1) for axis, at in zip(self.names, index, strict=True)}
        ranges = (parts.get(axis) or self._range(axis) for axis in self.axes)
        return tuple(slice(each.start, each.stop) for each in ranges)

    def read(self, index: Index) -> Array:
        """A slice's values, with NaN where they are unknown."""
        box = list(self.box(index))
        if self.colour is not None:
            box.insert(self.colour, slice(None))
        raw = self.data[tuple(box)]
        values = np.array(raw, result_dtype(np.dtype(raw.dtype)))
        unknown = ~np.isfinite(values) | np.ma.getmask(raw)
        marked = np.zeros_like(unknown) if self.nodata is None else holds(values, self.nodata)
        values[unknown] = np.nan
        if self.colour is not None:
            colours = np.moveaxis(values, self.colour, 0)
            marked = marked.all(axis=self.colour) | (colours[3:] == 0).any(axis=0)
            values = colours[:3].mean(axis=0)
        values[marked] = np.nan
        return self.squeezed(values)

    def squeezed(self, values: Array) -> Array:
        """What fills a `box`, with the axes of a slice."""
        return values.transpose(self._order).reshape(self.slice_shape)

    def expanded(self, values: Array) -> Array:
        """The inverse of `squeezed`. Any axes after a slice's stay last."""
        values = values[(None,) * len(self.names)]
        return values.transpose(*np.argsort(self._order), *range(len(self.axes), values.ndim))

    @property
    def _order(self) -> list[int]:
        return [self.axes.index(axis) for axis in (*self.names, *self.spatial)]

    def _range(self, axis: int) -> range:
        whole = range(self.data.shape[axis])
        return whole[self.window[axis]] if self.window else whole
