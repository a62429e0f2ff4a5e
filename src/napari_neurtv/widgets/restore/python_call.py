"""What Run does, written as Python for napari's console."""

from __future__ import annotations

from typing import Any

from napari_neurtv.settings import Settings, chosen_values
from napari_neurtv.widgets.inputs import GridInput, Input, PointInput


def python_call(
    source: Input, settings: Settings, *, is_multiscale: bool, result_name: str | None
) -> str:
    """Code that sets `result`. Painted or selected gaps are read from the layer `result_name`."""
    lines = [f"layer = viewer.layers[{source.name!r}]"]
    if isinstance(source, GridInput):
        data = "layer.data[0]" if is_multiscale else "layer.data"
        if source.missing_value is not None:
            marker = (
                repr(float(source.missing_value)).replace("inf", "np.inf").replace("nan", "np.nan")
            )
            lines.append(f"data = np.ma.masked_equal(np.asarray({data}), {marker})")
            data = "data"
        arguments = [data]
        if source.missing is not None:
            arguments.append(_filled(result_name))
        arguments += _keywords(_layout(source))
        if source.task == "denoise_hsi" and source.wavelengths is not None:
            arguments.append("wavelengths=layer.metadata['wavelengths']")
    else:
        lines += _point_values(source, result_name)
        arguments = ["layer.data * layer.scale", "values"]
    arguments += _keywords(chosen_values(settings))
    listed = "".join(f"    {argument},\n" for argument in arguments)
    lines.append(f"result = napari_neurtv.{source.task}(\n{listed})")
    if isinstance(source, GridInput) and source.missing_value is not None:
        lines += _keep_no_data(source)
    imports = "import numpy as np\n" * any("np." in line for line in lines[1:])
    return f"{imports}import napari_neurtv\n\n" + "\n".join(lines) + "\n"


def _keywords(values: dict[str, Any]) -> list[str]:
    return [f"{name}={value!r}" for name, value in values.items()]


def _keep_no_data(source: GridInput) -> list[str]:
    """Denoising leaves no-data pixels marked, where the function would fill them in."""
    if source.task == "inpaint":
        return []
    axis = source.roles.channel
    mask = "data.mask" if axis is None else f"np.ma.getmaskarray(data).all({axis}, keepdims=True)"
    return [f"np.copyto(result.restored, data.data, where={mask})"]


def _filled(result_name: str | None) -> str:
    if result_name is None:
        raise ValueError("the call takes its gaps from the result: press Run first")
    return f"viewer.layers[{result_name!r}].metadata['filled']"


def _layout(source: GridInput) -> dict[str, Any]:
    layout: dict[str, Any] = {}
    if (axis := source.roles.channel) is not None:
        layout["channel_axis"] = axis
        if source.data.shape[axis] == 4 and source.task != "denoise_hsi":
            layout["has_alpha"] = source.is_rgb
    if source.roles.stack:
        layout["stack_axes"] = source.roles.stack
    if len(set(source.spacing)) > 1:
        layout["spacing"] = source.spacing
    return layout


def _point_values(source: PointInput, result_name: str | None) -> list[str]:
    names = list(source.names)
    if source.origin == "colours":
        lines = ["values = layer.face_color[:, :3].astype('float32')"]
    elif source.origin == "features":
        table = f"layer.features.rename(columns=str)[{names!r}]"
        lines = [f"values = {table}.to_numpy(float, na_value=np.nan)"]
    else:
        lines = ["values = layer.metadata['expression']"]
        if names != list(source.metadata["genes"]):
            columns = f"[list(layer.metadata['genes']).index(gene) for gene in {names!r}]"
            lines.append(f"values = values[:, {columns}]")
    if source.unknown_rows or source.missing_value is not None:
        is_sparse = source.origin == "expression" and hasattr(source.values(), "toarray")
        dense = "values.toarray()" if is_sparse else "values"
        lines.append(f"values = np.where({_filled(result_name)}, np.float32('nan'), {dense})")
    return lines
