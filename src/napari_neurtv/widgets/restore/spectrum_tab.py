"""For cubes: the spectrum under the cursor, and a false-colour composite."""

from __future__ import annotations

from functools import partial

import numpy as np
from magicgui.widgets import CheckBox, SpinBox
from napari.layers import Image
from qtpy.QtGui import QShowEvent

from napari_neurtv.analysis import pictures
from napari_neurtv.arrays import Array
from napari_neurtv.io.point_columns import COLOUR_NAMES
from napari_neurtv.widgets import maps
from napari_neurtv.widgets.controls import Form
from napari_neurtv.widgets.inputs import GridInput
from napari_neurtv.widgets.panel import Dock
from napari_neurtv.widgets.restore.plots import Plot
from napari_neurtv.widgets.restore.workbench import Workbench

_COMPOSITE = "false colour"


class SpectrumTab(Form):
    def __init__(self, dock: Dock, bench: Workbench) -> None:
        super().__init__()
        self._bench, self._reading, self._composing = bench, dock.chore(), dock.chore()
        self._cube: GridInput | None = None
        self._pixel: list[int] = []
        self.plot = Plot(bench.viewer)
        self.composite = CheckBox(
            text="False colour", tooltip="Add a layer with three restored bands as one picture."
        )
        self.bands = [SpinBox(tooltip=f"The band shown as {colour}.") for colour in COLOUR_NAMES]
        self.add("", self.plot.widget, tooltip="The spectrum of the pixel under the cursor.")
        self.add("", self.composite)
        self.add("R, G, B bands", *self.bands)
        for box in self.bands:
            box.native.setButtonSymbols(box.native.ButtonSymbols.NoButtons)
            box.changed.connect(self._compose)
        self.stretch(self.plot.widget)
        self.composite.changed.connect(self._on_composite)
        bench.viewer.cursor.events.position.connect(self._on_cursor)
        bench.result_changed.connect(self._on_result)

    def set_cube(self, cube: GridInput | None) -> None:
        """The layer whose spectra are plotted, even before there is a result."""
        previous, self._cube = self._cube, cube
        self._reading.cancel()
        if cube is None or cube.roles.channel is None:
            return
        if previous is None or previous.data is not cube.data or previous.roles != cube.roles:
            self._pixel = [size // 2 for size in cube.data.shape]
            num_bands = cube.data.shape[cube.roles.channel]
            chosen = pictures.composite_bands(
                num_bands, cube.raster.wavelengths, cube.raster.bad_bands
            )
            for box, band in zip(self.bands, chosen, strict=True):
                with box.changed.blocked():
                    box.max, box.value = num_bands - 1, band
        self._read_spectrum()

    def showEvent(self, event: QShowEvent | None) -> None:
        self._read_spectrum()

    def _on_cursor(self) -> None:
        layer, cube = self._bench.layer, self._cube
        position = self._bench.viewer.cursor.position
        if cube is None or layer is None or len(position) < layer.ndim or not self.isVisible():
            return
        pixel = [round(index) for index in layer.world_to_data(position)]
        is_inside = all(0 <= pixel[axis] < cube.data.shape[axis] for axis in cube.roles.spatial)
        if is_inside and pixel != self._pixel:
            self._pixel = pixel
            self._read_spectrum()

    def _on_result(self) -> None:
        self._read_spectrum()
        self._compose()

    def _read_spectrum(self) -> None:
        cube = self._cube
        if cube is not None and self.isVisible():
            place = [
                int(np.clip(i, 0, n - 1)) for i, n in zip(self._pixel, cube.shape, strict=True)
            ]
            line = _through_bands(cube, place)
            self._reading.submit(
                lambda: np.asarray(cube.data[line], float), partial(self._draw, cube, place)
            )

    def _draw(self, cube: GridInput, place: list[int], observed: Array) -> None:
        if cube.missing_value is not None:
            observed = np.where(observed == cube.missing_value, np.nan, observed)
        lines = {"observed": observed, "restored": np.full(len(observed), np.nan)}
        result = self._bench.result
        if result and isinstance(result.source, GridInput) and result.source.roles == cube.roles:
            local = [i - part.start for i, part in zip(place, result.source.window, strict=True)]
            if all(0 <= i < size for i, size in zip(local, result.source.shape, strict=True)):
                lines["restored"] = result.restoration.restored[_through_bands(cube, local)]
        where = ", ".join(str(place[axis]) for axis in cube.roles.spatial)
        unit = cube.metadata.get("wavelength_units") or "wavelength"
        label = f"{unit if cube.raster.wavelengths else 'band'} at ({where})"
        self.plot.draw(cube.raster.wavelengths or np.arange(len(observed)), lines, label)

    def _on_composite(self) -> None:
        self._composing.cancel()
        if self._bench.outputs is not None:
            self._bench.outputs.layers.remove(_COMPOSITE)
            self._bench.outputs.layers.revive(_COMPOSITE)
        if self.composite.value and self._bench.result is None:
            self._bench.status.say("The false-colour layer will appear when you Run.")
        self._compose()

    def _compose(self) -> None:
        result, cube = self._bench.result, self._cube
        source = result.source if result else None
        if not (result and cube and isinstance(source, GridInput) and source.roles == cube.roles):
            self._composing.cancel()
        elif self.composite.value and (axis := source.roles.channel) is not None:
            bands = [box.value for box in self.bands]
            work = partial(
                pictures.false_colour,
                result.restoration.restored,
                axis,
                bands,
                source.missing_value,
            )
            self._composing.submit(work, partial(self._show_composite, source))

    def _show_composite(self, source: GridInput, picture: Array) -> None:
        if (outputs := self._bench.outputs) is not None:
            name = f"{outputs.title} {_COMPOSITE}"
            arranged = maps.without_channels(source, picture)
            layer = outputs.layers.show(
                _COMPOSITE, Image, *arranged, name=name, rgb=True, contrast_limits=(0, 1)
            )
            if layer is None:
                self.composite.value = False  # the user deleted it


def _through_bands(cube: GridInput, place: list[int]) -> tuple[int | slice, ...]:
    return tuple(slice(None) if axis == cube.roles.channel else i for axis, i in enumerate(place))
