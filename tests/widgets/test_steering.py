import gc
import weakref

import numpy as np
import pytest
import torch
from qtpy.QtCore import QThreadPool

from napari_neurtv import jobs
from napari_neurtv.analysis.sweep import FACTORS
from napari_neurtv.widgets.solving import State


def roughness(image):
    return np.abs(np.diff(image)).mean()


def steps_taken(dock):
    return len(dock.bench.result.restoration.history["data"])


@pytest.fixture(autouse=True)
def source(model, dock, noisy):
    return model.add_image(noisy, name="disc")


def test_a_drag_carries_on_from_the_fit_in_one_pass(model, dock, run, settle, monkeypatch):
    dock.settings.set("lam", 0.01)
    run(dock)
    job, before = dock.runner.job, roughness(model.layers["disc restored"].data)
    steered, steer = [], job.steer
    monkeypatch.setattr(job, "steer", lambda new: (steered.append(new.lam), steer(new)))
    for tick in range(-199, 1):
        dock.settings.strength.slider.setValue(tick)
    settle(dock)
    assert dock.runner.job is job
    assert steered == [1.0]
    assert roughness(model.layers["disc restored"].data) < before / 2
    assert model.layers["disc restored"].metadata["neurtv"]["settings"]["lam"] == 1


def test_steering_a_running_solve(model, dock, start_long_run, qtbot):
    start_long_run(dock)
    qtbot.waitUntil(lambda: "disc α" in model.layers, timeout=60_000)
    dock.settings.set("regularizer", "first-order")
    qtbot.waitUntil(lambda: "disc α" not in model.layers, timeout=60_000)
    assert dock.bench.result.restoration.settings.regularizer == "first-order"
    assert dock.runner.state is State.RUNNING


def test_pause_frees_the_thread_and_stop_keeps_the_estimate(
    model, dock, start_long_run, run, qtbot
):
    start_long_run(dock)
    run(dock, dock.pause_button)
    assert (dock.runner.state, dock.pause_button.text) == (State.PAUSED, "Resume")
    assert QThreadPool.globalInstance().waitForDone(10_000)
    paused_at = steps_taken(dock)
    for _ in range(3):  # resume, and pause and resume again before the worker can react
        dock.pause_button.native.click()
    qtbot.waitUntil(lambda: steps_taken(dock) > paused_at, timeout=60_000)
    run(dock, dock.stop_button)
    assert dock.status.text.startswith("Stopped on ")
    np.testing.assert_array_equal(
        model.layers["disc restored (incomplete)"].data, dock.runner.job.snapshots()[0].restored
    )
    assert dock.run_button.enabled


def test_cycles_leave_no_jobs_or_layers_behind(model, dock, run, qtbot):
    dock.settings.set("max_num_iter", 10**6)
    alive = weakref.WeakSet()
    for _ in range(4):
        dock.run()
        qtbot.waitUntil(lambda: dock.status.text.startswith("Running"), timeout=60_000)
        alive.add(dock.runner.job)
        run(dock, dock.stop_button)
    qtbot.wait(10)
    gc.collect()
    assert (len(alive), len(model.layers)) == (1, 4)


@pytest.mark.parametrize("name", ["disc", "disc restored"])
def test_deleting_a_layer_ends_the_solve(model, dock, start_long_run, qtbot, name):
    start_long_run(dock)
    model.layers.remove(name)
    assert dock.runner.state is State.IDLE
    assert dock.status.text.startswith("Stopped, because")
    assert QThreadPool.globalInstance().waitForDone(60_000)
    qtbot.wait(10)
    assert name not in model.layers


def test_a_deleted_map_stays_away_until_the_next_run(model, dock, start_long_run, run, qtbot):
    start_long_run(dock)
    qtbot.waitUntil(lambda: "disc α" in model.layers, timeout=60_000)
    model.layers.remove("disc α")
    run(dock, dock.stop_button)
    assert "disc α" not in model.layers
    dock.settings.set("max_num_iter", 3)
    run(dock)
    assert "disc α" in model.layers


def windows_load_error():
    error = OSError("A dynamic link library initialization routine failed")
    error.winerror = 1114
    return error


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (torch.OutOfMemoryError("CUDA out of memory"), "not enough memory"),
        (RuntimeError("DefaultCPUAllocator: not enough memory"), "Preview a region"),
        (MemoryError(), "not enough memory"),
        (RuntimeError("shapes differ\nat frame 0"), "RuntimeError: shapes differ)"),
        (windows_load_error(), "napari-neurtv view"),
    ],
)
def test_a_failure_is_explained_and_run_works_again(
    dock, run, settle, monkeypatch, failure, message
):
    def fail(*_, **__):
        raise failure

    with monkeypatch.context() as patch:
        patch.setattr(jobs, "start", fail)
        dock.run()
        settle(dock)
    assert dock.status.is_error
    assert message in dock.progress.message.text()
    run(dock)


def test_a_sweep_is_a_stack_from_which_to_choose(model, dock, run):
    dock.settings.set("lam", 0.04)
    run(dock, dock.sweep.start)
    stack = model.layers["disc λ sweep"]
    assert stack.metadata["neurtv"]["strengths"] == pytest.approx(0.04 * np.array(FACTORS))
    assert (np.diff([roughness(image) for image in stack.data]) < 0).all()
    model.dims.set_point(0, 6)
    run(dock, dock.sweep.use)
    assert model.layers["disc restored"].metadata["neurtv"]["settings"]["lam"] == 0.16


def test_a_drawn_line_sets_the_physical_angle(dock, source):
    source.scale = (3, 1)
    dock.settings.set("regularizer", "directional")
    dock.settings.draw_line.native.click()
    dock.line.layer.add_lines([[[20, 0], [10, 30]]])
    assert dock.settings.settings().theta == pytest.approx(45)
