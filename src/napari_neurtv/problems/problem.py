"""What is to be restored: the data and its layout, apart from how to solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from napari_neurtv.tasks import Task


@dataclass(frozen=True, eq=False)
class GridProblem:
    """An image, cube, volume or stack. Making one reads no data.

    `data` and `missing` are numpy, dask or zarr arrays, or anything else with `shape`, `dtype`
    and slicing. `missing` has the shape of `data`, with or without the channel axis. Slices along
    `stack_axes` are solved apart, and frames along `time_axis` inform each other. The other axes
    are spatial, and `spacing` has an entry for each.
    """

    task: Task
    data: Any
    missing: Any = None
    missing_value: float | None = None
    channel_axis: int | None = None
    stack_axes: tuple[int, ...] = ()
    spacing: Sequence[float] | None = None
    wavelengths: Sequence[float] | None = None
    has_alpha: bool | None = None  # None: guess from a fourth channel
    time_axis: int | None = None


@dataclass(frozen=True, eq=False)
class PointProblem:
    """Values (n,) or (n, c), dense or sparse, at coordinates (n, 2 or 3). NaN is unknown."""

    task: Task
    coordinates: Any
    values: Any
    sections: Any = None  # a label for each point; sections are never neighbours


Problem = GridProblem | PointProblem
