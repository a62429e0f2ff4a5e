import numpy as np
import pytest
from napari.layers import Image

from napari_neurtv.widgets.placement import Placement


@pytest.fixture
def layer():
    affine = np.eye(4)
    affine[1:3, 1:] = [[1, 0.2, 5], [0.1, 2, -3]]
    place = {"scale": (4, 2, -1), "translate": (1, 2, 3), "rotate": 25, "shear": (0, 0, 0.3)}
    return Image(np.zeros((5, 6, 7)), affine=affine, **place)


def placed(placement):
    return Image(np.zeros((5,) * placement.ndim), **placement.options())


def test_a_subgrid_lands_on_its_source(layer):
    part = placed(Placement.of(layer).subgrid((1, 2, 3), (1, 0.5, 0.25)))
    np.testing.assert_allclose(part.data_to_world((1, 2, 4)), layer.data_to_world((2, 3, 4)))


def test_dropping_or_adding_a_leading_axis_keeps_the_rest(layer):
    world, placement = layer.data_to_world((0, 3, 4)), Placement.of(layer)
    np.testing.assert_allclose(placed(placement.trailing(2)).data_to_world((3, 4)), world[1:])
    np.testing.assert_allclose(
        placed(placement.stacked("λ")).data_to_world((6, 0, 3, 4)), (6, *world)
    )


def test_units_are_converted():
    microns = Image(np.zeros((5, 5, 5)), scale=(2, 500, 500), units=("um", "nm", "nm"))
    millimetres = Image(np.zeros((5, 5)), units=("mm", "mm"))
    assert Placement.of(microns).spacing((0, 1, 2)) == pytest.approx((2000, 500, 500))
    moved = Placement.of(microns).transfer([0, 2000, 4000], Placement.of(millimetres))
    np.testing.assert_allclose(moved, (1, 2))
