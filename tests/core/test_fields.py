"""One set of properties, checked on every kind of field in float64."""

from itertools import product

import pytest
import torch

from napari_neurtv.core.differences import Differences
from napari_neurtv.core.fields.field import Field
from napari_neurtv.core.fields.networks import NetworkSize, random_network
from napari_neurtv.core.fields.tensor import TensorField, factor_weights
from napari_neurtv.core.grid_terms import pixels
from napari_neurtv.core.sites import (
    Axis,
    Grid,
    Points,
    gradient_orders,
    hessian_orders,
    subpixel_offsets,
)

KINDS = ["cosine", "deep", "random", "siren", "fourier"]


def domain(ndim):
    return Grid((Axis(5, 0.0, 1.0), Axis(6, 0.0, 2.5), Axis(4, 0.0, 1.5))[:ndim])


def make_field(kind, ndim):
    random = torch.Generator().manual_seed(ndim)
    grid = domain(ndim)
    if kind in ("siren", "fourier"):
        sizes = {"tiles": 2, "channels": 3, "width": 8, "depth": 3}
        field = random_network(kind, NetworkSize(ndim=ndim, **sizes), 2.0, random)
        field = field.with_weights({"output": torch.randn(2, 8, 3, generator=random)})
    else:
        weights = {"core": torch.randn(2, 3, *grid.shape, generator=random)}
        if kind != "cosine":
            weights |= factor_weights(grid.shape, 3, random if kind == "random" else None)
        field = TensorField(grid, weights, train_factors=kind == "random")
    return field.with_weights({name: value.double() for name, value in field.weights.items()})


every_field = pytest.mark.parametrize(("kind", "ndim"), list(product(KINDS, (1, 2, 3))))


@every_field
def test_derivatives_match_autograd(kind, ndim):
    field, value = make_field(kind, ndim), (0,) * ndim
    x = torch.rand(2, 7, ndim, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) * 4
    analytic = field.derivatives(Points(x), gradient_orders(ndim) + hessian_orders(ndim))
    x.requires_grad_()
    for order, got in analytic.items():
        expected = field.derivatives(Points(x), [value])[value][:, 1]
        for axis in (i for i, count in enumerate(order) for _ in range(count)):
            expected = torch.autograd.grad(expected.sum(), x, create_graph=True)[0][..., axis]
        torch.testing.assert_close(got[:, 1], expected)


@every_field
def test_a_grid_agrees_with_its_points(kind, ndim):
    field, grid = make_field(kind, ndim), domain(ndim).shifted((0.25,) * ndim)
    orders = [(0,) * ndim, *gradient_orders(ndim), *hessian_orders(ndim)]
    points = Points(grid.coordinates(torch.empty(0, dtype=torch.float64)).expand(2, -1, -1))
    on_points = field.derivatives(points, orders)
    for order, on_grid in field.derivatives(grid, orders).items():
        torch.testing.assert_close(on_grid.flatten(2), on_points[order])


@pytest.mark.parametrize(("kind", "ndim"), list(product(["cosine", "deep"], (1, 2, 3))))
def test_hand_written_pull_back_matches_autograd(kind, ndim):
    field, grid = make_field(kind, ndim), domain(ndim).shifted((-0.3,) * ndim)
    orders = gradient_orders(ndim) + hessian_orders(ndim)
    values, by_hand = field.linearize(grid, orders)
    _, by_autograd = Field.linearize(field, grid, orders)
    cotangents = {order: value.sin() for order, value in values.items()}
    torch.testing.assert_close(by_hand(cotangents), by_autograd(cotangents))


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_cosine_core_is_the_orthonormal_transform_of_the_pixels(ndim):
    field = make_field("cosine", ndim)
    image = pixels(field, field.domain)
    torch.testing.assert_close(field.analyse(image), field.weights["core"])
    torch.testing.assert_close(image.norm(), field.weights["core"].norm())


def test_differences_are_the_classical_ones_and_tend_to_derivatives():
    field = make_field("cosine", 2)
    grid, across = field.domain, (0, 1)
    coarse = Differences(field, 1.0).derivatives(grid, [across])[across]
    torch.testing.assert_close(coarse[..., :-1], pixels(field, grid).diff(dim=3) / 2.5)
    fine = Differences(field, 1e-6).derivatives(grid, [across])
    torch.testing.assert_close(fine, field.derivatives(grid, [across]), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("factor", "ndim"), list(product((1, 2, 3, 4), (1, 2, 3))))
def test_offsets_visit_every_cell_once_in_balanced_pairs(factor, ndim):
    offsets = torch.tensor(subpixel_offsets(factor, ndim))
    assert len(offsets.unique(dim=0)) == len(offsets) == factor**ndim
    assert offsets.abs().max() < 0.5
    assert offsets[:2].sum(0).abs().max() < 1e-6
