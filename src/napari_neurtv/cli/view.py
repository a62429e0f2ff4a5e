"""The viewer, with the Restore dock."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from importlib import import_module
from typing import Any

from napari_neurtv import io
from napari_neurtv.cli import console
from napari_neurtv.cli.display import why_no_window
from napari_neurtv.cli.paths import expanded, read_options


def run(arguments: argparse.Namespace) -> int:
    if reason := why_no_window():
        raise ValueError(f"{reason}: the other commands, such as denoise, need no window")
    inputs, records = expanded(arguments.inputs), []
    for path in inputs:
        try:
            with console.warnings_as_lines(path):
                records.append(io.read(path, read_options(arguments)))
        except io.FileError as error:
            console.complain("error", f"{path}: {console.explain(error)}")

    def add_layers(viewer: Any) -> None:
        from napari_neurtv.widgets.files.layers import add_record

        for record in records:
            add_record(viewer, record)

    if records or not inputs:
        launch(add_layers)
    return 0 if len(records) == len(inputs) else 1


def launch(fill: Callable[[Any], object], *, side_by_side: bool = False) -> None:
    """Show a viewer with the layers that `fill` adds, until it is closed."""
    # On Windows, torch can fail to load once Qt has.
    import_module("torch")
    import napari

    viewer = napari.Viewer(title="napari: NeurTV")
    fill(viewer)
    _, dock = viewer.window.add_plugin_dock_widget(console.PROGRAM, "Restore")
    dock.comparison.beside.native.setChecked(side_by_side)
    viewer.reset_view()
    napari.run()
