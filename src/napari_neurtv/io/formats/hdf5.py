"""One data set of a plain HDF5 or NetCDF-4 file, through h5py."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_neurtv.io import limits
from napari_neurtv.io.axes import guess_axes, letters_for
from napari_neurtv.io.casting import can_hold
from napari_neurtv.io.errors import FileError, choose, listed
from napari_neurtv.io.formats.attributes import (
    PACKING_KEYS,
    attribute_label,
    packing_of,
    still_true,
    with_packing,
)
from napari_neurtv.io.formats.notes import notes_on, with_notes
from napari_neurtv.io.lazy import OnDisk, loaded_if_small
from napari_neurtv.io.losses import IN_NOTES, NOWHERE, Fact, in_true_values, lost
from napari_neurtv.io.records import Raster, ReadOptions
from napari_neurtv.io.units import unit_ratios

_NOTES_KEY = "napari-neurtv"
_VOXEL_KEY = "element_size_um"  # as Fiji and ilastik write it, for z, y and x
_LABELS_KEY = "DIMENSION_LABELS"
_LINKS = (
    "DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4Coordinates", "_Netcdf4Dimid", "_NCProperties",
)  # fmt: skip
_DERIVED = (*PACKING_KEYS, *_LINKS, _NOTES_KEY, _VOXEL_KEY, _LABELS_KEY)
_OF_LAYOUT = ("axistags", "axes")
_MAX_COPIED_BYTES = 2**25


def read(path: Path, options: ReadOptions) -> Raster:
    if not h5py.is_hdf5(path):
        raise FileError(
            "it is not HDF5: convert NetCDF-3 or HDF4 to NetCDF-4, or export it as TIFF"
        )
    with h5py.File(path, "r") as file:
        found: dict[str, Any] = {}
        file.visititems(found.__setitem__)
        datasets = {name: item for name, item in found.items() if isinstance(item, h5py.Dataset)}
        images = [name for name, item in datasets.items() if _is_image(item)]
        name = choose(images, options.variable and options.variable.lstrip("/"), "image data set")
        dataset = datasets[name]
        size = limits.checked_size(dataset.shape, dataset.dtype)
        if not (dataset.is_virtual or dataset.external):
            limits.require_plausible(size, path.stat().st_size)
        attributes, axes = _attributes(dataset), _axes(dataset)
        data = OnDisk(partial(_read_part, path, name), dataset.shape, dataset.dtype)
        groups = {"/": file} | {n: item for n, item in found.items() if n not in datasets}
        groups = {n: _attributes(item) for n, item in groups.items() if hasattr(item, "keys")}
        companions = _companions(datasets, dataset)
        parts = [entry[0] for entry in dataset.external or ()]
        parts += (
            [part.file_name for part in dataset.virtual_sources()] if dataset.is_virtual else []
        )
        scales = [[scale.name for scale in dimension.values()] for dimension in dataset.dims]
    notes = json.loads(attributes.get(_NOTES_KEY, "null"))
    own = {key: value for key, value in attributes.items() if key not in _DERIVED}
    of_groups = {key: value for group in groups.values() for key, value in group.items()}
    others = [other for other in datasets if other != name and other not in companions]
    raster = Raster(
        data=loaded_if_small(data),
        axes=axes or guess_axes(data.shape),
        source={
            "variable": name,
            "files": [path.parent / part for part in parts],
            "axes_are_guessed": not axes and notes is None,
            "hdf5": {
                "attributes": own,
                "groups": groups,
                "companions": companions,
                "scales": scales,
            },
            "extras": {
                "hdf5": attribute_label(
                    {key: None for key in own | of_groups if key not in _OF_LAYOUT}
                )
                + _label(list(companions)),
                NOWHERE: _label(others),
            },
        },
    )
    sizes = zip("XYZ", np.ravel(attributes.get(_VOXEL_KEY, ()))[::-1].tolist(), strict=False)
    steps = {letter: (float(size), "µm") for letter, size in sizes if size > 0}
    if "Z" in steps and not axes and raster.axes.count("Q") == 1:
        raster = replace(raster, axes=raster.axes.replace("Q", "Z"))
    raster = _with_wavelengths(raster, companions)
    raster = with_packing(raster.with_steps(steps), attributes)
    is_renamed = axes and notes and axes != notes.get("axes", "").replace("S", "C")
    return with_notes(raster, notes, ("axes",) if is_renamed else ())


def _is_image(dataset: Any) -> bool:
    return bool(dataset.dtype.kind in "biuf" and sum(n > 1 for n in dataset.shape or ()) >= 2)


def _companions(datasets: dict[str, Any], image: Any) -> dict[str, tuple[Any, Any, Any]]:
    """The values, type and attributes of the small data sets, such as coordinates and settings."""
    companions, room = {}, _MAX_COPIED_BYTES
    for name, item in datasets.items():
        is_plain = not (item.is_virtual or item.external or h5py.check_ref_dtype(item.dtype))
        if item != image and item.shape is not None and is_plain and item.nbytes <= room:
            with suppress(OSError, TypeError):  # filters and types that are not at hand
                companions[name] = (item[()], item.dtype, _attributes(item))
                room -= item.nbytes
    return companions


def _with_wavelengths(raster: Raster, companions: dict[str, tuple[Any, Any, Any]]) -> Raster:
    for name, (values, dtype, attributes) in companions.items():
        is_named = name.rpartition("/")[2].lower() in ("wavelength", "wavelengths")
        fits = "C" in raster.axes and np.shape(values) == (raster.num_channels,)
        if is_named and fits and dtype.kind in "iuf":
            unit = attributes.get("units")
            spectrum = tuple(map(float, values))
            return replace(raster, wavelengths=spectrum, wavelength_units=unit and str(unit))
    return raster


def _label(names: list[str]) -> list[str]:
    return [f"the data sets {listed(names, 4)}"] * bool(names)


def _attributes(item: Any) -> dict[str, Any]:
    """All but references, which mean nothing in another file."""
    attributes = {}
    for key in item.attrs.keys() - set(_LINKS):
        with suppress(OSError, TypeError):  # types that numpy lacks
            value = item.attrs[key]
            if not h5py.check_ref_dtype(item.attrs.get_id(key).dtype):
                is_text = isinstance(value, bytes)
                attributes[key] = value.decode(errors="replace") if is_text else value
    return dict(sorted(attributes.items()))


def _axes(dataset: Any) -> str | None:
    """From ilastik's tags, a string of letters, or the dimensions' labels or scales."""
    attributes = _attributes(dataset)
    readings = [[d.label or (d[0].name.rpartition("/")[2] if len(d) else "") for d in dataset.dims]]
    if isinstance(attributes.get("axes"), str):
        readings.append(list(attributes["axes"]))
    with suppress(KeyError, TypeError, ValueError):
        readings.append([axis["key"] for axis in json.loads(attributes["axistags"])["axes"]])
    letters = (letters_for(names) for names in readings if len(names) == dataset.ndim)
    return next(filter(None, letters), None)


def _read_part(path: Path, name: str, key: Any) -> Any:
    with h5py.File(path, "r") as file:
        return file[name][key]


def write(path: Path, raster: Raster) -> list[str]:
    original = raster.source.get("hdf5", {})
    if Fact.SCALING not in packing_of(raster)[1]:
        raster = in_true_values(raster)
    attributes, kept = packing_of(raster)
    for key, value in still_true(
        original.get("attributes", {}), raster.data, raster.nodata
    ).items():
        if raster.is_as_read or key not in _OF_LAYOUT:
            attributes[key] = value
    if "missing_value" in attributes and can_hold(raster.data.dtype, attributes["missing_value"]):
        marker = np.array(raster.nodata, raster.data.dtype)
        attributes |= {"_FillValue": marker, "missing_value": marker}
    steps = [raster.steps.get(letter, (1.0, None)) for letter in "ZYX"]
    if steps[-1][1]:
        attributes[_VOXEL_KEY] = [step * unit_ratios([unit, "µm"])[0] for step, unit in steps]
    attributes[_NOTES_KEY] = json.dumps(notes_on(raster))
    with h5py.File(path, "w") as file:
        name = raster.source["variable"] if original else "restored"
        dataset = file.create_dataset(name, data=raster.data, compression="gzip")
        dataset.attrs.update(attributes)
        for dimension, letter in zip(dataset.dims, raster.axes.replace("S", "C"), strict=True):
            dimension.label = letter.lower().replace("q", "")
        for group, given in original.get("groups", {}).items():
            file.require_group(group).attrs.update(given)
        _write_companions(dataset, original)
    return lost(raster, {*IN_NOTES, Fact.NODATA, *kept}, ["hdf5"])


def _write_companions(image: Any, original: dict[str, Any]) -> None:
    for name, (values, dtype, given) in original.get("companions", {}).items():
        dataset, attributes = image.file.create_dataset(name, data=values, dtype=dtype), dict(given)
        if str(attributes.get("CLASS")) == "DIMENSION_SCALE":  # which must be stored in HDF5's way
            del attributes["CLASS"]
            dataset.make_scale(attributes.pop("NAME", ""))
        dataset.attrs.update(attributes)
    pairs = zip(image.dims, image.shape, original.get("scales", ()), strict=False)
    for dimension, length, scales in pairs:
        for scale in map(image.file.get, scales):
            if scale is not None and scale.shape == (length,):
                dimension.attach_scale(scale)
