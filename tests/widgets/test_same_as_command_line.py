import anndata
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from napari_neurtv import io
from napari_neurtv.cli import main
from napari_neurtv.cli.choices import request_for
from napari_neurtv.cli.parser import build_parser
from napari_neurtv.problems import tables
from napari_neurtv.widgets.files.layers import add_record
from napari_neurtv.widgets.restore.points_panel import GIVEN_VALUE

Y, X = np.indices((10, 10)).reshape(2, -1) / 9
IS_GAP = np.arange(100) % 7 == 3
FLAGS = {
    ("movie", False): "--frames-apart",
    ("volume", False): "--slices-apart",
    ("volume", True): "--volume",
}


@pytest.fixture
def both(model, dock, run, run_copied_call, tmp_path):
    """Restore a file both ways. Gives the command line's record and the dock's result layer."""

    def restore(name, task, marker=None, switches=None):
        path, output = tmp_path / name, tmp_path / f"out{(tmp_path / name).suffix}"
        flags = ["--float", "--max-num-iter", "12"] + ["--missing-value", marker] * bool(marker)
        flags += [FLAGS[switch] for switch in (switches or {}).items()]
        assert main([task.replace("_", "-"), str(path), "-o", str(output), *flags]) == 0
        add_record(model, io.read(path))
        dock.source.task.value = task
        for switch, is_on in (switches or {}).items():
            getattr(dock.source.image, switch).value = is_on
        if marker and task == "inpaint":
            dock.source.image.missing.value = GIVEN_VALUE
            dock.source.image.missing_value.value = marker
        elif marker:
            dock.source.points.unknown.value = GIVEN_VALUE
            dock.source.points.unknown_value.value = marker
        run(dock)
        assert_array_equal(run_copied_call(dock), dock.bench.result.restoration.restored)
        return io.read(output), model.layers["in restored"]

    return restore


def test_a_cube_with_bad_bands(both, model, dock, run, tmp_path, noisy):
    cube = noisy[..., None] * np.linspace(1, 2, 8, dtype="f4")
    cube[..., 3], cube[:2, :2], cube[9, 9, 5] = 300, -9999, -9999
    known = {"wavelengths": tuple(range(400, 408)), "bad_bands": (3,), "nodata": -9999}
    io.write(tmp_path / "in.hdr", io.Raster(data=cube, axes="YXC", **known))
    record, layer = both("in.hdr", "denoise_hsi")
    assert_allclose(np.moveaxis(layer.data, 0, 2), record.data, atol=1e-4)
    assert_array_equal(layer.data[3], cube[..., 3])
    assert layer.data[5, 9, 9] == -9999
    assert model.layers["in sparse noise"].data.shape == layer.data.shape
    run(dock, dock.fit.resample)
    assert np.isnan(model.layers["in ×2"].data[:, 9, 9]).tolist() == [b == 3 for b in range(8)]
    dock.area.choice.value = "Current slice"
    run(dock, dock.preview_button)
    assert_array_equal(model.layers["in preview"].data[3], cube[..., 3])


@pytest.mark.parametrize("task", ["denoise", "inpaint"])
@pytest.mark.parametrize("nodata", [-9999, np.nan])
def test_a_raster_with_no_data(both, tmp_path, noisy, task, nodata):
    bands = np.dstack([noisy, 1 - noisy])
    bands[:3, :3], bands[9, 9, 1] = nodata, nodata
    io.write(tmp_path / "in.hdr", io.Raster(data=bands, axes="YXC", nodata=nodata))
    record, layer = both("in.hdr", task)
    assert_allclose(np.moveaxis(layer.data, 0, 2), record.data, atol=1e-4)
    assert (layer.data[1, 9, 9] > -1) == (task == "inpaint")


@pytest.mark.parametrize(
    ("axes", "task", "switches", "apart"),
    [
        ("TYX", "denoise", {}, ""),
        ("TYX", "inpaint", {}, ""),
        ("TZYX", "denoise", {"volume": True}, ""),
        ("TZYX", "denoise", {"movie": False, "volume": False}, "TZ"),
        ("QYX", "denoise", {}, "Q"),
    ],
)
def test_a_stack(both, tmp_path, clean, axes, task, switches, apart):
    stack = np.random.default_rng(0).normal(clean[4:28, 8:32], 0.1, (4, 2, 24, 24)).astype("f4")
    stack[2, :, 9] = np.nan
    data, spacing = stack if "Z" in axes else stack[:, 0], [1 + 2 * (x == "Z") for x in axes]
    io.write(tmp_path / "in.tif", io.Raster(data=data, axes=axes, spacing=spacing))
    record, layer = both("in.tif", task, switches=switches)
    assert_allclose(layer.data, record.data, atol=1e-4)
    for how_made in (layer.metadata["neurtv"], record.source["restoration"]):
        assert (how_made["axes"], how_made["solved_apart"]) == (axes, apart)


def test_a_value_marks_whole_pixels_of_a_picture(both, tmp_path, clean):
    picture = np.dstack([clean * 255] * 3).astype("u1")
    picture[4:7, 4:7], picture[20, 20, 1] = 0, 0
    io.write(tmp_path / "in.tif", io.Raster(data=picture, axes="YXS"))
    record, layer = both("in.tif", "inpaint", "0")
    assert_allclose(layer.data, record.data, atol=0.51)
    assert layer.metadata["filled"].sum() == 27


@pytest.mark.parametrize(("marker", "names"), [(None, ["level", "mass"]), ("-1", ["mass"])])
def test_a_table_with_default_columns(both, dock, tmp_path, marker, names):
    columns = {"id": range(100), "x": X, "y": Y, "level": X + Y, "mass": np.where(IS_GAP, -1, Y)}
    pd.DataFrame(columns).to_csv(tmp_path / "in.csv", index=False)
    record, layer = both("in.csv", "restore_points", marker)
    assert dock.source.points.picker.picked == names
    assert_allclose(layer.features[list(record.columns)], record.columns, atol=1e-5)


def test_more_genes_than_the_default_number(both, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "DEFAULT_GENES", 2)
    counts = np.random.default_rng(0).poisson(np.column_stack([5 + 9 * X, 0.1 * X, 5 + 9 * Y]))
    spots = anndata.AnnData(sparse.csr_matrix(counts), obsm={"spatial": np.column_stack([X, Y])})
    spots.var_names = ["Mbp", "Rare", "Plp1"]
    spots.write_h5ad(tmp_path / "in.h5ad")
    _, layer = both("in.h5ad", "restore_expression")
    assert layer.metadata["restored_genes"] == ["Mbp", "Plp1"]
    written = anndata.read_h5ad(tmp_path / "out.h5ad").to_df("neurtv")[["Mbp", "Plp1"]]
    assert_allclose(layer.metadata["restored_expression"], written, rtol=1e-5)


def test_a_cloud_with_the_colour_marker(both, tmp_path):
    colours = np.where(IS_GAP[:, None], 1.0, np.column_stack([X, Y / 2, 0 * X]))
    places, columns = np.column_stack([X * Y, Y, X]), pd.DataFrame(index=range(100))
    io.write(
        tmp_path / "in.ply", io.PointTable(coordinates=places, columns=columns, colours=colours)
    )
    record, layer = both("in.ply", "restore_points", "255")
    assert_array_equal(layer.features["filled"], IS_GAP)
    assert_allclose(layer.face_color[:, :3], record.colours, atol=0.51 / 255)


@pytest.mark.parametrize("name", ["in.npy", "in.zarr", None])
def test_the_bands_of_an_unlabelled_cube_are_last(model, dock, tmp_path, name):
    cube = np.zeros((15, 18, 24), "f4")  # a stack, unless the task says that it has bands
    np.save(tmp_path / "in.npy", cube)
    zarr.save_array(tmp_path / "in.zarr", cube)
    if name:
        record = io.read(tmp_path / name)
        for flags, axis in ([], 2), (["--axes", "QYX"], 0):
            arguments = build_parser().parse_args(["denoise-hsi", name, "-o", "out", *flags])
            assert request_for(record, arguments)[0].problem().channel_axis == axis
        add_record(model, record)
    else:
        model.add_image(cube)
    assert dock.source.image.letters == "QYX"
    dock.source.task.value = "denoise_hsi"
    assert dock.source.read().problem().channel_axis == 2


@pytest.mark.parametrize("name", ["in.tif", "in.zarr"])
def test_a_stack_that_names_its_picture_has_its_bands_first(model, dock, tmp_path, name):
    io.write(tmp_path / name, io.Raster(data=np.zeros((15, 18, 24), "f4"), axes="QYX"))
    record = io.read(tmp_path / name)
    arguments = build_parser().parse_args(["denoise-hsi", name, "-o", "out"])
    assert request_for(record, arguments)[0].problem().channel_axis == 0
    add_record(model, record)
    dock.source.task.value = "denoise_hsi"
    assert dock.source.image.letters == "CYX"
