"""PLY clouds and meshes, read through trimesh."""

from __future__ import annotations

import io
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from trimesh.exchange.ply import load_ply

from napari_neurtv.io import limits
from napari_neurtv.io.casting import cast_with_warning
from napari_neurtv.io.errors import FileError, listed, warn
from napari_neurtv.io.formats.text import read_text
from napari_neurtv.io.losses import is_incomplete, lost_from_table
from napari_neurtv.io.point_columns import COLOUR_NAMES, flattened, unique_names
from napari_neurtv.io.records import Array, PointTable, ReadOptions

_TYPE_NAMES = {
    "i1": "char", "u1": "uchar", "i2": "short", "u2": "ushort", "i4": "int", "u4": "uint",
    "f4": "float", "f8": "double",
}  # fmt: skip
_COLOUR_SPELLINGS = (COLOUR_NAMES, tuple(f"diffuse_{name}" for name in COLOUR_NAMES), tuple("rgb"))
_WIDTHS = {name: int(code[1]) for code, name in _TYPE_NAMES.items()}
_LIST = re.compile(rb"property\s+list\s")
_MAX_HEADER_BYTES = 2**20
_INCOMPLETE = b"comment NeurTV: incomplete, as the run was stopped"


@dataclass(frozen=True)
class _Original:
    """The parts of a source file that its result repeats. Other elements are kept as bytes."""

    encoding: str = "binary_little_endian"
    comments: tuple[bytes, ...] = ()
    headers: tuple[bytes, bytes] = (b"", b"")  # of the elements before and after the vertices
    bodies: tuple[bytes, bytes] = (b"", b"")
    vertex_count: int = 0
    colour_names: tuple[str, ...] = COLOUR_NAMES
    white: int = 255


def read(path: Path, options: ReadOptions) -> PointTable:
    header, comments, body = _split(path)
    vertices, original = _vertices_and_rest(header, body)
    properties = _properties(vertices, path)
    dtypes = {name: values.dtype.name for name, values in properties.items()}
    coordinates = np.column_stack([properties.pop(name) for name in "zyx"]).astype(np.float64)
    colours = None
    if colour_names := next((n for n in _COLOUR_SPELLINGS if set(n) <= set(properties)), ()):
        colours = np.column_stack([properties.pop(name) for name in colour_names])
        is_bytes = colours.dtype.kind in "iu" or np.nanmax(colours) > 1
        white = 65535 if colours.max() > 255 else 255 if is_bytes else 1
        colours = colours / white
        original = replace(original, colour_names=colour_names, white=white)
    filled = re.findall(rb"element\s+(\S+)\s+0*[1-9]", b"".join(original.headers))
    others = [name.decode(errors="replace") for name in filled]
    extras = [f"the PLY elements {listed(others)}"] * bool(others)
    return PointTable(
        coordinates=coordinates,
        colours=colours,
        columns=pd.DataFrame(properties, index=range(len(coordinates))),
        source={
            "dtypes": dtypes,
            "properties": list(dtypes),
            "ply": replace(original, comments=tuple(c for c in comments if c != _INCOMPLETE)),
            "extras": {"ply": extras + ["the comments"] * bool(comments)},
            "restoration": {"incomplete": True} if _INCOMPLETE in comments else None,
        },
    )


def _vertices_and_rest(header: bytes, body: bytes) -> tuple[Any, _Original]:
    """trimesh gets only the vertices, as it fails on many a face or edge that is valid PLY."""
    encoding = header.split()[2].decode()
    blocks = re.findall(rb"(?m)^element.*\n(?:property.*\n)*", header)
    at = [block.split()[1] for block in blocks].index(b"vertex")
    counts = [int(block.split()[2]) for block in blocks]
    if encoding == "ascii":
        lengths = list(map(len, body.splitlines(keepends=True)))
        start, stop = sum(lengths[: sum(counts[:at])]), sum(lengths[: sum(counts[: at + 1])])
    else:
        has_lists = [bool(n and _LIST.search(b)) for n, b in zip(counts, blocks, strict=True)]
        if any(has_lists[: at + 1]):
            raise FileError("it is binary with lists in or before its vertices: export it as ASCII")
        sizes = [n * _least_row_bytes(block) for n, block in zip(counts, blocks, strict=True)]
        start, stop = sum(sizes[:at]), sum(sizes[: at + 1])
        if len(body) < sum(sizes) or (not any(has_lists) and body[sum(sizes) :].strip()):
            raise FileError("its data is not as long as its header says: copy it again")
    alone = f"ply\nformat {encoding} 1.0\n".encode() + blocks[at] + b"end_header\n"
    mesh = load_ply(io.BytesIO(alone + body[start:stop]), fix_texture=False, skip_materials=True)
    headers = b"".join(blocks[:at]), b"".join(blocks[at + 1 :])
    original = _Original(encoding, (), headers, (body[:start], body[stop:]), counts[at])
    # trimesh exposes non-standard vertex properties only in this raw record.
    return mesh["metadata"]["_ply_raw"]["vertex"], original


def _least_row_bytes(block: bytes) -> int:
    """A face has three corners or more, and any other list may be empty."""
    total = 0
    for line in block.decode(errors="replace").splitlines()[1:]:
        _, *kinds, name = line.split()
        if kinds[0] == "list":
            kinds = [kinds[1], *kinds[2:] * (3 * name.startswith("vertex_ind"))]
        total += sum(_WIDTHS.get(kind) or np.dtype(kind).itemsize for kind in kinds)
    return total


def _properties(vertices: Any, path: Path) -> dict[str, Array]:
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
    return properties


def _split(path: Path) -> tuple[bytes, list[bytes], bytes]:
    """The header without comments or blank lines, which trimesh fails on; comments; data."""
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
    return header, [line for line in lines if line.startswith((b"comment", b"obj_info"))], body


def check(table: PointTable) -> None:
    if table.coordinates.shape[1] > 3:
        raise FileError("PLY holds at most three coordinates: write CSV")


def write(path: Path, table: PointTable) -> list[str]:
    """Not through trimesh, which would round coordinates to float32."""
    original: _Original = table.source.get("ply", _Original())
    frame = _vertices(table, original)
    text = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    losses = lost_from_table(table, ["ply"]) + [f"the text in {listed(text)}"] * bool(text)
    if original.vertex_count != len(frame) and any(original.bodies):
        losses.append("the mesh's faces, as points were added or deleted")
        original = replace(original, headers=(b"", b""), bodies=(b"", b""))
    frame = frame.drop(columns=text)
    names = unique_names(re.sub(r"[^!-~]+", "_", name) for name in frame.columns)
    dtypes = table.source.get("dtypes", {}) if "ply" in table.source else {}
    columns = [_stored(name, frame.iloc[:, i].to_numpy(), dtypes) for i, name in enumerate(names)]
    element = f"element vertex {len(frame)}\n"
    for name, values in zip(names, columns, strict=True):
        element += f"property {_TYPE_NAMES[values.dtype.str[1:]]} {name}\n"
    comments = [*original.comments, *[_INCOMPLETE] * is_incomplete(table)]
    parts = [f"ply\nformat {original.encoding} 1.0\n".encode(), *(c + b"\n" for c in comments)]
    parts += [original.headers[0], element.encode(), original.headers[1], b"end_header\n"]
    parts += [original.bodies[0], _encoded(columns, original.encoding), original.bodies[1]]
    path.write_bytes(b"".join(parts))
    return losses


def _vertices(table: PointTable, original: _Original) -> Any:
    """The properties, with the source's names, scale of colours and order."""
    frame = flattened(replace(table, colours=None), "zyx"[-table.coordinates.shape[1] :])
    if table.coordinates.shape[1] == 2:
        frame.insert(2, "z", 0.0, allow_duplicates=True)
    dtypes = table.source.get("dtypes", {})
    if table.colours is not None and not set(original.colour_names) & set(frame):
        for index, name in enumerate(original.colour_names):
            values = table.colours[:, index].clip(0, 1) * original.white
            dtype = dtypes.get(name, np.uint8) if np.isfinite(values).all() else np.float32
            frame.insert(3 + index, name, cast_with_warning(values, dtype))
    if "ply" not in table.source:
        return frame
    known = [name for name in table.source["properties"] if name in frame]
    return frame[list(dict.fromkeys([*known, *frame.columns]))]


def _encoded(columns: list[Array], encoding: str) -> bytes:
    if encoding == "ascii":
        rows = zip(*(values.astype(str) for values in columns), strict=True)
        return "".join(" ".join(row) + "\n" for row in rows).encode()
    order: Any = ">" if encoding == "binary_big_endian" else "<"
    return np.rec.fromarrays([v.astype(v.dtype.newbyteorder(order)) for v in columns]).tobytes()


def _stored(name: str, values: Array, dtypes: dict[str, str]) -> Array:
    """A column in a type that PLY has."""
    is_colour = name in COLOUR_NAMES and not dtypes and np.isfinite(values).all()
    if is_colour and 1 < values.max() < 256:
        return cast_with_warning(values, np.uint8)
    if name in ("x", "y", "z"):
        narrow = values.astype(dtypes.get(name, np.float32))
        return narrow if np.array_equal(values, narrow) else values
    if values.dtype.str[1:] in _TYPE_NAMES:
        return values
    fits = values.dtype.kind in "biu" and np.array_equal(values, values.astype(np.int32))
    return values.astype(np.int32 if fits else np.float64)
