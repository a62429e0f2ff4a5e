"""A fitted grid: blended tile fields, and the map from their components to the data's units."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from napari_neurtv import workers
from napari_neurtv.arrays import Array, result_dtype
from napari_neurtv.core.fields.field import Field
from napari_neurtv.core.grid_terms import pixels
from napari_neurtv.core.sites import Axis, Grid, Points
from napari_neurtv.grid.backbones import restored_field
from napari_neurtv.grid.hyperspectral.band_factor import between_bands
from napari_neurtv.grid.hyperspectral.floor import raise_to_floor
from napari_neurtv.grid.layout import GridLayout
from napari_neurtv.grid.tiling import APART, Cuts, Tile, Tiling
from napari_neurtv.result import FittedField
from napari_neurtv.saved_fits import SavedFit
from napari_neurtv.settings import Settings, resolve
from napari_neurtv.tasks import TASKS, Task

_MOST_RESAMPLED_VALUES = 2**31
_POINTS_AT_ONCE = 2048


@dataclass(eq=False, repr=False)
class GridFit(FittedField):
    """channel = offset + loadings · components. Each field holds the next few tiles, on the CPU."""

    task: Task
    settings: Settings
    layout: GridLayout
    tiling: Tiling
    fields: list[Field]
    loadings: Array  # (channels, components)
    offset: Array
    dtype: type[np.floating[Any]]
    opacity: Array | None  # an alpha channel (slices, 1, *spatial), kept as it came
    floor: float | None = None  # of a cube of counts

    def batches(self) -> Iterator[tuple[list[Tile], Field]]:
        start = 0
        for field in self.fields:
            count = len(field.weights.get("core", field.weights.get("offset", ())))
            yield self.tiling.tiles[start : start + count], field
            start += count

    def blended(self, channels: int, draw: Callable[[Field], Tensor], factor: int = 1) -> Array:
        """What `draw` gives for each field, blended into (slices, channels, *spatial)."""
        shape = (factor * cuts.length for cuts in self.tiling.cuts)
        canvas = np.zeros((self.tiling.slices, channels, *shape), np.float32)
        for (tiles, _), parts in zip(self.batches(), workers.each(draw, self.fields), strict=True):
            self.tiling.blend_into(canvas, tiles, parts.numpy(), factor)
        return canvas

    def render(self, factor: int = 1) -> Array:
        """(slices, channels, *spatial) in the data's units."""
        start = (1 / factor - 1) / 2
        axes = self.tiling.domain.axes
        grid = Grid(tuple(Axis(a.count * factor, start * a.step, a.step / factor) for a in axes))
        parts = self.blended(self.loadings.shape[1], lambda field: pixels(field, grid), factor)
        flat = self.loadings.astype(self.dtype) @ parts.reshape(*parts.shape[:2], -1)
        flat += self.offset.astype(self.dtype)[:, None]
        if self.floor is not None:
            for signatures in flat:
                raise_to_floor(signatures, self.floor)
        values = flat.reshape(len(parts), -1, *parts.shape[2:])
        if self.opacity is None:
            return np.asarray(values)
        opacity = self.opacity.astype(self.dtype)
        for axis in range(2, opacity.ndim):
            opacity = opacity.repeat(factor, axis)
        return np.concatenate([values, opacity], axis=1)

    def resample(self, factor: int) -> Array:
        if not isinstance(factor, Integral) or factor < 1:
            raise ValueError(f"the factor must be a whole number from 1 up, not {factor!r}")
        size = math.prod(self.layout.shape) * factor ** len(self.layout.spacing)
        if size > _MOST_RESAMPLED_VALUES:
            raise ValueError(f"that would make {size:.1e} values: use a smaller factor or region")
        return self.layout.from_slices(self.render(factor))

    def sample(self, coordinates: ArrayLike, *, channels: ArrayLike | None = None) -> Array:
        slices, positions = self._locate(np.asarray(coordinates, float))
        components = np.zeros((len(slices), self.loadings.shape[1]))
        value = (0,) * positions.shape[1]
        for tiles, field in self.batches():
            for i, tile in enumerate(tiles):
                near = np.flatnonzero(slices == tile.slice_index)
                share = np.full(len(near), self.tiling.share_in_time(tile))
                for axis, cuts in enumerate(self.tiling.cuts):
                    share = share * cuts.weight(tile.position[axis], positions[near, axis])
                    near, share = near[share > 0], share[share > 0]
                core = field.weights.get("core")
                alone = field if core is None else field.with_weights({"core": core[i : i + 1]})
                for start in range(0, len(near), _POINTS_AT_ONCE):
                    some = slice(start, start + _POINTS_AT_ONCE)
                    local = (positions[near[some]] - self.tiling.origin(tile)) * self.tiling.spacing
                    sites = Points(torch.tensor(local[None], dtype=torch.float32))
                    part = alone.derivatives(sites, [value])[value][0].numpy().T
                    components[near[some]] += share[some, None] * part
        values = self._channels_of(components, channels, slices, positions).astype(self.dtype)
        return values[:, 0] if self.layout.channel_axis is None else values

    def _locate(self, coordinates: Array) -> tuple[Array, Array]:
        """The slice and the spatial position of each row. Outside, the border is repeated."""
        layout = self.layout
        axes = sorted((*layout.stack_axes, *layout.spatial_axes))
        if coordinates.shape[1:] != (len(axes),) or not np.isfinite(coordinates).all():
            raise ValueError(
                f"coordinates of shape {coordinates.shape} do not fit: "
                f"give finite array indices of shape (n, {len(axes)})"
            )
        inside = coordinates.clip(-0.5, [layout.shape[axis] - 0.5 for axis in axes])
        slices = np.zeros(len(inside), int)
        for axis in layout.stack_axes:
            index = np.rint(inside[:, axes.index(axis)]).clip(0, layout.shape[axis] - 1)
            slices = slices * layout.shape[axis] + index.astype(int)
        return slices, inside[:, [axes.index(axis) for axis in layout.spatial_axes]]

    def _channels_of(
        self, components: Array, channels: ArrayLike | None, slices: Array, positions: Array
    ) -> Array:
        count = self.layout.channels
        picked = np.arange(count) if channels is None else np.atleast_1d(np.asarray(channels))
        if picked.ndim != 1 or not np.all((picked >= 0) & (picked <= count - 1)):
            raise ValueError(f"channels must be indices from 0 to {count - 1}, not {channels!r}")
        if TASKS[self.task].has_bands:
            table = between_bands(np.column_stack([self.loadings, self.offset]), picked)
            values = components @ table[:, :-1].T + table[:, -1]
            if self.floor is not None:
                whole = self.loadings @ components.T + self.offset[:, None]
                kept = raise_to_floor(whole, self.floor)[:, None]
                values = self.floor + kept * np.maximum(values - self.floor, 0)
            return np.asarray(values)
        if np.any(picked % 1):
            raise ValueError("only a cube has values between its channels: use whole numbers")
        values = components @ self.loadings.T + self.offset
        if self.opacity is not None:
            nearest = np.rint(positions).astype(int).clip(0, np.array(self.opacity.shape[2:]) - 1)
            values = np.column_stack([values, self.opacity[(slices, 0, *nearest.T)]])
        return np.asarray(values[:, picked.astype(int)])

    def _to_record(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header = {
            "shape": self.layout.shape,
            "channel_axis": self.layout.channel_axis,
            "stack_axes": self.layout.stack_axes,
            "spacing": self.layout.spacing,
            "tile_shape": [cuts.size for cuts in self.tiling.cuts],
            "tile_starts": [cuts.starts for cuts in self.tiling.cuts],
            "is_movie": self.layout.is_movie,
            "runs": astuple(self.tiling.runs),
            "batches": len(self.fields),
            "dtype": np.dtype(self.dtype).name,
            "floor": self.floor,
        }
        arrays = {"spectra": self.loadings, "offset": self.offset}  # keys are part of the format
        if self.opacity is not None:
            arrays["opacity"] = self.opacity
        for index, field in enumerate(self.fields):
            arrays |= {f"batch{index}.{name}": w.numpy() for name, w in field.weights.items()}
        return header, arrays

    @classmethod
    def _from_record(cls, saved: SavedFit) -> Self:
        task, settings, header, arrays = saved
        layout = GridLayout(
            tuple(header["shape"]),
            header["channel_axis"],
            tuple(header["stack_axes"]),
            tuple(header["spacing"]),
            header.get("is_movie", False),
        )
        axes = zip(layout.spatial_shape, header["tile_shape"], header["tile_starts"], strict=True)
        cuts = tuple(Cuts(length, size, tuple(starts)) for length, size, starts in axes)
        frames, size, starts = header.get("runs", astuple(APART))
        tiling = Tiling(layout.slices, cuts, layout.spacing, Cuts(frames, size, tuple(starts)))
        weights: dict[str, dict[str, Tensor]] = {}
        for key, array in arrays.items():
            batch, _, name = key.rpartition(".")
            if batch:
                weights.setdefault(batch, {})[name] = torch.from_numpy(array)
        fields = [
            restored_field(resolve(settings), tiling.domain, weights[f"batch{index}"])
            for index in range(header["batches"])
        ]
        dtype = result_dtype(np.dtype(header["dtype"]))
        loadings, offset, opacity = arrays["spectra"], arrays["offset"], arrays.get("opacity")
        floor = header.get("floor")
        return cls(task, settings, layout, tiling, fields, loadings, offset, dtype, opacity, floor)
