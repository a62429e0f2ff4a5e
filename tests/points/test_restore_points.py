import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.spatial.transform import Rotation
from skimage import data

from napari_neurtv import restore_points
from napari_neurtv.tasks import TASKS


def test_it_fills_a_photograph_better_than_a_thin_plate_spline(hide, r_squared):
    picture = data.camera()[90:160, 170:240] / 255
    xy, truth = np.indices(picture.shape).reshape(2, -1).T, picture.ravel()
    values = hide(truth, 0.8)
    gone = np.isnan(values)
    spline = RBFInterpolator(xy[~gone], values[~gone])(xy)
    result = restore_points(xy, values)
    score = r_squared(result.restored, truth, gone)
    assert score > r_squared(spline, truth, gone)
    assert result.held_out_score == pytest.approx(score, abs=0.1)
    np.testing.assert_array_equal(result.restored[~gone], values[~gone])
    np.testing.assert_array_equal(result.filled, gone)


def test_it_denoises_when_nothing_is_missing(scene, rng):
    xy, truth = scene[0], 100 * scene[1][:, 0]
    result = restore_points(xy, truth + rng.normal(0, 20, len(xy)))
    assert result.settings.denoise_known
    assert np.std(result.restored - truth) < 8
    assert result.noise_level == pytest.approx(20, rel=0.15)


def test_pure_noise_gets_no_trust(scene, rng, hide):
    assert restore_points(scene[0], hide(rng.normal(size=400), 0.3)).held_out_score < 0.1


def test_known_values_are_denoised_on_request(scene, rng, hide):
    xy, truth = scene[0], scene[1][:, 0]
    values = hide(truth + rng.normal(0, 0.2, len(xy)), 0.3)
    restored = restore_points(xy, values, denoise_known=True).restored
    assert np.std((restored - truth)[~np.isnan(values)]) < 0.1


def test_columns_may_have_their_own_gaps_and_units(scene, hide, r_squared):
    xy, wave = scene[0], scene[1][:, 0]
    truth = np.column_stack([1e9 + wave, 1e-6 * xy[:, 0], np.full(len(xy), 7.0), xy[:, 1]])
    values = hide(truth, 0.4, rows=False)
    values[:, 3] = hide(truth[:, 3], 0.9)
    restored = restore_points(xy, values).restored
    assert min(r_squared(restored[:, c], truth[:, c]) for c in (0, 1)) > 0.995
    assert r_squared(restored[:, 3], truth[:, 3]) > 0.9
    assert (restored[:, 2] == 7).all()


def test_lam_means_the_same_at_any_scale_and_offset(scene, hide):
    xy, values = scene[0], hide(scene[1], 0.5)
    plain = restore_points(xy, values, lam=0.3).restored
    moved = restore_points(xy * 1e3 + 5e6, values * 1e4 - 3, lam=0.3).restored
    np.testing.assert_allclose((moved + 3) / 1e4, plain, atol=0.01)


def test_a_higher_lam_smooths_more(scene):
    misfits = [np.std(restore_points(*scene, lam=lam).restored - scene[1]) for lam in (0, 1, 1e6)]
    assert misfits[0] < misfits[1] < misfits[2] < 1


LAYOUTS = {
    "duplicates": lambda xy: np.concatenate([xy[:300], np.repeat(xy[:2], 50, 0)]),
    "flat": lambda xy: np.column_stack([xy, np.zeros(len(xy))]),
    "tilted": lambda xy: Rotation.from_rotvec([1, 2, 3]).apply(np.pad(xy, ((0, 0), (0, 1)))),
    "line": lambda xy: xy[:, :1] * [1, 2, 3],
    "uneven": lambda xy: xy**3 / 100,
    "outliers": lambda xy: np.concatenate([xy[:-4], 1e9 * xy[-4:]]),
    "stretched": lambda xy: xy * [1, 0.01],
    "volume": lambda xy: np.column_stack([xy, 10 * np.random.default_rng(1).random(len(xy))]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_awkward_layouts(layout, scene, hide, r_squared):
    positions = LAYOUTS[layout](scene[0])
    truth = np.sin(positions[:, 0] / 2)
    restored = restore_points(positions, hide(truth, 0.5)).restored
    assert np.isfinite(restored).all()
    assert r_squared(restored[:-4], truth[:-4]) > 0.97


def test_a_hole_is_filled_from_its_rim(rng, r_squared):
    xy = 10 * rng.random((900, 2))
    truth, hole = xy.sum(1), np.hypot(*(xy - 5).T) < 2
    restored = restore_points(xy, np.where(hole, np.nan, truth)).restored
    assert r_squared(restored, truth, hole) > 0.9


@pytest.mark.parametrize("values", [[1, 2, 3, 4, np.nan], [2, 2, 2, 2, np.nan], [0, 0, 0, 0, 0]])
def test_four_known_values_are_enough(values):
    restored = restore_points([[0, 0], [0, 1], [1, 0], [1, 1], [0.5, 0.5]], values).restored
    assert restored[4] == pytest.approx(np.mean(values[:4]), abs=0.2)


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_maps_point_across_an_edge(ndim, rng):
    positions = rng.random((700, ndim)) - 0.5
    normal = np.array([0, np.cos(np.pi / 6), np.sin(np.pi / 6)])[-ndim:]
    height = positions @ normal
    result = restore_points(positions, np.tanh(height / 0.05), lam=0.1)
    edge, flat = abs(height) < 0.04, abs(height) > 0.35
    assert np.median(abs(result.theta[edge] - 30)) < 5
    assert np.median(abs(result.normals[edge] @ normal)) > 0.98
    assert result.alpha.mean() == pytest.approx(1)
    assert result.alpha[edge].mean() < result.alpha[flat].mean()
    assert result.a[edge].mean() < 0.7 < result.a[flat].mean()
    assert result.anisotropy[edge].mean() > 0.8


def test_the_directional_regularizer_keeps_structure_along_theta(scene, rng):
    xy, angle = scene[0], np.radians(30)
    stripes = np.sin(2 * xy @ [np.cos(angle), np.sin(angle)])
    noisy = stripes + rng.normal(0, 0.3, len(xy))
    errors = [
        np.std(
            restore_points(xy, noisy, regularizer="directional", theta=t, lam=1).restored - stripes
        )
        for t in (30, -30, 120)
    ]
    assert errors[0] < 0.7 * min(errors[1:])


@pytest.mark.parametrize(
    "settings",
    [
        *({"regularizer": name} for name in TASKS["restore_points"].regularizers),
        {"directions": False},
        {"alpha_rule": "second-order"},
        {"oversampling": 2},
        {"oversampling": 2, "dense_grid": True},
        {"train_factors": True, "lam": 0.01},
        {"backbone": "siren", "max_num_iter": 60},
        {"backbone": "fourier"},
        {"depth": 2, "width": 16, "max_num_iter": 60},
        {"preset": "paper", "width": 16, "max_num_iter": 60},
    ],
    ids=str,
)
def test_every_variant_fills_a_smooth_field(settings, scene, hide, r_squared):
    xy, truth = scene[0][:250], scene[1][:250, 0]
    values = hide(truth, 0.6)
    result = restore_points(xy, values, **settings)
    assert r_squared(result.restored, truth, np.isnan(values)) > 0.9
    assert (result.alpha is None) == (result.settings.regularizer != "space-variant")


def test_tables_masks_and_dtypes(scene):
    xy, truth = scene[0][:60], (100 * scene[1][:60]).astype(np.int16)
    gone = np.broadcast_to(np.arange(60)[:, None] % 3 == 0, truth.shape)
    masked = restore_points(xy, np.ma.masked_array(truth, gone)).restored
    framed = restore_points(xy, pd.DataFrame(truth, dtype="Int16").mask(gone)).restored
    assert (masked.dtype, framed.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(masked, framed, atol=0.01)


SQUARE = np.indices((3, 3)).reshape(2, -1).T


@pytest.mark.parametrize(
    ("coordinates", "values", "message"),
    [
        (np.zeros((9, 4)), np.ones(9), r"\(n, 2\) or \(n, 3\)"),
        (np.where(SQUARE == 2, np.inf, SQUARE), np.ones(9), "coordinates must be finite"),
        (SQUARE, np.ones(8), "one row for each point"),
        (SQUARE, np.ones((9, 0)), "one row for each point"),
        (SQUARE, np.full(9, np.inf), "use NaN"),
        (SQUARE, list("abcdefghi"), "must be numeric"),
        (SQUARE, pd.DataFrame({"size": range(9), "name": list("abcdefghi")}), "hold text"),
        (SQUARE, [[1, np.nan]] * 9, "too few known values: column 1"),
        (np.zeros((0, 2)), np.zeros(0), "too few known values"),
        (np.zeros((9, 2)), np.ones(9), "distinct positions"),
    ],
)
def test_bad_input_is_refused_with_the_reason(coordinates, values, message):
    with pytest.raises(ValueError, match=message):
        restore_points(coordinates, values)


def test_a_deep_network_has_no_closed_form_start():
    with pytest.raises(ValueError, match="random_start=True"):
        restore_points(SQUARE, np.ones(9), depth=2, random_start=False)
