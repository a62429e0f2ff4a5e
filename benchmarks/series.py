"""Movies and volumes: time beside BM4D and beside frames solved apart, and growth with length.

    python benchmarks/series.py

BM4D gets the true noise level. The exit code is 1 if a target is missed.
"""

from __future__ import annotations

import sys
from functools import partial

import bm4d
import numpy as np
from measuring import alternating_seconds, machine, timed, verdict
from skimage import data

from napari_neurtv import denoise

SIGMA, SIDE, FRAMES = 0.1, 128, 32


def drifting_scene(frames: int) -> tuple[np.ndarray, np.ndarray]:
    """Noisy and clean: a view that moves to and fro by up to a pixel a frame."""
    picture = data.camera() / 255
    shifts = np.rint(20 * np.sin(np.arange(frames) / 20)).astype(int)
    clean = np.stack([picture[120 + k :, 180 - k :][:SIDE, :SIDE] for k in shifts])
    return np.random.default_rng(0).normal(clean, SIGMA), clean


def main() -> int:
    print(machine(), flush=True)
    noisy, clean = drifting_scene(FRAMES)
    solves = {
        "movie": partial(denoise, noisy, time_axis=0, device="cpu"),
        "volume": partial(denoise, noisy, device="cpu"),
        "frames apart": partial(denoise, noisy, stack_axes=[0], device="cpu"),
    }
    results = {name: solve().restored for name, solve in solves.items()}
    longer = partial(denoise, drifting_scene(10 * FRAMES)[0], time_axis=0, device="cpu")
    *times, long = alternating_seconds(*solves.values(), longer)
    seconds = dict(zip(solves, times, strict=True))
    results["BM4D"], seconds["BM4D"] = timed(partial(bm4d.bm4d, noisy, SIGMA))
    for name, result in results.items():
        psnr = -10 * np.log10(np.mean(np.square(result - clean)))
        print(f"{FRAMES}×{SIDE}×{SIDE}, {name}: {psnr:.2f} dB in {seconds[name]:.2f} s")
    met = [
        verdict(f"{name}, times faster than BM4D", seconds["BM4D"] / seconds[name], at_least=8)
        for name in ("movie", "volume")
    ]
    share = seconds["movie"] / seconds["frames apart"]
    met.append(verdict("a movie's time over that of its frames apart", share, at_most=1))
    met.append(verdict("time for ten times the frames", long / seconds["movie"], at_most=12))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
