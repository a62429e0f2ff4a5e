import sys

import mrc
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from napari_neurtv import io
from napari_neurtv.io.formats import vendors


def test_a_bioio_plugin_gives_the_values_and_the_pixel_size(tmp_path):
    stack = np.arange(3 * 4 * 6, dtype=np.uint16).reshape(3, 4, 6)
    mrc.save(stack, str(tmp_path / "a.dv"), metadata={"dx": 0.25, "dy": 0.25})
    raster = io.read(tmp_path / "a.dv")
    assert (raster.axes, raster.spacing, raster.units[-1]) == ("CYX", (1, 0.25, 0.25), "µm")
    assert_array_equal(raster.data, stack, strict=True)
    assert io.suffix_for(raster) == ".ome.tif"


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("a.czi", "napari-neurtv[czi]"),
        ("a.ND2", "napari-neurtv[vendors]"),
        ("a.parquet", "napari-neurtv[parquet]"),
        ("a.oib", "format is not known: export an image as TIFF"),
    ],
)
def test_a_format_that_cannot_be_read_gets_a_way_forward(tmp_path, monkeypatch, name, advice):
    monkeypatch.setattr(vendors, "entry_points", lambda group: [])
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    (tmp_path / name).write_bytes(bytes(100))
    with pytest.raises(io.FileError) as caught:
        io.read(tmp_path / name)
    assert advice in str(caught.value)


def test_zeiss_colour_pictures_and_channel_colours(tmp_path):
    pytest.importorskip("bioio_czi")
    from pylibCZIrw import czi

    blue_first = np.arange(4 * 6 * 3, dtype=np.uint8).reshape(4, 6, 3)
    with czi.create_czi(str(tmp_path / "rgb.czi")) as file:
        file.write(blue_first)
    assert_array_equal(io.read(tmp_path / "rgb.czi").data, blue_first[..., ::-1])
    colour = czi.Rgb8Color(*np.uint8([255, 128, 0]))
    tint = czi.ChannelDisplaySettingsDataClass(True, czi.TintingMode.Color, colour, 0.0, 1.0)
    with czi.create_czi(str(tmp_path / "grey.czi")) as file:
        file.write(blue_first[..., :1].copy())
        file.write_metadata(channel_names={0: "actin"}, display_settings={0: tint})
    (channel,) = io.read(tmp_path / "grey.czi").channels
    assert (channel.name, channel.lut[-1]) == ("actin", (255, 128, 0))
