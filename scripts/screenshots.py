"""Regenerate the pictures in docs/images from the samples.

Run it with a display, or as: xvfb-run -a -s "-screen 0 1440x900x24" python scripts/screenshots.py
"""

import argparse
import time
from pathlib import Path

import napari
import numpy as np
from PIL import Image, ImageOps
from qtpy.QtWidgets import QApplication

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"
WINDOW = (1440, 900)
LARGEST_FILE = 500_000


def settle(dock, seconds=0.5):
    """Let the viewer work until the dock has been idle for a while."""
    quiet_since = time.monotonic()
    while time.monotonic() - quiet_since < seconds:
        QApplication.processEvents()
        time.sleep(0.01)
        if any(x.is_working for x in dock.runners) or any(x.is_busy for x in dock.chores):
            quiet_since = time.monotonic()
    if dock.status.is_error:
        raise SystemExit(dock.status.text)


def run(viewer, sample):
    viewer.open_sample("napari-neurtv", sample)
    dock = viewer.window.add_plugin_dock_widget("napari-neurtv", "Restore")[1]
    settle(dock)
    dock.run()
    settle(dock)
    return dock


def restore(viewer):
    dock = run(viewer, "noisy-photograph")
    dock.tabs.setCurrentIndex(3)
    dock.comparison.beside.native.click()
    return dock


def hyperspectral(viewer):
    dock = run(viewer, "hyperspectral-cube")
    dock.tabs.setCurrentIndex(1)
    dock.spectrum.composite.value = True
    settle(dock)
    for position in ((23, 70, 30), (23, 30, 90)):
        viewer.cursor.position = position
        dock.spectrum.pin_cursor()
    viewer.cursor.position = (23, 60, 60)
    dock.comparison.wipe.native.click()
    return dock


def movie(viewer):
    dock = run(viewer, "calcium-movie")
    dock.tabs.setCurrentIndex(2)
    truth = viewer.layers["synthetic movie (truth)"].data
    frame, row, column = np.unravel_index(truth.argmax(), truth.shape)
    viewer.dims.set_point(0, frame)
    viewer.cursor.position = (frame, row, column)
    dock.comparison.wipe.native.click()
    return dock


def points(viewer):
    dock = run(viewer, "spot-array")
    dock.comparison.beside.native.click()
    return dock


def directions(viewer):
    run(viewer, "damaged-image")
    dock = viewer.window.add_plugin_dock_widget("napari-neurtv", "Direction field")[1]
    dock.spacing.value, dock.threshold.value = 7, 0.3
    dock.shown["orientation"].value = True
    return dock


SCENES = {scene.__name__: scene for scene in (restore, movie, hyperspectral, points, directions)}


def save_small(picture, path):
    """Drop as few low bits as will do. A palette would put bands into the restored picture."""
    for bits in (8, 7, 6, 5, 4):
        ImageOps.posterize(picture, bits).save(path, optimize=True)
        if path.stat().st_size < LARGEST_FILE:
            return


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", help=f"some of: {', '.join(SCENES)}")
    FOLDER.mkdir(parents=True, exist_ok=True)
    for name in parser.parse_args().scenes or SCENES:
        viewer = napari.Viewer()
        viewer.window.resize(*WINDOW)
        dock = SCENES[name](viewer)
        settle(dock)
        viewer.fit_to_view()
        settle(dock)
        picture = Image.fromarray(viewer.window.screenshot(flash=False)).convert("RGB")
        save_small(picture, FOLDER / f"{name}.png")
        viewer.close()


if __name__ == "__main__":
    main()
