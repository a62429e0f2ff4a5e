"""From a raster and the user's choices to a problem, and from its answer back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from napari_neurtv.arrays import Array, Region
from napari_neurtv.io import Raster
from napari_neurtv.io.lazy import OnDisk
from napari_neurtv.io.units import unit_ratios
from napari_neurtv.problems.axis_roles import AxisRoles
from napari_neurtv.problems.missing import full_index, holds
from napari_neurtv.problems.problem import GridProblem
from napari_neurtv.tasks import TASKS, Task


@dataclass(frozen=True, eq=False, kw_only=True)
class RasterRequest:
    """A raster and what to do with it. Making one reads no data.

    Bad bands are left out of the fit and copied to the result. So are no-data values, unless the
    task fills gaps. `missing` makes a mask in the shape of the data.
    """

    task: Task
    raster: Raster
    roles: AxisRoles
    missing: Callable[[], Any] | None = None
    missing_value: float | None = None
    fills_alpha: bool = False  # transparent pixels become opaque

    @property
    def data(self) -> Any:
        return self.raster.data

    @property
    def is_rgb(self) -> bool:
        return "S" in self.roles.letters

    @property
    def spacing(self) -> tuple[float, ...]:
        axes = list(self.roles.spatial)
        ratios = unit_ratios([self.raster.units[axis] for axis in axes])
        return tuple((np.abs(self.raster.spacing)[axes] * ratios).tolist())

    @property
    def kept_value(self) -> float | None:
        """The no-data value, if the result keeps it."""
        return None if TASKS[self.task].fills_gaps else self.raster.nodata

    @cached_property
    def good_bands(self) -> list[int]:
        """The bands to solve. It is empty if none is bad."""
        if self.roles.channel is None or not self.raster.bad_bands:
            return []
        good = sorted(set(range(self.data.shape[self.roles.channel])) - set(self.raster.bad_bands))
        if not good:
            raise ValueError("its header marks every band as bad: correct 'bbl' there")
        return good

    def problem(self) -> GridProblem:
        wavelengths = self.raster.wavelengths if TASKS[self.task].has_bands else None
        if wavelengths and self.good_bands:
            wavelengths = tuple(wavelengths[band] for band in self.good_bands)
        return GridProblem(
            self.task,
            self._without_bad_bands(self.data),
            missing=self.missing and self._without_bad_bands(self.missing()),
            missing_value=self.missing_value,
            channel_axis=self.roles.channel,
            stack_axes=self.roles.stack,
            spacing=self.spacing,
            wavelengths=wavelengths,
            has_alpha=self.is_rgb and self.data.shape[self.roles.channel] == 4,
        )

    def put_back(self, region: Region, restored: Array) -> Array:
        """The full result for a region with all its bands, from the solver's part of it."""
        if not (self.fills_alpha or self.good_bands or self.kept_value is not None):
            return restored
        original = self._read(region)
        restored = self.with_bad_bands(restored, original)
        if self.fills_alpha:
            opacity = original[..., 3]
            restored[..., 3] = np.where(opacity == 0, np.max(self.data[..., 3]), opacity)
        if self.kept_value is not None:
            restored[holds(original, self.kept_value)] = self.kept_value
        return restored

    def with_bad_bands(self, solved: Array, fill: Any) -> Array:
        """An array of the good bands, extended to all bands with the values of `fill`."""
        if not self.good_bands or (axis := self.roles.channel) is None:
            return solved
        shape = (*solved.shape[:axis], self.data.shape[axis], *solved.shape[axis + 1 :])
        whole = np.broadcast_to(fill, shape).astype(solved.dtype, order="C")
        np.moveaxis(whole, axis, 0)[self.good_bands] = np.moveaxis(solved, axis, 0)
        return whole

    def with_bands(self, region: Region, bands: slice) -> Region:
        return tuple(bands if a == self.roles.channel else part for a, part in enumerate(region))

    def record_with(self, restored: Array) -> Raster:
        whole = (slice(None),) * restored.ndim
        return replace(self.raster, data=self.put_back(whole, restored), coarser=())

    def _read(self, region: Region) -> Array:
        return np.asarray(self.data[region])

    def _without_bad_bands(self, array: Any) -> Any:
        if not self.good_bands or (axis := self.roles.channel) is None:
            return array
        if isinstance(array, np.ndarray):
            return array.take(self.good_bands, axis)
        shape = (*array.shape[:axis], len(self.good_bands), *array.shape[axis + 1 :])
        return OnDisk(partial(_read_bands, array, axis, self.good_bands), shape, array.dtype)


def _read_bands(array: Any, axis: int, bands: list[int], key: Any) -> Any:
    parts = full_index(key, len(array.shape))
    wanted, parts[axis] = parts[axis], slice(None)
    position = sum(isinstance(part, slice) for part in parts[:axis])
    return np.asarray(array[tuple(parts)]).take(np.array(bands)[wanted], position)
