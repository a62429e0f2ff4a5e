"""A control for each setting, built from its `Spec` and shown only when it applies."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict
from typing import Any

from magicgui.widgets import ComboBox, FloatSpinBox, LineEdit
from psygnal import Signal

from napari_neurtv.defaults import NOISE_SETTINGS, applies, with_defaults
from napari_neurtv.settings import SPECS, Settings
from napari_neurtv.tasks import TASKS, Task
from napari_neurtv.widgets.controls import Form, button, typed_number
from napari_neurtv.widgets.restore.strength import Strength

_MAIN = ("regularizer", "theta", "denoise_known")
_FIRST = (*_MAIN, "zeros", *NOISE_SETTINGS, "gamma", "oversampling")
_DECIDE_DEFAULTS = ("regularizer", "backbone", "preset")
_DEFAULTS = asdict(Settings())
_DEVICES = ("auto", "cpu", "cuda", "mps")
_AUTO = "Auto"
_LONGEST_LIST = 8


def _in_words(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _choices_for(name: str) -> tuple[Any, ...]:
    spec = SPECS[name]
    if spec.kind is bool:
        return True, False
    if spec.kind is int and spec.high - spec.low < _LONGEST_LIST:
        return tuple(range(int(spec.low), int(spec.high) + 1))
    return _DEVICES if name == "device" else spec.choices


class SettingsPanel:
    """Two forms: the `main` settings, and the `advanced` rest."""

    changed = Signal()
    line_wanted = Signal()

    def __init__(self) -> None:
        self.main, self.advanced = Form(), Form()
        self.strength = Strength()
        self.controls: dict[str, Any] = {}
        self._task: Task = "denoise"
        self._used: Settings | None = None
        self._offered = {name: _choices_for(name) for name in SPECS}
        self._offered["regularizer"] = TASKS[self._task].regularizers
        self.draw_line = button(
            "Draw", "Draw a line along the structure to set the angle.", self.line_wanted.emit
        )
        lam = SPECS["lam"]
        self.main.add(lam.label, self.strength.number, self.strength.auto, tooltip=lam.help)
        self.main.add("", self.strength.slider, tooltip=f"{lam.help} Drag while it runs.")
        self.strength.changed.connect(self._on_edited)
        for name in (*_FIRST, *(name for name in SPECS if name not in (*_FIRST, "lam"))):
            self.controls[name] = self._make_control(name)
            extras = [self.draw_line] if name == "theta" else []
            spec = SPECS[name]
            self._form_of(name).add(spec.label, self.controls[name], *extras, tooltip=spec.help)
        self.advanced.add("", button("Reset", "Put every setting back to its default.", self.reset))
        self.advanced.stretch()
        self._refresh()

    def settings(self) -> Settings:
        """What the visible controls say. Raises ValueError for a bad entry."""
        names = [name for name in SPECS if applies(name, self._task, self._choices())]
        return Settings(**{name: self._read(name) for name in names})

    def load(self, settings: Settings) -> None:
        """Set every control, without announcing a change."""
        if settings.regularizer is not None:
            with_defaults(settings, self._task)
        with self.changed.blocked():
            for name, value in asdict(settings).items():
                self.set(name, value)

    def reset(self) -> None:
        self.load(Settings())
        self.changed.emit()

    def set(self, name: str, value: Any) -> None:
        control = self.strength if name == "lam" else self.controls[name]
        if isinstance(control, LineEdit):
            control.value = "" if value == _DEFAULTS[name] else repr(value)
            self._on_edited()
        elif isinstance(control, ComboBox):
            if value is not None and value not in self._offered[name]:
                self._offer(name, (*self._offered[name], value))
            control.native.setCurrentIndex(self._values(name).index(value))
        else:
            control.value = value

    def set_task(self, task: Task) -> None:
        is_new, self._task, self._used = task != self._task, task, None
        with self.changed.blocked():
            if is_new:  # a strength that suits one task is far off for another
                self.strength.value = None
            self._offer("regularizer", TASKS[task].regularizers)
        self.show_used(None)

    def show_used(self, used: Settings | None) -> None:
        """Show beside each Auto the value that it stood for."""
        self.strength.show_chosen(used.lam if used else None)
        if used is None or used != self._used:
            self._used = used
            self._refresh()

    def _form_of(self, name: str) -> Form:
        return self.main if name in _MAIN else self.advanced

    def _values(self, name: str) -> list[Any]:
        return [None] * (_DEFAULTS[name] is None) + list(self._offered[name])

    def _entries(self, name: str) -> list[tuple[str, Any]]:
        return [(_AUTO, _AUTO) if v is None else (_in_words(v), v) for v in self._values(name)]

    def _make_control(self, name: str) -> Any:
        spec = SPECS[name]
        control: Any
        if name == "theta":
            control = FloatSpinBox(min=spec.low, max=spec.high, step=1)
            control.native.setSuffix("°")
        elif self._offered[name]:
            control = ComboBox(choices=lambda _: self._entries(name))
        else:
            control = LineEdit()
            control.native.editingFinished.connect(self._on_edited)
            return control
        control.changed.connect(self._on_edited)
        return control

    def _offer(self, name: str, values: tuple[Any, ...]) -> None:
        current, box = self._read(name), self.controls[name].native
        self._offered[name] = values
        box.blockSignals(True)
        box.clear()
        for text, value in self._entries(name):
            box.addItem(text, value)
        box.setCurrentIndex(self._values(name).index(current) if current in values else 0)
        box.blockSignals(False)

    def _read(self, name: str) -> Any:
        control = self.strength if name == "lam" else self.controls[name]
        if isinstance(control, LineEdit):
            spec, is_empty = SPECS[name], not control.value.strip()
            return _DEFAULTS[name] if is_empty else typed_number(control, spec.label, spec.kind)
        return None if control.value == _AUTO else control.value

    def _choices(self) -> Settings:
        """What every drop-down list says. These decide which settings apply."""
        return Settings(**{name: self._read(name) for name in self.controls if self._offered[name]})

    def _on_edited(self) -> None:
        self._refresh()
        self.changed.emit()

    def _refresh(self) -> None:
        choices = self._choices()
        defaults = Settings(**{name: getattr(choices, name) for name in _DECIDE_DEFAULTS})
        with suppress(ValueError):  # Run explains a pair that cannot work
            defaults = with_defaults(defaults, self._task)
        for part in (self.strength.number, self.strength.slider):
            self.main.reveal(part, applies("lam", self._task, choices))
        for name, control in self.controls.items():
            self._form_of(name).reveal(control, applies(name, self._task, choices))
            self._label_auto(name, defaults)

    def _label_auto(self, name: str, defaults: Settings) -> None:
        control = self.controls[name]
        is_auto = control.value in ("", _AUTO)
        value = getattr(self._used if is_auto and self._used else defaults, name)
        if name == "regularizer":
            value = with_defaults(Settings(backbone=defaults.backbone), self._task).regularizer
        text = _AUTO if value is None else f"{_AUTO} ({_in_words(value)})"
        if isinstance(control, LineEdit):
            control.native.setPlaceholderText(text if _DEFAULTS[name] is None else str(value))
        elif _DEFAULTS[name] is None:
            control.native.setItemText(0, text)
