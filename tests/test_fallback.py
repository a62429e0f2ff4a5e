"""A GPU's failures, with a stand-in for the GPU that computes on the CPU or on the meta device."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from napari.components import ViewerModel
from numpy.testing import assert_array_equal
from qtpy.QtCore import QThreadPool

from napari_neurtv import Settings, denoise, devices, fallback, jobs, measure_directions
from napari_neurtv.cli import doctor_checks, main
from napari_neurtv.core import nl_ridge
from napari_neurtv.device_trials import TOLERANCE, Trial
from napari_neurtv.grid import job as grid_job
from napari_neurtv.result import RestorationWarning
from napari_neurtv.tasks import TASKS
from napari_neurtv.widgets.restore.dock import RestoreDock

AUTO = Settings(max_num_iter=6, lam=0.1)
CPU = replace(AUTO, device="cpu")
PROBLEM = Trial.of("denoise").problem
NOISY = PROBLEM.data[..., 0]
LOST = RuntimeError("CUDA error: unspecified launch failure\nCompile with TORCH_USE_CUDA_DSA")


@dataclass
class Gpu:
    """Each upload raises `error`, or puts the values on `place`, multiplied by `factor`."""

    place: str = "cpu"
    error: Exception | None = None
    factor: float = 1.0
    uploads: int = 0


@pytest.fixture
def gpu(monkeypatch):
    gpu, tensor_to = Gpu(), torch.Tensor.to

    def to(tensor, where, *rest, **options):
        if where != "cuda":
            return tensor_to(tensor, where, *rest, **options)
        gpu.uploads += 1
        if gpu.error:
            raise gpu.error
        moved = tensor_to(tensor, gpu.place, *rest, **options)
        return moved * gpu.factor if moved.is_floating_point() else moved

    monkeypatch.setattr(torch.Tensor, "to", to)
    monkeypatch.setattr(devices, "present_devices", lambda: ["cuda", "cpu"])
    monkeypatch.setattr(fallback, "_verdicts", {})
    return gpu


@pytest.fixture
def proven(gpu):
    fallback._verdicts.update({("cuda", task): None for task in TASKS})
    return gpu


def solve(problem=PROBLEM, settings=AUTO):
    return jobs.finish(jobs.start(problem, settings))


def assert_fell_back(result, expected, why):
    assert result.settings.device == "cpu"
    assert_array_equal(result.restored, expected.restored)
    assert result.warnings[:-1] == expected.warnings
    assert why in result.warnings[-1]


def fail(*_, **__):
    raise LOST


@pytest.mark.parametrize("task", TASKS)
def test_the_trial_accepts_rounding_and_the_torch_form_of_the_guide(gpu, monkeypatch, task):
    trial, engine = Trial.of(task), jobs.engine_for(task)
    on_cpu = trial.solve(engine, "cpu")
    monkeypatch.setattr(nl_ridge, "match_compiled", nl_ridge.match_in_torch)
    monkeypatch.setattr(nl_ridge, "rebuild_compiled", nl_ridge.rebuild_in_torch)
    gpu.factor = 1 + 1e-6
    assert trial.disagreement(trial.solve(engine, "cuda"), on_cpu) < TOLERANCE / 2
    gpu.factor = 1.5
    assert trial.disagreement(trial.solve(engine, "cuda"), on_cpu) > TOLERANCE


def test_a_sound_gpu_is_tried_once_and_used(gpu):
    counts = []
    for settings in (AUTO, AUTO, replace(AUTO, device="cuda")):
        gpu.uploads = 0
        result = solve(settings=settings)
        counts.append(gpu.uploads)
        assert result.settings.device == "cuda"
        assert not any("GPU" in text for text in result.warnings)
    assert counts[0] > counts[1] == counts[2] > 0


@pytest.mark.parametrize(
    ("name", "value", "why"),
    [
        ("error", RuntimeError("no kernel image is available"), "test (no kernel image"),
        ("place", "meta", "failed a small test"),
        ("factor", 1.1, "other values than the CPU"),
        ("factor", np.nan, "a small test"),
    ],
)
def test_a_gpu_that_fails_its_trial_is_not_used_again(gpu, name, value, why):
    setattr(gpu, name, value)
    expected = solve(settings=CPU)
    assert_fell_back(solve(), expected, why)
    gpu.uploads = 0
    assert_fell_back(solve(), expected, why)
    assert gpu.uploads == 0


@pytest.mark.parametrize("task", TASKS)
def test_a_later_failure_ends_as_on_the_cpu_unless_the_gpu_was_named(proven, task):
    problem, proven.error = Trial.of(task).problem, LOST
    assert_fell_back(solve(problem), solve(problem, CPU), "unspecified launch failure)")
    with pytest.raises(RuntimeError, match=r"launch failure\): use device 'cpu'") as caught:
        solve(problem, replace(AUTO, device="cuda"))
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize("task", ["denoise", "restore_points"])
def test_values_that_are_not_numbers_are_never_returned(proven, task):
    problem, proven.factor = Trial.of(task).problem, np.nan
    assert_fell_back(solve(problem), solve(problem, CPU), "the GPU (cuda) failed")


def test_a_gpu_whose_memory_was_full_is_used_again_later(proven):
    proven.error = torch.cuda.OutOfMemoryError("CUDA out of memory")
    assert_fell_back(solve(), solve(settings=CPU), "its memory is full")
    proven.error = None
    assert solve().settings.device == "cuda"


@pytest.mark.parametrize("is_complete", [False, True])
def test_a_failure_in_a_snapshot_never_leaves_an_unfinished_result(proven, is_complete):
    job = jobs.start(PROBLEM, AUTO)
    shares = job.steps()
    list(shares) if is_complete else next(shares)
    job._job.snapshot = fail
    result = job.snapshot()
    if not is_complete:
        assert list(shares)[-1] == 1
        result = job.snapshot()
    assert_fell_back(result, solve(settings=CPU), "launch failure")


@pytest.mark.parametrize("fails_in_steer", [False, True])
def test_the_cpu_takes_over_under_the_newest_settings(proven, fails_in_steer):
    job = jobs.start(PROBLEM, AUTO)
    jobs.finish(job)
    with pytest.raises(ValueError, match="spectral axis"):
        job.steer(replace(AUTO, regularizer="spatial-spectral"))
    assert job.settings.device == "cuda"
    if fails_in_steer:
        job._job.steer = fail
    job.steer(replace(AUTO, lam=0.5))
    proven.error = LOST
    assert_fell_back(jobs.finish(job), solve(settings=replace(CPU, lam=0.5)), "launch failure")
    job.steer(AUTO)
    assert jobs.finish(job).settings.device == "cpu"


def test_an_error_that_the_cpu_meets_too_is_raised_as_it_is(proven, monkeypatch):
    monkeypatch.setattr(grid_job, "solve_by_plan", fail)
    with pytest.raises(RuntimeError) as caught:
        solve()
    assert caught.value is LOST


def test_the_cpu_does_not_ask_the_driver(monkeypatch):
    monkeypatch.setattr(devices, "present_devices", fail)
    assert solve(settings=CPU).settings.device == "cpu"


def test_a_preview_keeps_its_region(proven):
    region, proven.error = np.s_[4:28, 8:32, :], LOST
    calibration = jobs.calibrate(PROBLEM, AUTO)
    parts = [jobs.finish(jobs.start_region(PROBLEM, s, region, calibration)) for s in (AUTO, CPU)]
    assert_fell_back(*parts, "launch failure")


@pytest.mark.parametrize("function", [denoise, measure_directions])
def test_python_warns(gpu, function):
    gpu.error = LOST
    with pytest.warns(RestorationWarning) as caught:
        function(NOISY, settings=AUTO)
    assert sum("so the CPU was used" in str(each.message) for each in caught) == 1


@pytest.mark.parametrize("output", ["out.npy", "out.zarr"])
def test_the_command_line_says_why(proven, tmp_path, monkeypatch, capsys, output):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", NOISY)
    line, proven.error = f"denoise in.npy -o {output} --max-num-iter 6".split(), LOST
    assert main([*line, "--device", "cuda"]) == 1
    assert "launch failure): use device 'cpu'" in capsys.readouterr().err
    assert main(line) == 0
    assert "warning: in.npy: the GPU (cuda) failed (CUDA error" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("device", "words"),
    [("auto", "on cpu. Warning: the GPU (cuda) failed"), ("cuda", "full): use device 'cpu'")],
)
def test_the_dock_says_why(proven, qtbot, device, words):
    proven.error = torch.cuda.OutOfMemoryError("CUDA out of memory")
    viewer = ViewerModel()
    viewer.add_image(NOISY)
    qtbot.addWidget(dock := RestoreDock(viewer))
    dock.settings.set("max_num_iter", 6)
    dock.settings.set("device", device)
    dock.run()
    qtbot.waitUntil(lambda: not dock.runner.is_working, timeout=120_000)
    QThreadPool.globalInstance().waitForDone()
    assert words in dock.status.text
    assert dock.status.is_error == (device == "cuda")


def test_the_doctor_tells_a_sound_gpu_from_a_wrong_or_failing_one(gpu, monkeypatch):
    monkeypatch.setattr(doctor_checks, "TASKS", {"denoise": TASKS["denoise"]})
    monkeypatch.setattr(doctor_checks, "_GRID_SIDE", 40)
    assert next(doctor_checks.tasks("cuda")).endswith("differs from the CPU by 0.000  ok")
    gpu.factor = 1.01
    assert next(doctor_checks.tasks("cuda")).endswith("FAILED")
    gpu.error = LOST
    assert next(doctor_checks.tasks("cuda")).endswith("CUDA error: unspecified launch failure")
