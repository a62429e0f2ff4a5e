import numpy as np
import pytest
import torch

from napari_neurtv.core.products import along, times
from napari_neurtv.kernels import products


@pytest.mark.parametrize("shape", [(2, 3, 8, 16), (1, 1, 37, 53), (2, 1, 9, 19, 21), (1, 2, 5, 7)])
def test_each_form_multiplies_each_axis(shape):
    rng = np.random.default_rng(0)
    values = rng.normal(size=shape[::-1]).astype("f4").T  # not contiguous
    for axis in range(2, len(shape)):
        for rows in (shape[axis], 41):
            matrix = rng.normal(size=(shape[axis], rows)).astype("f4").T
            expected = np.moveaxis(np.tensordot(matrix.astype(float), values, (1, axis)), 0, axis)
            chosen = along(torch.from_numpy(matrix), torch.from_numpy(values), axis - 2)
            np.testing.assert_allclose(chosen, expected, atol=1e-4)
            if (compiled := products.along(matrix, values, axis)) is None:
                assert min(shape[-2:]) < 8, "only what is smaller than a block is left to torch"
            else:
                np.testing.assert_allclose(compiled, expected, atol=1e-4)


@pytest.mark.parametrize("tiles", [2, 9, 40])
def test_a_shared_matrix_in_either_order_of_storage(tiles):
    random = torch.Generator().manual_seed(0)
    values, matrix = (torch.randn(shape, generator=random) for shape in ((tiles, 3, 50), (50, 70)))
    for stored in (matrix, matrix.T.contiguous().T):
        np.testing.assert_allclose(times(values, stored), values @ matrix, atol=1e-4)


def test_gradients_pass_through():
    matrix, values = torch.eye(20), torch.ones(1, 1, 20, 20, requires_grad=True)
    along(2 * matrix, values, 0).sum().backward()
    assert torch.equal(values.grad, torch.full_like(values, 2))
