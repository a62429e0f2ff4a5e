"""From a raster to the problem that the engine solves, and from its answer back."""

from __future__ import annotations

import argparse
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_neurtv.arrays import Array, Region
from napari_neurtv.cli.missing import Missing, find_missing
from napari_neurtv.io import Raster
from napari_neurtv.io.lazy import OnDisk
from napari_neurtv.io.units import unit_ratios
from napari_neurtv.problems.problem import GridProblem


class GridWork:
    """One input of denoise, inpaint or denoise-hsi. Making it reads no lazy data."""

    def __init__(self, raster: Raster, arguments: argparse.Namespace) -> None:
        task, is_volume = arguments.task, getattr(arguments, "volume", False)
        roles = _roles(raster, is_cube=task == "denoise_hsi", is_volume=is_volume)
        channel = next((roles.index(letter) for letter in "SC" if letter in roles), None)
        spatial = [a for a, role in enumerate(roles) if role in ("ZYX" if is_volume else "YX")]
        ratios = unit_ratios([raster.units[axis] for axis in spatial])
        missing = Missing(value=raster.nodata)
        if task == "inpaint":
            missing = find_missing(raster, channel, arguments.mask, arguments.missing_value)
        bands = _good_bands(raster, channel)
        self.raster = raster
        self.untouched = Untouched(
            raster.data,
            channel,
            bands,
            nodata=None if task == "inpaint" else raster.nodata,
            fills_alpha=missing.is_transparency,
        )
        wavelengths = raster.wavelengths if task == "denoise_hsi" else None
        self.problem = GridProblem(
            task,
            self.untouched.without_bad_bands(raster.data),
            missing=self.untouched.without_bad_bands(missing.mask),
            missing_value=missing.value,
            channel_axis=channel,
            stack_axes=tuple(a for a in range(len(roles)) if a != channel and a not in spatial),
            spacing=[
                abs(raster.spacing[a]) * ratio for a, ratio in zip(spatial, ratios, strict=True)
            ],
            wavelengths=[wavelengths[b] for b in bands] if wavelengths and bands else wavelengths,
            has_alpha="S" in roles and raster.data.shape[roles.index("S")] == 4,
        )
        notes = [f"axes {roles}" + " in 3-D" * is_volume, missing.summary]
        if bands:
            notes.append(f"{len(raster.bad_bands)} bad bands copied")
        self.summary = "; ".join(filter(None, notes))

    def record_with(self, restored: Array) -> Raster:
        whole = (slice(None),) * restored.ndim
        return replace(self.raster, data=self.untouched.put_back(whole, restored), coarser=())


def _roles(raster: Raster, *, is_cube: bool, is_volume: bool) -> str:
    """The axes, with a lone stack axis standing in for the bands or depth that is asked for."""
    axes = raster.axes
    if is_cube and "C" not in axes:
        others = [letter for letter in axes if letter not in "YX"]
        if len(others) != 1:
            raise ValueError(
                f"its axes are {axes}, with no bands: mark them as C with --axes, or use denoise"
            )
        return axes.replace(others[0], "C")
    if is_volume and "Z" not in axes:
        if axes.count("Q") != 1:
            raise ValueError(f"its axes are {axes}, and --volume needs a Z: name it with --axes")
        return axes.replace("Q", "Z")
    return axes


def _good_bands(raster: Raster, channel: int | None) -> list[int] | None:
    if channel is None or not raster.bad_bands:
        return None
    good = sorted(set(range(raster.data.shape[channel])) - set(raster.bad_bands))
    if not good:
        raise ValueError("its header marks every band as bad: correct 'bbl' there")
    return good


@dataclass(frozen=True, eq=False)
class Untouched:
    """What bypasses the solver: bad bands, which would spoil the rest, and no-data pixels."""

    data: Any
    channel: int | None
    good_bands: list[int] | None
    nodata: float | None
    fills_alpha: bool

    def without_bad_bands(self, array: Any) -> Any:
        if array is None or self.good_bands is None or self.channel is None:
            return array
        return _BandSubset(array, self.channel, self.good_bands).as_array()

    def put_back(self, region: Region, restored: Array) -> Array:
        """The full result for a region, from the solver's part of it."""
        if self.fills_alpha:
            opacity = np.asarray(self.data[region])[..., 3]
            restored[..., 3] = np.where(opacity == 0, np.max(self.data[..., 3]), opacity)
        if self.good_bands is None and self.nodata is None:
            return restored
        original = np.asarray(self.data[self.with_all_bands(region)])
        if self.good_bands is not None and self.channel is not None:
            solved, restored = restored, original.astype(restored.dtype)
            np.moveaxis(restored, self.channel, 0)[self.good_bands] = np.moveaxis(
                solved, self.channel, 0
            )
        if self.nodata is not None:
            is_nodata = np.isnan(original) if np.isnan(self.nodata) else original == self.nodata
            restored[is_nodata] = self.nodata
        return restored

    def with_all_bands(self, region: Region) -> Region:
        return tuple(slice(None) if a == self.channel else part for a, part in enumerate(region))


@dataclass(frozen=True, eq=False)
class _BandSubset:
    data: Any
    axis: int
    bands: list[int]

    def as_array(self) -> Any:
        if isinstance(self.data, np.ndarray):
            return self.data.take(self.bands, self.axis)
        shape = list(self.data.shape)
        shape[self.axis] = len(self.bands)
        return OnDisk(self._read, tuple(shape), self.data.dtype)

    def _read(self, key: Any) -> Array:
        parts = list(key) if isinstance(key, tuple) else [] if key is Ellipsis else [key]
        parts += [slice(None)] * (len(self.data.shape) - len(parts))
        wanted, parts[self.axis] = parts[self.axis], slice(None)
        position = sum(isinstance(part, slice) for part in parts[: self.axis])
        values: Array = np.asarray(self.data[tuple(parts)])
        return np.asarray(values.take(np.array(self.bands)[wanted], position))
