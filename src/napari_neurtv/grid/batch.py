"""A batch of tiles on its device, and the same data with its planes grouped otherwise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from napari_neurtv.core.fields.field import Field
from napari_neurtv.core.fields.tensor import TensorField
from napari_neurtv.core.grid_terms import Observed
from napari_neurtv.core.local_noise import LocalNoise, NoiseAt
from napari_neurtv.core.sites import Grid

Reshape = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Batch:
    """`slopes` is as in `PhasePenalty`. If it `is_run`, its tiles are consecutive frames."""

    field: Field
    grid: Grid
    data: Observed
    noise: NoiseAt
    slopes: Tensor | None
    is_run: bool = False

    @property
    def series(self) -> int | None:
        """The axis of (tiles, components, *grid) whose planes inform each other most."""
        return 0 if self.is_run else 2 if len(self.grid.axes) == 3 else None


class View(NamedTuple):
    """Another batch of the same values, and the way back from its pixels."""

    batch: Batch
    back: Reshape


def as_planes(batch: Batch, start: Tensor) -> View:
    """Each frame or slice as a picture of its own, with its field at the pixels `start`."""
    tiles, _, *depth, rows, columns = start.shape

    def there(values: Tensor) -> Tensor:
        return values.movedim(1, -3).reshape(-1, values.shape[1], rows, columns)

    def back(values: Tensor) -> Tensor:
        return values.view(tiles, *depth, -1, rows, columns).movedim(-3, 1).contiguous()

    return _view(batch, start, Grid(batch.grid.axes[-2:]), there, back)


def as_volumes(batch: Batch, start: Tensor) -> View:
    """A run as one volume for each slice, whose depth is time at one pixel a frame."""
    frames, _, *depth, rows, columns = start.shape

    def there(values: Tensor) -> Tensor:
        return values.reshape(*values.shape[:2], -1, rows, columns).transpose(0, 2).contiguous()

    def back(values: Tensor) -> Tensor:
        return values.transpose(0, 2).reshape(frames, -1, *depth, rows, columns)

    plane = batch.grid.axes[-2:]
    time = replace(min(plane, key=lambda axis: axis.step), count=frames)
    return _view(batch, start, Grid((time, *plane)), there, back)


def _view(batch: Batch, start: Tensor, grid: Grid, there: Reshape, back: Reshape) -> View:
    def noise(estimate: Callable[[], Tensor]) -> LocalNoise:
        found = batch.noise(lambda: back(estimate()))
        return replace(found, level=there(found.level.expand_as(start)))

    data = batch.data
    known = None if data.known is None else there(data.known)
    data = replace(data, values=there(data.values), known=known)
    field = TensorField(grid, {"core": there(torch.empty_like(start))})
    field.weights = {"core": field.analyse(there(start))}
    return View(Batch(field, grid, data, noise, batch.slopes), back)
