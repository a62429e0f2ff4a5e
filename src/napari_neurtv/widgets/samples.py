"""The entries of File > Open Sample > NeurTV."""

from __future__ import annotations

from typing import Any

import numpy as np
from napari import current_viewer

from napari_neurtv import samples
from napari_neurtv.widgets.files.layers import LayerData


def _image_with_truth(name: str, degraded: Any, clean: Any, **options: Any) -> list[LayerData]:
    """The ground truth is a hidden layer, which serves as the reference for PSNR and SSIM."""
    return [
        (clean, {**options, "name": f"{name} (truth)", "visible": False}, "image"),
        (degraded, {**options, "name": name}, "image"),
    ]


def noisy_photograph() -> list[LayerData]:
    noisy, clean = samples.noisy_photograph()
    return _image_with_truth("photograph", noisy, clean, rgb=True, contrast_limits=(0, 1))


def noisy_micrograph() -> list[LayerData]:
    noisy, clean = samples.noisy_micrograph()
    return _image_with_truth("micrograph", noisy, clean, contrast_limits=(100, 600))


def calcium_movie() -> list[LayerData]:
    noisy, clean = samples.calcium_movie()
    options = {"contrast_limits": (0, 20), "axis_labels": ("t", "y", "x")}
    return _image_with_truth("synthetic movie", noisy, clean, **options)


def damaged_image() -> list[LayerData]:
    damaged, clean, damage = samples.damaged_image()
    return [
        *_image_with_truth(
            "cat", damaged, clean, rgb=True, metadata={"damage_layer": "cat damage"}
        ),
        (damage.astype(np.uint8), {"name": "cat damage"}, "labels"),
    ]


def hyperspectral_cube() -> list[LayerData]:
    noisy, clean, wavelengths = samples.hyperspectral_cube()
    return _image_with_truth(
        "synthetic cube",
        noisy,
        clean,
        rgb=False,
        contrast_limits=(0, 0.7),
        axis_labels=("band", "y", "x"),
        metadata={"axes": "CYX", "wavelengths": wavelengths.tolist(), "wavelength_units": "nm"},
    )


def coloured_cloud() -> list[LayerData]:
    colours, _, positions = samples.coloured_cloud()
    if (viewer := current_viewer()) is not None:
        viewer.dims.ndisplay = 3  # one slice of a scan shows next to nothing
    options = {
        "name": "motorcycle",
        "face_color": colours,
        "border_width": 0,
        "size": 1.3,
        "antialiasing": 0,
        "metadata": {"nodata": samples.LOST_COLOUR},
    }
    return [(positions, options, "points")]


def spot_array() -> list[LayerData]:
    counts, _, positions = samples.spot_array()
    genes = [f"gene{number:02d}" for number in range(counts.shape[1])]
    options = {
        "name": "synthetic spots",
        "features": {genes[0]: counts[:, 0].toarray().ravel().astype(float)},
        "face_color": genes[0],
        "face_colormap": "viridis",
        "border_width": 0,
        "size": 9.5,
        "metadata": {"expression": counts, "genes": genes},
    }
    return [(positions, options, "points")]
