"""ENVI cubes: a text header beside raw values."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from napari_neurtv.io.axes import order_like
from napari_neurtv.io.casting import marker_from, marker_text
from napari_neurtv.io.errors import FileError, listed, warn
from napari_neurtv.io.formats import envi_map
from napari_neurtv.io.formats.text import read_text
from napari_neurtv.io.lazy import raw_array
from napari_neurtv.io.losses import Fact, lost
from napari_neurtv.io.records import Channel, Raster, ReadOptions
from napari_neurtv.io.units import unit_ratios

DATA_SUFFIXES = (".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", "")
_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_STORED_AXES = {"bsq": "CYX", "bil": "YCX", "bip": "YXC"}
_FIELD = re.compile(r"^([^=\n]+)=[ \t]*(\s*\{[^}]*\}|.*)", re.MULTILINE)
_OWN_FIELDS = (
    "samples", "lines", "bands", "header offset", "data type", "interleave", "byte order",
    "wavelength", "wavelength units", "bbl", "data ignore value", "major frame offsets",
    "minor frame offsets", "file compression", "neurtv",
)  # fmt: skip
# Other formats hold these too.
_SHARED_FIELDS = (
    "file type", "band names", "data gain values", "data offset values",
    "reflectance scale factor", "map info", "coordinate system string", "pixel size",
)  # fmt: skip
_NEVER_DATA = (
    ".hdr", ".sta", ".xml", ".txt", ".csv", ".tsv", ".json", ".log", ".prj", ".aux", ".ovr", ".enp",
    ".tif", ".tiff", ".png", ".jpg", ".jpeg", ".npy", ".npz", ".mat", ".h5", ".pdf", ".zip",
)  # fmt: skip

_IN_LIST = str.maketrans(",{}\n", ";() ")
_INCOMPLETE = '"incomplete": true'

Header = dict[str, str]


def header_beside(data_path: Path) -> Path | None:
    return _neighbour(data_path, (data_path.name + ".hdr", data_path.stem + ".hdr"))


def _data_beside(header_path: Path) -> Path | None:
    """Under a usual suffix, or else under a camera maker's own."""
    if usual := _neighbour(header_path, (header_path.stem + end for end in DATA_SUFFIXES)):
        return usual
    others = [
        item
        for item in header_path.parent.iterdir()
        if header_path.stem.lower() in (item.stem.lower(), item.name.lower())
        and item.suffix.lower() not in _NEVER_DATA
        and item.is_file()
    ]
    return max(others, key=lambda item: item.stat().st_size, default=None)


def companion_of(path: Path) -> Path | None:
    """The other half of an ENVI pair, if `path` is one half."""
    if not path.is_file():
        return None
    if path.suffix.lower() == ".hdr":
        return _data_beside(path)
    return header_beside(path) if path.suffix.lower() not in _NEVER_DATA else None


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
        raise FileError(
            f"it has no ENVI header: put {path.stem}.hdr in the same folder or, if it is of "
            "another format, export it as TIFF (Fiji or QGIS can)"
        )
    text = read_text(header_path)
    header = _parse(text)
    comments = [line.strip() for line in text.splitlines() if line.lstrip().startswith(";")]
    fields = {key: value for key, value in header.items() if key not in _OWN_FIELDS}
    others = [key for key in fields if key not in _SHARED_FIELDS]
    data_path = _data_beside(path) if is_header else path
    if data_path is None:
        raise FileError(f"its data file is missing: put {path.stem}.img in the same folder")
    data, interleave = _values(data_path, header)
    wavelengths = _per_band(header, "wavelength", data.shape[2])
    good = _per_band(header, "bbl", data.shape[2]) or ()
    where = envi_map.position(header, data.shape[:2])
    extras = [f"the header fields {listed(others, 4)}"] * bool(others)
    extras += ["the header's comments"] * bool(comments)
    extras += ["the coordinate system"] * envi_map.has_own_crs(header, where)
    return Raster(
        data=data,
        axes="YXC",
        wavelengths=wavelengths,
        wavelength_units=header.get("wavelength units"),
        bad_bands=tuple(band for band, flag in enumerate(good) if not flag),
        nodata=_ignored(header, data.dtype),
        channels=_channels(header, data.shape[2]),
        map_position=where,
        **envi_map.pixel_size(header),
        source={
            "interleave": interleave,
            "header": fields,
            "comments": comments,
            "extras": {"envi": extras},
            "restoration": {"incomplete": True}
            if _INCOMPLETE in header.get("neurtv", "")
            else None,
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
        if key in _OWN_FIELDS and key != "neurtv":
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


def _ignored(header: Header, dtype: Any) -> float | None:
    _numbers(header, "data ignore value")  # raises if it is not numeric
    texts = re.findall(r"[^{},\s]+", header.get("data ignore value", ""))
    return marker_from(texts[0], dtype) if texts else None


def _channels(header: Header, bands: int) -> tuple[Channel, ...]:
    names = [" ".join(name.split()) for name in header.get("band names", "").strip("{}").split(",")]
    factor = (*_numbers(header, "reflectance scale factor"), 1.0)[0] or 1.0
    gains = _per_band(header, "data gain values", bands) or (1 / factor,) * bands
    offsets = _per_band(header, "data offset values", bands) or (0.0,) * bands
    names = names if len(names) == bands else [""] * bands
    return tuple(
        Channel(name=name or None, scale=gain, offset=offset)
        for name, gain, offset in zip(names, gains, offsets, strict=True)
    )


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
    size = path.stat().st_size - offset
    skipped, strides = _frames(header, shape, dtype.itemsize, size)
    stored_type = dtype.newbyteorder(">" if is_big else "<")
    data = raw_array(path, stored_type, shape, offset + skipped, order, strides)
    spare = size - shape[0] * strides[0]
    if spare >= sides["X"] * dtype.itemsize:
        warn(f"{path.name} is {spare:,} bytes longer than its header says: check the header")
    return data, interleave


def _frames(
    header: Header, shape: tuple[int, ...], width: int, size: int
) -> tuple[int, tuple[int, ...]]:
    """The bytes before the first value, and the strides, given the padding around each frame."""
    major, minor = (
        tuple(map(int, _numbers(header, f"{kind} frame offsets"))) or (0, 0)
        for kind in ("major", "minor")
    )
    if len(major) != 2 or len(minor) != 2 or min(major + minor) < 0:
        raise FileError("the header's frame offsets need two byte counts each: correct the header")
    readings = [(sum(major), sum(minor))]
    if header.get("interleave", "bsq").lower() == "bsq":  # to some, its major frame is a line
        readings.append((0, sum(major + minor)))
    for outer, inner in readings:
        row = shape[2] * width + inner
        strides = (shape[1] * row + outer, row, width)
        if not any(major + minor) or shape[0] * strides[0] == size:
            return major[0] + minor[0], strides
    raise FileError("its length does not fit the header's frame offsets: correct the header")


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


def check(raster: Raster) -> None:
    if len(raster.axes) > 3:
        raise FileError(f"ENVI holds one cube, not axes {raster.axes}: write TIFF or Zarr")


def companion_for(path: Path) -> Path:
    """The header to write with a data file, or the data file that `read` prefers for a header."""
    if path.suffix.lower() != ".hdr":
        return path.with_suffix(".hdr")
    has_suffix = Path(path.stem).suffix.lower() in DATA_SUFFIXES[:-1]
    return path.with_name(path.stem + ("" if has_suffix else ".img"))


def write(path: Path, raster: Raster) -> list[str]:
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
    text += "".join(f"{comment}\n" for comment in raster.source.get("comments", ()))
    (path if is_header else companion_for(path)).write_text("ENVI\n" + text, "utf-8")
    kept = {Fact.WAVELENGTHS, Fact.BAD_BANDS, Fact.NODATA, Fact.NAMES, Fact.SCALING}
    kept.add(Fact.INCOMPLETE)
    stated = {
        Fact.AXES: not {"T", "Z"} & set(raster.axes),
        Fact.PIXEL_SIZE: fields.keys() & {"map info", "pixel size"} and "Z" not in raster.steps,
        Fact.MAP: "map info" in fields,
        Fact.CRS: (where := envi_map.position(fields, cube.shape[:2])) and where.has_crs,
    }
    kept |= {fact for fact, is_stated in stated.items() if is_stated}
    return lost(raster, kept, ["envi"] * raster.is_as_read)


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
    if raster.is_as_read and "header" in raster.source:
        header |= raster.source["header"]
    else:
        header |= _band_fields(raster.channels)
        if raster.map_position and raster.map_position.shape == (lines, samples):
            header |= envi_map.fields(raster.map_position, raster.units[0])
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
        header["data ignore value"] = marker_text(raster.nodata)
    if raster.source.get("restoration"):
        # A header value cannot nest braces.
        text = json.dumps(raster.source["restoration"])
        header["neurtv"] = _braced([text.replace("{", "(").replace("}", ")")])
    return header


def _band_fields(channels: tuple[Channel, ...]) -> dict[str, str]:
    fields = {}
    if any(channel.name for channel in channels):
        names = (channel.name or f"Band {index + 1}" for index, channel in enumerate(channels))
        fields["band names"] = _braced(name.translate(_IN_LIST) for name in names)
    if any(channel.is_scaled for channel in channels):
        fields["data gain values"] = _braced(channel.scale for channel in channels)
        fields["data offset values"] = _braced(channel.offset for channel in channels)
    return fields


def _braced(values: Iterable[object]) -> str:
    items = [str(value) for value in values]
    rows = (", ".join(items[start : start + 8]) for start in range(0, len(items), 8))
    return "{" + ",\n  ".join(rows) + "}"
