"""NPY, MAT, HDF5, MRC, PNG and JPEG."""

import struct
import zlib
from dataclasses import replace

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from napari_neurtv import io
from napari_neurtv.io import limits

CUBE = np.arange(6 * 7 * 20, dtype=np.float32).reshape(6, 7, 20)


@pytest.mark.parametrize("array", [CUBE, np.asfortranarray(CUBE), CUBE.astype(">f4")])
def test_npy_in_any_memory_order(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert_array_equal(io.read(tmp_path / "a.npy").data, CUBE, strict=True)


@pytest.mark.parametrize(
    ("shape", "axes"),
    [((3, 9, 9), "QYX"), ((9, 9, 3), "YXS"), ((9, 10, 31), "YXC"), ((2, 5, 9, 9), "QQYX")],
)
def test_axes_are_guessed_from_the_shape(tmp_path, shape, axes):
    np.save(tmp_path / "a.npy", np.zeros(shape))
    assert io.read(tmp_path / "a.npy").axes == axes


def test_axes_can_be_given(tmp_path):
    np.save(tmp_path / "a.npy", CUBE)
    assert io.read(tmp_path / "a.npy", io.ReadOptions(axes="zyx")).axes == "ZYX"
    for axes, message in (("YX", "give 3 letters"), ("ZZX", "must hold Y"), ("YXS", "use C")):
        with pytest.raises(io.FileError, match=message):
            io.read(tmp_path / "a.npy", io.ReadOptions(axes=axes))


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([[{}]]), "pickled"),
        (np.ones((2, 2), complex), "real numbers"),
        (np.ones((0, 2)), "no values"),
        (np.ones(5), "needs two axes"),
    ],
)
def test_npy_that_is_no_image(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(io.FileError, match=message):
        io.read(tmp_path / "a.npy")


@pytest.mark.parametrize(("side", "message"), [(10**4, "shorter than"), (10**9, "the limit is")])
def test_npy_with_a_false_size(tmp_path, side, message):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (side, side)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(io.FileError, match=message):
        io.read(tmp_path / "a.npy")


def save_mat_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = np.atleast_2d(value).T


@pytest.mark.parametrize("save", [scipy.io.savemat, save_mat_73])
def test_mat_takes_the_cube_and_its_wavelengths(tmp_path, save):
    save(tmp_path / "a.mat", {"cube": CUBE, "gt": CUBE[..., 0], "wavelength": np.arange(20.0)})
    raster = io.read(tmp_path / "a.mat")
    assert_array_equal(raster.data, CUBE, strict=True)
    assert (raster.axes, raster.wavelengths) == ("YXC", tuple(range(20)))
    assert io.read(tmp_path / "a.mat", io.ReadOptions(variable="gt")).axes == "YX"
    io.write(tmp_path / "b.mat", raster)
    assert_array_equal(scipy.io.loadmat(tmp_path / "b.mat")["cube"], CUBE)


@pytest.mark.parametrize("save", [scipy.io.savemat, save_mat_73])
def test_two_cubes_need_a_choice(tmp_path, save):
    save(tmp_path / "a.mat", {"clean": CUBE, "noisy": CUBE + 1})
    with pytest.raises(io.AmbiguousFileError) as caught:
        io.read(tmp_path / "a.mat")
    assert (caught.value.option, caught.value.choices) == ("variable", ("clean", "noisy"))
    assert_array_equal(io.read(tmp_path / "a.mat", io.ReadOptions(variable="noisy")).data, CUBE + 1)


def test_a_large_mat_73_is_sliced_in_matlabs_order(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LAZY_ABOVE_BYTES", 10)
    save_mat_73(tmp_path / "a.mat", {"cube": CUBE})
    data = io.read(tmp_path / "a.mat").data
    for key in (np.s_[1:3], np.s_[1, 2:4], np.s_[..., 5], np.s_[1:3, :, 4:9]):
        assert_array_equal(data[key], CUBE[key])


def test_mat_73_with_a_false_size(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file.create_dataset("cube", (10**6,) * 3, "f4", chunks=(4, 4, 4))
    with pytest.raises(io.FileError, match="the limit is"):
        io.read(tmp_path / "a.mat")


def png_bytes(width, height, rows):
    """16-bit RGB, which Pillow cannot write."""

    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    header = b"IHDR" + struct.pack(">IIBBBBB", width, height, 16, 2, 0, 0, 0)
    data = b"IDAT" + zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in rows))
    return b"\x89PNG\r\n\x1a\n" + chunk(header) + chunk(data) + chunk(b"IEND")


def test_16_bit_colour_png_keeps_all_its_bits(tmp_path):
    pixels = np.random.default_rng(0).integers(2**16, size=(4, 5, 3), dtype=np.uint16)
    (tmp_path / "a.png").write_bytes(png_bytes(5, 4, pixels))
    raster = io.read(tmp_path / "a.png")
    assert_array_equal(raster.data, pixels, strict=True)
    assert io.suffix_for(raster) == ".tif"


def test_png_with_a_false_size(tmp_path):
    (tmp_path / "a.png").write_bytes(png_bytes(10**5, 10**5, []))
    with pytest.raises(io.FileError, match="the limit for PNG"):
        io.read(tmp_path / "a.png")


def test_a_palette_gives_colours_and_a_photograph_is_upright(tmp_path):
    Image.new("RGB", (5, 4), "red").convert("P").save(tmp_path / "a.png")
    assert io.read(tmp_path / "a.png").data[0, 0].tolist() == [255, 0, 0]
    exif = Image.Exif()
    exif[0x0112] = 6  # turned by a quarter
    Image.new("RGB", (5, 4)).save(tmp_path / "b.JPG", exif=exif)
    assert io.read(tmp_path / "b.JPG").data.shape == (5, 4, 3)


def test_a_dark_8_bit_result_is_not_taken_for_the_unit_range(tmp_path):
    result = io.Raster(data=np.array([[0, 1.2]]), axes="YX", source={"dtype": "uint8"})
    with pytest.warns(io.FileWarning, match="were rounded"):
        io.write(tmp_path / "a.png", result, keep_dtype=False)
    assert io.read(tmp_path / "a.png").data.tolist() == [[0, 1]]


def test_floats_in_the_unit_range_are_scaled_for_png(tmp_path):
    with pytest.warns(io.FileWarning, match="0 to 1 became 0 to 255"):
        io.write(tmp_path / "a.png", io.Raster(data=np.array([[0, 0.2, 1.0]]), axes="YX"))
    assert io.read(tmp_path / "a.png").data.tolist() == [[0, 51, 255]]


@pytest.mark.parametrize("is_transposed", [False, True])
def test_bands_by_pixels_mat_is_a_cube(tmp_path, is_transposed):
    cube = np.arange(4.0 * 6 * 5).reshape(4, 6, 5)
    flat = cube.reshape(-1, 5, order="F")
    flat = flat if is_transposed else flat.T
    scipy.io.savemat(tmp_path / "a.mat", {"Y": flat, "nRow": 4, "nCol": 6})
    assert_array_equal(io.read(tmp_path / "a.mat").data, cube)
    io.write(tmp_path / "b.mat", io.read(tmp_path / "a.mat"))
    written = scipy.io.loadmat(tmp_path / "b.mat")
    assert_array_equal(written["Y"], flat)
    assert written["nCol"] == 6


def test_a_cube_inside_a_struct_gets_a_true_message(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"scan": {"cube": CUBE}})
    with pytest.raises(io.FileError, match="'scan' are structs"):
        io.read(tmp_path / "a.mat")


def read_hdf5(folder, values, **attributes):
    with h5py.File(folder / "a.nxs", "w", userblock_size=512) as file:
        file.create_dataset("image", data=values).attrs.update(attributes)
    return io.read(folder / "a.nxs")


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"_FillValue": -1, "missing_value": -2}, [[-1, -1], [5, 90]]),
        ({"_FillValue": -1, "valid_range": [0, 50]}, [[-1, -1], [5, -1]]),
        ({"_FillValue": -1, "valid_range": [0.0, 0.5], "scale_factor": 0.1}, [[-1, -2], [5, 90]]),
        ({"_FillValue": -1, "missing_value": "none", "_Unsigned": "true"}, [[255, 254], [5, 90]]),
    ],
)
def test_every_way_to_call_a_value_invalid(tmp_path, monkeypatch, is_lazy, attributes, expected):
    monkeypatch.setattr(limits, "LAZY_ABOVE_BYTES", 1 if is_lazy else 100)
    raster = read_hdf5(tmp_path, np.int8([[-1, -2], [5, 90]]), **attributes)
    assert (np.asarray(raster.data).tolist(), raster.nodata) == (expected, expected[0][0])


@pytest.mark.parametrize(("top", "is_kept"), [(50, True), (51, False)])
def test_a_valid_range_is_repeated_only_if_the_result_meets_it(tmp_path, top, is_kept):
    raster = read_hdf5(tmp_path, np.int8([[1, 2], [3, 4]]), valid_range=[0, 50])
    io.write(tmp_path / "b.h5", replace(raster, data=np.int8([[1, 2], [3, top]])))
    with h5py.File(tmp_path / "b.h5") as file:
        assert ("valid_range" in file["image"].attrs) == is_kept


def test_each_channel_may_have_its_own_scale(tmp_path):
    raster = read_hdf5(tmp_path, np.ones((2, 5, 6), "u1"), axes="cyx", scale_factor=[0.5, 2])
    assert [channel.scale for channel in raster.channels] == [0.5, 2]


def test_a_no_data_value_beyond_the_type_does_not_wrap(tmp_path):
    io.write(tmp_path / "a.h5", io.Raster(data=np.uint8([[241, 2]] * 2), axes="YX", nodata=-9999))
    with h5py.File(tmp_path / "a.h5") as file:
        assert "_FillValue" not in file["restored"].attrs


def test_netcdf_3_gets_a_true_message(tmp_path):
    scipy.io.netcdf_file(tmp_path / "a.nc", "w").close()
    with pytest.raises(io.FileError, match="convert NetCDF-3"):
        io.read(tmp_path / "a.nc")


def test_a_gzipped_map(tmp_path):
    with mrcfile.new(tmp_path / "a.map.gz", CUBE, compression="gzip") as file:
        file.voxel_size = 1.5
    raster = io.read(tmp_path / "a.map.gz")
    assert_array_equal(raster.data, CUBE, strict=True)
    assert (raster.spacing, io.suffix_for(raster)) == ((1.5,) * 3, ".mrc")


def test_png_chunks_are_kept_or_named(tmp_path):
    chunks = PngInfo()
    given = {b"gAMA": struct.pack(">I", 45455), b"cICP": b"\1\15\0\1", b"laBs": b"bench 4"}
    for name, body in (*given.items(), (b"laBS", b"a checksum of the pixels")):
        chunks.add(name, body)
    Image.new("L", (5, 4)).save(tmp_path / "a.png", pnginfo=chunks)
    with pytest.warns(io.FileWarning, match="does not keep PNG's laBS chunk$"):
        io.write(tmp_path / "b.png", io.read(tmp_path / "a.png"))
    assert all(name + body in (tmp_path / "b.png").read_bytes() for name, body in given.items())
