import os
import subprocess
import sys
from pathlib import Path

import pytest

from napari_neurtv.cli import doctor, doctor_checks


def test_the_report_is_whole_when_libraries_fail_or_crash(tmp_path):
    (tmp_path / "torch.py").write_text("raise OSError('cannot load ' + __file__)")
    (tmp_path / "numpy.py").write_text("raise ImportError('numpy is broken')")
    (tmp_path / "npe2.py").write_text("import os; os._exit(7)")
    path = os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])])
    home = dict.fromkeys(("HOME", "USERPROFILE"), str(tmp_path))

    def run(word):
        command = [sys.executable, "-m", "napari_neurtv", word]
        environment = os.environ | home | {"PYTHONPATH": path}
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    ended = run("doctor")
    assert (ended.returncode, ended.stderr) == (1, "")
    for words in (
        "napari==",
        f"torch FAILED: OSError: cannot load {Path('~/torch.py')}",
        "numpy FAILED: ImportError: numpy is broken",
        "FAILED: the check ended with code 7",
        "Nothing can be relied on",
    ):
        assert words in ended.stdout
    assert str(tmp_path) not in ended.stdout
    assert run("demo").stderr.endswith("(numpy is broken): run 'napari-neurtv doctor'\n")


def test_a_check_that_hangs_is_ended(monkeypatch):
    monkeypatch.setattr(doctor, "_PATIENCE", 0.001)
    assert doctor._check("Devices", "devices") == ["FAILED: the check did not end within 0.001 s"]


def test_every_task_passes_on_the_cpu(command, monkeypatch):
    said = []

    def check_here(title, name, *arguments):
        lines = list(getattr(doctor_checks, name)(*arguments))
        said.extend(lines)
        return lines

    monkeypatch.setattr(doctor, "_check", check_here)
    monkeypatch.setattr(doctor_checks, "_GRID_SIDE", 40)
    monkeypatch.setattr(doctor_checks, "_POINTS_SIDE", 32)
    monkeypatch.setattr("napari_neurtv.devices.present_devices", lambda: ["cpu"])
    assert "The CPU works" in command("doctor", steps=0).succeeded().output
    assert sum(line.endswith(" ok") for line in said) == 5
    assert "napari finds the plugin" in said


@pytest.mark.parametrize(
    ("system", "devices", "working", "words"),
    [
        ("win32", ["cpu"], ["cpu"], "torch for Windows has no GPU support"),
        ("darwin", ["cpu"], ["cpu"], "arm64 Python"),
        ("linux", ["cpu", "cuda:0"], ["cpu"], "wherever cuda:0 fails"),
        ("darwin", ["cpu", "mps"], ["cpu", "mps"], "'auto' uses mps"),
    ],
)
def test_the_advice_suits_the_computer(monkeypatch, system, devices, working, words):
    monkeypatch.setattr(sys, "platform", system)
    assert words in doctor._advice(devices, working)
