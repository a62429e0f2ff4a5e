"""What holds for every format: round trips, types, and never losing a file."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from napari_neurtv import io
from napari_neurtv.io.errors import collected_warnings
from napari_neurtv.io.formats import READABLE_SUFFIXES, npy

GREY = io.Raster(data=np.arange(30, dtype=np.uint16).reshape(5, 6) * 2000, axes="YX")


@pytest.mark.parametrize("suffix", [".TIF", ".ome.tiff", ".PNG", ".NPY", ".zarr", ".HDR", ".Mat"])
def test_round_trip_with_any_name(tmp_path, suffix):
    path = tmp_path / "new földer" / f"细胞 1.5{suffix}"
    io.write(path, GREY)
    assert_array_equal(np.squeeze(io.read(path).data[...]), GREY.data, strict=True)
    assert not list(path.parent.glob(".*"))


@pytest.mark.parametrize("suffix", [".tif", ".zarr", ".hdr"])
def test_a_cube_keeps_its_description(tmp_path, suffix):
    known = {"axes": "YXC", "spacing": (2.0, 3.0, 1.0), "units": ("m", "m", None), "nodata": -1.0}
    known |= {"wavelengths": (0.4, 0.5, 0.6), "wavelength_units": "µm", "bad_bands": (2,)}
    io.write(tmp_path / f"a{suffix}", io.Raster(data=np.ones((5, 6, 3), np.float32), **known))
    assert known.items() <= vars(io.read(tmp_path / f"a{suffix}")).items()


def test_a_result_is_rounded_to_the_type_of_its_source(tmp_path):
    result = io.Raster(data=np.array([[-0.9, 7.6, 256.0]]), axes="YX", source={"dtype": "uint8"})
    result = replace(result, data=np.append(result.data, np.arange(20, 30))[None])
    io.write(tmp_path / "a.npy", result)
    assert_array_equal(np.load(tmp_path / "a.npy")[0, :3], np.uint8([0, 8, 255]), strict=True)
    io.write(tmp_path / "b.npy", result, keep_dtype=False)
    assert_array_equal(np.load(tmp_path / "b.npy"), result.data, strict=True)
    with collected_warnings() as messages:
        io.write(tmp_path / "c.npy", replace(result, data=np.array([[300.0, 1]])), keep_dtype=True)
    assert "50.0% of the values lay outside" in messages[-1]


def test_nan_in_an_integer_file_becomes_no_data_or_an_error(tmp_path):
    result = io.Raster(data=np.array([[np.nan, 1]]), axes="YX", source={"dtype": "int16"})
    with pytest.raises(io.FileError, match="cannot hold unknown"):
        io.write(tmp_path / "a.npy", result)
    with pytest.warns(io.FileWarning, match="does not keep the no-data value"):
        io.write(tmp_path / "a.npy", replace(result, nodata=-9))
    assert np.load(tmp_path / "a.npy").tolist() == [[-9, 1]]


@pytest.mark.parametrize("name", ["a.tif", "a.zarr", "a.hdr"])
def test_nothing_is_overwritten_unasked(tmp_path, name):
    io.write(tmp_path / name, GREY)
    ones = replace(GREY, data=np.ones((2, 2), np.uint8))
    with pytest.raises(io.FileError, match="exists"):
        io.write(tmp_path / name, ones)
    assert io.read(tmp_path / name).data.shape[:2] == (5, 6)
    io.write(tmp_path / name, ones, overwrite=True)
    assert io.read(tmp_path / name).data.shape[:2] == (2, 2)


def test_an_ordinary_folder_is_never_replaced(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr" / "thesis.txt").touch()
    with pytest.raises(io.FileError, match="never replaced"):
        io.write(tmp_path / "a.zarr", GREY, overwrite=True)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def fill_the_disk(path, raster):
        path.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "a.npy").write_bytes(b"old")
    monkeypatch.setattr(npy, "write", fill_the_disk)
    with pytest.raises(io.FileError, match="No space left"):
        io.write(tmp_path / "a.npy", GREY, overwrite=True)
    assert {item.name: item.read_bytes() for item in tmp_path.iterdir()} == {"a.npy": b"old"}


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.jpg", "end the name in"), ("a.png", "write TIFF"), ("a.hdr", "holds one cube")],
)
def test_a_format_that_cannot_hold_the_data_is_refused_beforehand(tmp_path, name, message):
    with pytest.raises(io.FileError, match=message):
        io.check_writable(tmp_path / name, io.Raster(data=np.ones((2, 2, 5, 5)), axes="TZYX"))


@pytest.mark.parametrize("suffix", [*READABLE_SUFFIXES, ".docx"])
@pytest.mark.parametrize("content", [b"", b"<html>Not found</html>", bytes(range(256))])
def test_a_file_of_something_else_gets_a_one_line_error(tmp_path, suffix, content):
    (tmp_path / f"a{suffix}").write_bytes(content)
    with pytest.raises(io.FileError, match=r"^[^\n]+: [^\n]+$"):
        io.read(tmp_path / f"a{suffix}")


def test_a_format_loads_its_libraries_only_when_used(tmp_path):
    np.save(tmp_path / "a.npy", GREY.data)
    code = "import sys; from napari_neurtv import io; io.read(sys.argv[1]); print(*sys.modules)"
    command = [sys.executable, "-c", code, tmp_path / "a.npy"]
    loaded = set(subprocess.check_output(command, text=True).split())
    assert "napari_neurtv.io.formats.npy" in loaded
    assert not loaded & {"anndata", "h5py", "pandas", "PIL", "tifffile", "trimesh", "zarr"}
