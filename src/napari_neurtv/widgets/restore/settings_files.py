"""Saving and loading settings, and copying them as a Python call."""

from __future__ import annotations

from qtpy.QtWidgets import QApplication

from napari_neurtv.settings import settings_from_json, settings_to_json
from napari_neurtv.widgets.controls import Form, ask_for_file, button
from napari_neurtv.widgets.restore.python_call import python_call
from napari_neurtv.widgets.restore.settings_panel import SettingsPanel
from napari_neurtv.widgets.restore.source_panel import SourcePanel
from napari_neurtv.widgets.restore.workbench import Workbench

_SETTINGS_FILES = "NeurTV settings (*.json);;All files (*)"
_LARGEST_FILE = 2**20


class SettingsFiles(Form):
    def __init__(self, bench: Workbench, source: SourcePanel, panel: SettingsPanel) -> None:
        super().__init__()
        self._bench, self._source, self._panel = bench, source, panel
        self.save = button("Save…", "Write a file for this dock or the command line.", self._save)
        self.load = button("Load…", "Set the controls from a settings file.", self._load)
        self.copy = button(
            "Copy as Python",
            "Copy a call for napari's console that does what Run does.",
            self._copy,
        )
        self.add("Settings", self.save, self.load)
        self.add(" ", self.copy)

    def _save(self) -> None:
        with self._bench.status.catching():
            text = settings_to_json(self._panel.settings())
            path = ask_for_file(self, "Save settings", _SETTINGS_FILES, save_as="neurtv.json")
            if path is not None:
                path.write_text(text, encoding="utf-8")
                self._bench.status.say(f"Saved the settings as {path.name}.")

    def _load(self) -> None:
        with self._bench.status.catching():
            if (path := ask_for_file(self, "Load settings", _SETTINGS_FILES)) is not None:
                with path.open("rb") as file:
                    self._panel.load(settings_from_json(file.read(_LARGEST_FILE)))
                self._bench.status.say(f"Loaded {path.name}. Press Run to apply it.")

    def _copy(self) -> None:
        with self._bench.status.catching():
            outputs = None if self._bench.is_preview else self._bench.outputs
            restored = outputs.restored if outputs else None
            text = python_call(
                self._source.read(),
                self._panel.settings(),
                is_multiscale=getattr(self._bench.layer, "multiscale", False),
                result_name=getattr(restored, "name", None),
            )
            if clipboard := QApplication.clipboard():
                clipboard.setText(text)
                self._bench.status.say("Copied. Paste it into napari's console.")
