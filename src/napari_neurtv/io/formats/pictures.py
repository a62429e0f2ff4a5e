"""PNG, JPEG and BMP, through Pillow."""

from __future__ import annotations

import json
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps
from PIL.PngImagePlugin import ChunkStream, PngInfo

from napari_neurtv.io import limits, luts
from napari_neurtv.io.axes import order_like
from napari_neurtv.io.casting import cast_with_warning
from napari_neurtv.io.errors import FileError, listed, warn
from napari_neurtv.io.formats import sidecars
from napari_neurtv.io.losses import NOWHERE, Fact, lost
from napari_neurtv.io.records import Array, Channel, Raster, ReadOptions
from napari_neurtv.io.units import microns_per_dot, unit_ratios

_KEPT_MODES = ("1", "L", "RGB", "RGBA")
_DEEP_COLOUR = ("RGB;16B", "RGBA;16B")
_UNIT_RANGE_TOP = 2.0  # a noisy picture scaled to [0, 1] can exceed 1
_LUT_LENGTH = 256
_SCREEN_DPI = (1, 72, 96)  # what programs write when they know nothing
_MAX_DPI = 5e7  # PNG counts pixels per metre in 31 bits
_NOTES_KEY = "napari-neurtv"
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
# Pillow reads these for us, or they describe only the old file.
_SETTLED_CHUNKS = b"tRNS iCCP pHYs eXIf tEXt zTXt iTXt bKGD hIST sBIT sPLT tIME acTL fcTL fdAT iDOT"


def _open(path: Path) -> Any:
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            return Image.open(path, formats=("PNG", "JPEG", "BMP"))
    except Image.DecompressionBombError as error:
        limit = 2 * (Image.MAX_IMAGE_PIXELS or 0)
        raise FileError(
            f"it claims more than {limit:,} pixels, the limit for PNG, JPEG and BMP: if its "
            "header is not damaged, save it as TIFF"
        ) from error


def read(path: Path, options: ReadOptions) -> Raster:
    with _open(path) as image:
        raw_mode = image.tile[0].args
        limits.require_plausible(image.width * image.height, path.stat().st_size, gain=8)  # bits
        if image.format == "PNG" and image.is_animated:
            warn(f"only the first frame of {path.name} was read: save animations as TIFF stacks")
        upright = ImageOps.exif_transpose(image)
        source = _source(image, upright, path)
        raster = _raster(upright, is_deep=raw_mode in _DEEP_COLOUR)
    if raw_mode == "LA;16B":
        warn(f"{path.name} is 16-bit grey with alpha and was read as 8-bit: save it as TIFF")
    if raw_mode in _DEEP_COLOUR:
        raster = replace(raster, data=_with_low_bytes(path, raster.data))
    raster = sidecars.with_sidecars(replace(raster, source=source), path)
    sizes = [microns_per_dot(dpi) for dpi in source["picture"]["dpi"] or ()]
    return raster.with_steps({a: (s, "µm") for a, s in zip("XY", sizes, strict=False) if s})


def _raster(image: Any, *, is_deep: bool) -> Raster:
    transparent = image.info.get("transparency")
    if image.mode == "P" and transparent is None:
        table, indices = np.reshape(image.getpalette(), (-1, 3)), np.array(image)
        if len(table) == _LUT_LENGTH and luts.is_for_display(table, indices):
            return Raster(data=indices, axes="YX", channels=(Channel(lut=luts.lut_of(table)),))
    if image.mode in ("I", "I;16"):  # Pillow has no alpha at this depth
        return Raster(data=np.array(image), axes="YX", nodata=transparent)
    if image.has_transparency_data and not is_deep:
        image = image.convert("RGBA")
    elif image.mode not in _KEPT_MODES:
        image = image.convert("RGB")
    data = np.array(image)
    return Raster(data=data, axes="YXS"[: data.ndim])


def _with_low_bytes(path: Path, high: Array) -> Array:
    """Pillow keeps only the high byte of 16-bit colour. The other byte order yields the low one."""
    with _open(path) as image:
        image.tile = [tile._replace(args=tile.args[:-1] + "L") for tile in image.tile]
        data: Array = high.astype(np.uint16) << 8 | np.array(ImageOps.exif_transpose(image))
        if (transparent := image.info.get("transparency")) is None:
            return data
    return np.dstack([data, (data != transparent).any(axis=-1) * np.uint16(65535)])


def _source(image: Any, upright: Any, path: Path) -> dict[str, Any]:
    info = upright.info  # whose EXIF has no orientation
    text = {key: info.get(key, value) for key, value in getattr(image, "text", {}).items()}
    for key, name in (("comment", "Comment"), ("xmp", "XML:com.adobe.xmp")):
        if isinstance(info.get(key), bytes):
            text.setdefault(name, info[key].decode(errors="replace"))
    how_made = json.loads(text.pop(_NOTES_KEY, "null"))
    chunks = _other_chunks(path) if image.format == "PNG" else []
    # Pillow writes no other public chunk. A private one's last letter says if it may be copied.
    kept = [(n, body) for n, body in chunks if n in _COLOUR_CHUNKS or n[1::2].islower()]
    others = sorted({name.decode() for name, body in chunks if (name, body) not in kept})
    dpi = tuple(map(float, info["dpi"])) if all(info.get("dpi", [0])) else None
    is_print = dpi and round(dpi[0]) not in _SCREEN_DPI and not microns_per_dot(dpi[0])
    exif = info.get("exif") if len(upright.getexif()) else None
    labels = {
        "EXIF": exif,
        f"the text {listed(text)}": text,
        **{f"PNG's {name.decode()} chunk": name != b"sRGB" for name, _ in kept},
    }
    return {
        "picture": {
            "text": text,
            "chunks": kept,
            "exif": exif,
            "dpi": dpi,
            "is_grey": image.mode in ("1", "L", "LA"),
        },
        # A profile of inks says nothing about the RGB that they were converted to.
        "icc_profile": None if image.mode == "CMYK" else info.get("icc_profile"),
        "dpi": dpi if is_print else None,
        "restoration": how_made,
        "extras": {
            "pictures": [label for label, value in labels.items() if value],
            NOWHERE: sidecars.unread_beside(path) + [f"PNG's {name} chunk" for name in others],
        },
    }


def _other_chunks(path: Path) -> list[tuple[bytes, bytes]]:
    """The names and contents of a PNG's ancillary chunks."""
    chunks, size = [], path.stat().st_size
    with path.open("rb") as file:
        start, length, name = 4, 0, b""  # so that the first step passes the signature
        while name != b"IEND" and file.seek(start + length + 4) + 8 <= size:
            name, start, length = ChunkStream(file).read()
            if name[:1].islower() and name not in _SETTLED_CHUNKS.split():
                chunks.append((name, file.read(min(length, size))))
    return chunks


def check(raster: Raster) -> None:
    count = raster.num_channels
    is_colour = count == 3 or (count in (2, 4) and raster.opacity) or _has_inks(raster)
    if len(raster.axes) > 3 or (len(raster.axes) == 3 and not is_colour):
        raise FileError(
            f"PNG holds one grey or colour picture, not axes {raster.axes} of shape "
            f"{raster.data.shape}: write TIFF"
        )
    if is_colour and np.dtype(raster.source.get("dtype", raster.data.dtype)) == np.uint16:
        raise FileError("16-bit colour cannot be written as PNG: write TIFF")


def _has_inks(raster: Raster) -> bool:
    return tuple(channel.lut for channel in raster.channels) == luts.INKS


def write(path: Path, raster: Raster) -> list[str]:
    raster = raster.transposed(order_like(raster.axes, "YXCS"))
    original, data = raster.source.get("picture", {}), _whole_numbers(raster)
    colours = tuple(channel.lut for channel in raster.channels)
    kept = {Fact.AXES, Fact.ALPHA, Fact.RGBA, Fact.PROFILE, Fact.DPI, Fact.INCOMPLETE}
    options = {"exif": original.get("exif"), "icc_profile": raster.source.get("icc_profile")}
    if colours == (luts.INVERTED,):
        data = ~data
    if original.get("is_grey") and data.shape[2:] == (4,):
        data = np.dstack([np.rint(data[..., :3].mean(axis=-1)).astype(data.dtype), data[..., 3]])
    image = Image.fromarray(np.ascontiguousarray(data))
    if _has_inks(raster):
        image = Image.frombytes("CMYK", image.size, data.tobytes()).convert("RGB")
        options["icc_profile"] = None
        kept ^= {Fact.PROFILE, Fact.LUTS}
    elif colours == (luts.INVERTED,) or colours[:3] == luts.PRIMARIES:
        kept |= {Fact.COLOURS, Fact.LUTS}
    elif image.mode == "L" and colours and colours[0] and colours[0] != luts.GREY:
        image.putpalette(luts.table_of(colours[0]).tobytes())
        kept |= {Fact.COLOURS, Fact.LUTS}
    if raster.valid is not None and image.mode in ("L", "RGB"):
        image.putalpha(Image.fromarray(np.asarray(raster.valid) != 0))
        kept.add(Fact.MASK)
    elif raster.nodata is not None and data.ndim == 2 and data is raster.data:
        if raster.nodata in range(256**data.itemsize):
            options["transparency"] = int(raster.nodata)
        kept.add(Fact.NODATA)
    options["dpi"] = original.get("dpi") or raster.source.get("dpi")
    sizes = [raster.steps.get(letter, (1.0, None)) for letter in "XY"]
    if all(unit for _, unit in sizes):
        dpi = [1 / (step * unit_ratios([unit, "inch"])[0]) for step, unit in sizes]
        if all(microns_per_dot(value) and value < _MAX_DPI for value in dpi):
            options["dpi"] = dpi
            kept.add(Fact.PIXEL_SIZE)
    given = {name: value for name, value in options.items() if value is not None}
    image.save(path, format="PNG", pnginfo=_chunks(raster), **given)
    return lost(raster, kept, ["pictures"])


def _chunks(raster: Raster) -> PngInfo:
    original, chunks = raster.source.get("picture", {}), PngInfo()
    for name, content in original.get("chunks", ()):
        chunks.add(name, content)
    for key, text in original.get("text", {}).items():
        chunks.add_text(key, text)
    if how_made := raster.source.get("restoration"):
        chunks.add_text(_NOTES_KEY, json.dumps(how_made))
    return chunks


def _whole_numbers(raster: Raster) -> Array:
    data: Array = raster.data
    if data.dtype in (np.bool_, np.uint8, np.uint16):
        return data
    top = np.nanmax(data)
    was_float = np.dtype(raster.source.get("dtype", data.dtype)).kind == "f"
    if was_float and top <= _UNIT_RANGE_TOP:
        warn("PNG holds whole numbers, so 0 to 1 became 0 to 255: write TIFF to keep values")
        data = data * 255
    elif data.dtype.kind == "f":
        warn("PNG holds whole numbers, so the values were rounded: write TIFF to keep them")
    dtype = np.uint16 if data.ndim == 2 and top > 255 else np.uint8
    return cast_with_warning(data, dtype, raster.nodata)
