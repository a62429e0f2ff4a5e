import numpy as np
import pytest
import torch

from napari_neurtv.core.products import LinearMap
from napari_neurtv.kernels.products import Packed
from napari_neurtv.kernels.thin_products import by_tile


@pytest.mark.parametrize("shape", [(2, 3, 8, 16), (1, 1, 37, 53), (2, 1, 9, 19, 21), (1, 2, 5, 7)])
def test_each_form_multiplies_each_axis(shape):
    rng = np.random.default_rng(0)
    values = rng.normal(size=shape[::-1]).astype("f4").T  # not contiguous
    for axis in range(2, len(shape)):
        for rows in (shape[axis], 41):
            matrix = rng.normal(size=(shape[axis], rows)).astype("f4").T
            expected = np.moveaxis(np.tensordot(matrix.astype(float), values, (1, axis)), 0, axis)
            chosen = LinearMap(torch.from_numpy(matrix))(torch.from_numpy(values), axis)
            np.testing.assert_allclose(chosen, expected, atol=1e-4)
            if (compiled := Packed([matrix]).along(values, axis)) is None:
                assert min(shape[-2:]) < 8, "only what is smaller than a block is left to torch"
            else:
                np.testing.assert_allclose(compiled, expected, atol=1e-4)


@pytest.mark.parametrize("side", [16, 17, 31, 48, 49, 64, 65, 100])
def test_skipping_the_zeros_outside_a_band_loses_nothing(side):
    rng = np.random.default_rng(side)
    matrix = np.triu(np.tril(rng.normal(size=(side, side)), 5), -2).astype("f4")
    matrix[3] = 0
    values = rng.normal(size=(2, side, side)).astype("f4")
    np.testing.assert_allclose(Packed([matrix]).along(values, 1), matrix @ values, atol=1e-4)
    np.testing.assert_allclose(Packed([matrix]).along(values, 2), values @ matrix.T, atol=1e-4)


def test_an_axis_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="21 values meets 20 columns"):
        Packed([np.eye(20, dtype="f4")]).along(np.ones((20, 21), "f4"), 1)


@pytest.mark.parametrize("tiles", [2, 9, 40])
def test_a_shared_matrix_and_its_adjoint(tiles):
    random = torch.Generator().manual_seed(0)
    values, matrix = (torch.randn(shape, generator=random) for shape in ((tiles, 3, 50), (50, 70)))
    for linear in (LinearMap(matrix).adjoint, LinearMap(matrix.T.contiguous())):
        np.testing.assert_allclose(linear(values), values @ matrix, atol=1e-4)


@pytest.mark.parametrize("channels", [1, 2, 3, 4, 7])
def test_a_matrix_for_each_tile_and_its_adjoint(channels):
    rng = np.random.default_rng(channels)
    wide = rng.normal(size=(5, 13, 37)).astype("f4")
    for matrices in (wide, wide.swapaxes(1, 2)):
        values = rng.normal(size=(5, channels, matrices.shape[2])).astype("f4")
        expected = torch.from_numpy(values) @ torch.from_numpy(matrices).mT
        np.testing.assert_allclose(by_tile(matrices, values), expected, atol=1e-4)
        chosen = LinearMap(torch.from_numpy(matrices))(torch.from_numpy(values))
        np.testing.assert_allclose(chosen, expected, atol=1e-4)


def test_gradients_pass_through():
    matrix, values = torch.eye(20), torch.ones(1, 1, 20, 20, requires_grad=True)
    LinearMap(2 * matrix)(values, 2).sum().backward()
    assert torch.equal(values.grad, torch.full_like(values, 2))
