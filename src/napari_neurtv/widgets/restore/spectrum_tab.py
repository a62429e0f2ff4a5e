"""For cubes: the spectrum under the cursor, and a false-colour composite."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, SpinBox
from napari.layers import Image

from napari_neurtv.analysis import pictures
from napari_neurtv.arrays import Array
from napari_neurtv.io.point_columns import COLOUR_NAMES
from napari_neurtv.result import Restoration
from napari_neurtv.widgets import maps
from napari_neurtv.widgets.inputs import GridInput
from napari_neurtv.widgets.panel import Dock
from napari_neurtv.widgets.restore.band_label import BandLabel, short_unit
from napari_neurtv.widgets.restore.outputs import COMPOSITE, COMPOSITE_BEFORE, COMPOSITE_WIPE
from napari_neurtv.widgets.restore.profiles import Abscissa, ProfileTab
from napari_neurtv.widgets.restore.workbench import Workbench


class SpectrumTab(ProfileTab):
    noun = "spectrum"

    def __init__(self, dock: Dock, bench: Workbench) -> None:
        super().__init__(dock, bench)
        self._composing = dock.chore()
        self.band_label = BandLabel(bench.viewer)
        self.composite = CheckBox(
            text="False colour of bands",
            tooltip="Add a layer with three restored bands as one picture.",
        )
        self.bands = [SpinBox(tooltip=f"The band shown as {colour}.") for colour in COLOUR_NAMES]
        self.add("", self.composite, *self.bands)
        for box in self.bands:
            box.native.setButtonSymbols(box.native.ButtonSymbols.NoButtons)
            box.changed.connect(self._compose)
        self.composite.changed.connect(self._on_composite)
        bench.result_changed.connect(self._compose)

    def abscissa_of(self, source: GridInput) -> Abscissa | None:
        axis, raster = source.roles.channel, source.raster
        if axis is None or source.is_rgb:
            return None
        if not raster.wavelengths:
            return Abscissa(axis, "band", np.arange(source.data.shape[axis]), raster.bad_bands)
        unit = short_unit(raster.wavelength_units)
        name = f"wavelength ({unit})" if unit else "wavelength"
        return Abscissa(axis, name, np.array(raster.wavelengths), raster.bad_bands)

    def set_source(self, source: GridInput | None) -> None:
        previous = self._source
        super().set_source(source)
        self.band_label.follow(self._bench.layer, source)
        if source is None or self._abscissa is None:
            return
        if previous is None or previous.data is not source.data or previous.roles != source.roles:
            num_bands, raster = len(self._abscissa.values), source.raster
            chosen = pictures.composite_bands(num_bands, raster.wavelengths, raster.bad_bands)
            for box, band in zip(self.bands, chosen, strict=True):
                with box.changed.blocked():
                    box.max, box.value = num_bands - 1, band

    def _on_composite(self) -> None:
        self._composing.cancel()
        if self._bench.outputs is not None:
            self._bench.outputs.layers.remove(COMPOSITE, COMPOSITE_BEFORE, COMPOSITE_WIPE)
            self._bench.outputs.layers.revive(COMPOSITE, COMPOSITE_BEFORE)
            self._bench.layers_changed.emit()
        if self.composite.value and self._bench.result is None:
            self._bench.status.say("The false-colour layer will appear when you Run.")
        self._compose()

    def _compose(self) -> None:
        result, cube = self._bench.result, self._source if self.applies else None
        source = result.source if result else None
        if not (result and cube and isinstance(source, GridInput) and source.roles == cube.roles):
            self._composing.cancel()
        elif self.composite.value:
            work = partial(_pictures, source, result.restoration, [x.value for x in self.bands])
            self._composing.submit(work, partial(self._show_composite, source))

    def _show_composite(self, source: GridInput, both: list[Array]) -> None:
        outputs = self._bench.outputs
        if outputs is None or (restored := outputs.restored) is None:
            return
        below = [restored, *self._bench.stage.stand_ins(outputs.source)][-1]
        for key, picture in zip((COMPOSITE_BEFORE, COMPOSITE), both, strict=True):
            is_new = outputs.layers.get(key) is None
            options: dict[str, Any] = {"rgb": True, "contrast_limits": (0, 1)}
            options["name"] = f"{outputs.title} {key}"
            options["visible"] = restored.visible == (key == COMPOSITE)
            arranged = maps.without_channels(source, picture)
            if (layer := outputs.layers.show(key, Image, *arranged, **options)) is None:
                self.composite.value = False  # the user deleted it
                return
            if is_new:
                self._bench.stage.put_above(layer, below)
            below = layer
        self._bench.layers_changed.emit()


def _pictures(source: GridInput, restoration: Restoration, bands: list[int]) -> list[Array]:
    assert source.roles.channel is not None
    cubes = source.observed, restoration.restored
    return pictures.false_colours(cubes, source.roles.channel, bands, source.missing_value)
