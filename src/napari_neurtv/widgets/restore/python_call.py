"""What Run does, written as Python for napari's console."""

from __future__ import annotations

from typing import Any

from napari_neurtv.io.units import unit_ratios
from napari_neurtv.settings import Settings, chosen_values
from napari_neurtv.tasks import TASKS
from napari_neurtv.widgets.inputs import GridInput, Input, PointInput
from napari_neurtv.widgets.point_values import section_call


def python_call(
    source: Input, settings: Settings, *, is_multiscale: bool, result_name: str | None
) -> str:
    """Code that sets `result`. Painted or selected gaps are read from the layer `result_name`."""
    if isinstance(source, GridInput):
        data = "layer.data[0]" if is_multiscale else "layer.data"
        before, arguments, after = _grid_code(source, data, result_name)
    else:
        ratios = unit_ratios(source.table.units)
        coordinates = "layer.data * layer.scale" + f" * {ratios}" * (set(ratios) != {1})
        if source.time_axes:
            coordinates = f"({coordinates})[:, {source.time_axes}:]"
        sections, keywords = section_call(source)
        before, after = _point_values(source, result_name) + sections, []
        arguments = [coordinates, "values", *keywords]
    listed = "".join(f"    {each},\n" for each in arguments + _keywords(chosen_values(settings)))
    lines = [*before, f"result = napari_neurtv.{source.task}(\n{listed})", *after]
    imports = "import dataclasses\n" * any("dataclasses." in line for line in after)
    imports += "import numpy as np\n" * any("np." in line for line in lines)
    head = f"{imports}import napari_neurtv\n\nlayer = viewer.layers[{source.name!r}]"
    return "\n".join([head, *lines, ""])


def _keywords(values: dict[str, Any]) -> list[str]:
    return [f"{name}={value!r}" for name, value in values.items()]


def _grid_code(
    source: GridInput, data: str, result_name: str | None
) -> tuple[list[str], list[str], list[str]]:
    """The lines before the call, its arguments, and lines that do what `put_back` does."""
    before, after, good, axis = [], [], "", source.roles.channel
    if source.missing_value is not None:
        marker = repr(float(source.missing_value)).replace("inf", "np.inf")
        found = "np.isnan(data)" if marker == "nan" else f"data == {marker}"
        before += [f"data = np.asarray({data})", f"data = np.ma.masked_where({found}, data)"]
        data = "data"
    if source.good_bands:
        bad, good = list(source.raster.bad_bands), f".take(good, {axis})"
        before.append(f"data = np.asanyarray({data})")
        before.append(f"good = np.setdiff1d(range(data.shape[{axis}]), {bad})")
        data = "data"
        after += [
            "restored = np.array(data, result.restored.dtype)",
            f"restored[{':, ' * (axis or 0)}good] = result.restored",
            "result = dataclasses.replace(result, restored=restored)",
        ]
    if source.kept_value is not None:
        after.append("np.copyto(result.restored, data.data, where=data.mask)")
    arguments = [data + good] + ([_filled(result_name) + good] if source.missing else [])
    arguments += _keywords(_axis_options(source))
    if TASKS[source.task].has_bands and source.raster.wavelengths:
        arguments.append(
            "wavelengths=np.array(layer.metadata['wavelengths'])" + "[good]" * bool(good)
        )
    return before, arguments, after


def _filled(result_name: str | None) -> str:
    if result_name is None:
        raise ValueError("the call takes its gaps from the result: press Run first")
    return f"viewer.layers[{result_name!r}].metadata['filled']"


def _axis_options(source: GridInput) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if (axis := source.roles.channel) is not None:
        options["channel_axis"] = axis
        if source.solved_shape[axis] == 4 and not TASKS[source.task].has_bands:
            options["has_alpha"] = source.is_rgb
    if source.roles.movie:
        options["time_axis"] = source.roles.time
    if source.roles.stack:
        options["stack_axes"] = source.roles.stack
    if len(set(source.spacing)) > 1:
        options["spacing"] = source.spacing
    return options


def _point_values(source: PointInput, result_name: str | None) -> list[str]:
    names = list(source.names)
    if source.origin == "colours":
        lines = ["values = layer.face_color[:, :3].astype('float32')"]
        lines.append("values[layer.face_color[:, 3] == 0] = np.nan")
    elif source.origin == "features":
        table = f"layer.features.rename(columns=str)[{names!r}]"
        lines = [f"values = {table}.to_numpy(float, na_value=np.nan)"]
    else:
        lines = ["values = layer.metadata['expression']"]
        if names != list(source.metadata["genes"]):
            columns = f"[list(layer.metadata['genes']).index(gene) for gene in {names!r}]"
            lines.append(f"values = values[:, {columns}]")
    if source.unknown_rows or source.missing_value is not None:
        is_sparse = source.origin == "expression" and hasattr(source.table.expression, "toarray")
        dense = "values.toarray()" if is_sparse else "values"
        lines.append(f"values = np.where({_filled(result_name)}, np.float32('nan'), {dense})")
    return lines
