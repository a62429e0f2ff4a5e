"""New layers from a fitted field. These sample it, so they run on a worker."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from napari_neurtv.analysis import pictures
from napari_neurtv.arrays import Array
from napari_neurtv.problems.sections import section_labels
from napari_neurtv.result import FittedField
from napari_neurtv.widgets.files.layers import LayerData
from napari_neurtv.widgets.inputs import GridInput, PointInput, require_memory
from napari_neurtv.widgets.point_values import colour_limits
from napari_neurtv.widgets.restore.outputs import as_layer_data


def resampled(field: FittedField, factor: int, source: GridInput | None) -> LayerData:
    """The field on a finer grid, lined up with `source` if it was fitted to data of that shape."""
    coarse = field.resample(1)
    num_spatial = len(source.roles.spatial) if source else 2
    require_memory(2 * coarse.nbytes * factor**num_spatial)
    fine = field.resample(factor)
    step = np.divide(coarse.shape, fine.shape)
    if source is not None and source.solved_shape == coarse.shape:
        fine = source.with_bad_bands(fine, np.nan)
        step = step[: source.placement.ndim]
        placement = source.placement.subgrid((step - 1) / 2, step)
        options = source.style | placement.options() | {"metadata": dict(source.metadata)}
        return as_layer_data(source, fine), options | {"name": f"{source.name} ×{factor}"}, "image"
    is_rgb = step[-1] == 1 and fine.shape[-1] in (3, 4)
    step = step[:-1] if is_rgb else step
    options = {"rgb": bool(is_rgb), "scale": step, "translate": (step - 1) / 2}
    options["contrast_limits"] = pictures.display_limits(coarse)
    return fine, options | {"name": f"fit ×{factor}"}, "image"


def drawn(field: FittedField, source: PointInput, column: int) -> LayerData:
    """The field of a Points layer as an image that is transparent away from the points."""
    if (
        source.section_labels is not None
        and (source.section_labels != source.section_labels[0]).any()
    ):
        raise ValueError("one picture cannot hold several sections: use Evaluate on other points")
    is_colour, coordinates = source.origin == "colours", source.coordinates[:, source.time_axes :]
    picture, origin, side = pictures.draw_field(field, coordinates, None if is_colour else column)
    placement = source.unscaled.trailing(coordinates.shape[1])
    options = placement.subgrid(origin, side).options() | {"rgb": is_colour}
    if is_colour:
        options |= {"name": f"{source.name} field", "contrast_limits": (0, 1)}
        return pictures.as_rgba(picture), options, "image"
    options |= {
        "name": f"{source.name} {source.names[column]} field",
        "colormap": source.style.get("face_colormap", "viridis"),
        "contrast_limits": colour_limits(source.observed_column(column), picture.ravel()),
    }
    return picture, options, "image"


def evaluated(field: FittedField, source: PointInput, column: int, target: PointInput) -> LayerData:
    """The field of one Points layer at the points of another, with that layer's features."""
    if target.placement.ndim != source.placement.ndim:
        raise ValueError(
            f"'{target.name}' has {target.placement.ndim} coordinates and the fit "
            f"{source.placement.ndim}: choose a layer with as many"
        )
    coordinates = target.placement.transfer(target.positions, source.unscaled)
    values = _sampled(field, source, target, coordinates).reshape(len(coordinates), -1)
    if values.shape[1] != len(source.names):
        raise ValueError(
            f"the fit has {values.shape[1]} values at each point, and {len(source.names)} are "
            "ticked: tick those it was made from"
        )
    options = target.style | target.placement.options() | {"features": target.table.columns}
    options["name"] = f"{source.name} on {target.name}"
    if source.origin == "colours":
        return target.positions, options | {"face_color": pictures.as_rgba(values)}, "points"
    name = source.names[column]
    columns = dict(zip(source.names, values.T, strict=True))
    if source.origin == "expression":
        options["metadata"] = {"expression": values, "genes": list(source.names)}
        columns = {name: columns[name]}
    options |= {
        "features": dict(target.table.columns.items()) | columns,
        "face_color": name,
        "face_colormap": source.style.get("face_colormap", "viridis"),
        "face_contrast_limits": colour_limits(source.observed_column(column), values[:, column]),
    }
    return target.positions, options, "points"


def _sampled(field: Any, source: PointInput, target: PointInput, coordinates: Array) -> Array:
    """Each of the target's points is taken in its own section, marked as in the source."""
    for name in source.sections:
        if name in source.table.columns and name not in target.table.columns:
            raise ValueError(f"the fit has sections: give '{target.name}' the feature '{name}' too")
    table = replace(source.table, coordinates=coordinates.round(9), columns=target.table.columns)
    labels = section_labels(table, source.sections)
    return np.asarray(field.sample(coordinates[:, source.time_axes :], sections=labels))
