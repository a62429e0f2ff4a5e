"""PNG and JPEG, through Pillow."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from napari_neurtv.io.axes import order_like
from napari_neurtv.io.casting import cast_with_warning
from napari_neurtv.io.errors import FileError, warn
from napari_neurtv.io.records import Raster, ReadOptions

_KEPT_MODES = ("1", "L", "I", "I;16", "RGB", "RGBA")
_UNIT_RANGE_TOP = 2.0  # a noisy picture scaled to [0, 1] can exceed 1


def _open(path: Path) -> Any:
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            return Image.open(path, formats=("PNG", "JPEG"))
    except Image.DecompressionBombError as error:
        limit = 2 * (Image.MAX_IMAGE_PIXELS or 0)
        raise FileError(
            f"it claims more than {limit:,} pixels, the limit for PNG and JPEG: if its header is "
            "not damaged, save it as TIFF"
        ) from error


def read(path: Path, options: ReadOptions) -> Raster:
    with _open(path) as image:
        raw_mode = image.tile[0].args
        if image.format == "PNG" and image.is_animated:
            warn(f"only the first frame of {path.name} was read: save animations as TIFF stacks")
        upright = ImageOps.exif_transpose(image)
        if upright.mode not in _KEPT_MODES:
            upright = upright.convert("RGBA" if upright.has_transparency_data else "RGB")
        data = np.array(upright)
    if raw_mode == "LA;16B":
        warn(f"{path.name} is 16-bit grey with alpha and was read as 8-bit: save it as TIFF")
    if raw_mode in ("RGB;16B", "RGBA;16B"):
        # Pillow keeps only the high byte of 16-bit colour. The other byte order yields the low one.
        with _open(path) as image:
            image.tile = [tile._replace(args=raw_mode[:-1] + "L") for tile in image.tile]
            data = data.astype(np.uint16) << 8 | np.array(ImageOps.exif_transpose(image))
    return Raster(data=data, axes="YXS"[: data.ndim])


def check(raster: Raster) -> None:
    sides = dict(zip(raster.axes, raster.data.shape, strict=True))
    others = [side for letter, side in sides.items() if letter not in "YX"]
    if len(raster.axes) > 3 or (others and (others[0] not in (3, 4) or not {*"CS"} & {*sides})):
        raise FileError(
            f"PNG holds one grey or colour picture, not axes {raster.axes} of shape "
            f"{raster.data.shape}: write TIFF"
        )
    if others and np.dtype(raster.source.get("dtype", raster.data.dtype)) == np.uint16:
        raise FileError("16-bit colour cannot be written as PNG: write TIFF")


def write(path: Path, raster: Raster) -> None:
    data = raster.transposed(order_like(raster.axes, "YXCS")).data
    if raster.is_calibrated:
        warn("PNG does not keep the pixel size: write TIFF to keep it")
    if data.dtype not in (np.bool_, np.uint8, np.uint16):
        top = np.nanmax(data)
        was_float = np.dtype(raster.source.get("dtype", data.dtype)).kind == "f"
        if was_float and top <= _UNIT_RANGE_TOP:
            warn("PNG holds whole numbers, so 0 to 1 became 0 to 255: write TIFF to keep values")
            data = data * 255
        elif data.dtype.kind == "f":
            warn("PNG holds whole numbers, so the values were rounded: write TIFF to keep them")
        data = cast_with_warning(data, np.uint16 if data.ndim == 2 and top > 255 else np.uint8)
    Image.fromarray(np.ascontiguousarray(data)).save(path, format="PNG")
