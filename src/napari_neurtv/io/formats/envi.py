"""ENVI cubes: a text header beside raw values."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from napari_neurtv.io.axes import order_like
from napari_neurtv.io.errors import FileError, warn
from napari_neurtv.io.formats.text import read_text
from napari_neurtv.io.lazy import raw_array
from napari_neurtv.io.records import Raster, ReadOptions
from napari_neurtv.io.units import unit_ratios

DATA_SUFFIXES = (".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", "")
_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_STORED_AXES = {"bsq": "CYX", "bil": "YCX", "bip": "YXC"}
_FIELD = re.compile(r"^([^=\n]+)=[ \t]*(\s*\{[^}]*\}|.*)", re.MULTILINE)
_OWN_FIELDS = (
    "samples", "lines", "bands", "header offset", "data type", "interleave", "byte order",
    "wavelength", "wavelength units", "bbl", "data ignore value",
)  # fmt: skip

Header = dict[str, str]


def header_beside(data_path: Path) -> Path | None:
    return _neighbour(data_path, (data_path.name + ".hdr", data_path.stem + ".hdr"))


def _data_beside(header_path: Path) -> Path | None:
    return _neighbour(header_path, (header_path.stem + end for end in DATA_SUFFIXES))


def companion_of(path: Path) -> Path | None:
    """The other half of an ENVI pair, if `path` is one half."""
    if not path.is_file():
        return None
    if path.suffix.lower() == ".hdr":
        return _data_beside(path)
    return header_beside(path) if path.suffix.lower() in DATA_SUFFIXES else None


def _neighbour(path: Path, names: Iterable[str]) -> Path | None:
    present = {item.name.lower(): item for item in path.parent.iterdir()}
    for name in names:
        for candidate in (path.with_name(name), present.get(name.lower())):
            if candidate and candidate.is_file():
                return candidate
    return None


def read(path: Path, options: ReadOptions) -> Raster:
    is_header = path.suffix.lower() == ".hdr"
    header_path = path if is_header else header_beside(path)
    if header_path is None:
        raise FileError(f"it has no ENVI header: put {path.stem}.hdr in the same folder")
    header = _parse(read_text(header_path))
    data_path = _data_beside(path) if is_header else path
    if data_path is None:
        raise FileError(f"its data file is missing: put {path.stem}.img in the same folder")
    data, interleave = _values(data_path, header)
    wavelengths = _per_band(header, "wavelength", data.shape[2])
    good = _per_band(header, "bbl", data.shape[2]) or ()
    ignored = _numbers(header, "data ignore value")
    return Raster(
        data=data,
        axes="YXC",
        wavelengths=wavelengths,
        wavelength_units=header.get("wavelength units"),
        bad_bands=tuple(band for band, flag in enumerate(good) if not flag),
        nodata=_as_stored(ignored[0], data.dtype) if ignored else None,
        **_pixel_size(header),
        source={
            "interleave": interleave,
            "cube_shape": list(data.shape),
            "header": {key: value for key, value in header.items() if key not in _OWN_FIELDS},
        },
    )


def _parse(text: str) -> Header:
    """Values stay as written, so that the fields not used here can be written back unchanged."""
    lines = [line for line in text.splitlines() if not line.lstrip().startswith((";", "#"))]
    body = "\n".join(lines).lstrip()
    if not body.upper().startswith("ENVI"):
        raise FileError(
            "its header does not begin with 'ENVI', so it is of another kind, such as ESRI: "
            "export the cube as ENVI or TIFF"
        )
    header = {}
    for name, value in _FIELD.findall(body):
        key, value = " ".join(name.lower().split()), value.strip()
        if value.startswith("{") and (not value.endswith("}") or re.search(r"\n.*=\s*\{", value)):
            raise FileError(f"the header's {key!r} lacks its closing brace: correct the header")
        if key in _OWN_FIELDS:
            value = re.sub(r";.*", "", value).strip()
        if value.strip("{} \n"):
            header[key] = value
    return header


def _numbers(header: Header, key: str) -> tuple[float, ...]:
    try:
        return tuple(float(item) for item in re.findall(r"[^{},\s]+", header.get(key, "")))
    except ValueError as error:
        raise FileError(f"the header's {key!r} is not numeric ({error}): correct it") from error


def _integer(header: Header, key: str, default: int | None = None) -> int:
    values = _numbers(header, key)
    if not values and default is not None:
        return default
    if len(values) != 1 or not values[0].is_integer() or values[0] < 0:
        raise FileError(f"the header needs a whole number for {key!r}: correct the header")
    return int(values[0])


def _per_band(header: Header, key: str, bands: int) -> tuple[float, ...] | None:
    values = _numbers(header, key)
    if values and len(values) != bands:
        warn(f"the header's {key!r} has {len(values)} entries for {bands} bands and was ignored")
    return values if len(values) == bands else None


def _as_stored(value: float, dtype: Any) -> float:
    """A float32 cube holds -3.4e38 as the nearest float32, which the header's text is not."""
    with np.errstate(over="ignore"):
        return float(dtype.type(value)) if dtype.kind == "f" else value


def _values(path: Path, header: Header) -> tuple[Any, str]:
    sides = {"Y": _integer(header, "lines"), "X": _integer(header, "samples")}
    sides["C"] = _integer(header, "bands")
    code, offset = _integer(header, "data type"), _integer(header, "header offset", 0)
    interleave = header.get("interleave", "bsq" if sides["C"] == 1 else path.suffix[1:]).lower()
    if code not in _TYPES:
        raise FileError(f"ENVI data type {code} is not a real number type: export it as float")
    if interleave not in _STORED_AXES:
        raise FileError("the header needs 'interleave = bsq', 'bil' or 'bip': correct the header")
    if _integer(header, "file compression", 0):
        raise FileError("its data is compressed: export it from ENVI without compression")
    stored = _STORED_AXES[interleave]
    dtype = np.dtype(_TYPES[code])
    is_stated = "byte order" in header
    is_big = _integer(header, "byte order") if is_stated else _looks_big_endian(path, dtype, offset)
    shape, order = tuple(sides[letter] for letter in stored), tuple(order_like(stored, "YXC"))
    data = raw_array(path, dtype.newbyteorder(">" if is_big else "<"), shape, offset, order)
    spare = path.stat().st_size - offset - data.dtype.itemsize * int(np.prod(shape))
    if spare >= sides["X"] * dtype.itemsize:
        warn(f"{path.name} is {spare:,} bytes longer than its header says: check the header")
    return data, interleave


def _looks_big_endian(path: Path, dtype: Any, offset: int) -> bool:
    """Between neighbours, a number's most significant byte changes less often than its least."""
    count, width = max(path.stat().st_size - offset, 0) // dtype.itemsize, dtype.itemsize
    start = offset + max(count // 2 - 2**15, 0) * width
    raw = np.fromfile(path, np.uint8, min(count, 2**16) * width, offset=start).reshape(-1, width)
    changes = np.count_nonzero(raw[1:] != raw[:-1], axis=0)
    # Round floats end in zero bytes, which never change and would look most significant.
    if dtype.kind == "f" and raw[:, 0].any() != raw[:, -1].any():
        is_big = bool(raw[:, 0].any())
    else:
        is_big = bool(changes[0] < 0.8 * changes[-1])
    if is_big:
        warn(f"{path.name} has no byte order and looks big-endian: set 'byte order' to be sure")
    return is_big


def _pixel_size(header: Header) -> dict[str, Any]:
    if "map info" in header:
        parts = header["map info"].strip("{}").lower().split(",")
        sizes, text = parts[5:7], ",".join(parts)
        in_metres = "meters" in text or ("units" not in text and "utm" in parts[0])
    else:
        sizes = header.get("pixel size", "").strip("{}").split(",")[:2]
        in_metres = "meters" in header.get("pixel size", "").lower()
    try:
        width, height = (abs(float(size)) for size in sizes)
    except ValueError:
        return {}
    if not (in_metres and width and height):
        return {}
    return {"spacing": (height, width, 1.0), "units": ("m", "m", None)}


def check(raster: Raster) -> None:
    if len(raster.axes) > 3:
        raise FileError(f"ENVI holds one cube, not axes {raster.axes}: write TIFF or Zarr")


def companion_for(path: Path) -> Path:
    """The header to write with a data file, or the data file that `read` prefers for a header."""
    if path.suffix.lower() != ".hdr":
        return path.with_suffix(".hdr")
    has_suffix = Path(path.stem).suffix.lower() in DATA_SUFFIXES[:-1]
    return path.with_name(path.stem + ("" if has_suffix else ".img"))


def write(path: Path, raster: Raster) -> None:
    raster = raster.transposed(order_like(raster.axes, "YXCSZTQ"))
    cube = np.atleast_3d(raster.data)
    cube = cube.astype({"?": "u1", "b": "i2", "e": "f4"}.get(cube.dtype.char, cube.dtype))
    ending = path.suffix.lower()[1:]
    interleave = ending if ending in _STORED_AXES else raster.source.get("interleave", "bsq")
    stored = cube.transpose(order_like("YXC", _STORED_AXES[interleave]))
    is_header = ending == "hdr"
    values = np.ascontiguousarray(stored, cube.dtype.newbyteorder("<"))
    values.tofile(companion_for(path) if is_header else path)
    fields = _header_for(raster, cube, interleave)
    text = "".join(f"{key} = {value}\n" for key, value in fields.items())
    (path if is_header else companion_for(path)).write_text("ENVI\n" + text, "utf-8")


def _header_for(raster: Raster, cube: Any, interleave: str) -> dict[str, Any]:
    lines, samples, bands = cube.shape
    header: dict[str, Any] = {
        "samples": samples,
        "lines": lines,
        "bands": bands,
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": next(code for code, name in _TYPES.items() if cube.dtype == name),
        "interleave": interleave,
        "byte order": 0,
    }
    # Map positions and band names would be wrong for a cube that was cropped or resampled.
    if raster.source.get("cube_shape") == list(cube.shape):
        header |= raster.source["header"]
    if all(raster.units[:2]) and "map info" not in header:
        to_metres = unit_ratios([*raster.units[:2], "m"])
        height, width = (raster.spacing[axis] * to_metres[axis] for axis in (0, 1))
        header["pixel size"] = _braced([width, height, "units=Meters"])
    if raster.wavelength_units:
        header["wavelength units"] = raster.wavelength_units
    if raster.wavelengths:
        header["wavelength"] = _braced(raster.wavelengths)
    if raster.bad_bands:
        header["bbl"] = _braced(int(band not in raster.bad_bands) for band in range(bands))
    if raster.nodata is not None:
        header["data ignore value"] = f"{raster.nodata:.17g}"
    if "restoration" in raster.source:
        # A header value cannot nest braces.
        text = json.dumps(raster.source["restoration"])
        header["neurtv"] = _braced([text.replace("{", "(").replace("}", ")")])
    return header


def _braced(values: Iterable[object]) -> str:
    items = [str(value) for value in values]
    rows = (", ".join(items[start : start + 8]) for start in range(0, len(items), 8))
    return "{" + ",\n  ".join(rows) + "}"
