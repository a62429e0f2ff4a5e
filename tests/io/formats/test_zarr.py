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


def test_a_huge_store_with_next_to_no_chunks_is_refused(tmp_path):
    array = zarr.create_array(tmp_path / "a.zarr", shape=(10**6,) * 2, chunks=(8, 8), dtype="u1")
    for _ in range(2):
        with pytest.raises(io.FileError, match="holds next to none"):
            io.read(tmp_path / "a.zarr")
        array[0, 0] = 7


def test_a_large_store_may_be_mostly_blank(tmp_path):
    layout = {"shape": (10**5,) * 2, "chunks": (1000, 1000), "dtype": "u1"}
    zarr.create_array(tmp_path / "a.zarr", **layout)[0, :2000] = 7
    assert io.read(tmp_path / "a.zarr").data[0, 0] == 7


def test_an_axis_is_known_by_its_type_and_one_coordinate_system_counts(tmp_path):
    axes = [{"name": "stain", "type": "channel"}, *({"name": n, "type": "space"} for n in "yx")]
    halved = {"type": "scale", "scale": [1, 0.5, 0.5]}
    moved = {"type": "translation", "translation": [0, 3, 0]}
    systems = [
        {"type": "sequence", "transformations": [halved, moved], "output": {"name": "global"}},
        {**halved, "output": {"name": "aligned"}},
    ]
    image = {"axes": axes, "datasets": [{"path": "0"}], "coordinateTransformations": systems}
    ome = {"multiscales": [image], "omero": {"channels": [{"label": n} for n in "ab"]}, "lab": 4}
    zarr.create_group(tmp_path / "a.zarr", attributes={"ome": ome}).create_array("0", data=STACK)
    io.write(tmp_path / "b.zarr", io.read(tmp_path / "a.zarr"))
    raster = io.read(tmp_path / "b.zarr")
    assert (raster.axes, raster.spacing, raster.origin) == ("CYX", (1, 0.5, 0.5), (0, 3, 0))
    assert [channel.name for channel in raster.channels] == ["a", "b"]
    assert zarr.open(tmp_path / "b.zarr").attrs["ome"]["lab"] == 4


def test_coordinates_beside_an_array_are_named_as_lost(tmp_path):
    group = zarr.create_group(tmp_path / "a.zarr", attributes={"title": "Survey"})
    group.create_array("heat", data=STACK)
    group.create_array("lat", data=np.arange(8))
    with pytest.warns(io.FileWarning, match="the store's 'lat'; its group's attributes"):
        io.write(tmp_path / "b.zarr", io.read(tmp_path / "a.zarr"))
