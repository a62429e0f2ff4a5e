"""Frames and slices that inform each other."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from napari_neurtv import Settings, denoise, inpaint, load_fit
from napari_neurtv.grid import blocks, job
from napari_neurtv.problems.problem import GridProblem

SIDE = 48
CAMERA = data.camera() / 255
STILL = CAMERA[120 : 120 + SIDE, 200 : 200 + SIDE]


def spot(row, column, width):
    rows, columns = np.indices((SIDE, SIDE))
    return np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * width**2))


def scene(kind, frames, rng):
    time = np.arange(frames)
    if kind == "flashing":
        cells = [spot(*rng.uniform(5, SIDE - 5, 2), 3) for _ in range(8)]
        return 0.3 * STILL + np.tensordot(rng.exponential(0.3, (frames, 8)), cells, 1)
    if kind == "moving":
        return np.stack([CAMERA[120 + t :, 200 + 2 * t :][:SIDE, :SIDE] for t in time])
    if kind == "unrelated":
        return np.stack(
            [CAMERA[100 + 53 * (t % 4) :, 130 + 59 * (t // 4) :][:SIDE, :SIDE] for t in time]
        )
    return STILL * np.exp(-time / frames * (kind == "bleaching"))[:, None, None]


@pytest.mark.parametrize("frames", [5, 16])
@pytest.mark.parametrize(
    ("kind", "gain"), [("still", 2.5), ("flashing", 1), ("moving", 1), ("bleaching", 1)]
)
def test_frames_gain_from_each_other(rng, psnr, kind, gain, frames):
    clean = 30 * scene(kind, frames, rng) + 1
    noisy = rng.poisson(clean)
    joined, apart = denoise(noisy, time_axis=0), denoise(noisy, stack_axes=[0])
    assert psnr(joined.restored, clean) > psnr(apart.restored, clean) + gain
    assert joined.restored.sum() == pytest.approx(noisy.sum(), rel=0.005)


@pytest.mark.parametrize("tints", [[1], [1, 0.8, 0.5]], ids=["grey", "colour"])
@pytest.mark.parametrize("axes", [{"time_axis": 0}, {}], ids=["movie", "volume"])
def test_unrelated_planes_are_no_worse_than_apart(rng, psnr, axes, tints):
    clean = scene("unrelated", 12, rng)[..., None] * tints
    noisy = clean + rng.normal(0, 0.05, clean.shape)
    apart = psnr(denoise(noisy, channel_axis=-1, stack_axes=[0]).restored, clean)
    assert psnr(denoise(noisy, channel_axis=-1, **axes).restored, clean) > apart - 0.1


@pytest.mark.parametrize("axes", [{"time_axis": 0}, {}], ids=["movie", "volume"])
def test_unrelated_planes_are_told_apart_at_a_few_photons(rng, psnr, axes):
    clean = 0.5 + 3 * np.stack([CAMERA[60 * i :, 100 + 50 * (i % 3) :][:96, :96] for i in range(7)])
    noisy = rng.poisson(clean)
    apart = psnr(denoise(noisy, stack_axes=[0]).restored, clean)
    assert psnr(denoise(noisy, **axes).restored, clean) > apart - 0.1


@pytest.mark.parametrize(("width", "height"), [(0.8, 10), (1.5, 8), (4, 3), (30, 1)])
def test_an_event_of_one_frame_keeps_its_height_and_stays_in_its_frame(rng, width, height):
    event = 0.04 * height * (spot(12, 14, width) + spot(34, 30, width))
    noisy = scene("still", 16, rng) + rng.normal(0, 0.04, (16, SIDE, SIDE))
    noisy[7] += event

    def heights(movie):
        return np.tensordot(movie - STILL, event**2) / np.sum(event**3)

    found = heights(denoise(noisy, time_axis=0).restored)
    assert found[7] > 0.8 * heights(noisy)[7]
    assert np.abs(np.delete(found, 7)).max() < 0.1


def test_colours_and_time_on_any_axis(rng, psnr):
    clean = np.stack([data.astronaut()[90 + t :, 190:][:40, :44] / 255 for t in range(8)])
    noisy = clean + rng.normal(0, 0.1, clean.shape)
    first = denoise(noisy, channel_axis=-1, time_axis=0)
    apart = denoise(noisy, channel_axis=-1, stack_axes=[0])
    assert psnr(first.restored, clean) > psnr(apart.restored, clean) + 1.5
    assert first.theta.shape == clean.shape[:-1]
    last = denoise(noisy.transpose(3, 1, 2, 0), channel_axis=0, time_axis=-1)
    np.testing.assert_allclose(last.restored.transpose(3, 1, 2, 0), first.restored, atol=1e-3)


def test_movies_at_other_positions_do_not_mix(rng):
    noisy = np.stack([scene("still", 6, rng), 1 - scene("still", 6, rng)], 1)
    noisy += rng.normal(0, 0.05, noisy.shape)
    other = noisy.copy()
    other[:, 1] = noisy[::-1, 1]
    first, second = (denoise(x, time_axis=0, stack_axes=[1], sigma=0.05) for x in (noisy, other))
    np.testing.assert_allclose(first.restored[:, 0], second.restored[:, 0], atol=1e-3)


def test_a_movie_of_volumes(rng, psnr):
    dye = ndimage.gaussian_filter(rng.normal(size=(6, 32, 32)), (0.7, 1.5, 1.5))
    clean = np.stack([dye / dye.std()] * 6)
    noisy = clean + rng.normal(size=clean.shape)
    apart = psnr(denoise(noisy, stack_axes=[0]).restored, clean)
    assert psnr(denoise(noisy, time_axis=0).restored, clean) > apart + 2


@pytest.mark.parametrize("step", [0.25, 4])
def test_unequal_voxel_steps_cost_nothing(rng, psnr, step):
    clean = scene("moving", 10, rng)
    noisy = clean + rng.normal(0, 0.1, clean.shape)
    even = psnr(denoise(noisy).restored, clean)
    assert psnr(denoise(noisy, spacing=(step, 1, 1)).restored, clean) > even - 0.5
    assert even > psnr(denoise(noisy, stack_axes=[0]).restored, clean) + 1


@pytest.mark.parametrize("gap", [np.s_[4], np.s_[4, 20:24]], ids=["frame", "lines"])
def test_what_was_dropped_is_filled_from_the_neighbouring_frames(rng, gap):
    clean = scene("bleaching", 9, rng)
    holed = clean.copy()
    holed[gap] = np.nan
    filled = inpaint(holed, time_axis=0).restored
    np.testing.assert_allclose(filled[~np.isnan(holed)], clean[~np.isnan(holed)], rtol=1e-6)
    assert np.abs(filled - clean)[gap].mean() < 0.01
    denoised = denoise(holed + rng.normal(0, 0.05, clean.shape), time_axis=0).restored
    assert np.abs(denoised - clean)[gap].mean() < 0.025


def test_runs_of_frames_leave_no_seam_and_are_saved(rng, monkeypatch, tmp_path):
    monkeypatch.setattr(job, "_LONGEST_RUN", 16)
    clean = scene("bleaching", 40, rng)[:, :32, :32]
    result = denoise(clean + rng.normal(0, 0.1, clean.shape), time_axis=0)
    assert len(result.field.tiling.runs.starts) == 3
    errors = np.sqrt(np.mean((result.restored - clean) ** 2, (1, 2)))
    assert errors.max() < 1.5 * np.median(errors) < 0.05
    result.field.save(tmp_path / "fit.npz")
    fit = load_fit(tmp_path / "fit.npz")
    np.testing.assert_allclose(fit.resample(1), result.restored, atol=1e-5)
    places = np.column_stack([np.arange(40), np.full((40, 2), 9)])
    np.testing.assert_allclose(fit.sample(places), result.restored[:, 9, 9], atol=1e-4)
    assert denoise(clean, time_axis=0, resume=fit).restored.shape == clean.shape


def test_blocks_of_frames_leave_no_seam(rng):
    clean = scene("still", 24, rng)[:, :32, :32]
    problem = GridProblem("denoise", clean + rng.normal(0, 0.1, clean.shape), time_axis=0)
    restored = np.zeros(clean.shape)

    class Store:
        def has(self, index):
            return False

        def put(self, index, region, values, found):
            restored[region] = values

    list(blocks.restore_blocks(problem, Settings(), Store(), (8, 32, 32)))
    errors = np.sqrt(np.mean((restored - clean) ** 2, (1, 2)))
    assert errors.max() < 1.3 * np.median(errors) < 0.035
    long = GridProblem("denoise", np.broadcast_to(0.0, (10_000, 512, 512)), time_axis=0)
    assert blocks.block_shape(long) == (64, 256, 256)


@pytest.mark.parametrize(
    ("shape", "axes", "message"),
    [
        ((5, 30, 30), {"time_axis": 3}, "time_axis 3 is not an axis"),
        ((5, 30, 30), {"time_axis": 0, "channel_axis": 0}, "both the time axis and the channel"),
        ((5, 30, 30), {"time_axis": 0, "stack_axes": [0]}, "both the time axis and in stack_axes"),
        ((30, 30), {"time_axis": 0}, "frames of one line"),
    ],
)
def test_a_time_axis_that_does_not_fit(shape, axes, message):
    with pytest.raises(ValueError, match=message):
        denoise(np.zeros(shape), **axes)


@pytest.mark.parametrize("shape", [(1, 30, 30), (2, 20, 21), (6, 9, 9)], ids=str)
def test_the_smallest_movies(rng, shape):
    restored = denoise(rng.normal(size=shape), time_axis=0).restored
    assert restored.std() < 0.5
