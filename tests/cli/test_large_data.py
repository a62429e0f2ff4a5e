import errno
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import zarr
from numpy.testing import assert_array_equal

from napari_neurtv import io
from napari_neurtv.grid import blocks, report
from napari_neurtv.io.formats.zarr_store import ZarrOutput
from napari_neurtv.io.resumable import ResumableZarr

LINE = "denoise in.zarr -o out.zarr"


@pytest.fixture
def stack(noisy, tmp_path):
    """Four slices, and so four blocks."""
    return zarr.create_array(
        tmp_path / "in.zarr", data=np.stack([noisy + 100 * i for i in range(4)])
    )


@pytest.fixture
def interrupted(command, stack, monkeypatch):
    """Press Ctrl-C during the third block. Gives the blocks that are stored from then on."""
    put, stored, presses = ResumableZarr.put, [], [KeyboardInterrupt]

    def put_two(self, index, *block):
        stored.append(index)
        if index == 2 and presses:
            raise presses.pop()
        put(self, index, *block)

    monkeypatch.setattr(ResumableZarr, "put", put_two)
    outcome = command(LINE)
    assert (outcome.code, Path("out.zarr").exists()) == (130, False)
    assert "run the same command again" in outcome.only_error()
    stored.clear()
    return stored


def test_an_interrupted_run_resumes_to_the_same_result(command, interrupted, clean):
    assert "2 from an earlier run" in command(LINE).succeeded().output
    assert interrupted == [2, 3]
    assert not Path("out.zarr.partial").exists()
    command("denoise in.zarr -o whole.zarr").succeeded()
    result = zarr.open_array("out.zarr")[:]
    assert_array_equal(result, zarr.open_array("whole.zarr")[:], strict=True)
    assert (result.dtype, np.std(result[3] - clean) < 130) == (np.uint16, True)


@pytest.mark.parametrize(("flag", "cause"), [("--lam 0.3", "settings"), ("--float", "output type")])
def test_other_settings_do_not_resume(command, interrupted, flag, cause):
    assert f"differs in its {cause}" in command(f"{LINE} {flag}").only_error()
    assert len(list(Path("out.zarr.partial/done").iterdir())) == 2


def test_a_movie_does_not_resume_frames_that_were_solved_apart(command, interrupted):
    assert "differs in its axes" in command(f"{LINE} --axes TYX").only_error()


def test_a_movie_has_no_seam_between_blocks_also_on_a_cluster(command, clean, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(blocks, "_MOST_FRAMES", 12)
    np.save("in.npy", np.random.default_rng(0).normal([clean] * 24, 400))
    line, options = "denoise in.npy --axes TYX -o", {"n_workers": 1, "processes": False}
    options |= {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(memory_limit=0, **options) as cluster:
        outcome = command(f"{line} out.zarr --scheduler {cluster.scheduler_address}", steps=0)
    assert "as a movie; 2 blocks" in outcome.succeeded().output
    command(f"{line} whole.npy", steps=0).succeeded()
    in_blocks, whole = io.read("out.zarr").data[:], np.load("whole.npy")
    assert np.std(in_blocks - clean) < 1.15 * np.std(whole - clean)
    changes = np.diff(in_blocks, axis=0).std((1, 2))
    assert changes[11] < 1.5 * np.median(changes)


def test_a_changed_input_does_not_resume_but_can_start_afresh(command, interrupted, stack):
    stack[0] = 7
    assert "differs in its input" in command(LINE).only_error()
    assert "earlier run" not in command(f"{LINE} --overwrite").succeeded().output


def test_what_finder_leaves_in_a_store_does_not_block_a_resume(command, interrupted):
    for name in ("in.zarr/.DS_Store", "in.zarr/c/._0", "in.zarr/Thumbs.db"):
        Path(name).write_text("view options")
    assert "2 from an earlier run" in command(LINE).succeeded().output


def test_someone_elses_folder_is_not_taken_for_unfinished_work(command, stack):
    Path("out.zarr.partial").mkdir()
    assert "is in the way" in command(f"{LINE} --overwrite").only_error()


def test_what_would_not_fit_in_memory_is_sent_to_zarr(command, stack, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=40 * stack.size))
    assert "end the output's name in .zarr" in command("denoise in.zarr -o out.tif").only_error()


def test_blocks_pass_on_their_warnings_also_from_an_earlier_run(command, stack, monkeypatch):
    put = ResumableZarr.put

    def stop_at_last(self, index, *block):
        if index == 3:
            raise KeyboardInterrupt
        put(self, index, *block)

    shares = iter([(), ("12% is doubtful: look",), ("9.5% is doubtful: look",), (), ()])
    monkeypatch.setattr(report, "check_result", lambda *_: next(shares))
    with monkeypatch.context() as patch:
        patch.setattr(ResumableZarr, "put", stop_at_last)
        assert command(LINE).code == 130
    outcome, message = command(LINE).succeeded(), "in 2 of 4 blocks, 12% is doubtful: look"
    assert outcome.complaints == [f"napari-neurtv: warning: in.zarr: {message}"]
    how_made = io.read("out.zarr").source["restoration"]
    assert how_made["warnings"] == [message]
    assert how_made["noise"]["sigma"] == [pytest.approx(200, rel=0.15)]
    assert how_made["noise"]["found"][0] in outcome.output


@pytest.mark.parametrize(
    ("number", "failures", "tries"), [(errno.EIO, 2, 3), (errno.EIO, 9, 4), (errno.ENOSPC, 9, 1)]
)
def test_a_block_is_tried_again_after_a_passing_error(
    command, noisy, monkeypatch, number, failures, tries
):
    put, calls = ZarrOutput.put, []

    def unreliable(*arguments):
        calls.append(1)
        if len(calls) <= failures:
            raise OSError(number, "no good")
        put(*arguments)

    monkeypatch.setattr(ZarrOutput, "put", unreliable)
    monkeypatch.setattr(blocks, "_RETRY_WAITS", (0, 0, 0))
    outcome = command("denoise in.tif -o out.zarr --float", steps=2)
    assert (len(calls), outcome.code, Path("out.zarr").exists()) == (
        (tries, 0, True) if failures < tries else (tries, 1, False)
    )


def test_a_scheduler_gives_the_same_result_and_needs_this_release(command, stack, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, memory_limit=0, **options
    ) as cluster:
        command(f"{LINE} --scheduler {cluster.scheduler_address}").succeeded()
        assert cluster.workers[0].state.executed_count >= 4
        line = f"denoise in.zarr -o other.zarr --scheduler {cluster.scheduler_address}"
        with monkeypatch.context() as patch:
            patch.setattr(distributed.Client, "run", lambda *_, **__: {"w1": "0.0.1"})
            assert "the worker w1 has release 0.0.1" in command(line).only_error()
        with monkeypatch.context() as patch:  # a worker that joins later
            releases = iter(["9"])
            patch.setattr(blocks, "version", lambda _: next(releases, "0.0.1"))
            assert "a worker has napari-neurtv 0.0.1" in command(line).only_error()
        with monkeypatch.context() as patch:
            ask = distributed.Client.run_on_scheduler
            patch.setattr(distributed.Client, "run_on_scheduler", lambda c, f, _: ask(c, f, "none"))
            assert "the scheduler lacks napari-neurtv" in command(line).only_error()
    command("denoise in.zarr -o here.zarr").succeeded()
    assert_array_equal(zarr.open_array("out.zarr")[:], zarr.open_array("here.zarr")[:])
