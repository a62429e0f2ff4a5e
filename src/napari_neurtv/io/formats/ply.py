"""PLY clouds and meshes, read through trimesh."""

from __future__ import annotations

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from trimesh.exchange.ply import load_ply

from napari_neurtv.io import limits
from napari_neurtv.io.casting import cast_with_warning
from napari_neurtv.io.errors import FileError, listed, warn
from napari_neurtv.io.formats.text import read_text
from napari_neurtv.io.point_columns import COLOUR_NAMES, flattened, unique_names
from napari_neurtv.io.records import Array, PointTable, ReadOptions

_TYPE_NAMES = {
    "i1": "char", "u1": "uchar", "i2": "short", "u2": "ushort", "i4": "int", "u4": "uint",
    "f4": "float", "f8": "double",
}  # fmt: skip
_COLOUR_SPELLINGS = (COLOUR_NAMES, tuple(f"diffuse_{name}" for name in COLOUR_NAMES), tuple("rgb"))
_MAX_HEADER_BYTES = 2**20


def read(path: Path, options: ReadOptions) -> PointTable:
    properties, faces = _load(path)
    dtypes = {name: values.dtype.name for name, values in properties.items()}
    coordinates = np.column_stack([properties.pop(name) for name in "zyx"]).astype(np.float64)
    colours = None
    if colour_names := next((n for n in _COLOUR_SPELLINGS if set(n) <= set(properties)), ()):
        colours = np.column_stack([properties.pop(name) for name in colour_names])
        is_bytes = colours.dtype.kind in "iu" or np.nanmax(colours) > 1
        colours = colours / (65535 if colours.max() > 255 else 255 if is_bytes else 1)
    return PointTable(
        coordinates=coordinates,
        colours=colours,
        columns=pd.DataFrame(properties, index=range(len(coordinates))),
        source={"dtypes": dtypes, "faces": faces, "vertex_count": len(coordinates)},
    )


def _load(path: Path) -> tuple[dict[str, Array], Array | None]:
    header, body = _split(path)
    try:
        mesh = load_ply(io.BytesIO(header + body), fix_texture=False, skip_materials=True)
    except ValueError as error:
        if "unexpected length" not in str(error):
            raise
        raise FileError(
            "its data is not as long as its header says, or its faces mix triangles with other "
            "polygons: copy it again, or export it as a point cloud or a triangle mesh"
        ) from error
    # trimesh exposes non-standard vertex properties only in this raw record.
    vertices: Any = mesh["metadata"]["_ply_raw"]["vertex"]
    properties = {}
    for name, kind in vertices["properties"].items():
        if "(" in kind:
            warn(f"the list property {name!r} of {path.name} was left out")
            continue
        values = np.ravel(vertices["data"][name])
        if len(values) != vertices["length"]:
            raise FileError(
                f"it has {len(values)} points and its header says {vertices['length']}: "
                "copy it again"
            )
        properties[name] = values.astype(np.dtype(kind).newbyteorder("="))
    faces = mesh.get("faces")
    return properties, np.asarray(faces, np.int32) if np.ndim(faces) == 2 else None


def _split(path: Path) -> tuple[bytes, bytes]:
    """The header without comments or blank lines, which trimesh fails on, and the data after it."""
    limits.checked_size((path.stat().st_size,), np.uint8, limits.MAX_WHOLE_BYTES)
    with path.open("rb") as file:
        is_binary = b"format binary" in file.read(_MAX_HEADER_BYTES)
    raw = path.read_bytes() if is_binary else read_text(path).encode()
    end = re.search(rb"^end_header[ \t]*\r?\n", raw[:_MAX_HEADER_BYTES], re.MULTILINE)
    if end is None or not raw.lstrip().lower().startswith(b"ply"):
        raise FileError("it has no PLY header: export it again as PLY")
    lines = [line.strip() for line in raw[: end.start()].splitlines()]
    kept = [line for line in lines if line.startswith((b"format", b"element", b"property"))]
    header, body = b"\n".join([b"ply", *kept, b"end_header\n"]), raw[end.end() :]
    vertex = re.search(rb"element\s+vertex\s+(\d+)((?:\nproperty.*)*)", header)
    names = [line.split()[-1] for line in vertex[2].splitlines()[1:]] if vertex else []
    if not (vertex and int(vertex[1]) and {b"x", b"y", b"z"} <= set(names)):
        raise FileError("it has no vertices with x, y and z: export it again as a point cloud")
    if not is_binary:
        body = re.sub(rb"(?m)^\s*\n", b"", body).rstrip() + b"\n"
    counts = [int(count) for count in re.findall(rb"element\s+\S+\s+(\d+)", header)]
    if sum(counts) > (len(body) if is_binary else body.count(b"\n")):
        raise FileError(
            f"its header claims {sum(counts):,} points and faces, more than its data holds: "
            "copy it again"
        )
    return header, body


def check(table: PointTable) -> None:
    if table.coordinates.shape[1] > 3:
        raise FileError("PLY holds at most three coordinates: write CSV")


def write(path: Path, table: PointTable) -> None:
    """Not through trimesh, which would round coordinates to float32."""
    frame = flattened(table, "zyx"[-table.coordinates.shape[1] :])
    if table.coordinates.shape[1] == 2:
        frame.insert(2, "z", 0.0, allow_duplicates=True)
    if text := [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]:
        warn(f"PLY holds only numbers, so {listed(text)} was left out: write CSV to keep it")
        frame = frame.drop(columns=text)
    names = unique_names(re.sub(r"[^!-~]+", "_", name) for name in frame.columns)
    columns = [_stored(name, frame.iloc[:, i].to_numpy(), table) for i, name in enumerate(names)]
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(frame)}"]
    for name, values in zip(names, columns, strict=True):
        header.append(f"property {_TYPE_NAMES[values.dtype.str[1:]]} {name}")
    little = [values.astype(values.dtype.newbyteorder("<")) for values in columns]
    body = np.rec.fromarrays(little).tobytes()
    faces = table.source.get("faces")
    if faces is not None and table.source["vertex_count"] != len(frame):
        warn("the mesh's faces were left out, as points were added or deleted")
    elif faces is not None:
        header += [f"element face {len(faces)}", "property list uchar int vertex_indices"]
        records = np.empty(len(faces), [("count", "u1"), ("corners", "<i4", faces.shape[1])])
        records["count"], records["corners"] = faces.shape[1], faces
        body += records.tobytes()
    path.write_bytes("\n".join([*header, "end_header\n"]).encode() + body)


def _stored(name: str, values: Array, table: PointTable) -> Array:
    """A column in a type that PLY has."""
    is_colour = name in COLOUR_NAMES and np.isfinite(values).all()
    if is_colour and (table.colours is not None or 1 < values.max() < 256):
        return cast_with_warning(values, np.uint8)
    if name in ("x", "y", "z") and np.array_equal(values, values.astype(np.float32)):
        return values.astype(np.float32)
    if values.dtype.str[1:] in _TYPE_NAMES:
        return values
    fits = values.dtype.kind in "biu" and np.array_equal(values, values.astype(np.int32))
    return values.astype(np.int32 if fits else np.float64)
