import os
import signal
from dataclasses import dataclass, replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

from napari_neurtv import io, jobs
from napari_neurtv.grid import blocks
from napari_neurtv.io.resumable import ResumableZarr
from napari_neurtv.problems.problem import GridProblem
from napari_neurtv.settings import Settings

ROWS, COLUMNS = np.indices((70, 96))
CLEAN = np.sin(ROWS / 9) + (np.hypot(ROWS - 35, COLUMNS - 48) < 25)
NOISY = np.random.default_rng(0).normal(CLEAN, 0.2).astype(np.float32)
PROBLEM = GridProblem("denoise", NOISY)
QUICK = Settings(max_num_iter=10, device="cpu")
SHAPE = (40, 48)


def solve(path, problem, settings=QUICK, shape=SHAPE, client=None, on_share=lambda share: None):
    like = io.Raster(data=problem.data, axes="YX")
    store = ResumableZarr(path, like, np.float32, shape, {})
    for share in blocks.restore_blocks(problem, settings, store, shape, client=client):
        on_share(share)
    store.finish(blocks.block_count(problem, shape))
    return zarr.open_array(path)[:]


@pytest.mark.parametrize(
    ("shape", "roles", "expected"),
    [
        ((10**5, 300), {}, (1024, 300)),
        ((9, 5000, 5000, 3), {"stack_axes": (0,), "channel_axis": -1}, (1, 1024, 1024, 3)),
        ((200, 5000, 5000), {"channel_axis": 0}, (200, 128, 128)),
        ((900, 5000, 5000), {}, (128, 128, 128)),
    ],
)
def test_blocks_are_bounded_whatever_the_size(shape, roles, expected):
    problem = GridProblem("denoise", np.broadcast_to(0, shape), **roles)
    assert blocks.block_shape(problem) == expected


def test_blocks_are_as_good_as_one_solve_and_leave_no_seam(tmp_path):
    settings, shares = Settings(device="cpu"), []
    error = solve(tmp_path / "a.zarr", PROBLEM, settings, on_share=shares.append) - CLEAN
    whole = jobs.finish(jobs.start(PROBLEM, settings)).restored - CLEAN
    assert error.std() < 1.05 * whole.std()
    assert np.std(error[:, 48] - error[:, 47]) < 1.3 * np.std(whole[:, 48] - whole[:, 47])
    assert (shares, shares[-1]) == (sorted(shares), 1)


def test_a_block_with_nothing_known_does_not_stop_the_rest(tmp_path):
    data = np.where(COLUMNS < 60, np.float32(-9), NOISY)
    result = solve(
        tmp_path / "a.zarr", GridProblem("denoise", data, missing_value=-9), shape=(70, 32)
    )
    assert np.isfinite(result).all()
    assert np.std((result - CLEAN)[:, 60:]) < 0.15


def test_a_killed_worker_changes_nothing(tmp_path):
    distributed = pytest.importorskip("distributed")

    @dataclass
    class Fatal:
        """Kills the first worker that reads the last block, in the midst of its task."""

        marker: Path
        owner = os.getpid()
        shape, dtype = NOISY.shape, NOISY.dtype

        def __getitem__(self, key):
            is_last = os.getpid() != self.owner and key[0].start and key[1].start
            if is_last and not self.marker.exists():
                self.marker.touch()
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
            return NOISY[key]

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        fatal = replace(PROBLEM, data=Fatal(tmp_path / "killed"))
        survived = solve(tmp_path / "a.zarr", fatal, client=client)
        lazy = replace(PROBLEM, data=da.from_array(NOISY, 32))
        from_dask = solve(tmp_path / "b.zarr", lazy, client=client)
    assert (tmp_path / "killed").exists()
    assert_array_equal(survived, solve(tmp_path / "c.zarr", PROBLEM))
    assert_array_equal(from_dask, survived)
