"""Micrographs open as composites, and what a file says survives the viewer."""

from dataclasses import replace

import numpy as np
import ome_types
import pytest
import rasterio
import tifffile
from napari.utils.notifications import notification_manager
from numpy.testing import assert_allclose, assert_array_equal

from napari_neurtv import io
from napari_neurtv.io.errors import collected_warnings
from napari_neurtv.widgets.files.layers import add_record
from napari_neurtv.widgets.files.records import CORRECTED_LETTERS
from napari_neurtv.widgets.results import RESULTS

BLUE, ORANGE = 65535, -8388353


@pytest.fixture
def stains(tmp_path):
    data = np.random.default_rng(0).normal(500, 40, (2, 2, 16, 20)).astype(np.uint16)
    channels = {
        "Name": ["DAPI", "actin"],
        "Color": [BLUE, ORANGE],
        "EmissionWavelength": [460, 590],
    }
    metadata = {"axes": "ZCYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "Channel": channels}
    tifffile.imwrite(tmp_path / "cells.tif", data, ome=True, metadata=metadata)
    return data


def saved(model, layers, path):
    model.layers.selection = set(layers)
    assert model.layers.save(str(path), selected=True) == [str(path)]
    return path


def results_in(model):
    return [layer for layer in model.layers if "neurtv" in layer.metadata]


def test_a_micrograph_is_a_composite_and_its_results_are_one_file(
    model, dock, stains, run, tmp_path
):
    add_record(model, io.read(tmp_path / "cells.tif"))
    assert [(x.name, x.blending) for x in model.layers] == [
        ("cells DAPI", "additive"),
        ("cells actin", "additive"),
    ]
    assert_allclose(
        [x.colormap.colors[-1, :3] * 255 for x in model.layers], [[0, 0, 255], [255, 128, 0]]
    )
    run(dock)
    restored = np.stack([layer.data for layer in results_in(model)], 1)
    model.layers.reverse()
    path = saved(model, results_in(model), tmp_path / "out.ome.tif")
    pixels = ome_types.from_tiff(path, validate=True).images[0].pixels
    described = [(c.name, c.color.as_int32(), c.emission_wavelength) for c in pixels.channels]
    assert described == [("DAPI", BLUE, 460), ("actin", ORANGE, 590)]
    assert pixels.physical_size_x == 0.5
    assert_array_equal(tifffile.imread(path), np.rint(restored).astype(np.uint16), strict=True)


@pytest.mark.parametrize("name", ["a.ome.tif", "a.neurtv.tif", "a.ome.zarr"])
def test_a_new_name_or_colour_is_saved(model, stains, tmp_path, name):
    add_record(model, io.read(tmp_path / "cells.tif"))
    model.layers[0].name, model.layers[1].colormap = "nuclei", "green"
    channels = io.read(saved(model, model.layers, tmp_path / name)).channels
    assert [(c.name, c.lut[-1]) for c in channels] == [
        ("nuclei", (0, 0, 255)),
        ("actin", (0, 255, 0)),
    ]


def test_imagej_ranges_are_shown_and_follow_the_user(model, stains, tmp_path):
    metadata = {"axes": "CYX", "Ranges": (400, 600, 0, 900)}
    tifffile.imwrite(tmp_path / "a.tif", stains[0], imagej=True, metadata=metadata)
    add_record(model, io.read(tmp_path / "a.tif"))
    assert [(x.colormap.name, x.contrast_limits) for x in model.layers] == [
        ("magenta", [400, 600]),
        ("green", [0, 900]),
    ]
    model.layers[1].contrast_limits = (100, 800)
    with tifffile.TiffFile(saved(model, model.layers, tmp_path / "b.neurtv.tif")) as file:
        assert file.imagej_metadata["Ranges"] == (400, 600, 100, 800)


def test_layers_of_another_reader_are_joined_if_they_fit(model, stains, tmp_path):
    layers = model.add_image(stains[0], channel_axis=0, name=["a", "b"], colormap=["red", "cyan"])
    raster = io.read(saved(model, layers, tmp_path / "a.ome.tif"))
    assert [(c.name, c.lut[-1]) for c in raster.channels] == [
        ("a", (255, 0, 0)),
        ("b", (0, 255, 255)),
    ]
    assert_array_equal(raster.data, stains[0], strict=True)
    layers[1].scale = (2, 2)
    with pytest.raises(OSError, match="differ in their pixel size"):
        saved(model, layers, tmp_path / "b.ome.tif")


def test_one_stopped_channel_marks_the_file_and_the_mark_outlasts_saving_again(
    model, dock, stains, start_long_run, settle, tmp_path
):
    add_record(model, io.read(tmp_path / "cells.tif"))
    model.layers.selection.active = model.layers[1]
    start_long_run(dock)
    dock.stop_button.native.click()
    settle(dock)
    (result,) = results_in(model)
    assert not RESULTS[result].is_complete
    path = saved(model, [model.layers[0], result], tmp_path / "a.ome.tif")
    for again in ("b.ome.zarr", "c.ome.tif"):
        with collected_warnings() as messages:
            raster = io.read(path)
        assert messages == ["it is the result of a run that was stopped before its end"]
        add_record(model, raster)
        path = saved(model, list(model.layers.selection), tmp_path / again)


def test_corrected_roles_reach_the_file_of_a_source_layer(model, stains, tmp_path):
    stack = io.Raster(data=stains[0], axes="ZYX", spacing=(2, 1, 1), units=("µm",) * 3)
    add_record(model, replace(stack, source={"path": "a.tif"}))
    CORRECTED_LETTERS[model.layers[0]] = "TYX"
    path = saved(model, model.layers, tmp_path / "a.ome.tif")
    pixels = ome_types.from_tiff(path, validate=True).images[0].pixels
    assert (pixels.size_t, pixels.size_z, pixels.time_increment) == (2, 1, None)


def test_a_map_keeps_its_mask_scale_and_position_through_the_dock(
    model, dock, stains, run, tmp_path
):
    grid = rasterio.Affine(30, 0, 400000, 0, -30, 5000000)
    profile = {"width": 20, "height": 16, "count": 2, "dtype": "uint16", "transform": grid}
    valid = np.indices((16, 20))[1] > 5
    with rasterio.open(tmp_path / "a.tif", "w", crs="EPSG:32633", **profile) as file:
        file.scales = (0.1, 0.2)
        file.write(stains[0] * valid)
        file.write_mask(valid)
    add_record(model, io.read(tmp_path / "a.tif"))
    run(dock)
    (result,) = results_in(model)
    assert not result.data[:, ~valid].any()
    assert result.data[:, valid].min() > 350
    with rasterio.open(saved(model, [result], tmp_path / "b.neurtv.tif")) as file:
        assert (file.transform, file.scales) == (grid, (0.1, 0.2))
        assert_array_equal(file.read_masks(1) > 0, valid)
    saved(model, [result], tmp_path / "b.hdr")
    assert "does not keep the mask" in notification_manager.records[-1].message
    with rasterio.open(tmp_path / "b.img") as file:
        assert (file.transform, file.crs.to_epsg(), file.scales) == (grid, 32633, (0.1, 0.2))


def test_an_inverted_picture_is_shown_inverted(model, stains, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", stains[0, 0], photometric="miniswhite")
    add_record(model, io.read(tmp_path / "a.tif"))
    assert model.layers[0].colormap.map([0, 1])[:, 0].tolist() == [1, 0]
    with tifffile.TiffFile(saved(model, model.layers, tmp_path / "b.neurtv.tif")) as file:
        assert file.pages.first.photometric == tifffile.PHOTOMETRIC.MINISWHITE
