import numpy as np
import pytest
import threadpoolctl
import torch

from napari_neurtv import jobs, restore_expression, restore_points, workers
from napari_neurtv.points import crew, fitting, patches
from napari_neurtv.points.expression import gene_factors, model
from napari_neurtv.points.progress import completed
from napari_neurtv.problems.problem import PointProblem
from napari_neurtv.settings import Settings


def blas_threads():
    found = threadpoolctl.threadpool_info()
    return {each["num_threads"] for each in found if each.get("threading_layer") == "pthreads"}


@pytest.fixture(autouse=True)
def shortest_turns(monkeypatch):
    monkeypatch.setattr(crew, "_SHORT_TURN", 0)
    monkeypatch.setattr(crew, "_LONG_TURN", 0)


@pytest.mark.parametrize("restore", [restore_points, restore_expression])
def test_the_result_does_not_depend_on_the_number_of_workers(restore, scene, rng, monkeypatch):
    xy, values = scene
    counts = rng.poisson(np.exp(np.tile(values, 3) + 1))
    monkeypatch.setattr(patches, "_VALUES_PER_BATCH", 2000)
    monkeypatch.setattr(model, "_SPOTS_PER_BLOCK", 100)
    monkeypatch.setattr(gene_factors, "_GENES_PER_PIECE", 2)
    results = []
    for count in (1, 3):
        monkeypatch.setattr(workers, "count", lambda count=count: count)
        results.append(restore(xy, counts, rank=2, max_num_iter=3))
    one, three = results
    for name in ("restored", "alpha", "spatial_gains"):
        np.testing.assert_array_equal(getattr(one, name), getattr(three, name))
    np.testing.assert_array_equal(one.history["penalty"], three.history["penalty"])


def test_a_turn_is_short_and_few_works_are_under_way(monkeypatch):
    monkeypatch.setattr(workers, "count", lambda: 2)
    taken = [0] * 9

    def work(index):
        for step in range(4):
            taken[index] += 1
            yield step / 4
        taken[index] += 1
        return index

    turns = crew.together(map(work, range(9)))
    for turn in range(1, 15):
        next(turns)
        assert sum(taken) == 2 * turn
        assert sum(0 < steps < 5 for steps in taken) <= 4
    assert completed(turns) == list(range(9))


def test_a_solve_has_one_thread_and_changes_no_count(scene, monkeypatch):
    seen, solve, before = set(), fitting.solve, torch.get_num_threads()

    def watched(*arguments):
        seen.update({torch.get_num_threads(), *blas_threads()})
        return solve(*arguments)

    monkeypatch.setattr(fitting, "solve", watched)
    with threadpoolctl.threadpool_limits(2, "blas"):
        outside = blas_threads()
        job = jobs.start(PointProblem("restore_points", *scene), Settings(lam=0.1, max_num_iter=1))
        for _ in job.steps():
            assert blas_threads() == outside
    assert (seen, torch.get_num_threads()) == ({1}, before)
