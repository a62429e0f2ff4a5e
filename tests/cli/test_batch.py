import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import napari_neurtv
from napari_neurtv import io
from napari_neurtv.settings import SPECS, Settings, settings_to_json

TASKS = ["denoise", "inpaint", "denoise-hsi", "restore-points", "restore-expression"]


def test_help_offers_each_setting_where_it_applies(command):
    helps = {name: command(f"{name} --help", steps=0).succeeded().output for name in TASKS}
    for name in SPECS:
        assert any(f"--{name.replace('_', '-')}" in text for text in helps.values())
    assert [name for name, text in helps.items() if "--zeros" in text] == ["restore-expression"]


def test_no_other_option_no_display_and_no_qt_are_needed(noisy, clean, tmp_path):
    environment = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}
    environment["PYTHONIOENCODING"] = "ascii"
    line = [sys.executable, "-Ximporttime", "-m", "napari_neurtv", "denoise", "in.tif", "-oö.tif"]
    done = subprocess.run(line, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-500:]
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "torch" in imported
    assert not imported & {"qtpy", "PyQt6", "napari"}
    with tifffile.TiffFile(tmp_path / "ö.tif") as file:
        assert (file.pages[0].dtype, file.pages[0].resolution) == (np.uint16, (4, 4))
        assert np.std(file.asarray() - clean) < 0.5 * np.std(noisy - clean)


def test_flags_and_a_settings_file_give_what_python_gives(command, noisy):
    Path("saved.json").write_text(settings_to_json(Settings(lam=9, regularizer="first-order")))
    command("denoise in.tif -o out.npy --float --settings saved.json --lam 0.2").succeeded()
    expected = napari_neurtv.denoise(noisy, lam=0.2, regularizer="first-order", max_num_iter=12)
    assert_array_equal(np.load("out.npy"), expected.restored, strict=True)


def test_a_saved_fit_gives_the_result_again(command, noisy):
    command("denoise in.tif -o out.npy --float --save-fit fits").succeeded()
    (saved,) = Path("fits").iterdir()
    assert_allclose(napari_neurtv.load_fit(saved).resample(1), np.load("out.npy"), atol=1)


def test_one_bad_file_does_not_stop_a_batch(command, noisy):
    Path("bad.tif").write_bytes(Path("in.tif").read_bytes()[:900])
    np.save("other.npy", noisy)
    outcome = command("denoise *.tif other.npy -o results")
    assert outcome.only_error().startswith("bad.tif: ")
    assert "2 of 3 inputs restored" in outcome.output
    assert sorted(item.name for item in Path("results").iterdir()) == ["in.tif", "other.npy"]


def test_nothing_is_overwritten_without_the_flag(command, noisy):
    Path("out.npy").write_bytes(b"old")
    assert "add --overwrite" in command("denoise in.tif -o out.npy").only_error()
    assert Path("out.npy").read_bytes() == b"old"
    command("denoise in.tif -o out.npy --overwrite").succeeded()
    assert np.load("out.npy").shape == noisy.shape


def test_the_flag_replaces_neither_an_input_nor_a_result_of_the_same_batch(command, noisy):
    assert "is an input" in command("denoise in.tif -o . --overwrite").only_error()
    assert_array_equal(tifffile.imread("in.tif"), noisy)
    Path("day2").mkdir()
    shutil.copy("in.tif", "day2")
    outcome = command("denoise in.tif day2/in.tif -o results --overwrite")
    assert "is the result of in.tif" in outcome.only_error()


def test_an_ambiguous_file_names_the_flag_that_settles_it(command, noisy):
    scipy.io.savemat("two.mat", {"first": noisy, "second": noisy[:20]})
    message = command("denoise two.mat -o out.mat").only_error()
    assert message.endswith("use --variable to choose from 'first', 'second'")
    command("denoise two.mat -o out.mat --variable second").succeeded()
    assert scipy.io.loadmat("out.mat")["second"].shape == (20, 40)


def test_a_flag_without_effect_is_pointed_out(command, noisy):
    (line,) = command("denoise in.tif -o out.tif --theta 30").succeeded().complaints
    assert "--theta has no effect" in line


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("denoise in.tif", "required: -o"),
        ("denoise in.tif -o out.tif --lamb 1", "unrecognized arguments"),
        ("denoise in.tif -o out.tif --lam -1", "is negative"),
        ("denoise in.tif -o out.tif --device cuda:99", "cuda:99"),
        ("denoise in.tif -o out.zarr --device cuda:99", "cuda:99"),
        ("denoise in.tif -o out.tif --settings in.tif", "not a settings file"),
        ("denoise in.tif -o out.tif --settings none.json", "none.json"),
        ("denoise in.tif -o out.tif --save-fit out.tif", "the same name"),
        ("denoise none.tif -o out.tif", "no such file"),
        ("denoise in.tif -o out.jpg", "end the name in .tif"),
        ("denoise in.tif -o in.tif/out.tif", "not a folder"),
        ("denoise in.tif other.tif -o out.tif", "give -o a folder"),
        ("denoise in.tif -o out.tif --volume", "needs a Z"),
        ("denoise in.tif -o out.tif --scheduler 127.0.0.1:1", "end the output's name in .zarr"),
        ("denoise-hsi in.tif -o out.tif", "no bands"),
        ("inpaint in.tif -o out.tif", "--mask or --missing-value"),
        ("restore-points in.tif -o out.csv", "it holds an image"),
    ],
)
def test_an_error_is_one_line_and_leaves_nothing_behind(command, noisy, tmp_path, line, message):
    assert message in command(line).only_error()
    assert [item.name for item in tmp_path.iterdir()] == ["in.tif"]


def test_settings_version_in_quotes_gets_a_sensible_message(command, noisy):
    document = '{"format": "napari-neurtv-settings", "version": "1", "settings": {}}'
    Path("s.json").write_text(document)
    message = command("denoise in.tif -o out.tif --settings s.json").only_error()
    assert ("version" in message, "upgrade" in message) == (True, False)


def test_the_noise_and_the_warnings_are_printed_and_recorded(command, noisy, monkeypatch):
    monkeypatch.setattr("napari_neurtv.grid.report.check_result", lambda *_: ("look again",))
    outcome = command("denoise in.tif -o out.tif").succeeded()
    how_made = io.read("out.tif").source["restoration"]
    assert how_made["warnings"] == ["look again"]
    assert outcome.complaints == ["napari-neurtv: warning: in.tif: look again"]
    assert how_made["noise"]["sigma"] == [pytest.approx(200, rel=0.15)]
    assert f"Noise: {how_made['noise']['found'][0]}" in outcome.output


def test_windows_words_for_a_lack_of_memory_get_the_advice(command, noisy, monkeypatch):
    def fail(*_):
        raise RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 9 bytes")

    monkeypatch.setattr("napari_neurtv.jobs.start", fail)
    assert "write images to .zarr" in command("denoise in.tif -o out.tif").only_error()
