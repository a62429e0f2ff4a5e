"""Grids: speed beside BM3D, growth with size, a large cube's memory, and a step's FLOP rate.

    python benchmarks/speed.py

The exit code is 1 if a target is missed.
"""

from __future__ import annotations

import sys

import numpy as np
import torch
from measuring import in_new_process, machine, median_seconds, peak_gb, timed, verdict
from methods import block_matching, subspace_block_matching
from skimage import data
from suites import Case
from torch.utils.flop_counter import FlopCounterMode

from napari_neurtv import Settings, denoise, denoise_hsi, jobs
from napari_neurtv.problems.problem import GridProblem

SIGMA = 0.1


def photograph(side: int) -> Case:
    clean = data.astronaut()[::2, ::2] / 255
    clean = np.pad(clean, ((0, side - 256), (0, side - 256), (0, 0)), "symmetric")
    return Case(clean + np.random.default_rng(0).normal(0, SIGMA, clean.shape), clean, SIGMA)


def noisy_cube(side: int, bands: int) -> np.ndarray:
    """Six pictures, each with its own smooth spectrum."""
    stride, rng = 512 // side, np.random.default_rng(0)
    shares = np.dstack([data.astronaut(), data.camera(), data.brick(), data.gravel()])
    spectra = np.exp(-(np.subtract.outer(np.linspace(0, 1, 6), np.linspace(0, 1, bands)) ** 2) * 40)
    cube = np.float32(shares[::stride, ::stride] / 400) @ spectra.astype(np.float32)
    for row in cube:
        row += rng.normal(0, SIGMA, row.shape)
    return cube


def large_cube() -> tuple[float, float]:
    cube = noisy_cube(512, 200)
    return timed(lambda: denoise_hsi(cube, device="cpu"))[1], peak_gb()


def flop_rates(image: np.ndarray) -> None:
    """Only matrix products are counted, so the rest of the work shows as a lower rate."""
    square = torch.randn(1024, 1024)
    peak = 2 * 1024**3 / median_seconds(lambda: square @ square, 21)
    print(f"matrix product, 1024 a side: {peak / 1e9:.0f} GFLOP/s")
    problem = GridProblem("denoise", image, channel_axis=-1)
    for name, settings in (
        ("a step of local NeurTV", Settings(non_local=False, device="cpu")),
        ("the default solve, guide included, by step", Settings(device="cpu")),
    ):
        counted, *clocked = (jobs.start(problem, settings) for _ in range(4))
        with FlopCounterMode(display=False) as counter:
            list(counted.steps())
        seconds = np.median([timed(lambda j=job: list(j.steps()))[1] for job in clocked])
        flops, steps = counter.get_total_flops(), counted.settings.max_num_iter
        print(
            f"{name}: {flops / steps / 1e9:.2f} GFLOP in {1e3 * seconds / steps:.1f} ms, "
            f"{flops / seconds / peak:.0%} of that rate"
        )


def main() -> int:
    print(machine(), flush=True)
    small, large, cube = photograph(256), photograph(810), noisy_cube(256, 31)

    def ours(case: Case) -> float:
        return median_seconds(lambda: denoise(case.given, channel_axis=-1, device="cpu"))

    ours(small)
    usual, peer = ours(small), median_seconds(lambda: block_matching(small, 1.0))
    local = median_seconds(
        lambda: denoise(small.given, channel_axis=-1, non_local=False, device="cpu")
    )
    print(
        f"256×256 RGB: NeurTV {usual:.2f} s, without non_local {local:.2f} s, bm3d_rgb {peer:.2f} s"
    )
    met = verdict("times faster than bm3d_rgb", peer / usual, at_least=6)
    met &= verdict("time for ten times the pixels", ours(large) / usual, at_most=13)

    usual = median_seconds(lambda: denoise_hsi(cube, device="cpu"))
    peer = timed(lambda: subspace_block_matching(Case(cube, cube, SIGMA), 6))[1]
    print(f"256×256×31: NeurTV {usual:.2f} s, BM3D on 6 eigen-images {peer:.2f} s")
    met &= verdict("share of the peer's time", usual / peer, at_most=0.5)
    seconds, gigabytes = in_new_process(large_cube)
    met &= verdict(f"peak GB for 512×512×200, in {seconds:.0f} s", gigabytes, at_most=3)
    flop_rates(small.given)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
