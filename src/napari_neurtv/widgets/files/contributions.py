"""The npe2 reader and writers. They claim only extensions that napari's own do not."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from napari.utils.notifications import show_warning

from napari_neurtv import io
from napari_neurtv.io.errors import collected_warnings
from napari_neurtv.io.formats import READABLE_SUFFIXES
from napari_neurtv.widgets.files.layers import LayerData, layers_of
from napari_neurtv.widgets.files.records import composite_of, raster_of, table_of

Paths = str | list[str]
State = dict[str, Any]
Writer = Callable[[str, Any, State], list[str]]


def get_reader(path: Paths) -> Callable[[Paths], list[LayerData]]:
    return _read


def _read(paths: Paths) -> list[LayerData]:
    layers = []
    for path in [paths] if isinstance(paths, str) else paths:
        try:
            layers += layers_of(io.read(path))
        except io.AmbiguousFileError as error:
            cause = error.naming("File > IO Utilities > Open files (NeurTV)")
            raise io.FileError(f"{Path(path).name}: {cause}") from error
        except io.FileError as error:
            raise io.FileError(f"{Path(path).name}: {error}") from error
    return layers


def _save(path: str, suffix: str, to_record: Callable[[], io.Record], states: list[State]) -> str:
    # napari's dialog has asked about replacing the name that was typed, and about no other.
    is_as_typed = Path(path).suffix.lower() in READABLE_SUFFIXES
    target = path if is_as_typed else path + suffix
    choices = (state["metadata"].get("keep_dtype") for state in states)
    keep_dtype = next((choice for choice in choices if choice is not None), None)
    try:
        with collected_warnings() as messages:
            io.write(target, to_record(), overwrite=is_as_typed, keep_dtype=keep_dtype)
    except ValueError as error:  # napari would report it as "no plugin found"
        subject = states[0]["name"] if len(states) == 1 else Path(target).name
        raise OSError(f"{subject} was not saved: {error}") from error
    for message in messages:  # the dialog would hide warnings
        show_warning(f"{Path(target).name}: {message}")
    return target


def _writer(to_record: Callable[[Any, State], io.Record], suffix: str) -> Writer:
    def write(path: str, data: Any, state: State) -> list[str]:
        return [_save(path, suffix, partial(to_record, data, state), [state])]

    return write


def _channels_writer(suffix: str) -> Callable[[str, list[LayerData]], list[str]]:
    def write(path: str, layers: list[LayerData]) -> list[str]:
        return [_save(path, suffix, partial(composite_of, layers), [s for _, s, _ in layers])]

    return write


write_tiff = _writer(raster_of, ".tif")
write_ome_tiff = _writer(raster_of, ".ome.tif")
write_png = _writer(raster_of, ".png")
write_npy = _writer(raster_of, ".npy")
write_zarr = _writer(raster_of, ".ome.zarr")
write_envi = _writer(raster_of, ".hdr")
write_mat = _writer(raster_of, ".mat")
write_hdf5 = _writer(raster_of, ".h5")
write_mrc = _writer(raster_of, ".mrc")
write_channels_ome_tiff = _channels_writer(".ome.tif")
write_channels_tiff = _channels_writer(".tif")
write_channels_zarr = _channels_writer(".ome.zarr")
write_parquet = _writer(table_of, ".parquet")
write_table = _writer(table_of, ".csv")
write_ply = _writer(table_of, ".ply")
write_h5ad = _writer(table_of, ".h5ad")
