import numpy as np
import pytest

from napari_neurtv import denoise, denoise_hsi


@pytest.mark.parametrize(
    "settings", [{}, {"backbone": "siren", "width": 16}, {"train_factors": True}], ids=str
)
def test_sampling_and_resampling_agree_with_the_result(photo, settings):
    image = photo[:40, :50] * 100
    result = denoise(
        image, channel_axis=-1, spacing=(2, 1), lam=0.1, tile_size=32, max_num_iter=5, **settings
    )
    pixels = np.indices((40, 50)).reshape(2, -1).T
    np.testing.assert_allclose(
        result.field.sample(pixels), result.restored.reshape(-1, 3), atol=0.01
    )
    fine = result.field.resample(3)
    np.testing.assert_allclose(fine[1::3, 1::3], result.restored, atol=0.01)
    between = result.field.sample([[10 + 1 / 3, 25 - 1 / 3]], channels=[2])
    assert between[0, 0] == pytest.approx(fine[32, 75, 2], abs=0.01)


def test_a_stack_is_sampled_in_array_order(grey):
    result = denoise(np.stack([grey, 1 - grey], axis=1), stack_axes=[1], lam=0.05, max_num_iter=3)
    assert result.field.sample([[30, 1, 20]])[0] == pytest.approx(
        result.restored[30, 1, 20], abs=1e-4
    )
    assert result.field.resample(2).shape == (160, 2, 160)


def test_a_cube_is_sampled_between_its_bands(cube):
    result = denoise_hsi(cube, max_num_iter=3)
    spectrum = result.field.sample([[5, 6]], channels=[10, 10.5, 11])[0]
    np.testing.assert_allclose(spectrum, np.linspace(*result.restored[5, 6, 10:12], 3), atol=5e-3)


def test_bad_requests_name_their_cause(grey):
    field = denoise(grey, max_num_iter=1).field
    with pytest.raises(ValueError, match=r"shape \(n, 2\)"):
        field.sample([[1, 2, 3]])
    with pytest.raises(ValueError, match="whole number"):
        field.resample(0)
    with pytest.raises(ValueError, match="smaller factor"):
        field.resample(10_000)
