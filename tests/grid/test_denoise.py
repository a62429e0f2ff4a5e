import numpy as np
import pytest
from scipy import ndimage
from skimage import data
from skimage.restoration import denoise_tv_chambolle

from napari_neurtv import denoise
from napari_neurtv.settings import chosen_values


@pytest.fixture
def noisy(grey, rng):
    return grey + rng.normal(0, 0.1, grey.shape)


@pytest.mark.parametrize("sigma", [0.02, 0.1, 0.3])
def test_defaults_beat_total_variation_at_its_best(photo, rng, psnr, sigma):
    noisy = photo + rng.normal(0, sigma, photo.shape)
    result = denoise(noisy, channel_axis=-1)
    tries = (denoise_tv_chambolle(noisy, k * sigma, channel_axis=-1) for k in (0.4, 0.7, 1, 1.4))
    assert psnr(result.restored, photo) > 1 + max(psnr(each, photo) for each in tries)
    assert result.noise_level == pytest.approx(sigma, rel=0.2, abs=0.006)


@pytest.mark.parametrize("dtype", ["u1", ">u2", "i2", "i8", "f2", "f4", ">f8"])
def test_every_dtype_gives_the_same_result_in_its_own_units(noisy, dtype):
    counts = np.rint(noisy[:32, :32].clip(0, 1) * 255)
    restored = denoise(counts.astype(dtype)).restored
    assert restored.dtype == (np.float64 if dtype == ">f8" else np.float32)
    np.testing.assert_allclose(restored, denoise(counts).restored, atol=0.05)


@pytest.mark.parametrize(("gain", "offset"), [(1e-12, 0), (4e4, -300), (1, 1e9), (1e30, 0)])
@pytest.mark.parametrize("lam", [None, 0.2])
def test_intensity_range_does_not_matter(noisy, gain, offset, lam):
    expected = denoise(noisy, lam=lam).restored
    restored = denoise(noisy * gain + offset, lam=lam).restored
    assert np.std((restored - offset) / gain - expected) < 1e-3


def test_lam_means_the_same_at_any_size_and_oversampling(noisy):
    def removed(image, **settings):
        return np.std(image - denoise(image, lam=0.08, non_local=False, **settings).restored)

    usual = removed(noisy)
    assert removed(np.pad(noisy, (0, 80), mode="symmetric")) == pytest.approx(usual, rel=0.02)
    for settings in ({"oversampling": 1}, {"oversampling": 4}, {"dense_grid": True}):
        assert removed(noisy, **settings) == pytest.approx(usual, rel=0.06)


def test_higher_lam_is_smoother_from_nothing_up(noisy):
    results = [denoise(noisy, lam=lam).restored for lam in (0, 0.03, 0.15, 0.6, 5, 100)]
    np.testing.assert_allclose(results[0], noisy, atol=1e-4)
    roughness = [np.abs(np.diff(each)).mean() for each in results]
    assert roughness == sorted(roughness, reverse=True)


@pytest.mark.parametrize(
    ("shape", "noise_left"),
    [((1, 1), 1), ((2, 2), 1), ((1, 40), 0.85), ((40, 1), 0.85), ((50,), 0.7), ((7, 300), 0.4),
     ((21, 21), 0.4)],
)  # fmt: skip
def test_any_size_and_aspect(rng, shape, noise_left):
    noisy = rng.normal(5, 1, shape)
    restored = denoise(noisy).restored
    assert restored.shape == shape
    assert restored.std() <= noise_left * noisy.std()
    assert restored.mean() == pytest.approx(noisy.mean(), abs=0.05)


def test_channel_axis_can_be_anywhere(photo, rng):
    noisy = photo[:40, :50] + rng.normal(0, 0.1, (40, 50, 3))
    last = denoise(noisy, channel_axis=-1)
    middle = denoise(noisy.transpose(0, 2, 1), channel_axis=1)
    np.testing.assert_allclose(middle.restored.transpose(0, 2, 1), last.restored, atol=1e-3)
    assert middle.alpha.shape == middle.theta.shape == middle.a.shape == (40, 50)


def test_alpha_passes_through_but_a_fourth_stain_is_denoised(photo, grey, rng, psnr):
    noisy = np.dstack([photo, grey]) + rng.normal(0, 0.1, (80, 80, 4))
    assert psnr(denoise(noisy, channel_axis=-1).restored[..., 3], grey) > 26
    told = denoise(noisy, channel_axis=-1, has_alpha=True)
    np.testing.assert_array_equal(told.restored[..., 3], noisy[..., 3])
    noisy[..., 3] = np.hypot(*np.mgrid[-40:40, -40:40]) < 30
    np.testing.assert_array_equal(denoise(noisy, channel_axis=-1).restored[..., 3], noisy[..., 3])


def test_constants_stay_constant(noisy):
    assert (denoise(np.full((30, 30), 7, "u2")).restored == 7).all()
    assert (denoise(np.dstack([noisy, 0 * noisy + 3]), channel_axis=2).restored[..., 1] == 3).all()


def test_channels_of_very_different_brightness_are_each_denoised(grey, rng, psnr):
    clean = np.stack([grey, grey.T[::-1]])
    gains = np.array([1, 1000])[:, None, None]
    restored = denoise((clean + rng.normal(0, 0.1, clean.shape)) * gains, channel_axis=0).restored
    assert min(psnr(a, b) for a, b in zip(restored / gains, clean, strict=True)) > 25


def test_grey_saved_as_rgb_does_as_well_as_grey(noisy, grey, psnr):
    restored = denoise(np.dstack([noisy] * 3), channel_axis=-1).restored[..., 0]
    assert psnr(restored, grey) > psnr(denoise(noisy).restored, grey) - 0.7


def test_nan_and_inf_are_filled_and_the_input_is_untouched(noisy, grey, psnr):
    noisy[10:13, 10:40], noisy[50, 50] = np.nan, np.inf
    noisy.flags.writeable = False
    result = denoise(noisy)
    assert psnr(result.restored, grey) > 26
    np.testing.assert_array_equal(result.filled, ~np.isfinite(noisy))


@pytest.mark.parametrize("name", ["camera", "brick", "shapes"])
def test_a_clean_image_is_nearly_untouched(name, psnr):
    if name == "shapes":
        clean = 1.0 * (np.hypot(*np.mgrid[-64:64, -64:64]) < 40)
    else:
        clean = getattr(data, name)()[100:228, 100:228] / 255
    assert psnr(denoise(clean).restored, clean) > 44


def test_photon_noise_goes_in_dark_and_bright_parts_and_the_mean_stays(rng):
    clean = 2 + 200 * (data.camera()[::3, ::3] / 255) ** 2
    noisy = rng.poisson(clean).astype("u2")
    restored = denoise(noisy).restored
    assert restored.mean() == pytest.approx(noisy.mean(), rel=1e-3)
    for part in (clean < 10, clean > 100):
        assert np.std((restored - clean)[part]) < 0.7 * np.std((noisy - clean)[part])


def test_correlated_noise(rng, psnr):
    clean = data.camera()[::3, ::3] / 255
    noise = ndimage.gaussian_filter(rng.normal(size=clean.shape), 0.7)
    noisy = clean + 0.08 * noise / noise.std()
    assert psnr(denoise(noisy).restored, clean) > psnr(noisy, clean) + 3


@pytest.mark.parametrize("pattern", ["stripes", "rings"])
def test_a_regular_pattern_is_not_taken_for_noise(rng, pattern):
    rows, columns = np.mgrid[-48:48, -48:48]
    place = np.hypot(rows, columns) if pattern == "rings" else 0.87 * rows + 0.5 * columns
    for frequency in np.arange(0.3, 1.8, 0.1):
        noisy = 0.3 * np.sin(frequency * place) + rng.normal(0, 0.1, place.shape)
        assert denoise(noisy, max_num_iter=1).noise_level == pytest.approx(0.1, rel=0.25)


def test_padding_does_not_hide_the_noise(noisy):
    assert denoise(np.pad(noisy, 60), max_num_iter=1).noise_level == pytest.approx(0.1, rel=0.2)


def test_hot_pixels_go_and_point_sources_stay(rng):
    stars = np.zeros((64, 64))
    stars[16::32, 16::32] = 4000
    clean = 100 + ndimage.gaussian_filter(stars, 0.9)
    noisy = clean + rng.normal(0, 5, clean.shape)
    noisy[[3, 30, 63], [40, 30, 0]] = 60000, 900, 4000
    result = denoise(noisy)
    assert np.abs(result.restored - clean).max() < 40
    assert np.count_nonzero(result.sparse) == 3


def test_salt_and_pepper(grey, rng, psnr):
    noisy = grey + rng.normal(0, 0.03, grey.shape)
    hit = rng.random(grey.shape) < 0.15
    noisy[hit] = rng.integers(0, 2, hit.sum())
    assert psnr(denoise(noisy).restored, grey) > 29


def test_tiles_leave_no_seams(rng):
    ramp = np.add.outer(np.linspace(0, 1, 150), np.linspace(0, 1, 150))
    noisy = ramp + rng.normal(0, 0.1, ramp.shape)
    whole, tiled = (denoise(noisy, tile_size=size).restored for size in (150, 64))
    assert np.std(tiled - whole) < 0.005
    steps = np.abs(np.diff(tiled - ramp, axis=1)).mean(0)[2:-2]
    assert steps.max() < 2 * np.median(steps)


def test_a_volume_gains_from_its_neighbours_and_honours_spacing(rng, psnr):
    ball = 1.0 * (np.linalg.norm(np.mgrid[-12:12, -16:16, -16:16], axis=0) < 11)
    noisy = ball + rng.normal(0, 0.3, ball.shape)
    volume, slices = denoise(noisy), denoise(noisy, stack_axes=[0], non_local=False)
    assert psnr(volume.restored, ball) > psnr(slices.restored, ball) + 1
    near, far = (denoise(noisy, spacing=(z, 1, 1), non_local=False).restored for z in (1, 20))
    assert np.diff(far - ball, axis=0).std() > 1.3 * np.diff(near - ball, axis=0).std()


def test_a_volume_of_one_slice_is_an_image(noisy):
    np.testing.assert_array_equal(denoise(noisy[None]).restored[0], denoise(noisy).restored)


def test_stacked_slices_do_not_mix(noisy):
    # The two copies have different neighbours, so any mixing would set them apart.
    stack = np.stack([noisy, noisy[::-1], noisy, noisy.T], axis=1)
    restored = denoise(stack, stack_axes=[1]).restored
    np.testing.assert_allclose(restored[:, 0], restored[:, 2], atol=1e-3)
    mixed = denoise(stack).restored
    assert np.abs(mixed[:, 0] - mixed[:, 2]).max() > 0.02


@pytest.mark.parametrize("spacing", [(1, 1), (2, 1)])
@pytest.mark.parametrize("degrees", [0, 25, 90, 150])
def test_theta_points_across_stripes(rng, degrees, spacing):
    rows, columns = np.indices((64, 64)) * np.reshape(spacing, (2, 1, 1))
    angle = np.radians(degrees)
    stripes = np.sin((rows * np.cos(angle) + columns * np.sin(angle)) / 2.5)
    theta = denoise(stripes + rng.normal(0, 0.1, stripes.shape), spacing=spacing).theta
    assert 0 <= theta.min() <= theta.max() < 180
    assert np.median(np.abs((theta - degrees + 90) % 180 - 90)) < 2


def test_the_settings_used_repeat_the_result(noisy):
    first = denoise(noisy)
    again = denoise(noisy, **chosen_values(first.settings))
    np.testing.assert_array_equal(again.restored, first.restored)
    assert len(first.history["data"]) == first.settings.max_num_iter


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.zeros((0, 4)), {}, "empty"),
        (np.full((9, 9), np.nan), {}, "nothing is observed"),
        (np.zeros((4, 4), complex), {}, "real numbers"),
        (np.zeros((4, 4)), {"lam": -1}, "negative"),
        (np.zeros((4, 4)), {"device": "cuda:99"}, "not available"),
        (np.zeros((4, 4)), {"channel_axis": 2}, "channel_axis"),
        (np.zeros((4, 4)), {"spacing": (1, 0)}, "positive"),
        (np.zeros((2, 2, 2, 2)), {}, "stack_axes"),
    ],
)
def test_bad_input_names_its_cause(image, options, message):
    with pytest.raises(ValueError, match=message):
        denoise(image, **options)
