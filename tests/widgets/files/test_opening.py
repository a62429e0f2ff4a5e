import pytest
from napari._app_model import get_app_model
from napari.utils.notifications import notification_manager
from numpy.testing import assert_array_equal
from qtpy.QtWidgets import QFileDialog

from napari_neurtv import io
from napari_neurtv.widgets.files.opening import Opener

PATIENCE_MS = 60_000


@pytest.fixture
def asked(qtbot):
    def wait_for(opener):
        qtbot.waitUntil(lambda: opener.dialog is not None, timeout=PATIENCE_MS)
        return opener.dialog

    return wait_for


@pytest.mark.parametrize(("action", "name"), [("open_files", "a.tif"), ("open_folder", "a.zarr")])
def test_the_menu_opens_a_stack_with_its_voxel_size(
    viewer, cube, qtbot, monkeypatch, tmp_path, action, name
):
    path = str(tmp_path / name)
    io.write(path, io.Raster(data=cube, axes="ZYX", spacing=(2, 0.5, 0.5), units=("µm",) * 3))
    monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: ([path], ""))
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: path)
    get_app_model().commands.execute_command(f"napari-neurtv.{action}").result()
    qtbot.waitUntil(lambda: len(viewer.layers) == 1, timeout=PATIENCE_MS)
    layer = viewer.layers["a"]
    assert (list(layer.scale), str(layer.units[0])) == ([2, 0.5, 0.5], "micrometer")


def test_an_ambiguous_file_asks_and_then_opens_the_choice(viewer, two_cubes, cube, asked, qtbot):
    opener = Opener(viewer, [two_cubes])
    dialog = asked(opener)
    assert dialog.isVisible()
    dialog.boxes[0].setCurrentText("scene")
    with qtbot.waitSignal(opener.finished, timeout=PATIENCE_MS):
        dialog.accept()
    assert_array_equal(viewer.layers["two"].data, cube.transpose(2, 0, 1))


def test_answers_add_up(model, asked, qtbot, tmp_path):
    (tmp_path / "a.tsv").write_text("east\tnorth\n1,234\t5\n2,345\t6\n")
    opener = Opener(model, [tmp_path / "a.tsv"])
    asked(opener).accept()
    asked(opener).boxes[0].setCurrentText("comma")
    with qtbot.waitSignal(opener.finished, timeout=PATIENCE_MS):
        opener.dialog.accept()
    assert model.layers["a"].data.tolist() == [[5, 1.234], [6, 2.345]]


def test_a_cancelled_or_damaged_file_does_not_stop_the_rest(
    model, two_cubes, asked, qtbot, tmp_path
):
    (tmp_path / "bad.tif").write_bytes(b"junk")
    (tmp_path / "good.csv").write_text("x,y\n1,2\n")
    opener = Opener(model, [two_cubes, tmp_path / "bad.tif", tmp_path / "good.csv"])
    with qtbot.waitSignal(opener.finished, timeout=PATIENCE_MS):
        asked(opener).reject()
    assert [layer.name for layer in model.layers] == ["good"]
    assert notification_manager.records[-1].message.startswith("bad.tif was not opened. It cannot")
