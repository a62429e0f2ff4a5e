"""What the dock measures: an image or points, with a fit that exists or has yet to be made."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer, Points

from napari_neurtv import jobs
from napari_neurtv.analysis.directions.field import Criteria
from napari_neurtv.analysis.directions.stack import Index, Stack
from napari_neurtv.analysis.directions.survey import Survey, start_fit, without_gaps_filled
from napari_neurtv.arrays import Array
from napari_neurtv.problems.axis_roles import AxisRoles, with_stack_named
from napari_neurtv.problems.sections import guess_sections
from napari_neurtv.problems.tables import default_columns
from napari_neurtv.result import Restoration
from napari_neurtv.settings import Settings
from napari_neurtv.widgets import lazy, point_values, regions
from napari_neurtv.widgets.directions.selection import Selection
from napari_neurtv.widgets.directions.view import GridView, PointView
from napari_neurtv.widgets.inputs import GridInput, PointInput, guessed_letters, require_memory
from napari_neurtv.widgets.placement import Placement
from napari_neurtv.widgets.results import Result

_LARGEST_WHOLE_SLICE = 2048**2
_BYTES_PER_PIXEL = 100
_WEIGHTS = ("alpha", "a")
_POINT_FIT = Settings(regularizer="space-variant", directions=True, non_local=False)


def doubts_about(result: Result) -> list[str]:
    unfinished = ["Its solve has not finished, so these numbers are not final."]
    return [*unfinished * (not result.is_complete), *result.restoration.warnings]


def letters_of(viewer: ViewerModel, layer: Image) -> str:
    """An unknown axis counts as Z, so that it can be measured in 3-D."""
    return with_stack_named(guessed_letters(layer, regions.displayed_axes(viewer, layer)))


@dataclass(frozen=True, eq=False)
class ImageSubject:
    """The slices of an image. `result` is the Restore dock's fit to all of them, if it made one."""

    stack: Stack
    placement: Placement
    result: Result | None = None

    @classmethod
    def of_layer(cls, viewer: ViewerModel, layer: Image, *, volume: bool) -> ImageSubject:
        source = GridInput.of(layer, "denoise", letters_of(viewer, layer), volume=volume)
        stack = replace(Stack.of(source), data=lazy.stoppable(source.data, source.roles.letters))
        if math.prod(stack.slice_shape[-2:]) > _LARGEST_WHOLE_SLICE:
            window, visible = list(source.window), regions.visible_region(viewer, layer, source)
            for axis in stack.spatial[-2:]:
                window[axis] = visible[axis]
            stack = replace(stack, window=tuple(window))
        return cls(stack, source.placement)

    @classmethod
    def of_result(cls, source: GridInput, result: Result, *, volume: bool) -> ImageSubject:
        request = replace(source, roles=AxisRoles(with_stack_named(source.roles.letters), volume))
        stack = replace(
            Stack.of(request), data=result.restoration.restored, nodata=source.kept_value
        )
        return cls(stack, source.placement, result)

    def index(self, viewer: ViewerModel, layer: Layer) -> Index:
        """The slice on screen, or the nearest one."""
        at, sizes = regions.current_index(viewer, layer), self.stack.data.shape
        return tuple(int(np.clip(at[axis], 0, sizes[axis] - 1)) for axis in self.stack.names)

    def depth(self, viewer: ViewerModel, layer: Layer) -> int | None:
        """The plane of a volume that is on screen, unless Z is in sight."""
        z = self.stack.spatial[0]
        if not self.stack.is_volume or z in regions.displayed_axes(viewer, layer):
            return None
        return int(regions.current_index(viewer, layer)[z])

    def survey(
        self, criteria: Criteria, selection: Selection | None, settings: Settings
    ) -> Surveying:
        chosen = selection.on_grid(self.placement) if selection else None
        if self.result is None:
            require_memory(math.prod(self.stack.slice_shape) * _BYTES_PER_PIXEL)
            return Surveying(Survey(self.stack, criteria, chosen, settings))
        survey = Survey(self.stack, criteria, chosen, None, noisy=self._noisy())
        survey.warnings += doubts_about(self.result)
        return Surveying(survey)

    def restored_view(self, index: Index) -> GridView:
        """A slice of `result`. This reads the data: keep it off the UI thread."""
        assert self.result is not None
        stack, weights, channel = self.stack, {}, self._source.roles.channel
        for name in _WEIGHTS:
            if (values := getattr(self.result.restoration, name)) is not None:
                if channel is not None:
                    values = np.broadcast_to(np.expand_dims(values, channel), stack.data.shape)
                weights[name] = replace(stack, data=values, nodata=None).read(index)
        observed = self._noisy().read(index)
        return GridView(stack, index, self.placement, observed, stack.read(index), weights)

    @property
    def _source(self) -> GridInput:
        assert self.result is not None
        assert isinstance(self.result.source, GridInput)
        return self.result.source

    def _noisy(self) -> Stack:
        """The data behind `result`. What stood in a filled gap says nothing about the noise."""
        assert self.result is not None
        filled = self.result.restoration.filled
        observed = np.ma.array(self._source.observed, mask=False if filled is None else filled)
        return replace(self.stack, data=observed)


@dataclass(frozen=True)
class Surveying:
    """A survey as work for a runner."""

    survey: Survey

    def steps(self) -> Iterator[float]:
        return self.survey.steps()

    def snapshots(self) -> tuple[()]:
        return ()

    def steer(self, settings: Settings) -> None:
        raise ValueError("a table of all slices cannot be steered: stop it and start again")


class SliceFit:
    """The dock's own fit to one slice: the same that Python and the command line make."""

    def __init__(self, subject: ImageSubject, index: Index, device: str) -> None:
        self._subject, self._index, self.settings = subject, index, Settings(device=device)
        self._observed: Array = np.zeros(0)

    def begin(self, settings: Settings) -> jobs.Job:
        stack = self._subject.stack
        require_memory(math.prod(stack.slice_shape) * _BYTES_PER_PIXEL)
        self._observed = stack.read(self._index)
        return start_fit(self._observed, settings)

    def view(self, restoration: Restoration) -> GridView:
        stack, placement = self._subject.stack, self._subject.placement
        weights = {n: values for n in _WEIGHTS if (values := getattr(restoration, n)) is not None}
        fitted = without_gaps_filled(restoration.restored, self._observed)
        return GridView(stack, self._index, placement, self._observed, fitted, weights)


class PointFit:
    """The dock's own fit to the likeliest values of a Points layer."""

    def __init__(self, layer: Points, device: str) -> None:
        origin = point_values.likely_origin(layer)
        task = point_values.likely_task(origin)
        names = default_columns(point_values.layer_table(layer), origin, task)
        source = point_values.read_points(layer, task, origin, names)
        guess = guess_sections(source.table)
        if guess.doubtful:
            raise ValueError(
                f"{guess.question}: choose Sections in the Restore dock, and measure its result"
            )
        nodata = layer.metadata.get("nodata")
        self._source: PointInput = replace(source, missing_value=nodata, sections=guess.columns)
        self.begin, self.settings = self._source.begin, replace(_POINT_FIT, device=device)

    def view(self, restoration: Restoration) -> PointView:
        return PointView(self._source, restoration)
