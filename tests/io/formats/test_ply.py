import struct
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import trimesh
from numpy.testing import assert_array_equal

from napari_neurtv import io

HEADER = """ply
format ascii 1.0
comment the element of surprise

element vertex 3
property double x
property double y
property double z
property uchar red
property uchar green
property uchar blue
property short height
element face 1
property list uchar int vertex_indices
end_header
"""
VERTICES = [
    (500000.125, 0, 1, 255, 0, 0, -4),
    (500001.001, 0, 2, 0, 255, 0, 5),
    (0, 1, 3, 0, 0, 51, 6),
]
ASCII = (
    HEADER + "".join(" ".join(map(str, row)) + "\n" for row in VERTICES) + "3 0 1 2\n"
).encode()
BIG_ENDIAN = (
    HEADER.replace("ascii", "binary_big_endian").encode()
    + np.array(VERTICES, ">f8,>f8,>f8,u1,u1,u1,>i2").tobytes()
    + b"\3"
    + np.array([0, 1, 2], ">i4").tobytes()
)


def read(folder, content):
    (folder / "a.ply").write_bytes(content)
    return io.read(folder / "a.ply")


@pytest.mark.parametrize("content", [ASCII, ASCII.replace(b"\n", b"\r\n"), BIG_ENDIAN])
def test_a_mesh_keeps_its_precision_properties_and_faces(tmp_path, content):
    table = read(tmp_path, content)
    assert_array_equal(table.coordinates, np.array(VERTICES)[:, 2::-1])
    assert_array_equal(table.colours, np.array(VERTICES)[:, 3:6] / 255)

    with pytest.warns(io.FileWarning, match="changes the total by 7.7% in 'height'"):
        io.write(tmp_path / "b.ply", replace(table, columns=table.columns + 0.6), keep_dtype=True)
    mesh = trimesh.load(tmp_path / "b.ply", process=False)
    assert_array_equal(mesh.vertices, np.array(VERTICES)[:, :3])
    assert (mesh.faces.tolist(), mesh.visual.vertex_colors[2, 2]) == ([[0, 1, 2]], 51)
    height = io.read(tmp_path / "b.ply").columns["height"].to_numpy()
    assert_array_equal(height, np.int16([-3, 6, 7]), strict=True)


def test_colours_survive_a_trip_through_csv(tmp_path):
    table = read(tmp_path, ASCII)
    with pytest.warns(io.FileWarning, match="does not keep the PLY elements 'face'"):
        io.write(tmp_path / "b.csv", table)
    io.write(tmp_path / "c.ply", io.read(tmp_path / "b.csv"))
    assert_array_equal(io.read(tmp_path / "c.ply").colours, table.colours)


def test_text_is_left_out_aloud(tmp_path):
    columns = pd.DataFrame({"kind": ["a"], "dry mass": [2]})
    with pytest.warns(io.FileWarning, match="does not keep the text in 'kind'"):
        io.write(tmp_path / "a.ply", io.PointTable(coordinates=np.ones((1, 2)), columns=columns))
    assert io.read(tmp_path / "a.ply").columns.to_dict("list") == {"dry_mass": [2]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BIG_ENDIAN[:-5], "not as long as its header says"),
        (BIG_ENDIAN.replace(b"vertex 3", b"vertex 99999999999999"), "more than its data holds"),
        (ASCII.replace(b"vertex 3", b"vertex 4"), "more than its data holds"),
        (ASCII.replace(b"double z", b"double w"), "no vertices with x, y and z"),
        (ASCII.replace(b"end_header", b""), "no PLY header"),
    ],
)
def test_damaged_files(tmp_path, content, message):
    with pytest.raises(io.FileError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("is_text", [True, False])
def test_ply_face_colours_are_kept(tmp_path, is_text):
    """With a triangle beside a quadrilateral, and an edge that has a weight."""
    more = (
        b"property uchar red\nelement edge 1\nproperty int vertex1\nproperty int vertex2\n"
        b"property uchar weight\nend_header"
    )
    if is_text:
        start, rest = ASCII[:-8], b"3 0 1 2 77\n4 0 1 2 0 78\n0 1 9\n"
    else:
        start = BIG_ENDIAN[:-13]
        rest = struct.pack(">B3iBB4iB2iB", 3, 0, 1, 2, 77, 4, 0, 1, 2, 0, 78, 0, 1, 9)
    content = start.replace(b"face 1", b"face 2").replace(b"end_header", more) + rest
    io.write(tmp_path / "b.ply", read(tmp_path, content))
    written = (tmp_path / "b.ply").read_bytes()
    assert written.endswith(rest)
    assert written.split(b"end_header")[0] == content.split(b"end_header")[0].replace(
        b"\n\n", b"\n"
    )
