"""Zarr arrays and OME-Zarr images, through zarr-python."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_neurtv.io import limits
from napari_neurtv.io.atomic import is_zarr
from napari_neurtv.io.axes import guess_axes, named_axes, order_like
from napari_neurtv.io.errors import FileError, choose
from napari_neurtv.io.formats.notes import notes_on, with_notes
from napari_neurtv.io.records import Array, Raster, ReadOptions
from napari_neurtv.io.units import unit_name, unit_symbol

_NOTES_KEY = "napari-neurtv"
_AXIS_NAMES = {"time": "T", "channel": "C", "band": "C", "wavelength": "C"} | {
    letter.lower(): letter for letter in "TZYXC"
}
_AXIS_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_CHUNK_SIDE = 512


def read(path: Path, options: ReadOptions) -> Raster:
    if not is_zarr(path):
        raise FileError("it has no zarr.json, .zarray or .zgroup: open the store's top folder")
    images = _images_in(path)
    wanted = None if images == [path] else options.variable
    path /= choose((item.relative_to(path).as_posix() for item in images), wanted, "image")
    attributes = _attributes(path)
    if multiscales := attributes.get("ome", attributes).get("multiscales"):
        raster = _ome_image(path, multiscales[0])
    else:
        array = _open_array(path)
        names = getattr(array.metadata, "dimension_names", None)
        axes = _letters(names or attributes.get("_ARRAY_DIMENSIONS") or ())
        source = {"axes_are_guessed": not axes and _NOTES_KEY not in attributes}
        raster = Raster(data=array, axes=axes or guess_axes(array.shape), source=source)
    return with_notes(raster, attributes.get(_NOTES_KEY))


def _document(path: Path) -> dict[str, Any]:
    return dict(json.loads(path.read_bytes())) if path.is_file() else {}


def _attributes(folder: Path) -> dict[str, Any]:
    return _document(folder / "zarr.json").get("attributes") or _document(folder / ".zattrs")


def _array_documents(folder: Path) -> list[dict[str, Any]]:
    return [_document(folder / name) for name in ("zarr.json", ".zarray")]


def _images_in(folder: Path) -> list[Path]:
    if arrays := [document for document in _array_documents(folder) if "shape" in document]:
        return [folder] if len(arrays[0]["shape"]) >= 2 else []
    attributes = _attributes(folder)
    if "multiscales" in attributes.get("ome", attributes):
        return [folder]
    children = sorted(item for item in folder.iterdir() if is_zarr(item) and not item.is_symlink())
    return [image for child in children for image in _images_in(child)]


def _open_array(folder: Path) -> Any:
    for document in _array_documents(folder):
        codecs = [document.get(key) for key in ("codecs", "filters", "compressor")]
        if "pickle" in json.dumps(codecs).lower():
            raise FileError("it uses the pickle codec, which can run code: save it with another")
    array = zarr.open_array(str(folder), mode="r")
    limits.checked_size(array.shape, array.dtype)
    limits.checked_size(array.chunks, array.dtype, limits.MAX_WHOLE_BYTES)
    return array


def _letters(names: Any) -> str | None:
    letters = "".join(_AXIS_NAMES.get(str(name).lower(), "Q") for name in names)
    return letters if "Y" in letters and "X" in letters else None


def _ome_image(folder: Path, image: dict[str, Any]) -> Raster:
    levels = [_open_array(folder / dataset["path"]) for dataset in image["datasets"]]
    # Before version 0.3 there were always five axes, and 0.3 gives only their names.
    axes = [a if isinstance(a, dict) else {"name": a} for a in image.get("axes", "tczyx")]
    spacing, origin = np.ones(len(axes)), np.zeros(len(axes))
    for holder in (image["datasets"][0], image):
        for step in holder.get("coordinateTransformations", ()):
            scale = step.get("scale", 1)
            spacing, origin = spacing * scale, origin * scale + step.get("translation", 0)
    return Raster(
        data=levels[0],
        coarser=tuple(levels[1:]),
        axes=_letters(axis["name"] for axis in axes) or guess_axes(levels[0].shape),
        spacing=tuple(spacing.tolist()),
        origin=tuple(origin.tolist()),
        units=tuple(unit_symbol(axis.get("unit")) for axis in axes),
        source={"flavour": "ome"},
    )


class ZarrOutput:
    """A store for a raster, filled region by region. It can be sent to another process."""

    def __init__(self, path: Path, raster: Raster) -> None:
        self._path = path
        self._is_ome = ".ome." in path.name.lower() or raster.source.get("flavour") == "ome"
        self._array_path = str(path / "0" if self._is_ome else path)
        self._order = list(range(len(raster.axes)))
        # Only the metadata is needed, so the data is replaced by a broadcast scalar.
        blank = np.broadcast_to(np.zeros((), bool), raster.data.shape)
        template = replace(raster, data=blank, coarser=())
        if self._is_ome:
            if {"C", "S"} <= set(raster.axes):
                raise FileError("OME-Zarr cannot hold both channels and RGB: write plain Zarr")
            template = replace(template, axes=named_axes(raster.axes.replace("S", "C")))
            self._order = order_like(template.axes, "TCZYX")
        self._notes = notes_on(template.transposed(self._order))

    def create(self, dtype: Any, chunks: tuple[int, ...]) -> None:
        attributes = {_NOTES_KEY: self._notes}
        if self._is_ome:
            zarr.create_group(str(self._path), attributes={"ome": self._ome(), **attributes})
        names = list(self._notes["axes"].lower())
        zarr.create_array(
            self._array_path,
            shape=tuple(self._notes["shape"]),
            dtype=dtype,
            chunks=tuple(chunks[axis] for axis in self._order),
            dimension_names=[None if name == "q" else name for name in names],
            attributes=None if self._is_ome else attributes,
        )

    def put(self, region: tuple[slice, ...], values: Array) -> None:
        array = zarr.open_array(self._array_path, mode="r+")
        array[tuple(region[axis] for axis in self._order)] = values.transpose(self._order)

    def get(self, region: tuple[slice, ...]) -> Array:
        array = zarr.open_array(self._array_path, mode="r")
        values = np.asarray(array[tuple(region[axis] for axis in self._order)])
        return values.transpose(np.argsort(self._order))

    def _ome(self) -> dict[str, Any]:
        axes = [
            {"name": letter.lower(), "type": _AXIS_TYPES[letter]}
            | ({"unit": unit_name(unit)} if unit else {})
            for letter, unit in zip(self._notes["axes"], self._notes["units"], strict=True)
        ]
        placement = [
            {"type": "scale", "scale": self._notes["spacing"]},
            {"type": "translation", "translation": self._notes["origin"]},
        ]
        datasets = [{"path": "0", "coordinateTransformations": placement}]
        return {"version": "0.5", "multiscales": [{"axes": axes, "datasets": datasets}]}


def write(path: Path, raster: Raster) -> None:
    longest = {"Y": _CHUNK_SIDE, "X": _CHUNK_SIDE, "S": 4, "C": 16}
    sides = zip(raster.axes, raster.data.shape, strict=True)
    output = ZarrOutput(path, raster)
    output.create(raster.data.dtype, tuple(min(n, longest.get(letter, 1)) for letter, n in sides))
    output.put((slice(None),) * len(raster.axes), raster.data)
