import threading
import time
from dataclasses import replace

import pytest
import torch
from qtpy.QtCore import QThreadPool

from napari_neurtv import jobs
from napari_neurtv.widgets.solving import State


@pytest.fixture
def crowds(monkeypatch):
    """On a computer with MPS: how many threads were in the engine at each call of it."""
    inside, counts, start = set(), [], jobs.start

    def watched(call):
        def enter(*arguments, **options):
            inside.add(threading.get_ident())
            time.sleep(0.005)
            counts.append(len(inside))
            try:
                return call(*arguments, **options)
            finally:
                inside.remove(threading.get_ident())

        return enter

    def start_on_cpu(problem, settings, **options):
        job = start(problem, replace(settings, device="cpu"), **options)
        job.snapshot, steps = watched(job.snapshot), job.steps()
        job.steps = lambda: iter(watched(lambda: next(steps, None)), None)
        return job

    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(jobs, "start", watched(start_on_cpu))
    pool = QThreadPool.globalInstance()
    size = pool.maxThreadCount()
    pool.setMaxThreadCount(4)
    yield counts
    pool.setMaxThreadCount(size)


@pytest.mark.parametrize(
    ("device", "button", "most"),
    [("auto", "run_button", 1), ("mps", "all_button", 1), ("cpu", "run_button", 2)],
)
def test_only_one_thread_uses_mps_at_a_time(
    crowds, model, dock, directions, start_long_run, run, qtbot, noisy, device, button, most
):
    source = model.add_image(noisy)
    dock.settings.set("device", device)
    start_long_run(dock)
    directions.layer.value = source
    run(directions, getattr(directions, button))
    assert dock.runner.state is State.RUNNING
    if most == 1:  # a new run starts while the worker of the last is still in a step
        dock.run()
        qtbot.waitUntil(lambda: dock.status.text.startswith("Running"), timeout=60_000)
    run(dock, dock.stop_button)
    assert max(crowds) == most
