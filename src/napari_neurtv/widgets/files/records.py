"""From napari layers to what a file can hold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Layer

from napari_neurtv.io import FileError, PointTable, Raster, channels
from napari_neurtv.io.axes import checked_axes
from napari_neurtv.io.luts import GREY
from napari_neurtv.io.records import Channel
from napari_neurtv.io.units import unit_symbol
from napari_neurtv.problems.axis_roles import guess_letters, with_stack_named
from napari_neurtv.tasks import TASKS
from napari_neurtv.widgets.files import colours

# The fields of a `Raster` that a layer has no place for, and keeps in metadata["source"].
DESCRIBED = ("channels", "alpha_band", "valid", "map_position")
# The roles that the user gave to a layer's axes. They are kept here, to leave the layer as it is.
CORRECTED_LETTERS: WeakKeyDictionary[Layer, str] = WeakKeyDictionary()


def source_of(metadata: dict[str, Any]) -> dict[str, Any]:
    """Other plugins may use the key "source" for something else."""
    given = metadata.get("source")
    source = dict(given) if isinstance(given, dict) else {}
    earlier = source.pop("restoration", None)  # the layer may have been edited since
    if "neurtv" in metadata:
        source["restoration"] = metadata["neurtv"]
    elif isinstance(earlier, dict) and earlier.get("incomplete"):
        source["restoration"] = {"incomplete": True}
    return source


def band_fields(metadata: dict[str, Any], num_bands: int | None) -> dict[str, Any]:
    """The fields of a `Raster` that a layer keeps in its metadata."""
    wavelengths, source = metadata.get("wavelengths"), source_of(metadata)
    task = TASKS.get(metadata.get("neurtv", {}).get("task"))
    has_spectrum = wavelengths is not None and len(wavelengths) == num_bands
    return {
        "wavelengths": tuple(map(float, metadata["wavelengths"])) if has_spectrum else None,
        "wavelength_units": metadata.get("wavelength_units") if has_spectrum else None,
        "bad_bands": tuple(map(int, metadata.get("bad_bands", ()))) if num_bands else (),
        "nodata": None if metadata.get("nodata") is None else _number(metadata["nodata"]),
        "alpha_band": source.get("alpha_band") if num_bands else None,
        "valid": None if task and task.fills_gaps else source.get("valid"),
    }


def _number(value: Any) -> float:
    """A float cannot hold every 64-bit integer."""
    return value if type(value) is int else float(value)


def raster_of(data: Any, state: dict[str, Any], *, in_file_order: bool = True) -> Raster:
    """An Image layer with the axis order, and for a result the type, of the file it came from."""
    data = data[0] if state["multiscale"] else data
    metadata, rgb = state["metadata"], int(state["rgb"])
    source = source_of(metadata)
    source["dtype"] = metadata.get("neurtv", {}).get("dtype", np.dtype(data.dtype).name)
    axes = _axes(data.shape, state)
    has_bands = "C" in axes and str(metadata.get("axes")).find("C") in (-1, axes.index("C"))
    raster = Raster(
        data=data,
        axes=axes,
        spacing=(*map(float, state["scale"]), *[1.0] * rgb),
        origin=(*map(float, state["translate"]), *[0.0] * rgb),
        units=(*map(unit_symbol, state["units"]), *[None] * rgb),
        **band_fields(metadata, data.shape[axes.index("C")] if has_bands else None),
        channels=source.get("channels", ()),
        map_position=source.get("map_position"),
        source=source,
    )
    looks = source.get("looks")
    if looks and (looks.lut or looks.limits) and len(raster.channels) == 1:
        looks = replace(looks, lut=looks.lut or GREY)
        raster = replace(raster, channels=(colours.as_shown(raster.channels[0], looks, state),))
    order = source.get("axis_order", ())
    if len(order) != len(axes) or not in_file_order:
        return raster
    lazy_or_not = data if hasattr(data, "transpose") else np.asarray(data)
    return replace(raster, data=lazy_or_not).transposed(np.argsort(order).tolist())


def composite_of(layers: Sequence[tuple[Any, dict[str, Any], str]]) -> Raster:
    """Image layers as the channels of one raster, with their names and colours."""
    parts = []
    for data, state, _ in layers:
        part = raster_of(data, state)
        if part.channel_axis is None:
            looks = part.source.get("looks", Channel())
            channel = colours.as_shown((*part.channels, Channel())[0], looks, state)
            part = replace(part, channels=(colours.name_as_shown(channel, looks, state),))
        parts.append(part)
    return channels.joined(parts)


def _axes(shape: Sequence[int], state: dict[str, Any]) -> str:
    metadata, rgb = state["metadata"], int(state["rgb"])
    # A writer is not given the layer, but it is given the layer's own metadata.
    for layer, letters in list(CORRECTED_LETTERS.items()):
        if layer.metadata is metadata and len(letters) + rgb == len(shape):
            return letters + "S" * rgb
    try:
        return checked_axes(str(metadata.get("axes")), shape)
    except FileError:
        wavelengths = metadata.get("wavelengths")
        letters = guess_letters(
            shape[: len(shape) - rgb],
            labels=state["axis_labels"],
            steps=list(zip(state["scale"], map(unit_symbol, state["units"]), strict=True)),
            num_bands=None if wavelengths is None else len(wavelengths),
        )
        return with_stack_named(letters) + "S" * rgb  # or ImageJ's format could not hold it


def table_of(data: Any, state: dict[str, Any]) -> PointTable:
    """A Points layer, with its scale and offset applied to the coordinates."""
    if not len(data):
        raise FileError(f"the layer {state['name']!r} has no points: choose another")
    metadata = state["metadata"]
    source, colours = source_of(metadata), np.asarray(state["face_color"])[:, :3]
    # Without a file to go by, colours count as data if they vary and do not merely show genes.
    looks_coloured = "expression" not in metadata and (colours != colours[0]).any()
    names = source.get("coordinate_names", ())
    return PointTable(
        coordinates=np.asarray(data) * state["scale"] + state["translate"],
        coordinate_names=names if len(names) == data.shape[1] else (),
        units=tuple(map(unit_symbol, state["units"])),
        columns=state["features"],
        colours=colours if source.get("has_colours", looks_coloured) else None,
        expression=metadata.get("expression"),
        genes=tuple(metadata.get("genes", ())),
        restored_expression=metadata.get("restored_expression"),
        restored_genes=tuple(metadata.get("restored_genes", ())),
        spatial_gains=metadata.get("spatial_gains"),
        tissue=source.get("tissue"),
        spot_diameter=source.get("spot_diameter"),
        source=source,
    )
