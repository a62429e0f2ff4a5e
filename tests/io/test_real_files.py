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
    ],
)
def test_rasters(name, axes, shape):
    raster = io.read(DATA / name)
    assert (raster.axes, raster.data.shape) == (axes, shape)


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
