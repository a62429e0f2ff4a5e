import threading

import numpy as np
import pytest
import torch
from skimage import data

from napari_neurtv import Settings, denoise, jobs, workers
from napari_neurtv.problems.problem import GridProblem


def on_a_new_thread(function):
    found = []
    thread = threading.Thread(target=lambda: found.append(function()))
    thread.start()
    thread.join()
    return found[0]


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    workers._pool.cache_clear()
    yield
    torch.set_num_threads(before)


@pytest.mark.usefixtures("three_threads")
def test_workers_have_one_thread_and_leave_the_others_counts_alone():
    assert set(workers.each(lambda _: torch.get_num_threads(), range(9))) == {1}
    assert torch.get_num_threads() == on_a_new_thread(torch.get_num_threads) == 3


@pytest.mark.usefixtures("three_threads")
@pytest.mark.parametrize(("cores", "here", "in_a_viewer"), [(1, 1, 1), (3, 3, 2), (16, 3, 3)])
def test_the_count_respects_the_cores_and_the_thread_limit(monkeypatch, cores, here, in_a_viewer):
    monkeypatch.setattr(workers, "_cores", lambda: cores)
    assert (workers.count(), on_a_new_thread(workers.count)) == (here, in_a_viewer)


def test_each_keeps_the_order_passes_errors_on_and_may_nest(monkeypatch):
    monkeypatch.setattr(workers, "count", lambda: 3)
    assert list(workers.each(lambda n: sum(workers.each(abs, range(n))), range(6))) == [
        0, 0, 1, 3, 6, 10,
    ]  # fmt: skip
    with pytest.raises(ZeroDivisionError):
        list(workers.each(lambda n: 1 / n, [1, 0, 2]))


@pytest.mark.parametrize("axes", [{"channel_axis": -1}, {"time_axis": -1}], ids=str)
def test_the_result_does_not_depend_on_the_number_of_workers(monkeypatch, axes):
    noisy = np.random.default_rng(0).poisson(data.astronaut()[:100, 180:280] / 8)
    results = []
    for count in (1, 3):
        monkeypatch.setattr(workers, "count", lambda count=count: count)
        results.append(denoise(noisy, tile_size=48, **axes))
    np.testing.assert_array_equal(results[0].restored, results[1].restored)
    np.testing.assert_array_equal(results[0].theta, results[1].theta)


def test_watching_a_solve_does_not_change_its_result():
    noisy = np.random.default_rng(0).poisson(data.camera()[:100, 180:280] / 8)
    results = []
    for watched in (True, False):
        job = jobs.start(GridProblem("denoise", noisy), Settings(tile_size=48))
        assert list(job.steps(watched=watched))[-1] == 1
        results.append(job.snapshot().restored)
    np.testing.assert_array_equal(*results)
