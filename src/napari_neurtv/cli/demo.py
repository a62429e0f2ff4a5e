"""A first restoration: in the viewer, or as a picture where no window can open."""

from __future__ import annotations

import argparse
from itertools import count
from pathlib import Path

from napari_neurtv import io, jobs, samples
from napari_neurtv.cli import console, view
from napari_neurtv.cli.demo_picture import draw, psnr
from napari_neurtv.cli.display import why_no_window
from napari_neurtv.problems.problem import GridProblem
from napari_neurtv.settings import Settings


def run(arguments: argparse.Namespace) -> int:
    path = arguments.output
    if path is None:
        reason = why_no_window()
        if reason is None:
            print("Press Run in the Restore dock, on the right of the viewer.", flush=True)
            view.launch(sample="noisy-photograph")
            return 0
        print(f"Saving a picture in place of the viewer, as {reason}.", flush=True)
        path = _usual_name(overwrite=arguments.overwrite)
    noisy, clean = samples.noisy_photograph()
    io.check_writable(path, io.Raster(data=noisy, axes="YXS"), overwrite=arguments.overwrite)
    job = jobs.start(GridProblem("denoise", noisy, channel_axis=-1), Settings())
    console.follow(job.steps(), "denoising")
    result = job.snapshot()
    for message in result.warnings:
        console.complain("warning", message)
    picture = io.Raster(data=draw(noisy, clean, result), axes="YXS")
    io.write(path, picture, overwrite=arguments.overwrite)
    before, after = psnr(noisy, clean), psnr(result.restored, clean)
    print(f"PSNR {before:.2f} dB before and {after:.2f} dB after, on {result.settings.device}")
    print(f"Saved {path.absolute()}")
    return 0


def _usual_name(*, overwrite: bool) -> Path:
    names = (Path(f"neurtv-demo{f'-{number}' * (number > 1)}.png") for number in count(1))
    return next(name for name in names if overwrite or not name.exists())
