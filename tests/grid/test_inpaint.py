import numpy as np
import pytest
from skimage.restoration import inpaint_biharmonic

from napari_neurtv import inpaint


def test_sparse_samples_beat_biharmonic_and_known_values_stay(photo, rng, psnr):
    missing = rng.random(photo.shape) > 0.2
    result = inpaint(photo * ~missing, missing, channel_axis=-1)
    channels = [inpaint_biharmonic(photo[..., c].copy(), missing[..., c].copy()) for c in range(3)]
    assert psnr(result.restored, photo) > psnr(np.dstack(channels), photo) + 2
    np.testing.assert_array_equal(result.restored[~missing], photo[~missing])


def test_an_edge_is_carried_across_a_scratch():
    rows, columns = np.indices((64, 64))
    edge = np.tanh((rows + 0.5 * columns - 48) / 1.5)
    missing = abs(columns - 32) < 4
    errors = [
        np.abs(filled - edge)[missing].mean()
        for filled in (inpaint(edge, missing).restored, inpaint_biharmonic(edge, missing))
    ]
    assert errors[0] < 0.7 * errors[1]


def test_a_hole_larger_than_a_tile_is_filled_smoothly():
    ramp = np.add.outer(np.linspace(0, 1, 120), np.linspace(0, 1, 120))
    holed = ramp.copy()
    holed[20:100, 20:100] = np.nan
    restored = inpaint(holed, tile_size=40).restored
    assert np.abs(restored - ramp).max() < 0.2
    assert np.abs(np.diff(restored)).max() < 0.04


def test_every_way_to_mark_gaps_agrees_and_hidden_values_do_not_leak(photo, rng):
    missing = rng.random(photo.shape[:2]) < 0.3
    full = np.broadcast_to(missing[..., None], photo.shape)
    expected = inpaint(np.where(full, np.nan, photo), channel_axis=-1, max_num_iter=8).restored
    for arguments in (
        (photo, missing),
        (np.where(full, 1e9, photo), full.astype("u1") * 255),
        (np.ma.array(photo, mask=full),),
    ):
        restored = inpaint(*arguments, channel_axis=-1, max_num_iter=8).restored
        np.testing.assert_array_equal(restored, expected)


@pytest.mark.parametrize("share", [0.1, 0.6])
def test_known_values_are_denoised_on_request(grey, rng, psnr, share):
    noisy, missing = grey + rng.normal(0, 0.1, grey.shape), rng.random(grey.shape) < share
    plain, denoised = (inpaint(noisy, missing, denoise_known=k).restored for k in (False, True))
    assert psnr(denoised, grey) > psnr(plain, grey) + 2


def test_a_cube_is_filled_from_its_other_bands(cube, psnr):
    missing = np.zeros(cube.shape, bool)
    missing[10:30, 10:30, 15:20] = missing[..., 30] = True
    restored = inpaint(cube, missing, channel_axis=-1).restored
    alone = inpaint(cube[..., 17], missing[..., 17]).restored
    assert psnr(restored[..., 17], cube[..., 17]) > psnr(alone, cube[..., 17]) + 6
    assert psnr(restored[..., 30], cube[..., 30]) > 35


@pytest.mark.parametrize(
    ("missing", "message"), [(np.ones((8, 8)), "nothing is observed"), (np.ones((8, 7)), "shape")]
)
def test_a_bad_mask_names_its_cause(missing, message):
    with pytest.raises(ValueError, match=message):
        inpaint(np.zeros((8, 8)), missing)
