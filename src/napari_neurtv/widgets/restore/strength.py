"""The λ control."""

from __future__ import annotations

import math
from contextlib import suppress

from magicgui.widgets import CheckBox, LineEdit
from psygnal import Signal
from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtWidgets import QSlider

from napari_neurtv.settings import SPECS
from napari_neurtv.widgets.controls import typed_number

_LOWEST, _HIGHEST = -5, 2  # powers of ten
_TICKS_PER_DECADE = 100


class Strength:
    """A logarithmic slider, a number and Auto. Under Auto they show what the solver chose."""

    changed = Signal()

    def __init__(self) -> None:
        self.number = LineEdit(tooltip=SPECS["lam"].help)
        self.number.native.setPlaceholderText("set by Run")
        self.auto = CheckBox(value=True, text="Auto", tooltip="Choose λ from the data.")
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setRange(_LOWEST * _TICKS_PER_DECADE, _HIGHEST * _TICKS_PER_DECADE)
        self.slider.setSingleStep(5)
        self.slider.setPageStep(30)
        self._place_handle(0.1)
        self.slider.valueChanged.connect(self._on_slid)
        self.number.native.editingFinished.connect(self._on_typed)
        self.auto.changed.connect(self._on_auto)

    @property
    def value(self) -> float | None:
        """λ, or None for automatic. Raises ValueError if what was typed is no number."""
        return None if self.auto.value else float(typed_number(self.number, "λ"))

    @value.setter
    def value(self, lam: float | None) -> None:
        with self.auto.changed.blocked():
            self.auto.value = lam is None
        if lam is not None:
            self.number.value = repr(float(lam))
            self._place_handle(lam)
        self.changed.emit()

    def show_chosen(self, lam: float | None) -> None:
        if self.auto.value and not self.number.native.isModified():
            self.number.value = f"{lam:.3g}" if lam else ""  # 0 until it has been chosen
            self._place_handle(lam or 0.1)

    def _place_handle(self, lam: float) -> None:
        with QSignalBlocker(self.slider):
            self.slider.setValue(round(_TICKS_PER_DECADE * math.log10(min(max(lam, 1e-9), 1e9))))

    def _slider_value(self) -> float:
        return float(f"{10 ** (self.slider.value() / _TICKS_PER_DECADE):.3g}")

    def _on_slid(self) -> None:
        self.value = self._slider_value()

    def _on_typed(self) -> None:
        if not self.number.native.isModified():
            return
        self.number.native.setModified(False)
        with self.auto.changed.blocked():
            self.auto.value = not self.number.value.strip()
        with suppress(ValueError):  # the dock says what is wrong when it reads `value`
            self._place_handle(self.value or 0.1)
        self.changed.emit()

    def _on_auto(self) -> None:
        if not self.auto.value and not self.number.value:
            self.number.value = repr(self._slider_value())
        self.changed.emit()
