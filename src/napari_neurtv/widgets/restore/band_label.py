"""The wavelength on screen, as the label of napari's band slider."""

from __future__ import annotations

from napari.components import ViewerModel
from napari.layers import Layer

from napari_neurtv.widgets.inputs import GridInput
from napari_neurtv.widgets.regions import current_index

_SYMBOLS = {"nanometers": "nm", "micrometers": "µm", "um": "µm"}


def short_unit(unit: str | None) -> str:
    return _SYMBOLS.get((unit or "").lower(), unit or "")


class BandLabel:
    """Changes the viewer's label only. The layer keeps its own."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._layer: Layer | None = None
        self._cube: GridInput | None = None
        self._plain = self._written = ""
        viewer.dims.events.point.connect(self._refresh)
        viewer.dims.events.axis_labels.connect(self._refresh)  # napari resets them with each layer

    def follow(self, layer: Layer | None, cube: GridInput | None) -> None:
        """Label the bands of a layer, if it has wavelengths; otherwise put the label back."""
        self._layer, dims = None, self._viewer.dims
        if self._written:
            dims.axis_labels = [self._plain if x == self._written else x for x in dims.axis_labels]
        self._layer, self._cube, self._written = layer, cube, ""
        self._refresh()

    def _refresh(self) -> None:
        layer, cube, dims = self._layer, self._cube, self._viewer.dims
        if layer is None or cube is None or layer.ndim > dims.ndim or cube.is_rgb:
            return
        axis, raster = cube.roles.channel, cube.raster
        if axis is None or not raster.wavelengths:
            return
        band = current_index(self._viewer, layer)[axis].clip(0, len(raster.wavelengths) - 1)
        text = f"{raster.wavelengths[band]:.5g} {short_unit(raster.wavelength_units)}".strip()
        text += " (bad)" * (int(band) in raster.bad_bands)
        slider = axis + dims.ndim - layer.ndim
        if dims.axis_labels[slider] != text:
            if dims.axis_labels[slider] != self._written:
                self._plain = dims.axis_labels[slider]
            self._written = text
            dims.set_axis_label(slider, text)
