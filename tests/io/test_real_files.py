"""Files from instruments and archives, which are not part of this repository."""

from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

from napari_neurtv import io

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="needs ../shared/data")


@pytest.mark.parametrize(
    ("name", "axes", "shape"),
    [
        ("microscopy/pyimagej_test_still_stack.tif", "CYX", (3, 300, 300)),
        ("images/plane_2c1.mat", "YXS", (256, 256, 3)),
        ("hsi/SalinasA_corrected.mat", "YXC", (83, 86, 204)),
        ("hsi/pavia_centre_crop.mat", "YXC", (100, 100, 102)),
        ("hsi/envi/jasperRidge2_R198.img", "YXC", (100, 100, 198)),
        ("hsi/envi/corn-kernel-hyperspectral.hdr", "YXC", (31, 43, 580)),
        ("hsi/envi/caltech_425_7_7_nm", "YXC", (7, 7, 425)),
        ("formats/HAADFscan.mrc", "YX", (16, 16)),
        ("formats/world.rgb.tif", "CYX", (3, 256, 512)),
    ],
)
def test_rasters(name, axes, shape):
    raster = io.read(DATA / name)
    assert (raster.axes, raster.data.shape) == (axes, shape)


@pytest.mark.parametrize(
    ("name", "plugin", "shape"),
    [
        ("cluster.nd2", "bioio_nd2", (3, 10, 2, 31, 38)),
        ("xyz__multiple_images.czi", "bioio_czi", (2, 251, 251)),
    ],
)
def test_microscope_makers_files(name, plugin, shape):
    pytest.importorskip(plugin)
    raster = io.read(DATA / "formats" / name, io.ReadOptions(variable="2"))
    assert (raster.data.shape, raster.units[-1]) == (shape, "µm")


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("xenium", 6),
        ("ovarian_p2s2_cell_by_gene.csv", 8),
        ("FIHC4__0929309_HP_IM3_2_cell_seg_data.txt", 270),
    ],
)
def test_tables_of_cells(name, count):
    assert io.read(DATA / "formats" / name).coordinates.shape == (count, 2)


def test_a_cloud():
    assert io.read(DATA / "clouds/mario000_0.ply").colours.shape == (12843, 3)


def test_both_forms_of_a_space_ranger_matrix_agree():
    run = DATA / "spots/spaceranger_new"
    from_h5, from_mtx = io.read(run), io.read(run / "filtered_feature_bc_matrix")
    assert from_h5.expression.shape == (2898, 19465)
    assert (from_h5.expression != from_mtx.expression).nnz == 0
    assert_array_equal(from_h5.coordinates, from_mtx.coordinates)


@pytest.mark.parametrize("name", ["spaceranger_new", "spaceranger_old"])
def test_spots_fall_within_the_tissue_picture(name):
    table = io.read(DATA / "spots" / name)
    assert (table.coordinates / table.tissue.spacing[:2] < table.tissue.data.shape[:2]).all()
