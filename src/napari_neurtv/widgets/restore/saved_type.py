"""The number type in which results are saved."""

from __future__ import annotations

from magicgui.widgets import ComboBox
from napari.layers import Image, Points

from napari_neurtv.widgets.controls import Form
from napari_neurtv.widgets.restore.workbench import Workbench
from napari_neurtv.widgets.results import OUTPUTS, is_offered

_KEEPS_DTYPE = {"Automatic": None, "Source's type": True, "Floating point": False}


class SavedType(Form):
    """Tells the writers through the metadata of every result, old or new."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._viewer = bench.viewer
        self.choice = ComboBox(choices=list(_KEEPS_DTYPE))
        self.add(
            "Saved type",
            self.choice,
            tooltip="Automatic rounds to the source's type, unless that would harm a dim result.",
        )
        self.choice.changed.connect(self._apply)
        bench.result_changed.connect(self._apply)
        bench.result_changed.connect(lambda: self.setHidden(isinstance(bench.layer, Points)))
        bench.viewer.layers.events.inserted.connect(self._apply)

    @property
    def keep_dtype(self) -> bool | None:
        return _KEEPS_DTYPE[self.choice.value]

    def _apply(self) -> None:
        for layer in self._viewer.layers:
            if layer in OUTPUTS and is_offered(layer, Image):
                layer.metadata["keep_dtype"] = self.keep_dtype
