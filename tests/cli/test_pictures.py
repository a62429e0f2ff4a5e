"""Pictures look as they did, to Pillow."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms, ImageOps

from napari_neurtv import io


def looks(path):
    with Image.open(path) as image:
        return np.array(ImageOps.exif_transpose(image).convert("RGB"), float)


@pytest.fixture
def flag():
    """Reddish on the left and bluish on the right."""
    colours = np.array([[204, 51, 102], [51, 102, 153]], np.uint8)
    return Image.fromarray(colours[(np.indices((16, 24))[1] > 7).astype(int)])


@pytest.mark.parametrize("palette", [Image.Palette.WEB, Image.Palette.ADAPTIVE])
def test_palette_tiff_is_read_as_its_colours(command, flag, tmp_path, palette):
    flag.convert("P", palette=palette).save("a.tif")
    assert "indices into a palette" in command("denoise a.tif -o b.tif --round").complaints[0]
    assert_allclose(tifffile.imread("b.tif"), flag, atol=4)


def test_a_smooth_lut_is_for_display_only(losses, grain):
    ramp = np.arange(256)
    lut = (np.stack([ramp, ramp**2 // 255, 255 - ramp]) * 257).astype("u2")
    tifffile.imwrite("a.tif", grain(16, 20, dtype="u1"), photometric="palette", colormap=lut)
    losses("denoise a.tif -o b.tif --round")
    with tifffile.TiffFile("b.tif") as file:
        assert file.asarray().mean() == pytest.approx(100, abs=2)
        assert_array_equal(file.pages.first.colormap, lut)


@pytest.mark.parametrize("name", ["b.tif", "b.png"])
@pytest.mark.parametrize("kind", ["CMYK", "YCbCr", "inverted"])
def test_other_colour_models_look_the_same(losses, flag, kind, name):
    if kind == "inverted":
        tifffile.imwrite("a.tif", np.array(flag)[..., 0], photometric="miniswhite")
        expected = looks("a.tif")
    else:
        flag.convert(kind).save("a.tif")
        expected = np.array(flag)
    losses(f"denoise a.tif -o {name} --round")
    assert_allclose(looks(name), expected, atol=4)


@pytest.mark.parametrize("orientation", range(2, 9))
def test_tiff_orientation_is_obeyed_or_kept(grain, tmp_path, orientation):
    data, exif = grain(4, 6, dtype="u1"), Image.Exif()
    exif[274] = orientation
    Image.fromarray(data).save(tmp_path / "a.png", exif=exif)
    tifffile.imwrite(tmp_path / "a.tif", data, extratags=[(274, "H", 1, orientation)])
    io.write(tmp_path / "b.tif", io.read(tmp_path / "a.tif"))
    assert_array_equal(looks(tmp_path / "b.tif"), looks(tmp_path / "a.png"))


@pytest.mark.parametrize(
    ("source", "name"), [("a.png", "b.png"), ("a.jpg", "b.tif"), ("a.tif", "b.png")]
)
def test_colour_profile_is_kept(losses, flag, source, name):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    flag.save(source, icc_profile=profile, dpi=(300, 300))
    assert losses(f"denoise {source} -o {name} --round") == []
    with Image.open(name) as image:
        assert (image.info["icc_profile"], round(image.info["dpi"][0])) == (profile, 300)


def test_png_transparent_colour_is_read(losses, flag):
    flag.save("a.png", transparency=(204, 51, 102))
    losses("denoise a.png -o b.png")
    with Image.open("b.png") as image:
        assert_array_equal(np.array(image)[..., 3] > 0, np.indices((16, 24))[1] > 7)


@pytest.mark.parametrize(("kind", "name"), [("BMP", "a.bmp"), ("PNG", "a.tif"), ("PNG", "a")])
def test_a_picture_is_told_by_its_contents(flag, tmp_path, kind, name):
    flag.save(tmp_path / name, kind)
    assert_array_equal(io.read(tmp_path / name).data, flag)
