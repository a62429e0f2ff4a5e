"""From what a file holds to napari layers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Layer
from napari.utils.colormaps import ensure_colormap

from napari_neurtv.analysis.pictures import as_rgba, display_limits, point_spacing, stretched
from napari_neurtv.io import PointTable, Raster, Record, channels
from napari_neurtv.io.axes import order_like
from napari_neurtv.io.formats import base_name
from napari_neurtv.io.lazy import arraylike
from napari_neurtv.io.point_columns import measured_columns
from napari_neurtv.io.records import Channel, Lut
from napari_neurtv.widgets.files import colours
from napari_neurtv.widgets.files.records import DESCRIBED

LayerData = tuple[Any, dict[str, Any], str]
_LABELS = {"T": "t", "Z": "z", "Y": "y", "X": "x", "C": "channel", "Q": "slice"}
_CHUNK_SIDE = 2048


def add_record(viewer: ViewerModel, record: Record) -> None:
    add_layers(viewer, layers_of(record))


def add_layers(viewer: ViewerModel, layers: list[LayerData]) -> None:
    added = [viewer.add_layer(Layer.create(*layer)) for layer in layers]
    data, _, kind = layers[-1]
    if kind == "image":
        viewer.layers.selection = set(added)  # so that one Run restores all channels
    if kind == "points" and data.shape[1] == 3 and np.ptp(data[:, 0]):
        viewer.dims.ndisplay = 3  # one slice through a cloud is almost empty
        viewer.reset_view()


def layers_of(record: Record) -> list[LayerData]:
    """An Image layer, or one for each channel; or a Points layer, above any tissue."""
    name = base_name(record.source["path"])
    if isinstance(record, Raster):
        return _composite(record, name) if colours.is_composite(record) else [_image(record, name)]
    tissue = [] if record.tissue is None else [_image(record.tissue, f"{name} tissue")]
    return [*tissue, _points(record, name)]


def _composite(raster: Raster, name: str) -> list[LayerData]:
    all_looks, layers = colours.composite_looks(raster, name), []
    for part, looks in zip(channels.split(raster), all_looks, strict=True):
        data, options, kind = _image(part, looks.name or name, looks.lut)
        layers.append((data, options | {"blending": colours.blending_for(all_looks)}, kind))
    return layers


def _image(raster: Raster, name: str, lut: Lut | None = None) -> LayerData:
    order = order_like(raster.axes, "YXS")  # napari shows the last two axes
    levels = [arraylike(x, raster.axes).transpose(order) for x in (raster.data, *raster.coarser)]
    axes = "".join(raster.axes[axis] for axis in order)
    shown = [axis for axis in order if raster.axes[axis] != "S"]
    labels = _LABELS | ({"C": "band"} if raster.wavelengths else {})
    is_grey = raster.num_channels == 1
    lut = lut or (raster.channels[0].lut if is_grey and raster.channels else None)
    display = colours.display_options(raster, lut) if is_grey else {}
    looks = Channel(name=name, lut=lut, limits=display.get("contrast_limits"))
    described = {key: getattr(raster, key) for key in DESCRIBED}
    metadata = {
        "axes": axes,
        "wavelengths": list(raster.wavelengths or ()) or None,
        "wavelength_units": raster.wavelength_units,
        "bad_bands": list(raster.bad_bands) or None,
        "nodata": raster.nodata,
        "source": {**raster.source, **described, "axis_order": order, "looks": looks},
    }
    options = {
        "name": name,
        "rgb": "S" in axes,
        "multiscale": len(levels) > 1,
        "scale": [raster.spacing[axis] for axis in shown],
        "translate": [raster.origin[axis] for axis in shown],
        "units": [raster.units[axis] or "pixel" for axis in shown],
        "axis_labels": [labels[raster.axes[axis]] for axis in shown],
        "metadata": {key: value for key, value in metadata.items() if value is not None},
        **display,
    }
    if raster.nodata is not None and "S" not in axes and not looks.limits:
        options["contrast_limits"] = _limits_without(levels[-1], raster.nodata)
    return levels if len(levels) > 1 else levels[0], options, "image"


def _limits_without(image: Any, nodata: float) -> tuple[float, float]:
    """From the middle of the data; a no-data value such as −9999 would flatten the contrast."""
    middle = [side // 2 for side in image.shape]
    window = [slice(max(at - _CHUNK_SIDE // 2, 0), at + _CHUNK_SIDE // 2) for at in middle[-2:]]
    values = np.asarray(image[(*middle[:-2], *window)])
    return display_limits(values[values != nodata])


def _points(table: PointTable, name: str) -> LayerData:
    source = {
        **table.source,
        "has_colours": table.colours is not None,
        "coordinate_names": table.coordinate_names,
        "tissue": table.tissue,
        "spot_diameter": table.spot_diameter,
    }
    metadata: dict[str, Any] = {"source": source}
    if table.expression is not None:
        metadata |= {"expression": table.expression, "genes": list(table.genes)}
    if table.restored_expression is not None:
        metadata["restored_expression"] = table.restored_expression
        metadata["restored_genes"] = list(table.restored_genes)
    if table.spatial_gains is not None:
        metadata["spatial_gains"] = table.spatial_gains
    count = table.coordinates.shape[1]
    options = {
        "name": name,
        "features": table.columns,
        "size": table.spot_diameter or point_spacing(table.coordinates),
        "border_width": 0,
        "antialiasing": 0,
        "units": [unit or "pixel" for unit in table.units],
        "axis_labels": list("zyx"[-count:] if count <= 3 else table.coordinate_names),
        "metadata": metadata,
        **_colouring(table),
    }
    return table.coordinates, options, "points"


def _colouring(table: PointTable) -> dict[str, Any]:
    """The points' own colours, or else their total expression, or else a measurement."""
    if table.colours is not None:
        return {"face_color": as_rgba(table.colours)}
    if table.expression is not None:
        totals = np.ravel(table.expression.sum(axis=1))
        return {"face_color": ensure_colormap("viridis").map(stretched(totals))}
    for name in measured_columns(table):
        values = table.columns[name].to_numpy()
        if values.dtype.kind == "f" and math.isfinite(np.nanmax(values)):
            limits = display_limits(values)
            return {"face_color": name, "face_colormap": "viridis", "face_contrast_limits": limits}
    return {}
