"""What was chosen for restoring, copied out of the layers so that a worker can read it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import psutil  # type: ignore[import-untyped,unused-ignore]
from napari.layers import Image, Layer

from napari_neurtv import jobs
from napari_neurtv.analysis import pictures
from napari_neurtv.arrays import Array
from napari_neurtv.problems.axis_roles import AxisRoles, guess_letters
from napari_neurtv.problems.problem import GridProblem, PointProblem
from napari_neurtv.result import FittedField
from napari_neurtv.settings import Settings
from napari_neurtv.tasks import Task
from napari_neurtv.widgets.placement import Placement

Region = tuple[slice, ...]
COLOURS = ("red", "green", "blue")
_IMAGE_STYLE = (
    "attenuation", "blending", "colormap", "contrast_limits", "gamma", "interpolation2d",
    "interpolation3d", "iso_threshold", "opacity", "projection_mode", "rendering", "rgb",
)  # fmt: skip
_BYTES_PER_VALUE = 16  # a floor: the data, the fit and two frames, in float32


def full_resolution(layer: Layer) -> Any:
    """The layer's array, not yet read if it is lazy."""
    return layer.data[0] if layer.multiscale else layer.data


def guessed_letters(layer: Image, displayed: Sequence[int] = ()) -> str:
    """The likely role of each axis of a layer, leaving out the RGB axis."""
    wavelengths = layer.metadata.get("wavelengths")
    return guess_letters(
        full_resolution(layer).shape[: layer.ndim],
        stated=layer.metadata.get("axes"),
        labels=layer.axis_labels,
        displayed=displayed,
        num_bands=None if wavelengths is None else len(wavelengths),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class GridInput:
    """An Image layer, or a `region` of it. `missing` makes a mask in the layer's shape."""

    task: Task
    name: str
    metadata: dict[str, Any]
    layer_placement: Placement
    data: Any
    roles: AxisRoles
    spacing: tuple[float, ...]
    missing: Callable[[], Array] | None = None
    missing_value: float | None = None
    region: Region | None = None
    style: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, layer: Image, task: Task, letters: str, *, volume: bool = False) -> GridInput:
        roles = AxisRoles(letters + "S" * layer.rgb, volume)
        placement = Placement.of(layer)
        return cls(
            task=task,
            name=layer.name,
            metadata=dict(layer.metadata),
            layer_placement=placement,
            data=full_resolution(layer),
            roles=roles,
            spacing=placement.spacing(roles.spatial),
            missing_value=layer.metadata.get("nodata"),
            style={name: getattr(layer, name) for name in _IMAGE_STYLE},
        )

    @property
    def is_rgb(self) -> bool:
        return self.roles.letters.endswith("S")

    @property
    def window(self) -> Region:
        """The part that is solved."""
        return self.region or tuple(slice(0, size) for size in self.data.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.window)

    @cached_property
    def placement(self) -> Placement:
        """Where the solved part lies."""
        origin = [part.start for part in self.window[: self.layer_placement.ndim]]
        return self.layer_placement.subgrid(origin)

    @property
    def wavelengths(self) -> list[float] | None:
        known, axis = self.metadata.get("wavelengths"), self.roles.channel
        fits = known is not None and axis is not None and len(known) == self.data.shape[axis]
        return [float(value) for value in self.metadata["wavelengths"]] if fits else None

    @cached_property
    def observed(self) -> Array:
        """The solved part's values. This reads the data: keep it off the UI thread."""
        return np.asarray(self.data[self.window])

    def problem(self) -> GridProblem:
        return GridProblem(
            self.task,
            self.data,
            missing=None if self.missing is None else self.missing(),
            missing_value=self.missing_value,
            channel_axis=self.roles.channel,
            stack_axes=self.roles.stack,
            spacing=self.spacing,
            wavelengths=self.wavelengths if self.task == "denoise_hsi" else None,
            has_alpha=self.is_rgb and self.data.shape[-1] == 4,
        )

    def begin(self, settings: Settings, resume: FittedField | None = None) -> jobs.Job:
        require_memory(math.prod(self.shape) * _BYTES_PER_VALUE)
        problem = self.problem()
        if self.region is None:
            return jobs.start(problem, settings, resume=resume)
        return jobs.start_region(problem, settings, self.region, jobs.calibrate(problem, settings))


@dataclass(frozen=True, eq=False, kw_only=True)
class PointInput:
    """A Points layer. `values` has a column for each of `names`, and comes from `origin`."""

    task: Task
    name: str
    metadata: dict[str, Any]
    placement: Placement
    positions: Array
    origin: str  # "colours", "features" or "expression"
    names: Sequence[str]
    values: Callable[[], Any]
    features: Any = None
    style: dict[str, Any] = field(default_factory=dict)
    unknown_rows: Sequence[int] = ()
    missing_value: float | None = None

    @property
    def coordinates(self) -> Array:
        return np.asarray(self.positions * self.placement.scale)

    @property
    def unscaled(self) -> Placement:
        """The placement for data that is given in `coordinates`."""
        return self.placement.subgrid(0, 1 / self.placement.scale)

    @cached_property
    def gap(self) -> float:
        """The typical distance between neighbours. Slow at first: keep it off the UI thread."""
        return pictures.point_spacing(self.coordinates)

    @cached_property
    def observed(self) -> Any:
        """The values, dense or sparse, with NaN for the unknown. Keep it off the UI thread."""
        values = self.values()
        if self.missing_value is None and not self.unknown_rows:
            return values
        values = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
        unknown = np.zeros(values.shape, bool)
        if self.missing_value is not None:
            # Colours are float32, in which most typed values are not exact.
            unknown = np.isclose(values, self.missing_value, rtol=1e-6, atol=0)
            if self.origin == "colours":
                unknown &= unknown.all(axis=1, keepdims=True)
        unknown[list(self.unknown_rows)] = True
        return np.where(unknown, np.float32("nan"), values)

    @cached_property
    def likely_column(self) -> int:
        """The value to show first: one the layer has as a feature, or else the most expressed."""
        if self.origin != "expression":
            return 0
        listed = (index for index, name in enumerate(self.names) if name in self.features)
        totals = (
            self.observed.sum(axis=0)
            if hasattr(self.observed, "toarray")
            else np.nansum(self.observed, axis=0)
        )
        return next(listed, int(np.argmax(totals)))

    def observed_column(self, index: int) -> Array:
        column = self.observed[:, [index]]
        return np.ravel(column.toarray() if hasattr(column, "toarray") else column).astype(float)

    def begin(self, settings: Settings, resume: FittedField | None = None) -> jobs.Job:
        problem = PointProblem(self.task, self.coordinates, self.observed)
        job = jobs.start(problem, settings, resume=resume)
        _ = self.gap, self.likely_column  # the layers will need these, and this is the worker
        return job


Input = GridInput | PointInput


def require_memory(num_bytes: float) -> None:
    """Refuse now what would end in swapping, or in the system closing napari."""
    if num_bytes > psutil.virtual_memory().total:
        raise MemoryError
