import json

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

from napari_neurtv import io

STACK = np.arange(2 * 8 * 8, dtype=np.uint16).reshape(2, 8, 8)


def save_ome(path, zarr_format):
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    steps = [
        {"type": "scale", "scale": [2, 0.5, 0.5]},
        {"type": "translation", "translation": [0, 7, 0]},
    ]
    datasets = [{"path": name, "coordinateTransformations": steps} for name in ("s0", "s1")]
    image = {"multiscales": [{"axes": axes, "datasets": datasets}]}
    attributes = {"ome": image} if zarr_format == 3 else image
    group = zarr.create_group(path, zarr_format=zarr_format, attributes=attributes)
    group.create_array("s0", data=STACK)
    group.create_array("s1", data=STACK[:, ::2, ::2])


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_ome_zarr_is_lazy_calibrated_and_written_back_as_such(tmp_path, zarr_format):
    save_ome(tmp_path / "a.zarr", zarr_format)
    raster = io.read(tmp_path / "a.zarr")
    assert isinstance(raster.data, zarr.Array)
    assert (raster.axes, raster.spacing, raster.origin) == ("ZYX", (2, 0.5, 0.5), (0, 7, 0))
    assert [level.shape for level in raster.coarser] == [(2, 4, 4)]

    io.write(tmp_path / "b.zarr", raster)
    group = zarr.open_group(tmp_path / "b.zarr", mode="r")
    (image,) = group.attrs["ome"]["multiscales"]
    assert image["axes"][0] == {"name": "z", "type": "space", "unit": "micrometer"}
    assert image["datasets"][0]["coordinateTransformations"][0]["scale"] == [2, 0.5, 0.5]
    assert_array_equal(group["0"][:], STACK)


def test_ome_zarr_puts_channels_first(tmp_path):
    io.write(tmp_path / "a.ome.zarr", io.Raster(data=STACK.transpose(1, 2, 0), axes="YXC"))
    raster = io.read(tmp_path / "a.ome.zarr")
    assert raster.axes == "CYX"
    assert_array_equal(raster.data[:], STACK)


def test_a_group_of_arrays_needs_a_choice(tmp_path):
    group = zarr.create_group(tmp_path / "a.zarr")
    group.create_array("raw", data=STACK, dimension_names=["time", "y", "x"])
    group.create_array("deep/mask", data=STACK[0])
    with pytest.raises(io.AmbiguousFileError, match="'deep/mask', 'raw'"):
        io.read(tmp_path / "a.zarr")
    assert io.read(tmp_path / "a.zarr", io.ReadOptions(variable="raw")).axes == "TYX"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"filters": [{"id": "pickle"}]}, "pickle codec"),
        ({"compressor": {"id": "pickle"}}, "pickle codec"),
        ({"shape": [10**6] * 3}, "the limit is 16 TiB"),
        ({"chunks": [10**4] * 3}, "the limit is 8 GiB"),
    ],
)
def test_unsafe_stores_are_refused(tmp_path, change, message):
    zarr.create_array(tmp_path / "a.zarr", data=STACK, zarr_format=2)
    document = tmp_path / "a.zarr" / ".zarray"
    document.write_text(json.dumps(json.loads(document.read_text()) | change))
    with pytest.raises(io.FileError, match=message):
        io.read(tmp_path / "a.zarr")


def test_a_huge_store_with_no_chunks_is_refused(tmp_path):
    array = zarr.create_array(tmp_path / "a.zarr", shape=(10**6,) * 2, chunks=(8, 8), dtype="u1")
    with pytest.raises(io.FileError, match="holds none"):
        io.read(tmp_path / "a.zarr")
    array[0, 0] = 7
    assert io.read(tmp_path / "a.zarr").data[0, 0] == 7
