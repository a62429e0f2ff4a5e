import anndata
import dask.array as da
import npe2
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import tifffile
from napari.utils.notifications import notification_manager
from numpy.testing import assert_allclose, assert_array_equal

from napari_neurtv import io
from napari_neurtv.io import limits
from napari_neurtv.widgets.files import contributions
from napari_neurtv.widgets.files.layers import add_record
from napari_neurtv.widgets.restore.dock import RestoreDock

POSITIONS = np.indices((8, 8)).reshape(2, -1).T * 10.0


@pytest.fixture
def plugins():
    manager = npe2.PluginManager()
    manager.discover()
    return manager


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.csv", "a.npy", "a.hdr", "a.zarr", "."])
def test_naparis_own_readers_are_left_alone(plugins, name):
    assert {reader.plugin_name for reader in plugins.iter_compatible_readers(name)} == {"napari"}


@pytest.mark.parametrize(
    ("name", "kind"), [("a.tif", "image"), ("a.png", "image"), ("a.csv", "points")]
)
def test_naparis_own_writers_are_left_alone(plugins, name, kind):
    assert plugins.get_writer(name, [kind])[0].plugin_name == "napari"


def test_a_cube_is_shown_band_by_band_and_saved_as_it_came(viewer, cube, tmp_path):
    cube[:4] = -9999
    known = {"axes": "YXC", "spacing": (2, 3, 1), "units": ("m", "m", None), "nodata": -9999}
    known |= {"wavelengths": (1, 2, 3, 4, 5, 6), "wavelength_units": "nm", "bad_bands": (2,)}
    io.write(tmp_path / "a.BIL", io.Raster(data=cube, **known))
    (layer,) = viewer.open(tmp_path / "a.BIL", plugin=None)
    assert (layer.metadata["axes"], layer.axis_labels) == ("CYX", ("band", "y", "x"))
    assert (layer.data.shape, list(layer.scale), str(layer.units[1])) == (
        (6, 20, 24),
        [1, 2, 3],
        "meter",
    )
    assert layer.contrast_limits[0] > 0
    for name in ("b.hdr", "b.neurtv.tif", "b.zarr"):
        layer.save(str(tmp_path / name))
        saved = io.read(tmp_path / name)
        assert known.items() <= vars(saved).items()
        assert_array_equal(saved.data[...], cube, strict=True)


def test_a_result_is_saved_in_the_type_and_calibration_of_its_source(viewer, cube, run, tmp_path):
    viewer.add_image(cube[..., 0], scale=(0.5, 0.5), units=("um", "um"))
    dock = viewer.window.add_plugin_dock_widget("napari-neurtv", "Restore")[1]
    dock.settings.set("max_num_iter", 5)
    run(dock)
    result = next(layer for layer in viewer.layers if "neurtv" in layer.metadata)
    result.save(str(tmp_path / "a.ome.tif"))
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as file:
        assert_array_equal(file.asarray(), np.rint(result.data).astype(np.int16), strict=True)
        assert 'PhysicalSizeX="0.5"' in file.ome_metadata


def test_a_cloud_opens_in_colour_and_saves_what_was_painted(viewer, tmp_path):
    colours = np.random.default_rng(0).integers(256, size=(64, 3)) / 255
    positions = np.column_stack([np.arange(64), POSITIONS])
    columns = pd.DataFrame({"quality": np.arange(64, dtype=np.uint8)})
    io.write(
        tmp_path / "a.ply", io.PointTable(coordinates=positions, columns=columns, colours=colours)
    )
    (layer,) = viewer.open(tmp_path / "a.ply", plugin=None)
    assert_allclose(layer.face_color[:, :3], colours, atol=1e-6)
    layer.face_color = "red"
    layer.save(str(tmp_path / "b.ply"))
    saved = io.read(tmp_path / "b.ply")
    assert_array_equal(saved.coordinates, positions)
    assert (saved.colours == (1, 0, 0)).all()
    assert saved.columns.equals(columns)


def test_spots_open_on_their_tissue_and_their_result_is_a_new_layer(
    model, open_dock, run, tmp_path
):
    counts = scipy.sparse.csr_matrix(np.random.default_rng(0).poisson(9, (64, 3)))
    picture = np.arange(8 * 8 * 3, dtype=np.uint8).reshape(8, 8, 3)
    spots = io.PointTable(
        coordinates=POSITIONS,
        columns=pd.DataFrame(index=range(64)),
        expression=counts,
        genes=("A", "B", "C"),
        tissue=io.Raster(data=picture, axes="YXS", spacing=(10, 10, 1)),
    )
    io.write(tmp_path / "a.h5ad", spots)
    tissue, points = model.open(tmp_path / "a.h5ad", plugin="napari-neurtv")
    assert (tissue.rgb, list(tissue.scale), list(points.features)) == (True, [10, 10], ["barcode"])

    dock = open_dock(RestoreDock, model)
    dock.settings.set("max_num_iter", 5)
    run(dock)
    result = next(layer for layer in model.layers if "restored_expression" in layer.metadata)
    result.save(str(tmp_path / "b.h5ad"))
    saved = anndata.read_h5ad(tmp_path / "b.h5ad")
    assert_array_equal(saved.X.toarray(), counts.toarray())
    assert_array_equal(saved.layers["neurtv"], result.metadata["restored_expression"])
    assert "A" not in saved.obs

    points.data = points.data[:-1]
    with pytest.raises(OSError, match="added or deleted"):
        points.save(str(tmp_path / "c.h5ad"))


def test_a_gap_in_a_table_hides_no_other_point(model, tmp_path):
    (tmp_path / "a.tsv").write_text("x\ty\tv\n1\t2\t0.5\n3\t4\tNA\n5\t6\t2.5\n")
    (layer,) = model.open(tmp_path / "a.tsv", plugin="napari-neurtv")
    assert layer.face_color[[0, 2], 3].tolist() == [1, 1]
    layer.save(str(tmp_path / "b.neurtv.csv"))
    assert (tmp_path / "b.neurtv.csv").read_text() == "x,y,v\n1,2,0.5\n3,4,\n5,6,2.5\n"


@pytest.mark.parametrize("name", ["a.npy", "a.zarr"])
def test_large_files_stay_lazy_in_the_viewer(model, cube, tmp_path, monkeypatch, name):
    io.write(tmp_path / name, io.Raster(data=cube, axes="YXC"))
    monkeypatch.setattr(limits, "LAZY_ABOVE_BYTES", 10)
    add_record(model, io.read(tmp_path / name, io.ReadOptions(axes="YXC")))
    assert isinstance(model.layers[0].data, da.Array)
    assert_array_equal(model.layers[0].data[4].compute(), cube[..., 4])


def test_a_dropped_file_that_is_ambiguous_points_to_the_open_action(two_cubes):
    with pytest.raises(io.FileError, match=r"two\.mat: .* Open files \(NeurTV\) to choose"):
        contributions.get_reader(str(two_cubes))(str(two_cubes))


def test_an_added_extension_overwrites_nothing_and_losses_are_announced(model, tmp_path):
    data, state, _ = model.add_image(np.ones((4, 4), np.uint8), scale=(2, 2)).as_layer_data_tuple()
    assert contributions.write_png(str(tmp_path / "a"), data, state) == [str(tmp_path / "a.png")]
    assert "does not keep the pixel size" in notification_manager.records[-1].message
    with pytest.raises(OSError, match="exists"):
        contributions.write_png(str(tmp_path / "a"), data, state)
