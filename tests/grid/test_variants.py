import numpy as np
import pytest

from napari_neurtv import denoise, denoise_hsi, inpaint

VARIANTS = [
    {"regularizer": "first-order"},
    {"regularizer": "second-order"},
    {"regularizer": "difference", "oversampling": 1},
    {"regularizer": "difference", "oversampling": 3},
    {"directions": False},
    {"alpha_rule": "second-order"},
    {"non_local": False},
    {"train_factors": True},
    {"random_start": True, "train_factors": True},
    {"backbone": "siren"},
    {"backbone": "fourier"},
]


@pytest.fixture
def face(grey):
    return grey[24:56, 24:56]


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_every_variant_denoises_with_its_defaults(face, rng, psnr, variant):
    noisy = face + rng.normal(0, 0.1, face.shape)
    assert psnr(denoise(noisy, **variant).restored, face) > psnr(noisy, face) + 3


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_every_variant_inpaints_with_its_defaults(face, rng, psnr, variant):
    assert psnr(inpaint(face, rng.random(face.shape) < 0.5, **variant).restored, face) > 25


def test_no_regularizer_returns_the_data(face, rng):
    noisy = face + rng.normal(0, 0.1, face.shape)
    result = denoise(noisy, regularizer="none")
    np.testing.assert_allclose(result.restored, noisy, atol=1e-4)
    assert result.alpha is None


def test_directional_keeps_stripes_that_run_at_theta(rng, psnr):
    rows, columns = np.indices((48, 48))
    stripes = 0.3 * np.sin(rows * np.cos(np.pi / 6) + columns * np.sin(np.pi / 6))
    noisy = stripes + rng.normal(0, 0.15, stripes.shape)
    right, mirrored = (denoise(noisy, regularizer="directional", theta=t) for t in (30, -30))
    plain = denoise(noisy, regularizer="first-order")
    assert psnr(right.restored, stripes) > psnr(plain.restored, stripes) + 3
    assert psnr(right.restored, stripes) > psnr(mirrored.restored, stripes) + 6


def test_second_order_suits_a_ramp(rng, psnr):
    ramp = np.tile(np.abs(np.linspace(-1, 1, 48)), (48, 1))
    noisy = ramp + rng.normal(0, 0.1, ramp.shape)
    first, second = (denoise(noisy, regularizer=f"{n}-order").restored for n in ("first", "second"))
    assert psnr(second, ramp) > psnr(first, ramp) + 1


@pytest.mark.parametrize("task", [denoise, inpaint, denoise_hsi])
def test_paper_preset_trains_everything_from_a_seeded_random_start(cube, task):
    def run(seed):
        return task(
            cube[:24:2, :24:2, :10], channel_axis=-1, preset="paper", max_num_iter=20, seed=seed
        )

    result = run(1)
    used = result.settings
    assert (used.oversampling, used.depth) == (3, 3)
    assert used.dense_grid
    assert used.train_factors
    assert result.history["data"][-1] < result.history["data"][0]
    np.testing.assert_array_equal(run(1).restored, result.restored)
    assert not np.array_equal(run(2).field.resample(1), result.field.resample(1))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"backbone": "fourier", "regularizer": "second-order"}, "ReLU"),
        ({"backbone": "fourier", "alpha_rule": "second-order"}, "ReLU"),
        ({"backbone": "siren", "non_local": True}, "tensor backbone"),
        ({"regularizer": "spatial-spectral"}, "spectral axis"),
    ],
)
def test_pairs_that_cannot_work_are_refused_with_the_reason(face, settings, message):
    with pytest.raises(ValueError, match=message):
        denoise(face, **settings)
