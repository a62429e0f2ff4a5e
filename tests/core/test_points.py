import pytest
import torch

from napari_neurtv.core.fields.factors import FactorField, random_factor_weights
from napari_neurtv.core.fields.field import Field
from napari_neurtv.core.fields.networks import NetworkSize
from napari_neurtv.core.fields.waves import WaveField, matern_waves
from napari_neurtv.core.point_terms import (
    Decayed,
    PointData,
    ball_sites,
    gaussian_means,
    site_smoother,
)
from napari_neurtv.core.products import LinearMap
from napari_neurtv.core.sites import Points, axis_pairs, gradient_orders, hessian_orders
from napari_neurtv.core.spline import Spline, penalty_root

TILES, CHANNELS, COUNT, WAVES = 2, 3, 9, 12
SHAPES = [(2, 2), (3, 2), (3, 3)]


@pytest.fixture
def draw():
    random = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(shape, generator=random, dtype=torch.float64)


def make_field(kind, ndim, draw):
    if kind == "factors":
        size = NetworkSize(TILES, ndim, CHANNELS, width=6, depth=2)
        weights = random_factor_weights(size, 2.0, torch.Generator().manual_seed(0))
        weights = {name: value.double() for name, value in weights.items()}
        return FactorField(weights | {"core": draw(TILES, CHANNELS, 6)}, train_factors=True)
    weights = {"core": draw(TILES, CHANNELS, 2 * WAVES), "offset": draw(TILES, CHANNELS, 1)}
    if kind == "detuned":
        weights["detuning"] = draw(TILES, ndim, WAVES)
    return WaveField(matern_waves(WAVES, ndim, 2, 3.0), weights)


@pytest.mark.parametrize("kind", ["waves", "detuned", "factors"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_derivatives_match_autograd(kind, ndim, draw):
    field, x, value = make_field(kind, ndim, draw), draw(TILES, COUNT, ndim), (0,) * ndim
    x.requires_grad_()
    found = field.derivatives(Points(x), [value, *gradient_orders(ndim), *hessian_orders(ndim)])
    (slope,) = torch.autograd.grad(found[value][:, 1].sum(), x, create_graph=True)
    for axis, order in enumerate(gradient_orders(ndim)):
        torch.testing.assert_close(found[order][:, 1], slope[..., axis])
    for (i, j), order in zip(axis_pairs(ndim), hessian_orders(ndim), strict=True):
        (bend,) = torch.autograd.grad(slope[..., i].sum(), x, retain_graph=True)
        torch.testing.assert_close(found[order][:, 1], bend[..., j])


@pytest.mark.parametrize("tiles", [1, TILES])
def test_the_cached_pull_back_matches_autograd(tiles, draw):
    field, sites = make_field("waves", 3, draw), Points(draw(tiles, COUNT, 3))
    orders = [(0, 0, 0), *gradient_orders(3), *hessian_orders(3)]
    cotangents = {order: draw(TILES, CHANNELS, COUNT) for order in orders}
    plain, plain_pull = Field.linearize(
        field, Points(sites.coordinates.repeat(TILES // tiles, 1, 1)), orders
    )
    expected = plain_pull(cotangents)
    for _ in range(2):
        fast, fast_pull = field.linearize(sites, orders)
        torch.testing.assert_close(fast, plain)
        torch.testing.assert_close(fast_pull(cotangents), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["waves", "detuned"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_mirrored_sites_give_what_the_same_plain_ones_give(ndim, kind, dtype, draw):
    field = make_field(kind, ndim, lambda *shape: draw(2 * shape[0], *shape[1:]).to(dtype))
    sites = Points.mirrored(draw(1, COUNT, ndim).to(dtype)).shifted(draw(ndim).to(dtype))
    orders = [(0,) * ndim, *gradient_orders(ndim), *hessian_orders(ndim)]
    cotangents = {order: draw(2 * TILES, CHANNELS, 2 * COUNT).to(dtype) for order in orders[::-1]}
    found, pull_back = field.linearize(sites, orders)
    plain, plain_pull = field.linearize(Points(sites.coordinates), orders)
    torch.testing.assert_close(found, plain, atol=1e-4, rtol=1e-5)
    torch.testing.assert_close(pull_back(cotangents), plain_pull(cotangents), atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize("count", [1, 13, 128])
@pytest.mark.parametrize(("ndim", "spanned"), SHAPES)
def test_compiled_units_match_the_torch_form(ndim, spanned, count, draw):
    waves, x = matern_waves(count, ndim, spanned, 3.0), (2 * draw(TILES, ndim, 200)).float().mT
    errors = (waves.units(x) - waves.units(x.double())) / waves.amplitude.repeat(2)
    assert errors.abs().max() < 1e-5


@pytest.mark.parametrize("coupled", [False, True])
def test_the_data_term_and_the_decay_give_their_own_gradient(coupled, draw):
    field, root = make_field("waves", 2, draw), draw(TILES, COUNT, CHANNELS, 2)
    precision = root @ root.mT if coupled else draw(TILES, CHANNELS, COUNT).abs()
    data = PointData(Points(draw(TILES, COUNT, 2)), draw(TILES, CHANNELS, COUNT), precision)
    core = field.weights["core"].requires_grad_()
    value, gradients = Decayed(data, 0.3).evaluate(field, 0)
    torch.testing.assert_close(gradients["core"], torch.autograd.grad(value, core)[0])


@pytest.mark.parametrize(("ndim", "spanned"), SHAPES)
def test_the_penalty_matrix_is_squared_neurtv(ndim, spanned, draw):
    waves = matern_waves(WAVES, ndim, spanned, 3.0)
    sites = ball_sites(10, ndim, spanned, 3.0)
    core = draw(2 * WAVES)

    def f(x):
        return core @ waves.units(x[None, None])[0, 0]

    roughness = sum(
        torch.autograd.functional.jacobian(f, x).square().sum()
        + 0.7 * torch.autograd.functional.hessian(f, x).square().sum()
        for x in sites.coordinates[0].double()
    )
    root = penalty_root(waves, sites, 0.5, 0.7, 0.25)
    matrix = torch.linalg.inv(root @ root.T)
    torch.testing.assert_close(core @ matrix @ core, 0.5 * roughness + 0.25 * core @ core)


@pytest.fixture(params=[1, CHANNELS])
def problem(request, draw):
    waves = matern_waves(WAVES, 2, 2, 3.0)
    precision = draw(TILES, request.param, COUNT).abs()
    precision[..., 0] = 0
    root = penalty_root(waves, ball_sites(15, 2, 2, 3.0), 0.3, 1.0, 0.05)
    return waves.units(draw(TILES, COUNT, 2)), LinearMap(root), precision


def curvature(design, root, precision, strength):
    design, penalty = design[:, None].double(), torch.linalg.inv(root.matrix @ root.matrix.T)
    return design.mT @ (precision[..., None] * design) + strength * penalty


def test_the_spline_solves_its_normal_equations(problem, draw):
    (design, _, precision), values = problem, draw(TILES, CHANNELS, COUNT)
    core = Spline(*problem).core(values, 0.1)
    pushed = (curvature(*problem, 0.1) @ core[..., None])[..., 0]
    torch.testing.assert_close(pushed, (precision * values) @ design)


@pytest.mark.parametrize("strength", [1e-3, 10.0])
def test_the_preconditioner_inverts_the_curvature_in_float32(problem, draw, strength):
    (design, root, precision), core = problem, draw(TILES, CHANNELS, 2 * WAVES)
    gradient = (curvature(*problem, strength) @ core[..., None])[..., 0].float()
    spline = Spline(design.float(), LinearMap(root.matrix.float()), precision)
    found = spline.preconditioner(strength, "cpu")(gradient)
    torch.testing.assert_close(found, core.float(), atol=0.02, rtol=0)


def test_leave_one_out_matches_refitting(problem, draw):
    (design, root, precision), values = problem, draw(TILES, CHANNELS, COUNT)
    inside, outside = Spline(*problem).residuals(values, torch.tensor([0.25]))
    without = precision.clone()
    without[..., 4] = 0
    for found, weights in ((inside, precision), (outside, without)):
        fit = Spline(design, root, weights).core(values, 0.25) @ design.mT
        torch.testing.assert_close(found[..., 4, 0], (values - fit)[..., 4])
        assert not found[..., 0, :].any()


@pytest.mark.parametrize(("ndim", "spanned"), SHAPES)
def test_sites_fill_their_ball_evenly(ndim, spanned):
    sites = ball_sites(200, ndim, spanned, 2.0).coordinates[0, :, :spanned]
    assert sites.norm(dim=1).max() <= 2
    expected = torch.eye(spanned) * 4 / (spanned + 2)
    torch.testing.assert_close(sites.T @ sites / 400, expected, atol=0.03, rtol=0)


def test_local_means_are_gaussian(draw):
    sites, values = draw(TILES, COUNT, 2), draw(TILES, CHANNELS, COUNT)
    kernel = torch.exp(-(torch.cdist(sites, sites) ** 2) / (2 * 0.8**2))
    kernel /= kernel.sum(1, keepdim=True)
    torch.testing.assert_close(gaussian_means(sites, sites, 0.8), kernel)
    torch.testing.assert_close(site_smoother(sites)(values, 0.8), values @ kernel)
