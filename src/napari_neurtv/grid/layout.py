"""Which axis of an array is which, and reading it as (slices, channels, *spatial)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.problems.problem import GridProblem
from napari_neurtv.tasks import TASKS


@dataclass(frozen=True)
class GridLayout:
    """The roles of an array's axes. `spacing` is relative to the finest spatial axis.

    In a movie the last of `stack_axes` is time, so that its frames are consecutive slices.
    """

    shape: tuple[int, ...]
    channel_axis: int | None
    stack_axes: tuple[int, ...]
    spacing: tuple[float, ...]
    is_movie: bool = False

    @property
    def spatial_axes(self) -> tuple[int, ...]:
        taken = (*self.stack_axes, self.channel_axis)
        return tuple(axis for axis in range(len(self.shape)) if axis not in taken)

    @property
    def spatial_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.spatial_axes)

    @property
    def plane_shape(self) -> tuple[int, ...]:
        """Rows and columns: the last two spatial axes, or one row."""
        return (1, *self.spatial_shape)[-2:]

    @property
    def stack_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.stack_axes)

    @property
    def slices(self) -> int:
        return math.prod(self.stack_shape)

    @property
    def frames(self) -> int:
        return self.stack_shape[-1] if self.is_movie else 1

    @property
    def channels(self) -> int:
        return 1 if self.channel_axis is None else self.shape[self.channel_axis]

    @property
    def _order(self) -> tuple[int, ...]:
        channel = () if self.channel_axis is None else (self.channel_axis,)
        return (*self.stack_axes, *channel, *self.spatial_axes)

    def resized(self, shape: tuple[int, ...]) -> GridLayout:
        """These axes with another shape. A volume one pixel thick is solved as an image."""
        flat = [i for i, axis in enumerate(self.spatial_axes) if shape[axis] == 1]
        if len(self.spacing) < 3 or not flat:
            return replace(self, shape=shape)
        apart = len(self.stack_axes) - self.is_movie
        stack = sorted((*self.stack_axes[:apart], self.spatial_axes[flat[0]]))
        spacing = _relative_spacing(np.delete(self.spacing, flat[0]), 2)
        return replace(
            self, shape=shape, stack_axes=(*stack, *self.stack_axes[apart:]), spacing=spacing
        )

    def places(self, region: tuple[slice, ...]) -> tuple[Array, Array]:
        """A region's rows and columns, from 0 to 1 across the whole."""
        every = [
            (np.arange(self.shape[a])[region[a]] + 0.5) / self.shape[a] for a in self.spatial_axes
        ]
        down, across = (np.full(1, 0.5), *every)[-2:]
        return down, across

    def to_slices(self, array: Array) -> Array:
        """An array with these axes, of any size, as (slices, channels, *spatial)."""
        spatial = [array.shape[axis] for axis in self.spatial_axes]
        channels = 1 if self.channel_axis is None else array.shape[self.channel_axis]
        return array.transpose(self._order).reshape(-1, channels, *spatial)

    def from_slices(self, array: Array) -> Array:
        """The inverse of `to_slices`, for any number of channels and any spatial size."""
        per_slice = array.shape[2:] if self.channel_axis is None else array.shape[1:]
        return array.reshape(*self.stack_shape, *per_slice).transpose(np.argsort(self._order))

    def map_from_slices(self, array: Array) -> Array:
        """A map (slices, 1, *spatial) with the data's axes, less the channel axis."""
        full = self.from_slices(array)
        return full if self.channel_axis is None else full.squeeze(self.channel_axis)


def layout_of(problem: GridProblem) -> GridLayout:
    """Check a problem's description without reading its data."""
    shape, dtype = tuple(problem.data.shape), np.dtype(problem.data.dtype)
    if dtype.kind not in "buif":
        raise ValueError(f"the data has type {dtype}: give an array of real numbers")
    if not shape or 0 in shape:
        raise ValueError(f"the data is empty (shape {shape}): give an array with pixels in it")
    channel = problem.channel_axis
    channel = None if channel is None else _axis(channel, len(shape), "channel_axis")
    stack = tuple(sorted({_axis(axis, len(shape), "stack_axes") for axis in problem.stack_axes}))
    if channel in stack:
        raise ValueError(f"axis {channel} is both the channel axis and in stack_axes: pick one")
    if is_movie := problem.time_axis is not None:
        time = _axis(problem.time_axis, len(shape), "time_axis")
        if time == channel or time in stack:
            role = "the channel axis" if time == channel else "in stack_axes"
            raise ValueError(f"axis {time} is both the time axis and {role}: pick one")
        stack = (*stack, time)
    ndim = len(shape) - len(stack) - (channel is not None)
    if not 1 <= ndim <= 3:
        raise ValueError(
            f"data of shape {shape} is left with {ndim} spatial axes, and 1 to 3 are needed: "
            "check channel_axis, name a time_axis, or list axes to solve apart in stack_axes"
        )
    if is_movie and ndim == 1:
        raise ValueError(
            f"data of shape {shape} has frames of one line: leave time_axis out, so that it is "
            "restored as a picture"
        )
    layout = GridLayout(shape, channel, stack, _relative_spacing(problem.spacing, ndim), is_movie)
    if TASKS[problem.task].has_bands and layout.channels < 3:
        raise ValueError(
            f"a cube needs at least 3 bands and this has {layout.channels}: "
            "check channel_axis, or use denoise"
        )
    _check_mask(problem.missing, layout)
    return layout.resized(shape)


def _axis(axis: Any, ndim: int, name: str) -> int:
    if not isinstance(axis, Integral) or not -ndim <= int(axis) < ndim:
        raise ValueError(f"{name} {axis!r} is not an axis of the data: use {-ndim} to {ndim - 1}")
    return int(axis) % ndim


def _relative_spacing(spacing: Any, ndim: int) -> tuple[float, ...]:
    steps = np.ones(ndim) if spacing is None else np.asarray(spacing, float)
    if steps.shape != (ndim,) or not np.all(np.isfinite(steps) & (steps > 0)):
        raise ValueError(f"spacing {spacing} does not fit: give {ndim} positive pixel sizes")
    return tuple((steps / steps.min()).tolist())


def _check_mask(mask: Any, layout: GridLayout) -> None:
    if mask is None:
        return
    pixels = tuple(n for axis, n in enumerate(layout.shape) if axis != layout.channel_axis)
    shapes = dict.fromkeys((layout.shape, pixels))
    if tuple(mask.shape) not in shapes:
        raise ValueError(
            f"the mask of missing values has shape {tuple(mask.shape)}: "
            f"give one of shape {' or '.join(map(str, shapes))}"
        )


def read(
    problem: GridProblem, layout: GridLayout, region: tuple[slice, ...]
) -> tuple[Array, Array]:
    """A region's values, which may be a view of the caller's array, and where they are known."""
    raw = problem.data[region]
    values = np.asarray(raw)
    known = np.isfinite(values)
    if np.ma.is_masked(raw):
        known &= ~np.ma.getmaskarray(raw)
    if problem.missing_value is not None:
        known &= ~is_marker(values, problem.missing_value)
    if problem.missing is not None:
        axis = layout.channel_axis
        if axis is None or len(problem.missing.shape) == values.ndim:
            missing = np.asarray(problem.missing[region])
        else:
            missing = np.asarray(problem.missing[region[:axis] + region[axis + 1 :]])
            missing = np.expand_dims(missing, axis)
        known &= missing == 0
    return layout.to_slices(values), layout.to_slices(known)


def is_marker(values: Array, marker: float) -> Array:
    """Where the data holds `marker`, as rounded to the data's own precision."""
    with np.errstate(over="ignore"):
        return np.asarray(values == float(marker))
