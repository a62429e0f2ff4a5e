"""What microscopes' files say, as ome-types, ome-zarr-models and tifffile find it in a result."""

import json
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import ome_types
import tifffile
import zarr
from numpy.testing import assert_array_equal
from ome_zarr_models.common.omero import Omero
from ome_zarr_models.v05.image import Image as OmeZarrImage

from napari_neurtv import io

BLUE, GREEN = 65535, 16711935


def ome_pixels(path):
    return ome_types.from_tiff(path, validate=True).images[0].pixels


def ome_zarr(path):
    return OmeZarrImage.from_zarr(zarr.open_group(path, mode="r")).ome_attributes


def test_ome_tiff_channel_names_and_colours_are_kept(losses, grain):
    channels = {"Name": ["Kern ä", "actin"], "Color": [BLUE, GREEN], "PinholeSize": [1.5, 2]}
    metadata = {"axes": "CYX", "Channel": channels, "Plane": {"ExposureTime": [0.1, 0.2]}}
    tifffile.imwrite("a.ome.tif", grain(2, 16, 20), metadata=metadata)
    assert losses("denoise a.ome.tif -o b.ome.tif") == []
    before, after = ome_pixels("a.ome.tif"), ome_pixels("b.ome.tif")
    assert (after.channels, after.planes) == (before.channels, before.planes)
    assert losses("denoise a.ome.tif -o b.ome.zarr") == ["OME's Plane, PinholeSize"]
    omero = Omero.model_validate(ome_zarr("b.ome.zarr").omero)
    shown = [(each.label, each.color) for each in omero.channels]
    assert shown == [("Kern ä", "0000FF"), ("actin", "00FF00")]


def test_microseconds_do_not_become_seconds(losses, grain):
    metadata = {"axes": "TYX", "TimeIncrement": 50.0, "TimeIncrementUnit": "µs"}
    tifffile.imwrite("a.ome.tif", grain(2, 16, 20), metadata=metadata)
    losses("denoise a.ome.tif -o b.ome.zarr")
    (image,) = ome_zarr("b.ome.zarr").multiscales
    step = image.datasets[0].coordinateTransformations[0].scale[0]
    assert (step, image.axes[0].unit) == (50, "microsecond")
    losses("denoise b.ome.zarr -o c.ome.tif")
    pixels = ome_pixels("c.ome.tif")
    assert (pixels.time_increment, pixels.time_increment_unit.value) == (50, "µs")


def test_imagej_luts_ranges_and_labels_are_kept(losses, grain):
    luts = [np.outer(colour, np.arange(256)).astype("u1") for colour in ((0, 0, 1), (1, 1, 0))]
    given = {"mode": "composite", "Ranges": (0, 200, 5, 300), "Labels": ["nuclei", "actin"]}
    given |= {"Info": "exposure = 20", "xorigin": 12.0, "own_key": "kept"}
    metadata = {"axes": "CYX", "LUTs": luts, **given}
    tifffile.imwrite("a.tif", grain(2, 16, 20), imagej=True, metadata=metadata)
    assert losses("denoise a.tif -o b.tif") == []
    with tifffile.TiffFile("b.tif") as file:
        assert given.items() <= file.imagej_metadata.items()
        assert_array_equal(file.imagej_metadata["LUTs"], luts)
    (lost,) = losses("denoise a.tif -o b.ome.tif")
    assert lost == "the display ranges; ImageJ's info; ImageJ's origin"
    shown = [(each.name, each.color.as_rgb_tuple()) for each in ome_pixels("b.ome.tif").channels]
    assert shown == [("nuclei", (0, 0, 255)), ("actin", (255, 255, 0))]


def test_edited_ome_zarr_scale_beats_the_private_notes(losses, noisy):
    losses("denoise in.tif -o b.ome.zarr")
    document = json.loads(Path("b.ome.zarr/zarr.json").read_text())
    (level,) = document["attributes"]["ome"]["multiscales"][0]["datasets"]
    level["coordinateTransformations"][0]["scale"] = [3, 1]
    Path("b.ome.zarr/zarr.json").write_text(json.dumps(document))
    assert io.read("b.ome.zarr").spacing == (3, 1)


def test_resolution_in_inches_is_kept(losses, grain):
    tifffile.imwrite("a.tif", grain(16, 20), resolution=(50800, 50800), resolutionunit="inch")
    losses("denoise a.tif -o b.tif")
    with tifffile.TiffFile("b.tif") as file:
        assert file.pages.first.get_resolution("inch") == (50800, 50800)
    losses("denoise a.tif -o b.ome.tif")
    assert ome_pixels("b.ome.tif").physical_size_x == 0.5


def test_plain_hdf5_gets_a_fitting_message(command, losses, grain):
    with h5py.File("a.h5", "w") as file:
        file["times"] = np.arange(5)
    assert "holds no image data set" in command("denoise a.h5 -o b.tif").only_error()
    with h5py.File("a.h5", "a") as file:
        file["first"], file["run/second"] = grain(2, 16, 20)
    assert (
        "--variable to choose from 'first', 'run/second'"
        in command("denoise a.h5 -o b.tif").only_error()
    )


def test_hdf5_keeps_its_attributes_scales_and_small_data_sets(losses, grain):
    with h5py.File("a.h5", "w") as file:
        cube = file.create_dataset("run/cube", data=grain(16, 20, 5))
        cube.attrs.update(scale_factor=0.5, operator="Zoë")
        file["log/note"], file["wavelength"] = "dry", np.arange(400, 405)
        file["wavelength"].make_scale("wavelength")
        cube.dims[2].attach_scale(file["wavelength"])
    assert io.read("a.h5").wavelengths == (400, 401, 402, 403, 404)
    assert losses("denoise a.h5 -o b.h5") == []
    with h5py.File("b.h5") as file:
        cube = file["run/cube"]
        assert (cube.attrs["scale_factor"], cube.attrs["operator"]) == (0.5, "Zoë")
        assert (file["log/note"][()], cube.dims[2]["wavelength"][0]) == (b"dry", 400)


def test_mrc_keeps_its_voxel_size_origin_and_labels(losses, grain):
    with mrcfile.new("a.mrc", grain(2, 16, 20, dtype="i2")) as file:
        file.voxel_size, file.header.origin = (1.5, 1.5, 3), (1, 2, 3)
        file.add_label("tilt series 7")
    assert losses("denoise a.mrc -o b.mrc") == []
    assert mrcfile.validate("b.mrc")
    with mrcfile.open("b.mrc") as file:
        assert (file.voxel_size.item(), file.header.origin.item()) == ((1.5, 1.5, 3), (1, 2, 3))
        assert (file.get_labels()[-1], file.data.dtype) == ("tilt series 7", np.int16)
