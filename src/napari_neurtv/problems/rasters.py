"""From a raster and the user's choices to a problem, and from its answer back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from napari_neurtv.arrays import Array, Region
from napari_neurtv.io import Raster
from napari_neurtv.io.casting import holds, keep_off
from napari_neurtv.io.lazy import OnDisk, full_index
from napari_neurtv.io.units import unit_ratios
from napari_neurtv.problems.axis_roles import AxisRoles
from napari_neurtv.problems.missing import spread, transparent_pixels
from napari_neurtv.problems.problem import GridProblem
from napari_neurtv.tasks import TASKS, Task


@dataclass(frozen=True, eq=False, kw_only=True)
class RasterRequest:
    """A raster and what to do with it. Making one reads no data.

    Bad bands and alpha are left out of the fit and copied to the result. So are no-data values
    and masked or transparent pixels, unless the task fills gaps. `missing` makes a mask in the
    shape of the data.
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
        """The bands to solve. It is empty if all are."""
        copied = {*self.raster.bad_bands, self.raster.alpha_band} - {None}
        if self.roles.channel is None or self.is_rgb or not copied:
            return []
        good = [band for band in range(self.data.shape[self.roles.channel]) if band not in copied]
        if not good:
            raise ValueError("its header marks every band as bad: correct 'bbl' there")
        return good

    def problem(self) -> GridProblem:
        wavelengths = self.raster.wavelengths if TASKS[self.task].has_bands else None
        if wavelengths and self.good_bands:
            wavelengths = tuple(wavelengths[band] for band in self.good_bands)
        missing = self.missing and self.missing()
        if self._hides_pixels or self.raster.nodata not in (None, self.missing_value):
            read = partial(_read_missing, replace(self, missing=None), missing)
            missing = OnDisk(read, self.data.shape, bool)
        return GridProblem(
            self.task,
            self._without_bad_bands(self.data),
            missing=None if missing is None else self._without_bad_bands(missing),
            missing_value=self.missing_value,
            channel_axis=self.roles.channel,
            time_axis=self.roles.time,
            stack_axes=self.roles.stack,
            spacing=self.spacing,
            wavelengths=wavelengths,
            has_alpha=self.is_rgb and self.data.shape[self.roles.channel] == 4,
        )

    def put_back(self, region: Region, restored: Array) -> Array:
        """The full result for a region with all its bands, from the solver's part of it."""
        nodata = self.raster.nodata
        if not (self.fills_alpha or self.good_bands or self._hides_pixels or nodata is not None):
            return restored
        original = self._read(region)
        if nodata is not None:
            keep_off(restored, nodata)
        restored = self.with_bad_bands(restored, original)
        if self.fills_alpha and self.raster.opacity:
            axis, index = self.raster.opacity
            alpha: tuple[Any, ...] = (*[slice(None)] * axis, index)
            opaque = np.max(np.asarray(self.data[alpha]))
            restored[alpha] = np.where(original[alpha] == 0, opaque, original[alpha])
        if not TASKS[self.task].fills_gaps:
            np.copyto(restored, original, "unsafe", self.without_data(region, original))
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
        return replace(self.described(self.raster), data=self.put_back(whole, restored))

    def described(self, raster: Raster) -> Raster:
        """`raster` without what does not hold for the result."""
        valid = None if TASKS[self.task].fills_gaps else raster.valid
        return replace(raster, coarser=(), valid=valid)

    @cached_property
    def _hides_transparent(self) -> bool:
        """Some programs leave alpha at 0 throughout, and mean nothing by it."""
        if self.raster.opacity is None or TASKS[self.task].fills_gaps:
            return False
        if not isinstance(self.data, np.ndarray):
            return True
        clear = transparent_pixels(self.raster, self.data)
        return bool(clear.any() and not clear.all())

    @property
    def _hides_pixels(self) -> bool:
        return self.raster.valid is not None or self._hides_transparent

    def without_data(self, region: Region, values: Array) -> Array:
        """Where the file says that a region's `values`, of all bands, are no measurements."""
        raster, absent = self.raster, np.zeros(values.shape, bool)
        if raster.nodata is not None:
            absent |= holds(values, raster.nodata)
        if raster.valid is not None:
            absent |= ~spread(raster.valid, raster.picture_axes, self.data.shape)[region]
        if self._hides_transparent:
            absent |= transparent_pixels(raster, values)
        return absent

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


def _read_missing(request: RasterRequest, marked: Any, key: Any) -> Array:
    """Part of the mask of what the file or the user calls missing."""
    parts, channel = full_index(key, len(request.data.shape)), request.roles.channel
    # Alpha is one of the bands, so all are read; then the key's other effects are applied.
    region = tuple(
        slice(None) if axis == channel else p if isinstance(p, slice) else slice(p, p + 1 or None)
        for axis, p in enumerate(parts)
    )
    rest = tuple(
        p if axis == channel else slice(None) if isinstance(p, slice) else 0
        for axis, p in enumerate(parts)
    )
    absent = request.without_data(region, np.asarray(request.data[region]))[rest]
    return np.asarray(absent if marked is None else absent | (np.asarray(marked[key]) != 0))
