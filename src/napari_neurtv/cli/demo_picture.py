"""The demo's picture: before, after, α and θ, each with a caption."""

from __future__ import annotations

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from napari_neurtv.analysis.pictures import stretched
from napari_neurtv.arrays import Array
from napari_neurtv.result import Restoration

_PANEL_SIDE = 512
_MARGIN = 12
_CAPTION_HEIGHT = 36


def psnr(estimate: Array, clean: Array) -> float:
    """In dB, for pictures in [0, 1]."""
    return float(-10 * np.log10(np.mean(np.square(estimate - clean))))


def _picture(values: Array, mode: str) -> Image.Image:
    pixels = np.rint(values.clip(0, 1) * 255).astype(np.uint8)
    return Image.frombytes(mode, pixels.shape[1::-1], pixels.tobytes()).convert("RGB")


def draw(noisy: Array, clean: Array, result: Restoration) -> Array:
    assert result.alpha is not None
    assert result.theta is not None
    assert result.anisotropy is not None
    hues = np.stack([result.theta / 180, np.full_like(result.theta, 0.8), result.anisotropy], -1)
    # Pillow's own font has no Greek.
    panels = {
        f"Before: PSNR {psnr(noisy, clean):.2f} dB": _picture(noisy, "RGB"),
        f"After: PSNR {psnr(result.restored, clean):.2f} dB": _picture(result.restored, "RGB"),
        "Alpha: bright is smoothed more": _picture(stretched(result.alpha), "L"),
        "Theta: hue is direction, dark has none": _picture(hues, "HSV"),
    }
    zoom = max(_PANEL_SIDE // max(noisy.shape[:2]), 1)
    height, width = (side * zoom for side in noisy.shape[:2])
    step_x, step_y = width + _MARGIN, height + _CAPTION_HEIGHT
    sheet = Image.new("RGB", (2 * step_x + _MARGIN, 2 * step_y + _MARGIN), "white")
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(20)
    for index, (caption, panel) in enumerate(panels.items()):
        left, top = _MARGIN + index % 2 * step_x, index // 2 * step_y
        pen.text((left, top + _MARGIN - 2), caption, fill="black", font=font)
        enlarged = panel.resize((width, height), Image.Resampling.NEAREST)
        sheet.paste(enlarged, (left, top + _CAPTION_HEIGHT))
    return np.asarray(sheet)
