import itertools

import numpy as np
import pytest
import torch

from napari_neurtv.core import products
from napari_neurtv.core.separable import Factor, expand, gather

# The lengths of each axis, before and after.
SIZES = [
    [(30, 30)],
    [(16, 16), (16, 16)],
    [(37, 41), (53, 17)],
    [(9, 64), (100, 65)],
    [(5, 7), (6, 3)],
    [(4, 5), (19, 23), (21, 49)],
]


def plain(matrices, order, values):
    for axis, (choices, k) in enumerate(zip(matrices, order, strict=True), -len(order)):
        values = (values.movedim(axis, -1) @ choices[k].T).movedim(-1, axis)
    return values


@pytest.mark.parametrize("sizes", SIZES, ids=str)
@pytest.mark.parametrize("is_compiled", [False, True])
@pytest.mark.parametrize("band", [3, 1000])
def test_each_form_gives_each_order_and_the_adjoint(sizes, is_compiled, band, monkeypatch):
    monkeypatch.setattr(products, "_HAS_WIDE_VECTORS", is_compiled)
    random = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.randn(shape, generator=random)

    matrices = [draw(3, after, before).tril(band).triu(-band) / 4 for before, after in sizes]
    factors, values = [Factor(*each) for each in matrices], draw(2, 3, *np.array(sizes)[:, 0])
    every = [each for each in itertools.product(range(3), repeat=len(sizes)) if sum(each) < 3]
    for orders in (every[::-1], every[1:2]):
        expected = {order: plain(matrices, order, values) for order in orders}
        torch.testing.assert_close(expand(factors, values, orders), expected, atol=1e-4, rtol=1e-4)
        parts = {order: draw(*each.shape) for order, each in expected.items()}
        back = sum(plain([m.mT for m in matrices], order, part) for order, part in parts.items())
        torch.testing.assert_close(gather(factors, parts), back, atol=1e-4, rtol=1e-4)
