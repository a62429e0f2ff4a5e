from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import torch

from napari_neurtv import jobs, load_fit
from napari_neurtv.core.penalty import REFRESH_PERIOD
from napari_neurtv.points import crew, fitting, job, patches
from napari_neurtv.points.cover import build_cover, spanned_dimensions
from napari_neurtv.points.places import Places
from napari_neurtv.problems.problem import PointProblem
from napari_neurtv.settings import Settings

TASKS = ["restore_points", "restore_expression"]
NETWORKS = [
    Settings(),
    Settings(train_factors=True, max_num_iter=3),
    Settings(backbone="siren", max_num_iter=3),
    Settings(random_start=True, max_num_iter=3),
]


@pytest.fixture
def problem(scene, hide):
    return PointProblem("restore_points", scene[0], hide(scene[1], 0.6))


def solve(problem, settings, **options):
    return jobs.finish(jobs.start(problem, settings, **options))


@pytest.mark.parametrize("task", TASKS)
def test_watching_and_pausing_change_nothing(task, problem, monkeypatch):
    monkeypatch.setattr(crew, "_SHORT_TURN", 0)
    problem = replace(problem, task=task)
    for array in (problem.coordinates, problem.values):
        array.flags.writeable = False
    watched, shares = jobs.start(problem, Settings(max_num_iter=4)), [0]
    first = watched.snapshot()
    kept = first.restored.copy(), first.field.sample(problem.coordinates)
    while some := list(islice(watched.steps(), 3)):
        shares += some
        assert np.isfinite(watched.snapshot().restored).all()
    assert shares[-1] == 1
    assert np.diff(shares).min() > -1e-9
    assert "lam=" in repr(first)
    np.testing.assert_array_equal(first.restored, kept[0])
    np.testing.assert_array_equal(first.field.sample(problem.coordinates), kept[1])
    result, plain = watched.snapshot(), solve(problem, Settings(max_num_iter=4))
    np.testing.assert_array_equal(result.restored, plain.restored)
    np.testing.assert_allclose(result.history["data"], plain.history["data"])


@pytest.mark.parametrize("settings", NETWORKS)
def test_the_settings_used_reproduce_the_result(settings, problem):
    result = solve(problem, settings)
    again = solve(problem, result.settings)
    np.testing.assert_array_equal(again.restored, result.restored)
    assert (again.settings, again.held_out_score) == (result.settings, result.held_out_score)


def test_batches_do_not_change_the_result(problem, monkeypatch):
    whole = solve(problem, Settings(lam=0.1))
    monkeypatch.setattr(patches, "_VALUES_PER_BATCH", 500)
    split = solve(problem, Settings(lam=0.1))
    np.testing.assert_allclose(split.restored, whole.restored, atol=1e-3)
    np.testing.assert_allclose(split.alpha, whole.alpha, atol=1e-3)
    np.testing.assert_allclose(split.history["penalty"], whole.history["penalty"], rtol=1e-3)


@pytest.mark.parametrize("regularizer", ["space-variant", "second-order"])
@pytest.mark.parametrize("lam", [1e-4, 1e-2, 100])
def test_long_runs_stay_stable(lam, regularizer, problem):
    settings = Settings(lam=lam, regularizer=regularizer, max_num_iter=60)
    loss = sum(solve(problem, settings).history.values())
    assert len(loss) == 60
    # New weights make a new loss. Under a huge λ that outweighs the descent.
    is_reweighted = lam > 1 and regularizer == "space-variant"
    assert loss[REFRESH_PERIOD - 1 if is_reweighted else -1] < loss[0]
    assert np.ptp(loss[-8:]) < 0.01 * loss[0]
    assert loss.max() < 1.1 * loss[0]


def test_a_lam_far_from_the_automatic_one_converges_too(problem):
    short, long = (solve(problem, Settings(lam=3.0, max_num_iter=n)) for n in (None, 80))
    assert np.std(short.restored - long.restored) < 0.02


@pytest.mark.parametrize("task", TASKS)
def test_steering_carries_on_to_the_new_answer(task, problem):
    problem, stronger = replace(problem, task=task), Settings(lam=1.0, max_num_iter=30)
    steered = jobs.start(problem, Settings(lam=0.01))
    before = jobs.finish(steered).restored
    steered.steer(stronger)
    np.testing.assert_allclose(steered.snapshot().restored, before, atol=1e-5)
    after, direct = jobs.finish(steered).restored, solve(problem, stronger).restored
    assert np.std(after - direct) < 0.1 * np.std(before - direct)


def test_steering_to_another_network_or_model_starts_afresh(problem):
    problem = replace(problem, task="restore_expression")
    steered = jobs.start(problem, Settings(rank=2))
    jobs.finish(steered)
    for settings in (Settings(rank=1), Settings(rank=1, backbone="fourier", max_num_iter=3)):
        steered.steer(settings)
        np.testing.assert_array_equal(
            jobs.finish(steered).restored, solve(problem, settings).restored
        )


def test_a_refused_steer_leaves_the_job_as_it_was(problem):
    steered = jobs.start(replace(problem, task="restore_expression"), Settings(rank=1))
    before = jobs.finish(steered)
    with pytest.raises(ValueError, match="negative"):
        steered.steer(Settings(expression_kind="counts"))
    assert steered.settings == before.settings


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("settings", NETWORKS)
def test_a_saved_fit_samples_and_resumes(task, settings, problem, tmp_path):
    problem = replace(problem, task=task)
    result = solve(problem, replace(settings, lam=0.01, rank=2))
    result.field.save(tmp_path / "fit")
    fit, gone = load_fit(tmp_path / "fit"), result.filled[:, 0]
    np.testing.assert_allclose(
        fit.sample(problem.coordinates[gone]), result.restored[gone], atol=1e-4
    )
    resumed = solve(problem, result.settings, resume=fit)
    assert sum(resumed.history.values())[0] < sum(result.history.values())[0]


def test_a_fit_of_other_data_is_not_used_and_of_another_task_is_refused(problem):
    fit = solve(replace(problem, values=problem.values**2), Settings(lam=0.1)).field
    resumed = solve(problem, Settings(lam=0.1), resume=fit)
    np.testing.assert_array_equal(resumed.restored, solve(problem, Settings(lam=0.1)).restored)
    with pytest.raises(ValueError, match="cannot be resumed"):
        jobs.start(replace(problem, task="restore_expression"), Settings(), resume=fit)


def test_the_field_is_continuous_and_bounded_far_away(problem):
    field = solve(problem, Settings(lam=0.1)).field
    line = np.linspace([1, 1], [9, 9], 4000)
    assert abs(np.diff(field.sample(line), axis=0)).max() < 0.01
    assert abs(field.sample([[1e12, -1e12]])).max() <= 2
    assert field.sample(np.zeros((0, 2))).shape == (0, 2)
    with pytest.raises(ValueError, match=r"\(n, 2\)"):
        field.sample(np.zeros((1, 3)))
    with pytest.raises(ValueError, match="from 0 to 1"):
        field.sample(line, channels=[2])


@pytest.mark.parametrize("ndim", [2, 3])
def test_every_point_lies_well_inside_a_patch(ndim, rng):
    positions = rng.standard_cauchy((2000, ndim))
    known = positions[positions[:, 0] < 1]
    assert spanned_dimensions(rng.random((500, ndim))) == ndim
    cover, members = build_cover(*map(Places.in_one_section, (known, positions)), 40, ndim)
    depth = np.linalg.norm(positions - cover.centres[:, None], axis=2) / cover.radii[:, None]
    assert depth.min(0).max() < 0.75
    assert np.linalg.norm(cover.local(known[members]), axis=2).max(1) == pytest.approx(cover.reach)


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize(
    "settings", [*NETWORKS, Settings(regularizer="directional", oversampling=2)]
)
def test_the_loop_stays_on_its_device_in_float32(task, settings, problem, monkeypatch):
    """Meta tensors hold no values, so a host sync fails, and so does mixing in a CPU tensor."""
    finished, tensor_to = [], torch.Tensor.to

    def meta_for_cuda(tensor, where, *rest, **options):
        return tensor_to(tensor, "meta" if where == "cuda" else where, *rest, **options)

    monkeypatch.setattr(job, "resolve_device", lambda name: "cuda")
    monkeypatch.setattr(torch.Tensor, "to", meta_for_cuda)
    monkeypatch.setattr(
        fitting.Fitting,
        "_collect",
        lambda self, batch: finished.extend(batch.network.weights.values()),
    )
    settings = replace(settings, lam=0.1, rank=2, max_num_iter=2)
    assert list(jobs.start(replace(problem, task=task), settings).steps())[-1] == 1
    assert {(weight.device.type, weight.dtype) for weight in finished} == {("meta", torch.float32)}


def test_out_of_memory_retries_with_smaller_batches(problem, monkeypatch):
    settings = Settings(lam=0.01)
    expected, unlimited, room = solve(problem, settings).restored, fitting.solve, [3]

    def limited(network, *arguments):
        if len(network.weights["core"]) > room[0]:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory")
        return unlimited(network, *arguments)

    monkeypatch.setattr(fitting, "solve", limited)
    np.testing.assert_allclose(solve(problem, settings).restored, expected, atol=1e-3)
    room[0] = 0
    with pytest.raises(torch.cuda.OutOfMemoryError):
        solve(problem, settings)
