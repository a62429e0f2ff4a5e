from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import torch

from napari_neurtv import Settings, denoise, denoise_hsi, devices, inpaint, jobs
from napari_neurtv.core.fields.field import Field
from napari_neurtv.grid import job as grid_job
from napari_neurtv.grid.history import History
from napari_neurtv.grid.tiling import Cuts
from napari_neurtv.problems.problem import GridProblem

GPUS = [
    pytest.param(name, marks=pytest.mark.skipif(not present, reason=f"no {name} device"))
    for name, present in (
        ("cuda", torch.cuda.is_available()),
        ("mps", torch.backends.mps.is_available()),
    )
]


@pytest.fixture
def noisy(grey, rng):
    return grey + rng.normal(0, 0.1, grey.shape)


@pytest.mark.parametrize("largest", [16, 48, 144])
def test_tile_weights_add_up_to_one_inside_their_tiles(largest):
    for length in range(1, 500, 7):
        cuts, positions = Cuts.of(length, largest), np.arange(-0.5, length - 0.4, 0.25)
        weights = np.array([cuts.weight(i, positions) for i in range(len(cuts.starts))])
        outside = np.abs(positions - np.array(cuts.starts)[:, None] - (cuts.size - 1) / 2)
        assert cuts.size <= largest
        assert weights.min() >= 0
        assert not weights[outside > cuts.size / 2].any()
        np.testing.assert_allclose(weights.sum(0), 1)


def test_looking_and_pausing_change_nothing(noisy):
    job = jobs.start(GridProblem("denoise", noisy), Settings(tile_size=48))
    early = job.snapshot()
    kept = early.restored.copy(), early.field.resample(1)
    progress = list(islice(job.steps(), 5))
    job.snapshot()
    progress += job.steps()
    assert progress == sorted(progress)
    assert progress[-1] == 1
    np.testing.assert_array_equal(job.snapshot().restored, denoise(noisy, tile_size=48).restored)
    np.testing.assert_array_equal((early.restored, early.field.resample(1)), kept)


@pytest.mark.parametrize(
    "change", [{"lam": 0.4}, {"regularizer": "first-order"}, {"tile_size": 48}]
)
def test_steering_continues_from_the_fit_and_ends_near_a_fresh_run(noisy, change):
    job = jobs.start(GridProblem("denoise", noisy), Settings())
    before = jobs.finish(job).restored
    job.steer(Settings(**change))
    np.testing.assert_allclose(job.snapshot().restored, before, atol=1e-4)
    assert np.std(jobs.finish(job).restored - denoise(noisy, **change).restored) < 0.012


def test_refused_steering_leaves_the_job_usable(noisy):
    job = jobs.start(GridProblem("denoise", noisy), Settings())
    with pytest.raises(ValueError, match="non_local"):
        job.steer(Settings(backbone="siren", non_local=True))
    np.testing.assert_array_equal(jobs.finish(job).restored, denoise(noisy).restored)


def test_a_region_gets_the_strength_of_the_whole(noisy):
    problem, settings = GridProblem("denoise", noisy), Settings(lam=0.2)
    region = (slice(0, 48), slice(30, 80))
    part = jobs.finish(
        jobs.start_region(problem, settings, region, jobs.calibrate(problem, settings))
    )
    whole = denoise(noisy, lam=0.2).restored[region]
    assert np.std((part.restored - whole)[:-8, 8:]) < 0.008


def test_a_no_data_marker_is_kept_out_of_the_fit_and_in_the_result(noisy, grey, psnr):
    noisy[:10] = -9999
    problem = GridProblem("denoise", noisy, missing_value=-9999)
    restored = jobs.finish(jobs.start(problem, Settings())).restored
    assert (restored[:10] == -9999).all()
    assert psnr(restored[10:], grey[10:]) > 26


def limit_memory(monkeypatch, values):
    solve_by_plan = grid_job.solve_by_plan

    def limited(batch, *arguments):
        if batch.data.values.numel() > values:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory")
        yield from solve_by_plan(batch, *arguments)

    monkeypatch.setattr(grid_job, "solve_by_plan", limited)


def test_out_of_memory_retries_with_smaller_batches_and_then_tiles(noisy, grey, psnr, monkeypatch):
    expected = denoise(noisy, tile_size=48)
    limit_memory(monkeypatch, 48 * 48)
    assert np.std(denoise(noisy, tile_size=48).restored - expected.restored) < 1e-3
    result = denoise(noisy)
    assert result.settings.tile_size <= 48
    assert psnr(result.restored, grey) > 26
    limit_memory(monkeypatch, 1)
    with pytest.raises(MemoryError, match="use device 'cpu'"):
        denoise(noisy)


@pytest.mark.parametrize(
    ("task", "settings"),
    [
        ("denoise", Settings()),
        ("denoise", Settings(regularizer="difference")),
        ("denoise", Settings(backbone="siren", width=8)),
        ("denoise", Settings(preset="paper", oversampling=1)),
        ("inpaint", Settings()),
        ("denoise_hsi", Settings()),
    ],
)
def test_the_loop_stays_on_its_device_in_float32(cube, rng, monkeypatch, task, settings):
    """Meta tensors hold no values, so a host sync fails, and so does mixing in a CPU tensor."""
    monkeypatch.setattr(devices, "resolve_device", lambda name: "cuda")
    finished, to_device, tensor_to = [], Field.to, torch.Tensor.to

    def meta_for_cuda(tensor, where, *rest, **options):
        return tensor_to(tensor, "meta" if where == "cuda" else where, *rest, **options)

    def stay(field, device):
        if device == "cpu":
            finished.extend(field.weights.values())
        return field if device == "cpu" else to_device(field, device)

    monkeypatch.setattr(torch.Tensor, "to", meta_for_cuda)
    # A finished batch hands back its weights and losses, which is the one sync there is.
    monkeypatch.setattr(Field, "to", stay)
    monkeypatch.setattr(History, "settle", lambda *_: None)
    data = rng.poisson(50 * cube[:24, :24, : 10 if task == "denoise_hsi" else 2]).astype(float)
    data[3, 4, 1] = np.nan
    job = jobs.start(GridProblem(task, data, channel_axis=-1), replace(settings, max_num_iter=5))
    assert list(job.steps())[-1] == 1
    assert {(weight.device.type, weight.dtype) for weight in finished} == {("meta", torch.float32)}


def test_auto_takes_a_gpu_when_there_is_one(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert [devices.resolve_device(n) for n in ("auto", "cuda:1", "cpu")] == [
        "cuda",
        "cuda:1",
        "cpu",
    ]


@pytest.mark.parametrize("device", GPUS)
@pytest.mark.parametrize("task", [denoise, inpaint, denoise_hsi])
def test_a_gpu_agrees_with_the_cpu(cube, rng, task, device):
    noisy = np.where(rng.random(cube.shape) < 0.1, np.nan, cube + rng.normal(0, 0.05, cube.shape))
    there, here = (task(noisy, channel_axis=-1, device=name).restored for name in (device, "cpu"))
    assert np.std(there - here) < 2e-3
