import math
from types import SimpleNamespace

import pytest
import torch

from napari_neurtv.core import regularizers as reg
from napari_neurtv.core.adaptive_weights import Rule, angle_maps, doubled_direction, local_weights
from napari_neurtv.core.penalty import NeurTV
from napari_neurtv.core.sites import gradient_orders, hessian_orders

SITES = 6
RULE = Rule(
    edge=2.0, edge_power=1.0, curvature_edge=1.0, curvature_power=1.0, alpha_radius=1.0,
    direction_radius=1.0, direction_floor=0.0, isotropy=0.05, channel_power=1.0,
    channel_radius=1.0, channel_floor=0.0,
)  # fmt: skip


def uniform(values):
    """Derivatives that are the same at every site; each value lists its channels."""
    return {
        order: torch.tensor(value, dtype=torch.float64).view(1, -1, 1).repeat(1, 1, SITES)
        for order, value in values.items()
    }


def per_site(regularizer, derivatives):
    return regularizer.evaluate(derivatives)[0].item() / SITES


def unsmoothed(values, radius):
    return values


def space_variant(derivatives, lam, kappa, unit, smoothing):
    neurtv = NeurTV(
        kind="space-variant", kappa=kappa, theta=0.0, ndim=len(next(iter(derivatives))), sites=None,
        rule=RULE, smooth=unsmoothed, unit=unit, smoothing=(smoothing, smoothing), across=0.1,
    )  # fmt: skip
    return neurtv.regularizer(SimpleNamespace(derivatives=lambda *_: derivatives), 0, lam).terms


def random_derivatives(ndim):
    random = torch.Generator().manual_seed(ndim)
    orders = gradient_orders(ndim) + hessian_orders(ndim)
    return {o: torch.randn(2, 3, SITES, dtype=torch.float64, generator=random) for o in orders}


def test_first_order_is_the_slope_of_a_plane_over_all_channels():
    plane = uniform({(1, 0): [3.0, 0.0], (0, 1): [4.0, 12.0]})
    assert per_site(reg.first_order(reg.identity_metric(2), 2.0, 0.0), plane) == pytest.approx(26)


def test_curvature_is_the_frobenius_norm_of_a_quadric():
    quadric = uniform({(2, 0): [1.0], (1, 1): [2.0], (0, 2): [4.0]})
    assert per_site(reg.curvature(reg.identity_metric(2), 1.0, 0.0), quadric) == pytest.approx(5)


@pytest.mark.parametrize("degrees", [0, 20, 90, 135])
def test_directional_is_the_directional_derivative(degrees):
    direction = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    regularizer = reg.first_order(reg.directional_metric(direction, 0.0), 1.0, 0.0)
    expected = abs(3 * direction[0] + 4 * direction[1])
    assert per_site(regularizer, uniform({(1, 0): [3.0], (0, 1): [4.0]})) == pytest.approx(expected)


def test_spatial_spectral_is_the_mixed_derivative():
    slopes = torch.tensor([[1.0, 2.0], [0.0, -1.0]], dtype=torch.float64)
    plane = uniform({(1, 0): [3.0, 1.0], (0, 1): [4.0, -2.0]})
    regularizer = reg.SpatialSpectral(gradient_orders(2), slopes, 1.0, 1e-12)
    assert per_site(regularizer, plane) == pytest.approx(abs(3 + 2) + abs(-1) + abs(4 - 4) + abs(2))


def test_curvature_under_a_metric_is_the_trace_formula():
    derivatives = random_derivatives(3)
    root = torch.randn(3, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    metric = root @ root.T
    hessian = torch.zeros(2, 3, SITES, 3, 3, dtype=torch.float64)
    for order in hessian_orders(3):
        i, j = (axis for axis, count in enumerate(order) for _ in range(count))
        hessian[..., i, j] = hessian[..., j, i] = derivatives[order]
    expected = torch.einsum("bcnii->bn", hessian @ metric @ hessian @ metric).sqrt().sum()
    value, _ = reg.curvature(metric.tolist(), 1.0, 0.0).evaluate(derivatives)
    torch.testing.assert_close(value, expected)


@pytest.mark.parametrize("degrees", [0, 30, 100])
def test_space_variant_weights_of_a_plane(degrees):
    slope, angle = 6.0, math.radians(degrees)
    plane = uniform({(1, 0): [slope * math.cos(angle)], (0, 1): [slope * math.sin(angle)]})
    weights = local_weights(plane, RULE, unsmoothed, unit=1.0)
    alpha, across, along = 1 / (1 + slope / 2), 0.1 / 1.1, 2.1 / 1.1
    (term,) = space_variant(plane, lam=1.0, kappa=0.0, unit=1.0, smoothing=0.0)
    assert per_site(term, plane) == pytest.approx(alpha * math.sqrt(across) * slope)

    theta, a, anisotropy = angle_maps(*doubled_direction(weights.structure, RULE), RULE)
    ratio = math.sqrt(across / along)
    assert theta[0, 0, 0].item() == pytest.approx(degrees)
    assert a[0, 0, 0].item() == pytest.approx(2 * ratio / (1 + ratio))
    assert anisotropy[0, 0, 0].item() == pytest.approx(1)


def test_second_order_rule_ignores_slope():
    rule = Rule(**{**vars(RULE), "alpha_from_curvature": True})
    values = {(1, 0): [9.0], (0, 1): [9.0], (2, 0): [1.0], (1, 1): [2.0], (0, 2): [4.0]}
    alpha = local_weights(uniform(values), rule, unsmoothed, unit=1.0).alpha
    assert alpha[0, 0, 0].item() == pytest.approx(1 / (1 + 5 / 2))


def test_metric_in_three_dimensions_is_the_scaled_inverse_structure_tensor():
    weights = local_weights(random_derivatives(3), RULE, unsmoothed, unit=1.0)
    structure, metric = (
        torch.stack([torch.stack(row, -1) for row in matrix], -1)
        for matrix in (weights.structure, weights.metric)
    )
    trace = torch.einsum("...ii", structure)[..., None, None]
    inverse = torch.linalg.inv(structure + RULE.isotropy * trace * torch.eye(3))
    torch.testing.assert_close(
        metric, 3 * inverse / torch.einsum("...ii", inverse)[..., None, None]
    )


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_hand_written_gradients_match_finite_differences(ndim):
    derivatives = random_derivatives(ndim)
    slopes = torch.linspace(-1, 2, 12, dtype=torch.float64).view(4, 3)
    regularizer = reg.Sum(
        [
            *space_variant(derivatives, lam=0.7, kappa=0.4, unit=0.5, smoothing=0.2),
            reg.first_order(reg.identity_metric(ndim), 0.3, 0.1),
            reg.SpatialSpectral(gradient_orders(ndim), slopes, 0.2, 0.1),
        ]
    )
    _, cotangents = regularizer.evaluate(derivatives)
    for order, value in derivatives.items():
        nudge = 1e-6 * (3 * value).cos()
        ahead, behind = (
            regularizer.evaluate(derivatives | {order: value + sign * nudge})[0] for sign in (1, -1)
        )
        expected = (cotangents[order] * nudge).sum().item()
        assert (ahead - behind).item() / 2 == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("sites", [(16,), (37,), (5, 9), (3, 4, 7)])
@pytest.mark.parametrize(("channels", "is_weighted"), [(1, False), (3, False), (4, True)])
def test_the_compiled_norm_is_the_torch_one(sites, channels, is_weighted):
    random = torch.Generator().manual_seed(channels)

    def draw(count):
        return torch.rand(2, count, *sites, generator=random)

    across, weights = draw(1) - 0.5, draw(channels) if is_weighted else None
    form = [[1 + draw(1), across, 0], [across, 1 + draw(1), 0], [0, 0, 0.7]]
    norm = reg.WeightedNorm(gradient_orders(3), form, draw(1), 0.1, weights)
    for _ in range(2):  # the second time, the weights are already packed
        parts = [draw(channels) - 0.5 for _ in form]
        torch.testing.assert_close(norm.compiled(parts), norm.in_torch(parts))
