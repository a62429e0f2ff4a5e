import re
import sys
from pathlib import Path

import napari
import pytest
from PIL import Image

from napari_neurtv import samples
from napari_neurtv.cli.display import why_no_window

needs_x = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere there is always a display")


@pytest.fixture
def no_display(monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def viewer(make_napari_viewer, monkeypatch):
    """The viewer that the command opens, left open when the command returns."""
    viewer = make_napari_viewer()
    monkeypatch.setattr(napari, "Viewer", lambda **_: viewer)
    monkeypatch.setattr(napari, "run", lambda: None)
    return viewer


@needs_x
def test_without_a_display_the_demo_saves_a_picture_each_time(command, no_display, monkeypatch):
    corner = [picture[:48, :64] for picture in samples.noisy_photograph()]
    monkeypatch.setattr(samples, "noisy_photograph", lambda: corner)
    Path("neurtv-demo.png").write_bytes(b"old")
    output = command("demo", steps=0).succeeded().output
    before, after = map(float, re.findall(r"([\d.]+) dB", output))
    assert after > before + 3
    with Image.open("neurtv-demo-2.png") as picture:
        assert picture.width > 1000
    assert "--overwrite" in command("demo -o neurtv-demo.png", steps=0).only_error()
    assert Path("neurtv-demo.png").read_bytes() == b"old"


@needs_x
def test_view_without_a_display_says_so(command, no_display):
    assert "there is no display" in command("view", steps=0).only_error()


def test_a_platform_that_qt_cannot_start_is_found_without_a_crash(monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "absent")
    assert "display" in why_no_window()


def test_the_demo_opens_the_sample_and_the_dock(command, viewer):
    command("demo", steps=0).succeeded()
    assert viewer.layers[-1].rgb
    assert viewer.canvas.grid.enabled
    assert any("Restore" in name for name in viewer.window.dock_widgets)


def test_view_opens_what_it_can_with_its_calibration(command, viewer, noisy):
    Path("spots.csv").write_text("x [um];y [um];v\n1,5;2;3,5\n4;5;6\n")
    assert "none.tif" in command("view in.tif none.tif spots.csv", steps=0).only_error()
    assert viewer.layers["in"].scale.tolist() == [0.25, 0.25]
    assert viewer.layers["spots"].data.tolist() == [[2, 1.5], [5, 4]]
