"""The choices that describe an Image layer: its axes, and where its pixels are missing."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, FloatSpinBox, LineEdit
from napari.components import ViewerModel
from napari.layers import Image, Labels, Shapes
from psygnal import Signal
from qtpy.QtWidgets import QGridLayout, QLabel, QWidget

from napari_neurtv.analysis.outlines import painted, rasterize
from napari_neurtv.arrays import Array
from napari_neurtv.problems.axis_roles import AxisRoles
from napari_neurtv.problems.missing import marked_pixels
from napari_neurtv.tasks import TASKS, Task
from napari_neurtv.widgets.controls import Form, LayerChoice, button, typed_number
from napari_neurtv.widgets.inputs import (
    CORRECTED_LETTERS,
    GridInput,
    full_resolution,
    guessed_letters,
)
from napari_neurtv.widgets.placement import Placement
from napari_neurtv.widgets.regions import displayed_axes, outlines_of
from napari_neurtv.widgets.results import add_output, is_offered

NAN, GIVEN_VALUE = "NaN", "A given value"
_ROLES = [("Time", "T"), ("Z", "Z"), ("Channel", "C"), ("Y", "Y"), ("X", "X"), ("Other", "Q")]
_ROLES_HELP = (
    "What each axis holds. Frames, Z slices and channels inform each other. Along an Other axis, "
    "such as wells or positions, each picture is solved by itself."
)
# The switches that the user has set for a layer, by their names in `AxisRoles`.
_JOINED: WeakKeyDictionary[Image, dict[str, bool]] = WeakKeyDictionary()
_FEWEST_BANDS_OF_A_CUBE = 16
_AXES_PER_ROW = 3


class ImagePanel(Form):
    changed = Signal()

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self._viewer = viewer
        self._layer: Image | None = None
        self._task: Task = "denoise"
        self.roles: list[ComboBox] = []
        self._axes = QWidget()
        self._axes_grid = QGridLayout(self._axes)
        self._axes_grid.setContentsMargins(0, 0, 0, 0)
        self._axes_grid.setSpacing(2)
        self.movie = CheckBox(text="Frames", tooltip="Untick to solve each frame by itself.")
        self.volume = CheckBox(text="Z", tooltip="Solve Z in 3-D. Untick to go slice by slice.")
        self.z_step = FloatSpinBox(value=1, min=0.001, max=10_000, step=0.1)
        self.z_step.native.setDecimals(3)
        self.z_step.native.setPrefix("step ")
        self.z_step.native.setButtonSymbols(self.z_step.native.ButtonSymbols.NoButtons)
        self.z_step.tooltip = "The distance between slices, in pixel widths."
        self._calibrated_z_step = 1.0
        self._typed_z_steps: WeakKeyDictionary[Image, float] = WeakKeyDictionary()
        is_mask = partial(is_offered, kind=Labels | Shapes)
        self.missing = LayerChoice(viewer, is_mask, (NAN, GIVEN_VALUE))
        self.paint = button("Paint", "Add a Labels layer to paint the damage on.", self._paint)
        self.missing_value = LineEdit(value="0")
        self.add("", self._axes, tooltip=_ROLES_HELP)
        self.add("Together", self.movie, self.volume, self.z_step, tooltip="What is solved as one.")
        self.add("Missing pixels", self.missing, self.paint, tooltip="Which pixels to fill in.")
        self.add("Missing value", self.missing_value, tooltip="Pixels with this value are filled.")
        self.movie.changed.connect(lambda is_on: self._join(movie=is_on))
        self.volume.changed.connect(lambda is_on: self._join(volume=is_on))
        for control in (self.z_step, self.missing, self.missing_value):
            control.changed.connect(self._on_edited)
        viewer.layers.events.inserted.connect(self._take_named_mask)

    @property
    def letters(self) -> str:
        return "".join(box.value for box in self.roles)

    @property
    def unnamed_axis(self) -> int | None:
        """An axis that is solved apart only for want of a role."""
        axis = self.letters.rfind("Q")
        return None if axis < 0 or TASKS[self._task].has_bands else axis

    def set_layer(self, layer: Image | None) -> None:
        if self._layer is not None:
            self._typed_z_steps.pop(self._layer, None)
            if self.z_step.value != self._calibrated_z_step:
                self._typed_z_steps[self._layer] = self.z_step.value
        self._layer = layer
        while item := self._axes_grid.takeAt(0):
            if widget := item.widget():
                widget.hide()
                widget.deleteLater()
        self.roles = []
        if layer is None:
            return
        for axis, letter in enumerate(guessed_letters(layer, displayed_axes(self._viewer, layer))):
            self._add_role(axis, letter, full_resolution(layer).shape[axis])
        self._read_z_step()
        self.z_step.value = self._typed_z_steps.get(layer, self._calibrated_z_step)
        nodata = layer.metadata.get("nodata")
        self.missing.value = NAN if nodata is None else GIVEN_VALUE
        self.missing_value.value = "0" if nodata is None else repr(float(nodata))
        self._take_named_mask()

    def join_as_fitted(self, shape: tuple[int, ...], is_movie: bool, num_spatial: int) -> None:
        """Set the switches so that Run can continue a fit, if that may be of the chosen layer."""
        if self._layer is not None and tuple(full_resolution(self._layer).shape) == shape:
            self._join(movie=is_movie, volume=num_spatial == 3)

    def likely_task(self) -> Task:
        assert self._layer is not None
        metadata, axis = self._layer.metadata, self.letters.find("C")
        num_bands = 0 if axis < 0 or self._layer.rgb else full_resolution(self._layer).shape[axis]
        if "damage_layer" in metadata:
            return "inpaint"
        is_cube = num_bands >= (4 if "wavelengths" in metadata else _FEWEST_BANDS_OF_A_CUBE)
        return "denoise_hsi" if is_cube else "denoise"

    def set_task(self, task: Task) -> None:
        self._task = task
        layer, letters = self._layer, self.letters
        if TASKS[task].has_bands and "C" not in letters and layer is not None and not layer.rgb:
            shown = displayed_axes(self._viewer, layer)
            letters = guessed_letters(layer, shown, has_bands=True)
            others = [axis for axis, letter in enumerate(letters) if letter in "ZTQ"]
            if others and "C" not in letters:
                letters = f"{letters[: others[-1]]}C{letters[others[-1] + 1 :]}"
            for box, letter in zip(self.roles, letters, strict=True):
                with box.changed.blocked():  # a guess is not a correction
                    box.value = letter
            self._read_z_step()
        self._refresh()

    def read(self, layer: Image | None = None) -> GridInput:
        """The chosen layer; or another, with the same choices as far as they fit it."""
        assert self._layer is not None
        layer = self._layer if layer is None else layer
        shapes = {(full_resolution(each).shape, each.rgb) for each in (layer, self._layer)}
        is_alike = len(shapes) == 1
        if is_alike and self._layer in CORRECTED_LETTERS:
            CORRECTED_LETTERS[layer] = CORRECTED_LETTERS[self._layer]
        letters = self.letters
        if layer is not self._layer and (not is_alike or layer in CORRECTED_LETTERS):
            letters = guessed_letters(layer, displayed_axes(self._viewer, layer))
        _JOINED[layer] = _JOINED.get(layer, {}) | _JOINED.get(self._layer, {})
        source = GridInput.of(layer, self._task, letters, **_JOINED[layer])
        if source.roles.volume and is_alike and self.z_step.value != self._calibrated_z_step:
            spacing = list(source.raster.spacing)
            spacing[letters.index("Z")] = self.z_step.value * spacing[letters.index("X")]
            source = replace(source, raster=replace(source.raster, spacing=tuple(spacing)))
        if not TASKS[self._task].fills_gaps:
            return source
        if self.missing.value == GIVEN_VALUE:
            marker, data = typed_number(self.missing_value, "missing value"), source.data
            if source.is_rgb and isinstance(data, np.ndarray) and marker != source.missing_value:
                mask = partial(marked_pixels, data, source.roles.letters, marker)
                return replace(source, missing=mask, missing_value=None)
            return replace(source, missing_value=marker)
        if self.missing.layer is not None:
            return replace(source, missing=_mask_from(self.missing.layer, source))
        return source

    def _add_role(self, axis: int, letter: str, size: int) -> None:
        box = ComboBox(value=letter, choices=_ROLES, tooltip=_ROLES_HELP)
        box.native.setMinimumWidth(48)
        box.changed.connect(self._on_role_changed)
        self.roles.append(box)
        row, column = divmod(axis, _AXES_PER_ROW)
        self._axes_grid.addWidget(QLabel(f"Axis {axis} ({size})"), 2 * row, column)
        self._axes_grid.addWidget(box.native, 2 * row + 1, column)

    def _read_z_step(self) -> None:
        if self._layer is not None and "Z" in self.letters and "X" in self.letters:
            axes = self.letters.index("Z"), self.letters.index("X")
            depth, width = Placement.of(self._layer).spacing(axes)
            self.z_step.value = min(max(depth / width, self.z_step.min), self.z_step.max)
            self._calibrated_z_step = self.z_step.value

    def _take_named_mask(self) -> None:
        """A sample names the layer that marks its damage, which is added after it."""
        name = self._layer.metadata.get("damage_layer") if self._layer is not None else None
        if name is not None and name in self._viewer.layers and self.missing.layer is None:
            self.missing.value = self._viewer.layers[name]

    def _paint(self) -> None:
        if self._layer is not None:
            shape = full_resolution(self._layer).shape[: self._layer.ndim]
            blank = _shared_by_channels(shape, self.letters.find("C"))
            placement = Placement.of(self._layer).trailing(blank.ndim).options()
            labels = Labels(blank, name=f"{self._layer.name} damage", **placement)
            add_output(self._viewer, labels)
            labels.mode = "paint"
            self.missing.value = labels

    def _join(self, **joined: bool) -> None:
        if self._layer is not None:
            _JOINED[self._layer] = _JOINED.get(self._layer, {}) | joined
        self._on_edited()

    def _on_role_changed(self) -> None:
        with suppress(ValueError):  # halfway through a swap, the roles make no sense
            CORRECTED_LETTERS[self._layer] = AxisRoles(self.letters).letters
        self._read_z_step()
        self._on_edited()

    def _on_edited(self) -> None:
        self._refresh()
        self.changed.emit()

    def _refresh(self) -> None:
        spec, letters = TASKS[self._task], self.letters
        is_inpainting = spec.fills_gaps
        joined = {} if self._layer is None else _JOINED.get(self._layer, {})
        with self.movie.changed.blocked(), self.volume.changed.blocked():
            self.movie.value = joined.get("movie", True)
            self.volume.value = joined.get("volume", not is_inpainting)
        self.reveal(self._axes, len(self.roles) > 2)
        self.reveal(self.movie, bool({"T", "Z"} & set(letters)) and not spec.has_bands)
        self.movie.native.setVisible("T" in letters)
        self.volume.native.setVisible("Z" in letters)
        self.z_step.native.setVisible("Z" in letters and self.volume.value)
        self.reveal(self.missing, is_inpainting)
        self.reveal(self.missing_value, is_inpainting and self.missing.value == GIVEN_VALUE)


def _shared_by_channels(shape: tuple[int, ...], channel: int) -> Array:
    """Empty labels on which a stroke marks every channel. `channel` is −1 if there is none."""
    if channel <= 0:  # napari repeats a layer along the leading axes that it lacks
        return np.zeros(shape[channel + 1 :], np.uint8)
    one = np.zeros((*shape[:channel], 1, *shape[channel + 1 :]), np.uint8)
    strides = [0 if axis == channel else stride for axis, stride in enumerate(one.strides)]
    return np.lib.stride_tricks.as_strided(one, shape, strides)


def _mask_from(layer: Labels | Shapes, source: GridInput) -> Callable[[], Array]:
    """A function for the worker that gives the mask in the shape of the source layer."""
    placement = source.layer_placement
    shape = tuple(source.data.shape[: placement.ndim])
    if layer.ndim > placement.ndim:
        raise ValueError(
            f"'{layer.name}' has {layer.ndim} axes and '{source.name}' only {placement.ndim}: "
            "press Paint for a layer that fits"
        )
    draw: Callable[[], Any]
    if isinstance(layer, Shapes):
        draw = partial(rasterize, outlines_of(layer, placement), shape[-layer.ndim :])
    else:
        to_labels = placement.matrix_to(Placement.of(layer))
        draw = partial(painted, full_resolution(layer), shape[-layer.ndim :], to_labels)
    return lambda: np.broadcast_to(
        draw()[..., None] if source.is_rgb else draw(), source.data.shape
    )
