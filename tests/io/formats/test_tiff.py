import pickle
import struct

import numpy as np
import ome_types
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from napari_neurtv import io
from napari_neurtv.io import limits

STACK = np.arange(3 * 2 * 6 * 8, dtype=np.uint16).reshape(3, 2, 6, 8)


def test_imagej_axes_and_voxel_size_are_read_and_written(tmp_path):
    metadata = {"axes": "ZCYX", "unit": "micron", "spacing": 2.0}
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, resolution=(4, 2), metadata=metadata)
    raster = io.read(tmp_path / "a.tif")
    assert (raster.axes, raster.spacing) == ("ZCYX", (2, 1, 0.5, 0.25))
    assert raster.units == ("µm", None, "µm", "µm")

    io.write(tmp_path / "b.tif", raster)
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert metadata.items() - {("axes", "ZCYX")} <= file.imagej_metadata.items()
        assert (file.series[0].axes, file.pages[0].resolution) == ("ZCYX", (4, 2))
        assert_array_equal(file.asarray(), STACK)


def test_ome_stays_ome_with_its_units(tmp_path):
    metadata = {"axes": "TZYX", "PhysicalSizeX": 90.0, "PhysicalSizeXUnit": "nm"}
    metadata |= {"PhysicalSizeZ": 0.5, "TimeIncrement": 3.0}
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata=metadata)
    raster = io.read(tmp_path / "a.ome.tif")
    assert (raster.spacing, raster.units) == ((3, 0.5, 1, 90), ("s", "µm", None, "nm"))

    io.write(tmp_path / "b.tif", raster)
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeXUnit"], pixels["SizeT"]) == (90, "nm", 3)


@pytest.mark.parametrize(
    ("shape", "options", "axes"),
    [
        ((3, 6, 8), {"photometric": "minisblack"}, "QYX"),
        ((3, 6, 8), {"photometric": "rgb", "planarconfig": "separate"}, "CYX"),
        ((3, 6, 8), {"imagej": True, "metadata": {"axes": "ZYX"}}, "ZYX"),
        ((6, 8, 3), {"photometric": "minisblack", "planarconfig": "contig"}, "YXC"),
        ((6, 8, 3), {"photometric": "rgb"}, "YXS"),
    ],
)
def test_three_planes_are_rgb_only_when_the_file_says_so(tmp_path, shape, options, axes):
    tifffile.imwrite(tmp_path / "a.tif", np.ones(shape, np.uint8), **options)
    raster = io.read(tmp_path / "a.tif")
    io.write(tmp_path / "b.tif", raster)
    assert raster.axes == axes
    is_rgb = options.get("photometric") == "rgb"
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert (file.series[0].shape, file.pages[0].photometric == 2) == (shape, is_rgb)


def test_pages_appended_one_by_one_are_a_stack(tmp_path):
    for plane in STACK[:, 0]:
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True)
    assert_array_equal(io.read(tmp_path / "a.tif").data, STACK[:, 0])


def test_several_series_need_a_choice(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(np.zeros((6, 8), np.uint8))
        file.write(np.ones((5, 9), np.uint8))
    with pytest.raises(io.AmbiguousFileError, match="'variable' to choose from '1', '2'"):
        io.read(tmp_path / "a.tif")
    assert io.read(tmp_path / "a.tif", io.ReadOptions(variable="2")).data.shape == (5, 9)


@pytest.mark.parametrize("options", [{"byteorder": ">"}, {"compression": "zlib", "tile": (16, 16)}])
def test_a_large_file_stays_on_disk_and_can_be_sent_to_a_worker(tmp_path, monkeypatch, options):
    monkeypatch.setattr(limits, "LAZY_ABOVE_BYTES", 10)
    tifffile.imwrite(tmp_path / "a.tif", STACK, photometric="minisblack", **options)
    data = io.read(tmp_path / "a.tif").data
    assert not isinstance(data, np.ndarray)
    assert_array_equal(pickle.loads(pickle.dumps(data))[1:, 0, 2:5], STACK[1:, 0, 2:5])


def test_a_pyramid_gives_every_level(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(np.zeros((64, 64), np.uint8), subifds=1)
        file.write(np.zeros((32, 32), np.uint8), subfiletype=1)
    raster = io.read(tmp_path / "a.ome.tif")
    assert [level.shape for level in (raster.data, *raster.coarser)] == [(64, 64), (32, 32)]


def test_lzw_is_read(tmp_path):
    pytest.importorskip("imagecodecs")
    Image.fromarray(STACK[0, 0]).save(tmp_path / "a.tif", compression="tiff_lzw")
    assert_array_equal(io.read(tmp_path / "a.tif").data, STACK[0, 0])


def test_a_geotiff_keeps_its_place_and_no_data_value(tmp_path):
    tags = [(33550, "d", 3, (30.0, 30.0, 0.0)), (34737, "s", 0, "WGS 84|"), (42113, "s", 0, "-9")]
    tifffile.imwrite(tmp_path / "a.tif", np.ones((6, 8), np.int16), extratags=tags)
    io.write(tmp_path / "b.tif", io.read(tmp_path / "a.tif"))
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        page = file.pages[0]
        kept = page.tags[33550].value, page.tags[34737].value, page.nodata
    assert kept == ((30, 30, 0), "WGS 84|", -9)


@pytest.mark.parametrize("options", [{"imagej": True}, {"ome": True}, {"metadata": None}, {}])
def test_a_cut_off_stack_is_refused(tmp_path, options):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, np.ones((6, 40, 40), np.uint16), **options)
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(io.FileError, match=r"copy (it|the file) again"):
        io.read(path)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("side", [10**4, 2**31 - 1])
def test_a_false_size_is_refused(tmp_path, side, compression):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, STACK[0, 0], metadata=None, compression=compression)
    raw = bytearray(path.read_bytes())
    with tifffile.TiffFile(path) as file:
        for name in ("ImageWidth", "ImageLength"):
            struct.pack_into("<I", raw, file.pages[0].tags[name].valueoffset, side)
    path.write_bytes(raw)
    with pytest.raises(io.FileError, match="header"):
        io.read(path)


@pytest.mark.parametrize(
    ("code", "text"),
    [
        (34682, "[Scan]\r\nPixelWidth=2.5e-009\r\nPixelHeight=2.5e-009\r\n"),
        (34118, "0\r\nAP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 2.5 nm\r\n"),
        (50431, "[MAIN]\r\nPixelSizeX=2.5e-9\r\nPixelSizeY=2.5e-9\r\n"),
        (34683, '<PixelSize><X unit="m" p="1">2.5E-09</X><Y unit="m">2.5E-09</Y></PixelSize>'),
        (34683, '<FeiImage><pixelWidth unit="um">0.0025</pixelWidth></FeiImage>'),
        (34118, f"0\r\n0\r\n0\r\n{2.5e-9 * 6 / 1024}\r\n"),
        (51023, '<Image><Width>6</Width></Image><Scan><FOV_X units="um">0.015</FOV_X></Scan>'),
    ],
    ids=["FEI", "Zeiss", "Tescan", "Thermo", "Phenom", "older Zeiss", "Atlas"],
)
def test_electron_microscope_pixel_size_is_read(tmp_path, code, text):
    tags = [(code, "s", 0, text, True)]
    tifffile.imwrite(tmp_path / "a.tif", np.ones((4, 6), "u1"), metadata=None, extratags=tags)
    raster = io.read(tmp_path / "a.tif")
    assert (raster.spacing, raster.units) == ((2.5, 2.5), ("nm", "nm"))


@pytest.mark.parametrize("name", ["a.svs", "a.ndpi", "a.stk", "a.scan", "a.png", "a"])
def test_tiff_under_another_extension(tmp_path, name):
    tifffile.imwrite(tmp_path / "plain.tif", np.eye(4, 6, dtype="u2"))
    assert_array_equal(io.read((tmp_path / "plain.tif").rename(tmp_path / name)).data, np.eye(4, 6))


def test_ome_tiff_that_claims_too_many_planes_is_refused_cheaply(tmp_path, monkeypatch):
    path = tmp_path / "a.ome.tif"
    tifffile.imwrite(path, np.ones((2, 4, 6), "u2"), metadata={"axes": "ZYX"})
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace('SizeZ="2"', 'SizeZ="200000"'))
    monkeypatch.delattr(tifffile.TiffFile, "series")  # which allocates for each claimed plane
    with pytest.raises(io.FileError, match="claims 200,000 planes"):
        io.read(path)


def test_one_compressed_strip_cannot_claim_any_size(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((4, 6), "u2"), compression="zstd", metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages.first.tags[name].overwrite(40000)
    with pytest.raises(io.FileError, match=r"claims 2\.98 GiB"):
        io.read(tmp_path / "a.tif")


def test_the_first_pages_tags_are_kept_and_those_of_later_pages_named(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for time in range(3):
            file.write(np.ones((4, 6)), description=f"t={time}", software="Acq 2", metadata=None)
    with pytest.warns(io.FileWarning, match="does not keep the tags of the later pages$"):
        io.write(tmp_path / "b.tif", io.read(tmp_path / "a.tif"))
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert (file.pages.first.description, file.pages.first.software) == ("t=0", "Acq 2")


@pytest.mark.parametrize(("mode", "steps"), [("MAG", (2.5, "nm")), ("DIFF", None)])
def test_a_jeol_cameras_pixel_is_not_the_specimens(tmp_path, mode, steps):
    optics = f"<ModeString>{mode}</ModeString><SelectorValue>4000</SelectorValue>"
    text = f"<TemReporter><EosMode>eosTEM</EosMode><ImageFormingSystem>{optics}"
    camera = {"resolution": (1000, 1000), "resolutionunit": "centimeter"}
    tifffile.imwrite(tmp_path / "a.tif", STACK[0, 0], description=text, metadata=None, **camera)
    assert io.read(tmp_path / "a.tif").steps.get("X") == steps


def test_a_pixel_size_from_a_makers_layout_is_stated_for_other_programs(tmp_path):
    text = "Aperio Image Library v10\n8x6|MPP = 0.25"
    tifffile.imwrite(
        tmp_path / "a.svs", STACK[0, 0], description=text, metadata=None, tile=(16, 16)
    )
    with pytest.warns(io.FileWarning, match="the instrument's own record"):
        io.write(tmp_path / "b.tif", io.read(tmp_path / "a.svs"))
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert (file.pages[0].resolution, file.imagej_metadata["unit"]) == ((4, 4), "micron")


def test_a_stack_that_imagej_cannot_hold_keeps_its_steps_as_ome(tmp_path):
    stack = io.Raster(data=STACK.astype("f8"), axes="ZCYX").with_steps({"Z": (2.0, "µm")})
    io.write(tmp_path / "a.tif", stack)
    assert 'PhysicalSizeZ="2.0"' in tifffile.tiffcomment(tmp_path / "a.tif")


def test_one_imagej_plane_keeps_its_thickness_and_duration(tmp_path):
    given = {"unit": "micron", "spacing": 2.5, "finterval": 3, "tunit": "ms"}
    tifffile.imwrite(tmp_path / "a.tif", STACK[0, 0], imagej=True, metadata=given)
    io.write(tmp_path / "b.tif", io.read(tmp_path / "a.tif"))
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert given.items() <= file.imagej_metadata.items()


def test_a_palette_with_alpha_is_read_as_its_colours(tmp_path):
    picture = Image.new("RGB", (5, 4), "red").convert("P").convert("PA")
    picture.putalpha(77)
    picture.save(tmp_path / "a.tif")
    assert io.read(tmp_path / "a.tif").data[0, 0].tolist() == [255, 0, 0, 77]


@pytest.mark.parametrize("axes", ["THYX", "CTHYX", "ZCTHYX"])
def test_an_ome_lifetime_axis_stays_one(tmp_path, axes):
    values = np.random.default_rng(0).random((2, 2, 3, 5, 6, 8)[-len(axes) :], "f4")
    tifffile.imwrite(tmp_path / "a.ome.tif", values, metadata={"axes": axes})
    io.write(tmp_path / "b.tif", io.read(tmp_path / "a.ome.tif"))
    ome_types.from_tiff(tmp_path / "b.tif", validate=True)
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert file.series[0].axes == axes
        assert_array_equal(file.asarray(), values)


def test_a_lifetime_axis_that_is_given_another_role_loses_its_annotation(tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata={"axes": "THYX"})
    io.write(tmp_path / "b.tif", io.read(tmp_path / "a.ome.tif", io.ReadOptions(axes="TCYX")))
    ome_types.from_tiff(tmp_path / "b.tif", validate=True)
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert (file.series[0].axes, file.series[0].shape) == ("TCYX", STACK.shape)


@pytest.mark.parametrize("dtype", ["float16", "int64"])
def test_a_type_that_ome_lacks(tmp_path, dtype):
    stack = io.Raster(data=STACK.astype(dtype), axes="ZCYX").with_steps({"Z": (2.0, "µm")})
    io.write(tmp_path / "a.tif", stack)
    assert_array_equal(tifffile.imread(tmp_path / "a.tif"), stack.data, strict=True)
    with pytest.warns(io.FileWarning, match=f"OME-TIFF has no {dtype}"):
        io.write(tmp_path / "a.ome.tif", stack)
    assert_array_equal(tifffile.imread(tmp_path / "a.ome.tif"), STACK)
