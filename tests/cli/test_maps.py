"""GeoTIFF and ENVI, written and read again by GDAL."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from rasterio.rpc import RPC

from napari_neurtv import io

GRID = rasterio.Affine(30, 0, 400000, 0, -30, 5000000)
VALID = np.indices((16, 20))[1] > 5


@pytest.fixture
def scene(grain, tmp_path):
    """Write bands × rows × columns. `stated` are attributes of the open file."""

    def write(data=None, name="a.tif", valid=None, stated=None, **profile):
        data = grain(1, 16, 20) if data is None else data
        usual = dict(zip(("count", "height", "width"), data.shape, strict=True))
        usual |= {"dtype": data.dtype, "crs": "EPSG:32633", "transform": GRID}
        with rasterio.open(tmp_path / name, "w", **usual | profile) as file:
            for key, value in (stated or {}).items():
                setattr(file, key, value)
            file.write(data)
            if valid is not None:
                file.write_mask(valid)
        return data

    return write


def seen(path, *names):
    with rasterio.open(path) as file:
        values = [getattr(file, name) for name in names]
        values = [value() if callable(value) else value for value in values]
    return values if len(names) > 1 else values[0]


@pytest.mark.parametrize(("count", "interleave"), [(2, "band"), (5, "band"), (3, "pixel")])
def test_band_interleaved_geotiff_keeps_its_bands(scene, losses, grain, count, interleave):
    levels = 100 * np.arange(count, dtype="u2")
    scene(grain(count, 16, 20) + levels[:, None, None], interleave=interleave, compress="lzw")
    assert losses("denoise a.tif -o b.tif") == []
    assert_allclose(seen("b.tif", "read").mean((1, 2)), levels + 100, atol=4)
    names = ("transform", "crs", "colorinterp", "interleaving")
    assert seen("b.tif", *names) == seen("a.tif", *names)
    assert seen("b.tif", "compression") is not None


def test_fourth_band_that_is_not_alpha_is_restored(scene, losses, grain):
    data = scene(grain(4, 16, 20, dtype="u1"), photometric="RGB", alpha="unspecified")
    losses("denoise a.tif -o b.tif")
    assert seen("b.tif", "read")[3].std() < 0.8 * data[3].std()
    assert seen("b.tif", "colorinterp") == seen("a.tif", "colorinterp")


@pytest.mark.parametrize("count", [2, 4])
def test_alpha_band_of_a_grey_marked_geotiff_is_kept(scene, losses, grain, count):
    data = grain(count, 16, 20)
    data[-1] = 65535
    roles = (ColorInterp.gray, *[ColorInterp.undefined] * (count - 2), ColorInterp.alpha)
    scene(data * VALID, stated={"colorinterp": roles})
    losses("denoise a.tif -o b.tif")
    restored = seen("b.tif", "read")
    assert seen("b.tif", "colorinterp") == roles
    assert_array_equal(restored[-1], 65535 * VALID)
    assert restored[0, VALID].min() > 50


def test_alpha_that_becomes_a_plain_band_is_named(scene, losses, grain):
    scene(grain(4, 16, 20, dtype="u1"))
    assert losses("denoise a.tif -o b.hdr") == ["that the fourth sample is alpha"]


def test_geotiff_scale_offset_and_band_name_are_kept(scene, losses, grain):
    stated = {"scales": (0.01, 2), "offsets": (-50, 0), "descriptions": ("Wärme & Licht", "wind")}
    scene(grain(2, 16, 20), stated=stated)
    for name in ("b.tif", "b.img"):
        assert losses(f"denoise a.tif -o {name}") == []
        assert seen(name, *stated) == list(stated.values())
    losses("denoise a.tif -o b.npy")
    assert_allclose(np.load("b.npy").mean((0, 1)), [-49, 200], rtol=0.03)


def test_a_shared_scale_outlasts_other_axis_roles(scene, grain, tmp_path):
    scene(grain(2, 16, 20), stated={"scales": (0.5, 0.5)}, interleave="band")
    raster = io.read(tmp_path / "a.tif", io.ReadOptions(axes="TYX"))
    assert [channel.scale for channel in raster.channels] == [0.5]


@pytest.mark.parametrize("is_internal", [True, False])
def test_geotiff_mask_is_kept(scene, losses, grain, is_internal):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=is_internal):
        scene(grain(3, 16, 20) * VALID, valid=VALID)
    assert losses("denoise a.tif -o b.tif") == []
    assert_array_equal(seen("b.tif", "dataset_mask") > 0, VALID)
    assert seen("b.tif", "read")[:, VALID].min() > 50


@pytest.mark.parametrize(
    ("dtype", "nodata"),
    [("u1", 100), ("u4", 2**32 - 1), ("i4", 1 - 2**31), ("f4", -9999.9), ("f8", -1.797e308)],
)
def test_no_data_of_any_type_stays_where_it_was(scene, losses, grain, dtype, nodata):
    data = grain(1, 16, 20, dtype=dtype)
    data[:, ~VALID] = nodata
    scene(data, nodata=nodata)
    losses("denoise a.tif -o b.tif --round")
    assert_array_equal(seen("b.tif", "read_masks"), seen("a.tif", "read_masks"))
    assert seen("b.tif", "read")[:, VALID].mean() == pytest.approx(100, abs=3)


PLACES = [
    {},
    {"transform": GRID @ rasterio.Affine.rotation(20)},
    {"transform": rasterio.Affine(0.25, 0, 5, 0, -0.25, 50), "crs": "EPSG:4326"},
]


@pytest.mark.parametrize("place", [*PLACES, {"crs": "EPSG:27700"}])
def test_envi_map_position_reaches_a_tiff(scene, losses, place):
    scene(name="a.img", driver="ENVI", **place)
    losses("denoise a.hdr -o b.tif")
    assert_allclose(seen("b.tif", "transform"), seen("a.img", "transform"), atol=1e-6)
    assert seen("b.tif", "crs").to_epsg() == int(place.get("crs", "EPSG:32633")[5:])


@pytest.mark.parametrize("place", PLACES)
def test_geotiff_map_position_reaches_envi(scene, losses, place):
    scene(**place)
    assert losses("denoise a.tif -o b.hdr") == []
    assert_allclose(seen("b.img", "transform"), seen("a.tif", "transform"), atol=1e-6)
    assert seen("b.img", "crs").to_epsg() == seen("a.tif", "crs").to_epsg()


def test_all_that_a_format_cannot_hold_is_named_in_one_warning(scene, losses):
    scene(nodata=0, stated={"descriptions": ("heat",)})
    (lost,) = losses("denoise a.tif -o b.npy")
    assert {"the map position", "the no-data value", "the channel names"} <= set(lost.split("; "))


@pytest.mark.parametrize(("crs", "metres"), [("EPSG:32633", 30), ("EPSG:2263", 30 * 1200 / 3937)])
def test_geotiff_pixel_size_is_read(scene, tmp_path, crs, metres):
    scene(crs=crs)
    raster = io.read(tmp_path / "a.tif")
    assert (raster.spacing, raster.units) == (pytest.approx((metres, metres)), ("m", "m"))


def test_control_points_and_a_sensor_model_are_kept(scene, losses):
    points = [GroundControlPoint(*each) for each in [(0, 0, 1, 2), (9, 0, 1, 5), (0, 9, 4, 2)]]
    terms = {f"{a}_{b}_coeff": [1.0] * 20 for a in ("line", "samp") for b in ("num", "den")}
    names = ("height", "lat", "long", "line", "samp")
    model = RPC(**terms, **{f"{a}_{b}": 45.0 for a in names for b in ("off", "scale")})
    scene(transform=None, gcps=points, rpcs=model)
    assert losses("denoise a.tif -o b.tif") == []
    (kept, crs), rpcs = seen("b.tif", "gcps", "rpcs")
    assert ([point.y for point in kept], crs.to_epsg(), rpcs.lat_off) == ([2, 5, 2], 32633, 45)


def test_a_sidecar_is_named_unless_it_holds_only_statistics(scene, losses):
    scene()
    with rasterio.open("a.tif") as file:
        file.stats()
    assert Path("a.tif.aux.xml").exists()
    assert losses("denoise a.tif -o b.tif") == []
    with rasterio.open("a.png", "w", "PNG", 20, 16, 1, dtype="uint8", transform=GRID) as file:
        file.write(seen("a.tif", "read").astype("u1"))
        file.update_tags(pilot="Ada")
    Path("a_RPC.TXT").write_text("LINE_OFF: 8")
    assert losses("denoise a.png -o c.tif") == ["what a_RPC.TXT says; the rest of a.png.aux.xml"]


@pytest.mark.parametrize(
    ("name", "profile"), [("a.tif", {"profile": "BASELINE"}), ("a.png", {"driver": "PNG"})]
)
def test_what_gdal_keeps_beside_a_picture_is_obeyed(scene, losses, grain, name, profile):
    stated = {"scales": (0.5,), "offsets": (3,), "descriptions": ("heat",), "units": ("K",)}
    scene(grain(1, 16, 20) * VALID, name, stated=stated, nodata=0, **profile)
    assert losses(f"denoise {name} -o b.tif") == []
    names = ("transform", "crs", "nodata", *stated)
    assert seen("b.tif", *names) == seen(name, *names)
    assert seen("b.tif", "read")[:, VALID].min() > 50


def test_a_sidecar_of_a_replaced_file_is_named(scene, command):
    scene()
    scene(name="b.tif", profile="BASELINE", stated={"scales": (0.5,)})
    said = command("denoise a.tif -o b.tif --overwrite", steps=2).succeeded().complaints
    assert "b.tif.aux.xml, left from an earlier b.tif" in said[-1]


def test_a_no_data_colour_is_a_mask(scene, tmp_path, grain):
    data = grain(3, 16, 20) * VALID
    data[0, 8, 8] = 0
    scene(data)
    with rasterio.open(tmp_path / "a.tif", "r+") as file:
        file.update_tags(NODATA_VALUES="0 0 0")
    assert_array_equal(io.read(tmp_path / "a.tif").valid, VALID)


def test_white_is_the_greatest_value_of_few_bits(scene, tmp_path):
    scene(np.full((1, 16, 20), 8, "u1"), nbits=4)
    assert io.read(tmp_path / "a.tif").channels[0].limits == (0, 15)
