import pytest
import torch

from napari_neurtv.core import regularizers
from napari_neurtv.core.fields.field import Field
from napari_neurtv.core.fields.tensor import TensorField
from napari_neurtv.core.grid_terms import Fidelity, Guided, Observed, pixels, sparse_part
from napari_neurtv.core.sites import Axis, Grid, gradient_orders, subpixel_offsets
from napari_neurtv.core.solver import Adam, Momentum, Penalty, solve

GRID = Grid((Axis(8), Axis(9)))


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def cosine_field(channels=2):
    return TensorField(GRID, {"core": normal(1, channels, *GRID.shape)})


class Opaque(Field):
    """Hides that a field is orthonormal, which forces the plain path."""

    def __init__(self, field):
        self.field, self.weights, self.trained = field, field.weights, field.trained

    def derivatives(self, sites, orders):
        return self.field.with_weights(self.weights).derivatives(sites, orders)


def test_fidelity_on_the_core_matches_fidelity_on_pixels():
    basis = torch.linalg.qr(normal(5, 2, seed=1)).Q
    known = (normal(1, 5, *GRID.shape, seed=2) > -1).double()
    data, field = Observed(normal(1, 5, *GRID.shape, seed=3), basis, known, 1.5), cosine_field()
    fast, plain = (Fidelity(data, GRID, 1).evaluate(each, 0) for each in (field, Opaque(field)))
    torch.testing.assert_close(fast, plain)


def test_one_offset_per_step_averages_to_the_dense_sum():
    grids = [GRID.shifted(offset) for offset in subpixel_offsets(3, 2)]
    norm, field = (
        regularizers.first_order(regularizers.identity_metric(2), 1.0, 0.1),
        cosine_field(),
    )
    cycling = Penalty(lambda *_: norm, grids)
    steps = [cycling.evaluate(field, step) for step in range(9)]
    value, gradients = Penalty(lambda *_: norm, grids, dense=True).evaluate(field, 0)
    torch.testing.assert_close(sum(each for each, _ in steps) / 9, value)
    torch.testing.assert_close(sum(each["core"] for _, each in steps) / 9, gradients["core"])


def test_guide_term_is_the_squared_gradient_of_the_gap():
    field, guide = cosine_field(), normal(1, 2, *GRID.shape, seed=4)
    term = Guided(Penalty(lambda *_: None, []), guide, field.squared_frequencies())
    gap = field.with_weights({"core": field.weights["core"] - guide})
    expected = sum(
        part.square().sum() for part in gap.derivatives(GRID, gradient_orders(2)).values()
    )
    torch.testing.assert_close(term.evaluate(field, 0)[0], expected)


@pytest.mark.parametrize("kind", ["momentum", "adam"])
def test_solver_reaches_the_closed_form_minimum_of_a_quadratic(kind):
    field, image = cosine_field(), normal(1, 2, *GRID.shape, seed=5)
    stiffness = 0.3 * field.squared_frequencies()
    penalty = Guided(Penalty(lambda *_: None, []), torch.zeros_like(image), stiffness)
    data = Fidelity(Observed(image, torch.eye(2, dtype=torch.float64)), GRID, 1)
    optimizer = Momentum(lambda g: 0.05 * g, 0.7) if kind == "momentum" else Adam({"core": 0.1})
    before = field.to("cpu")
    steps = list(solve(field, data, penalty, optimizer, 400))
    expected = field.analyse(image) / (1 + stiffness)
    torch.testing.assert_close(field.weights["core"], expected, atol=1e-4, rtol=0)
    assert steps[-1].data + steps[-1].penalty < steps[0].data + steps[0].penalty
    torch.testing.assert_close(pixels(before, GRID), pixels(cosine_field(), GRID))


def test_sparse_part_spares_small_residuals_and_takes_large_ones_whole():
    taken = sparse_part(torch.tensor([0.0, -0.9, 1.0, 2.0, -50.0]), 1.0)
    torch.testing.assert_close(taken, torch.tensor([0, 0, 0, 2 - 1 / 8, -50.0]), atol=1e-4, rtol=0)
