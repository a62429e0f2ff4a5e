"""Zarr arrays and OME-Zarr images, through zarr-python."""

from __future__ import annotations

import json
import math
import os
import re
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_neurtv.io import limits, luts
from napari_neurtv.io.atomic import is_zarr
from napari_neurtv.io.axes import guess_axes, letters_for, named_axes, order_like
from napari_neurtv.io.errors import FileError, choose, listed
from napari_neurtv.io.formats.attributes import (
    PACKING_KEYS,
    attribute_label,
    packing_of,
    still_true,
    with_packing,
)
from napari_neurtv.io.formats.notes import notes_on, with_notes
from napari_neurtv.io.formats.signatures import is_zarr_table, zarr_attributes, zarr_document
from napari_neurtv.io.losses import IN_NOTES, NOWHERE, Fact, lost
from napari_neurtv.io.records import Array, Channel, Raster, ReadOptions
from napari_neurtv.io.units import unit_name, unit_symbol

_NOTES_KEY = "napari-neurtv"
_DERIVED = ("_ARRAY_DIMENSIONS", *PACKING_KEYS)
_OME_KEYS = ("ome", "multiscales", "omero", "version", "image-label")
_AXIS_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_CHUNK_SIDE = 512
_ALWAYS_PLAUSIBLE_BYTES = 2**30
_FEWEST_CHUNKS = 1e-4  # as a share of those that the shape calls for
_PICKLED = "it uses the pickle codec, which can run code: save it with another"


def read(path: Path, options: ReadOptions) -> Raster:
    if not is_zarr(path):
        raise FileError("it has no zarr.json, .zarray or .zgroup: open the store's top folder")
    images = images_in(path)
    wanted = None if images == [path] else options.variable
    name = choose((item.relative_to(path).as_posix() for item in images), wanted, "image")
    raster = _image(path / name)
    if name == ".":
        return raster
    extras = raster.source["extras"]
    extras[NOWHERE] = [*extras.get(NOWHERE, ()), *_rest_of_group(path / name)]
    return raster


def _rest_of_group(image: Path) -> list[str]:
    """Names for what lies around an image, such as the coordinates that xarray writes."""
    others = sorted(item.name for item in image.parent.iterdir() if is_zarr(item) and item != image)
    labels = [f"the store's {listed(others, 4)}"] * bool(others)
    return labels + ["its group's attributes"] * bool(zarr_attributes(image.parent))


def _image(path: Path) -> Raster:
    attributes = zarr_attributes(path)
    notes = attributes.pop(_NOTES_KEY, None)
    if "multiscales" in attributes.get("ome", attributes):
        raster = _ome_image(path, attributes)
        return with_notes(raster, notes, ("axes", "origin"), stated_steps=raster.axes)
    array = _open_array(path)
    names = getattr(array.metadata, "dimension_names", None)
    names = names or attributes.get("_ARRAY_DIMENSIONS") or ()
    if "_ARRAY_DIMENSIONS" in attributes and array.fill_value is not None:  # as xarray has it
        attributes.setdefault("_FillValue", array.fill_value.item())
    axes = letters_for(names)
    others = {key: value for key, value in attributes.items() if key not in _DERIVED}
    raster = Raster(
        data=array,
        axes=axes or guess_axes(array.shape),
        source={
            "axes_are_guessed": not axes and notes is None,
            "zarr": {"attributes": others, "names": list(names)},
            "extras": {"zarr": attribute_label(others)},
        },
    )
    raster = with_packing(raster, attributes)
    is_renamed = axes and notes and axes != notes.get("axes", "").replace("S", "Q")
    return with_notes(raster, notes, ("axes",) if is_renamed else ())


def _array_documents(folder: Path) -> list[dict[str, Any]]:
    return [zarr_document(folder / name) for name in ("zarr.json", ".zarray")]


def images_in(folder: Path) -> list[Path]:
    if arrays := [document for document in _array_documents(folder) if "shape" in document]:
        return [folder] if len(arrays[0]["shape"]) >= 2 else []
    attributes = zarr_attributes(folder)
    if "multiscales" in attributes.get("ome", attributes):
        return [folder]
    if is_zarr_table(folder):
        return []
    children = sorted(item for item in folder.iterdir() if is_zarr(item) and not item.is_symlink())
    return [image for child in children for image in images_in(child)]


def checked_bytes(store: Path) -> int:
    """The size of all arrays in a store that is to be read whole, if none can run code."""
    for name in (".zmetadata", "zarr.json"):  # consolidated copies are read in place of the rest
        if re.search(
            r'"(id|name)": "(numcodecs\.)?pickle"', json.dumps(zarr_document(store / name))
        ):
            raise FileError(_PICKLED)
    total = 0
    for folder in {item.parent for name in ("zarr.json", ".zarray") for item in store.rglob(name)}:
        _require_no_pickle(folder)
        if any("shape" in document for document in _array_documents(folder)):
            array = zarr.open_array(str(folder), mode="r")
            total += max(array.size, math.prod(array.chunks)) * array.dtype.itemsize
    return total


def _require_no_pickle(folder: Path) -> None:
    for document in _array_documents(folder):
        codecs = [document.get(key) for key in ("codecs", "filters", "compressor")]
        if "pickle" in json.dumps(codecs).lower():
            raise FileError(_PICKLED)


def _open_array(folder: Path) -> Any:
    _require_no_pickle(folder)
    array = zarr.open_array(str(folder), mode="r")
    size = limits.checked_size(array.shape, array.dtype)
    limits.checked_size(array.chunks, array.dtype, limits.MAX_WHOLE_BYTES)
    if size > _ALWAYS_PLAUSIBLE_BYTES and _is_nearly_empty(folder, array):
        raise FileError(
            f"its header claims {limits.in_bytes(size)} of values and it holds next to none: copy "
            "it again, or crop it to the part that has data"
        )
    return array


def _is_nearly_empty(folder: Path, array: Any) -> bool:
    """Blank chunks are not stored, so many may be absent, but not all but a few."""
    needed: int = math.ceil(array.size / math.prod(array.shards or array.chunks) * _FEWEST_CHUNKS)
    names = (name for _, _, files in os.walk(folder, followlinks=True) for name in files)
    chunks = (name for name in names if name != "zarr.json" and not name.startswith("."))
    return len(list(islice(chunks, needed))) < needed


def _ome_image(folder: Path, attributes: dict[str, Any]) -> Raster:
    ome = attributes.get("ome", attributes)
    image, omero = ome["multiscales"][0], ome.get("omero", {})
    others = {key: value for key, value in attributes.items() if key not in _OME_KEYS}
    levels = [_open_array(folder / dataset["path"]) for dataset in image["datasets"]]
    # Before version 0.3 there were always five axes, and 0.3 gives only their names.
    axes = [a if isinstance(a, dict) else {"name": a} for a in image.get("axes", "tczyx")]
    spacing, origin = np.ones(len(axes)), np.zeros(len(axes))
    steps = [step for holder in (image["datasets"][0], image) for step in _transformations(holder)]
    for step in steps:
        scale = step.get("scale", 1)
        spacing, origin = spacing * scale, origin * scale + step.get("translation", 0)
    kinds = {step.get("type", "scale") for step in steps} - {"identity", "scale", "translation"}
    names = (a["type"] if a.get("type") in ("time", "channel") else a["name"] for a in axes)
    # The other entries of a multiscale describe the pyramid, which a result does not have.
    of_ome = {key: value for key, value in ome.items() if key not in _OME_KEYS}
    of_ome = of_ome if "ome" in attributes else {}
    raster = Raster(
        data=levels[0],
        coarser=tuple(levels[1:]),
        axes=letters_for(names) or guess_axes(levels[0].shape),
        spacing=tuple(spacing.tolist()),
        origin=tuple(origin.tolist()),
        units=tuple(unit_symbol(axis.get("unit")) for axis in axes),
        source={
            "flavour": "ome",
            "zarr": {
                "attributes": others,
                "name": image.get("name"),
                "omero": omero,
                "ome": of_ome,
            },
            "extras": {
                "zarr": attribute_label(others | of_ome),
                NOWHERE: ["the label images"] * is_zarr(folder / "labels")
                + [f"the transformation {listed(sorted(kinds))}"] * bool(kinds),
            },
        },
    )
    return raster.with_channels([_channel(entry) for entry in omero.get("channels", ())])


def _transformations(holder: dict[str, Any]) -> list[dict[str, Any]]:
    """Those to apply in turn. Of SpatialData's, one for each coordinate system, the first."""
    steps = holder.get("coordinateTransformations", [])
    if steps and "output" in steps[0]:
        return list(steps[0].get("transformations", steps[:1]))
    return list(steps)


def _channel(entry: dict[str, Any]) -> Channel:
    window, colour = entry.get("window", {}), str(entry.get("color", "")).lstrip("#")
    has_limits = "start" in window and "end" in window
    return Channel(
        name=entry.get("label") or None,
        lut=luts.ramp(bytes.fromhex(colour)) if re.fullmatch("[0-9a-fA-F]{6}", colour) else None,
        limits=(float(window["start"]), float(window["end"])) if has_limits else None,
    )


def _at_hand(raster: Raster) -> Array | None:
    """The values, unless they are yet to be written block by block."""
    return raster.data if isinstance(raster.data, np.ndarray) and any(raster.data.strides) else None


def _spread_of(raster: Raster, index: int) -> tuple[float, float] | None:
    """The least and the greatest value of a channel, if they are at hand."""
    if _at_hand(raster) is None:
        return None
    axis = raster.channel_axis
    values = raster.data if axis is None else raster.data.take(index, axis)
    values = values[np.isfinite(values) & (values != raster.nodata)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0, 0)
    return (low, high) if low < high and "S" not in raster.axes else None


def _omero(raster: Raster, original: dict[str, Any], filled: Raster) -> dict[str, Any]:
    """The channels' display. Its schema demands a colour and a window for each.

    `filled` is the same raster with its values.
    """
    dtype = np.dtype(raster.source.get("dtype", raster.data.dtype))
    low, high = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (0, 1)
    entries = original.get("channels", ())
    if len(entries) != len(raster.channels):
        entries, original = [{}] * len(raster.channels), {}
    channels = []
    for index, (entry, channel) in enumerate(zip(entries, raster.channels, strict=True)):
        start, end = channel.limits or _spread_of(filled, index) or (low, high)
        window = {"min": min(low, start), "max": max(high, end), **entry.get("window", {})}
        lut = channel.lut if channel.lut and luts.is_ramp(channel.lut) else luts.GREY
        channels.append(
            {"active": True, **entry, "color": bytes(lut[-1]).hex().upper()}
            | {"window": window | {"start": start, "end": end}}
            | ({"label": channel.name} if channel.name else {})
        )
    return {key: original[key] for key in original if key != "version"} | {"channels": channels}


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
            if "S" in raster.axes:
                colours = (*luts.PRIMARIES, None)[: raster.num_channels]
                template = template.with_channels([Channel(lut=lut) for lut in colours])
            template = replace(template, axes=named_axes(raster.axes.replace("S", "C")))
            self._order = order_like(template.axes, "TCZYX")
        self._notes = notes_on(template.transposed(self._order))
        original = raster.source.get("zarr", {})
        inherited = still_true(original.get("attributes", {}), _at_hand(raster), raster.nodata)
        self._attributes = {**inherited, _NOTES_KEY: self._notes}
        self._names = [None if name == "q" else name for name in self._notes["axes"].lower()]
        kept = {*IN_NOTES, Fact.NODATA}
        if self._is_ome:
            self._attributes["ome"] = original.get("ome", {}) | self._ome(original.get("name"))
            if template.channels:
                self._attributes["ome"]["omero"] = _omero(
                    template, original.get("omero", {}), raster
                )
            kept = kept - {Fact.RGBA} | {Fact.NAMES, Fact.COLOURS, Fact.LIMITS}
        else:
            if raster.is_as_read and original.get("names"):
                self._names = original["names"]
            packing, stated = packing_of(raster)
            self._attributes |= packing
            kept |= stated
        self.losses = lost(raster, kept, ["zarr"])

    def create(self, dtype: Any, chunks: tuple[int, ...]) -> None:
        if self._is_ome:
            zarr.create_group(str(self._path), attributes=self._attributes)
        zarr.create_array(
            self._array_path,
            shape=tuple(self._notes["shape"]),
            dtype=dtype,
            chunks=tuple(chunks[axis] for axis in self._order),
            dimension_names=self._names,
            attributes=None if self._is_ome else self._attributes,
        )

    def write_attributes(self) -> None:
        """Replace those of a store that was created for the same raster."""
        zarr.open(str(self._path), mode="r+").update_attributes(self._attributes)

    def put(self, region: tuple[slice, ...], values: Array) -> None:
        array = zarr.open_array(self._array_path, mode="r+")
        array[tuple(region[axis] for axis in self._order)] = values.transpose(self._order)

    def get(self, region: tuple[slice, ...]) -> Array:
        array = zarr.open_array(self._array_path, mode="r")
        values = np.asarray(array[tuple(region[axis] for axis in self._order)])
        return values.transpose(np.argsort(self._order))

    def _ome(self, name: str | None) -> dict[str, Any]:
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
        image = {"axes": axes, "datasets": datasets} | ({"name": name} if name else {})
        return {"version": "0.5", "multiscales": [image]}


def write(path: Path, raster: Raster) -> list[str]:
    longest = {"Y": _CHUNK_SIDE, "X": _CHUNK_SIDE, "S": 4, "C": 16}
    sides = zip(raster.axes, raster.data.shape, strict=True)
    output = ZarrOutput(path, raster)
    output.create(raster.data.dtype, tuple(min(n, longest.get(letter, 1)) for letter, n in sides))
    output.put((slice(None),) * len(raster.axes), raster.data)
    return output.losses
