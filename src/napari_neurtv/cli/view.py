"""The viewer, with the Restore dock."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from importlib import import_module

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
    if records or not inputs:
        launch(records)
    return 0 if len(records) == len(inputs) else 1


def launch(records: Sequence[io.Record] = (), *, sample: str | None = None) -> None:
    """Show a viewer with the records, or with a sample side by side, until it is closed."""
    # On Windows, torch can fail to load once Qt has.
    import_module("torch")
    import napari

    from napari_neurtv.widgets.files.layers import add_record

    viewer = napari.Viewer(title="napari: NeurTV")
    for record in records:
        add_record(viewer, record)
    if sample:
        viewer.open_sample(console.PROGRAM, sample)
    _, dock = viewer.window.add_plugin_dock_widget(console.PROGRAM, "Restore")
    dock.comparison.beside.native.setChecked(bool(sample))
    viewer.reset_view()
    napari.run()
