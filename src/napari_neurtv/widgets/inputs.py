"""What was chosen for restoring, copied out of the layers so that a worker can read it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import psutil  # type: ignore[import-untyped,unused-ignore]
from napari.layers import Image, Layer

from napari_neurtv import jobs
from napari_neurtv.analysis import pictures
from napari_neurtv.arrays import Array, Region
from napari_neurtv.io import Raster
from napari_neurtv.io.point_columns import dense
from napari_neurtv.io.units import unit_ratios, unit_symbol
from napari_neurtv.out_of_core import fits_in_memory
from napari_neurtv.problems.axis_roles import AxisRoles, guess_letters
from napari_neurtv.problems.missing import holds
from napari_neurtv.problems.problem import GridProblem
from napari_neurtv.problems.rasters import RasterRequest
from napari_neurtv.problems.tables import TableRequest
from napari_neurtv.result import FittedField, Restoration
from napari_neurtv.settings import Settings
from napari_neurtv.tasks import TASKS, Task
from napari_neurtv.widgets import lazy
from napari_neurtv.widgets.files.records import CORRECTED_LETTERS as CORRECTED_LETTERS
from napari_neurtv.widgets.files.records import band_fields, source_of
from napari_neurtv.widgets.placement import Placement

_IMAGE_STYLE = (
    "attenuation", "blending", "colormap", "contrast_limits", "gamma", "interpolation2d",
    "interpolation3d", "iso_threshold", "opacity", "projection_mode", "rendering", "rgb",
)  # fmt: skip
_OF_BANDS = ("wavelengths", "wavelength_units", "bad_bands")


def image_style(layer: Image) -> dict[str, Any]:
    """Keywords for making a layer that is displayed like this one."""
    return {name: getattr(layer, name) for name in _IMAGE_STYLE}


def levels_of(layer: Layer) -> list[Any]:
    """The layer's arrays, from fine to coarse."""
    return list(layer.data) if layer.multiscale else [layer.data]


def full_resolution(layer: Layer) -> Any:
    """The layer's array, not yet read if it is lazy."""
    return layer.data[0] if layer.multiscale else layer.data


def guessed_letters(layer: Image, displayed: Sequence[int] = (), *, has_bands: bool = False) -> str:
    """The likely role of each axis of a layer, leaving out the RGB axis."""
    if len(corrected := CORRECTED_LETTERS.get(layer, "")) == layer.ndim:
        return corrected
    wavelengths = layer.metadata.get("wavelengths")
    stated = layer.metadata.get("axes")
    if has_bands and source_of(layer.metadata).get("axes_are_guessed") and "C" not in str(stated):
        stated = "Q" * layer.ndim
    return guess_letters(
        full_resolution(layer).shape[: layer.ndim],
        stated=stated,
        labels=layer.axis_labels,
        steps=list(zip(layer.scale, map(unit_symbol, layer.units), strict=True)),
        displayed=displayed,
        num_bands=None if wavelengths is None else len(wavelengths),
        has_bands=has_bands,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class GridInput(RasterRequest):
    """An Image layer, or a `region` of it. `metadata` is for its results, with these roles."""

    name: str
    metadata: dict[str, Any]
    layer_placement: Placement
    style: dict[str, Any]
    region: Region | None = None

    @classmethod
    def of(cls, layer: Image, task: Task, letters: str, **joined: bool) -> GridInput:
        """`joined` may hold `volume` and `movie`, as in `AxisRoles`."""
        roles = AxisRoles.for_task(letters + "S" * layer.rgb, task, **joined)
        placement = Placement.of(layer)
        data, metadata = full_resolution(layer), dict(layer.metadata)
        steps = placement.spacing((*range(layer.ndim), letters.index("X")))[:-1]  # in X's unit
        # The user may have given the channel role to another axis than the file's bands.
        has_bands = str(metadata.get("axes")).find("C") in (-1, roles.channel)
        num_bands = data.shape[roles.channel] if has_bands and roles.channel is not None else None
        axes, spacing = roles.letters, (*steps, *[1.0] * layer.rgb)
        raster = Raster(data=data, axes=axes, spacing=spacing, **band_fields(metadata, num_bands))
        # An axis that nobody has named is left for the writer to name, as for the layer itself.
        is_unnamed = "Q" in letters and "axes" not in metadata and layer not in CORRECTED_LETTERS
        if not (is_unnamed and letters == guessed_letters(layer)):
            metadata["axes"] = axes
        if not has_bands:
            metadata = {key: metadata[key] for key in metadata if key not in _OF_BANDS}
        return cls(
            task=task,
            raster=raster,
            roles=roles,
            missing_value=raster.nodata,
            name=layer.name,
            metadata=metadata,
            layer_placement=placement,
            style=image_style(layer),
        )

    @property
    def window(self) -> Region:
        """The part that is solved."""
        return self.region or tuple(slice(0, size) for size in self.data.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.window)

    @property
    def solved_shape(self) -> tuple[int, ...]:
        """`shape` without the bad bands."""
        num_bands, channel = len(self.good_bands), self.roles.channel
        return tuple(num_bands or n if a == channel else n for a, n in enumerate(self.shape))

    @cached_property
    def placement(self) -> Placement:
        """Where the solved part lies."""
        origin = [part.start for part in self.window[: self.layer_placement.ndim]]
        return self.layer_placement.subgrid(origin)

    @cached_property
    def observed(self) -> Array:
        """The solved part's values. This reads the data: keep it off the UI thread."""
        return np.asarray(self._stoppable_data[self.window])

    @cached_property
    def _stoppable_data(self) -> Any:
        return lazy.stoppable(self.data, self.roles.letters)

    def stoppable(self) -> GridInput:
        """A copy whose lazy data is read only until the worker is told to stop."""
        return replace(self, raster=replace(self.raster, data=self._stoppable_data))

    def begin(self, settings: Settings, resume: FittedField | None = None) -> jobs.Job:
        if not fits_in_memory(self.shape):
            raise MemoryError
        source, region = self.stoppable(), self.region
        if region is None and not isinstance(self.data, np.ndarray):  # read it only once
            source = replace(self, raster=replace(self.raster, data=self.observed))
        problem = source.problem()
        if region is not None and self.good_bands:
            region = self.with_bands(region, slice(0, len(self.good_bands)))
        if TASKS[self.task].fills_gaps:
            self._require_gaps(problem, region)
        if region is None:
            return _JobWithPutBack(jobs.start(problem, settings, resume=resume), self)
        job = jobs.start_region(problem, settings, region, jobs.calibrate(problem, settings))
        return _JobWithPutBack(job, self)

    def _require_gaps(self, problem: GridProblem, region: Region | None) -> None:
        if problem.missing is not None and np.any(problem.missing[region or ...]):
            return
        marker, values = self.missing_value, self.observed
        if not np.isfinite(values).all() or np.ma.is_masked(self.data):
            return
        if marker is None or not holds(values, marker).any():
            where = "the previewed part of " * (region is not None) + f"'{self.name}'"
            raise ValueError(
                f"nothing in {where} is marked as missing: press Paint and mark the damage, or "
                "choose other Missing pixels"
            )

    def _read(self, region: Region) -> Array:
        return self.observed if region == self.window else super()._read(region)


class _JobWithPutBack:
    """A job whose snapshots include the bad bands and no-data values of its source."""

    def __init__(self, job: jobs.Job, source: GridInput) -> None:
        self._job, self._source, self.steps, self.steer = job, source, job.steps, job.steer

    @property
    def settings(self) -> Settings:
        return self._job.settings

    def snapshot(self, *, maps: bool = True) -> Restoration:
        solved, source = self._job.snapshot(maps=maps), self._source
        sparse, filled = (
            None if part is None else source.with_bad_bands(part, 0)
            for part in (solved.sparse, solved.filled)
        )
        restored = source.put_back(source.window, solved.restored)
        return replace(solved, restored=restored, sparse=sparse, filled=filled)


@dataclass(frozen=True, eq=False, kw_only=True)
class PointInput(TableRequest):
    """A Points layer. The table's coordinates are its `positions` times its scale."""

    name: str
    metadata: dict[str, Any]
    placement: Placement
    positions: Array
    style: dict[str, Any]
    region: Array | None = None  # the layer's rows that a preview holds

    @property
    def unscaled(self) -> Placement:
        """The placement for data that is given in `coordinates`."""
        return self.placement.subgrid(0, 1 / self.placement.scale / unit_ratios(self.table.units))

    @cached_property
    def gap(self) -> float:
        """The typical distance between neighbours. Slow at first: keep it off the UI thread."""
        return pictures.point_spacing(self.coordinates)

    @cached_property
    def likely_column(self) -> int:
        """The value to show first: one the layer has as a feature, or else the most expressed."""
        if self.origin != "expression":
            return 0
        listed = (index for index, name in enumerate(self.names) if name in self.table.columns)
        values = self.observed
        totals = values.sum(axis=0) if hasattr(values, "toarray") else np.nansum(values, axis=0)
        return next(listed, int(np.argmax(totals)))

    def observed_column(self, index: int) -> Array:
        return np.ravel(dense(self.observed[:, [index]])).astype(float)

    def begin(self, settings: Settings, resume: FittedField | None = None) -> jobs.Job:
        job = jobs.start(self.problem(), settings, resume=resume)
        _ = self.gap, self.likely_column  # cached here, off the UI thread
        return job


Input = GridInput | PointInput


def require_memory(num_bytes: float) -> None:
    """Raise before an allocation that would make the system swap, or close napari."""
    if num_bytes > psutil.virtual_memory().total:
        raise MemoryError
