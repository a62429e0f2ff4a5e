import numpy as np
import pytest

from napari_neurtv import denoise_hsi
from napari_neurtv.grid.hyperspectral.band_factor import band_gaps, band_slopes, between_bands
from napari_neurtv.settings import chosen_values


@pytest.fixture
def noisy(cube, rng):
    return cube + rng.normal(0, 0.05, cube.shape)


def test_noise_that_differs_by_band_goes_and_the_rank_is_found(cube, rng, psnr):
    noisy = cube + rng.normal(size=cube.shape) * rng.uniform(0.01, 0.2, 40)
    result = denoise_hsi(noisy)
    assert psnr(result.restored, cube) > 40
    assert 3 <= result.settings.rank <= 6
    again = denoise_hsi(noisy, **chosen_values(result.settings))
    np.testing.assert_array_equal(again.restored, result.restored)


@pytest.mark.parametrize("defect", ["salt", "random", "columns", "rows", "dead lines"])
def test_sparse_noise_costs_little_and_is_reported(cube, noisy, rng, psnr, defect):
    damaged, hit = noisy.copy(), rng.random(cube.shape) < 0.08
    if defect == "salt":
        damaged[hit] = rng.integers(0, 2, hit.sum())
    elif defect == "random":
        damaged[hit] = rng.uniform(-1, 2, hit.sum())
    elif defect == "dead lines":
        damaged[:, 20:22, 5:15] = 0
    else:
        lines = hit[:1] if defect == "columns" else hit[:, :1]
        damaged += lines * rng.uniform(-0.4, 0.4, lines.shape)
    result = denoise_hsi(damaged)
    assert psnr(result.restored, cube) > psnr(denoise_hsi(noisy).restored, cube) - 2
    assert np.corrcoef(result.sparse.ravel(), (damaged - noisy).ravel())[0, 1] > 0.9


def test_impulses_and_dead_lines_in_three_bands(cube, noisy, rng, psnr):
    clean, damaged = cube[..., ::15], noisy[..., ::15].copy()
    hit = rng.random(damaged.shape) < 0.05
    damaged[hit], damaged[:, 9, 1] = rng.uniform(-1, 2, hit.sum()), 0
    assert psnr(denoise_hsi(damaged).restored, clean) > psnr(noisy, cube) + 5


def test_a_high_contrast_cube_leaves_only_noise_in_the_residual(cube, rng):
    scene = cube.copy()
    scene[10:30, 10:30], scene[40, 40] = cube[0, 0] * 2, np.sin(np.arange(40) / 4)
    noisy = scene + rng.normal(0, 0.003, cube.shape)
    assert np.abs(denoise_hsi(noisy).restored - scene).max() < 0.03


@pytest.mark.parametrize("wild", [1e6, -3e38])
@pytest.mark.parametrize("bands", [np.s_[7], np.s_[:]])
def test_a_wild_value_or_pixel_does_not_spoil_the_rest(cube, noisy, rng, psnr, wild, bands):
    noisy[20, 30, bands] = wild * rng.uniform(0.1, 1, 40)[bands]
    result, others = denoise_hsi(noisy), np.ones((48, 48), bool)
    others[19:22, 29:32] = False
    assert psnr(result.restored[others], cube[others]) > 40
    np.testing.assert_allclose(result.noise.sigma, 0.05, rtol=0.2)


def test_a_cube_without_noise_stays_as_it_is(cube):
    assert np.abs(denoise_hsi(cube).restored - cube).max() < 0.005


def test_many_small_impulses_are_not_taken_for_photon_noise(cube, rng, psnr):
    damaged = cube + rng.normal(0, 0.1, cube.shape)
    damaged += (rng.random(cube.shape) < 0.1) * rng.uniform(0.2, 0.8, cube.shape)
    result = denoise_hsi(damaged)
    assert {each.law for each in result.noise.channels} == {"constant"}
    assert psnr(result.restored, cube) > 31


def test_dead_bands_and_no_data_pixels(cube, noisy, psnr):
    noisy[..., 3], noisy[..., 20], noisy[..., 30] = 0, 0.5, np.nan
    noisy[:6, :9] = -9999
    restored = denoise_hsi(noisy).restored
    assert (restored[:6, :9] == -9999).all()
    assert (restored[6:, :, 3] == 0).all()
    assert (restored[6:, :, 20] == 0.5).all()
    live = np.delete(np.arange(40), [3, 20])
    assert psnr(restored[6:, :, live], cube[6:, :, live]) > 38


@pytest.mark.parametrize("side", [1, 2])
@pytest.mark.parametrize("impulses", [False, True])
def test_a_small_target_with_a_rare_spectrum_survives(cube, rng, side, impulses):
    scene, spot = cube.copy(), (slice(20, 20 + side),) * 2
    scene[spot] = 0.5 + 0.3 * np.sin(np.linspace(0, 22, 40))
    noisy = scene + rng.normal(0, 0.05, cube.shape)
    noisy[impulses & (rng.random(cube.shape) < 0.03)] += 1
    error = denoise_hsi(noisy).restored[spot] - scene[spot]
    assert np.linalg.norm(error) < 0.35 * np.linalg.norm(scene[spot] - cube[spot])


def test_a_straight_road_is_not_taken_for_a_stripe(cube, rng):
    scene = cube.copy()
    scene[:, 24] = cube[0, 0]
    restored = denoise_hsi(scene + rng.normal(0, 0.05, cube.shape)).restored
    assert np.std(restored[:, 24] - scene[:, 24]) < 0.15 * np.std(cube[:, 24] - scene[:, 24])


@pytest.mark.parametrize(("side", "bands"), [(48, 3), (48, 9), (7, 425), (24, 1000)])
def test_any_number_of_bands_first_or_last(cube, rng, psnr, side, bands):
    clean = cube[:side, :side, np.linspace(0, 39, bands).astype(int)]
    noisy = clean + rng.normal(0, 0.05, clean.shape)
    first = denoise_hsi(np.moveaxis(noisy, -1, 0), channel_axis=0).restored
    assert psnr(np.moveaxis(first, 0, -1), clean) > psnr(noisy, clean) + 5


def test_the_spectral_factor_is_continuous_and_honours_wavelengths(noisy):
    bands = np.arange(40.0)
    wave = np.cos((bands[:, None] + 0.5) * np.pi / 20)
    expected = -np.pi / 20 * np.sin(7.75 * np.pi / 20)
    assert between_bands(wave, np.array([7.25]), order=1)[0, 0] == pytest.approx(expected)
    uneven = bands + 9 * (bands > 10)
    even, gapped = (band_slopes(wave, np.ones(40), band_gaps(w, 40), 1) for w in (None, uneven))
    assert (gapped[10] / gapped[5]) == pytest.approx(even[10] / even[5] / 10, rel=1e-4)
    plain, told = (denoise_hsi(noisy, wavelengths=w, spatial_weight=0) for w in (None, uneven))
    assert np.abs(plain.restored - told.restored).max() > 1e-4


def test_pure_neursstv_improves_on_the_subspace_alone(cube, noisy, psnr):
    pure, unregularized = denoise_hsi(noisy, spatial_weight=0), denoise_hsi(noisy, lam=0)
    assert psnr(pure.restored, cube) > psnr(unregularized.restored, cube) + 1


@pytest.mark.parametrize(
    ("bands", "options", "message"),
    [(2, {}, "3 bands"), (12, {"wavelengths": [1, 2]}, "each band"), (12, {"rank": 13}, "rank")],
)
def test_bad_input_names_its_cause(noisy, bands, options, message):
    with pytest.raises(ValueError, match=message):
        denoise_hsi(noisy[..., :bands], **options)
