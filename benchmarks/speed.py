"""Grids: speed beside BM3D, use of the cores, growth with size, and the hot loops' FLOP rates.

    python benchmarks/speed.py

The exit code is 1 if a target is missed.
"""

from __future__ import annotations

import subprocess
import sys
from concurrent.futures import Executor
from functools import partial

import numpy as np
import torch
from measuring import (
    alternating_seconds,
    in_new_process,
    machine,
    new_process,
    peak_gb,
    timed,
    verdict,
)
from methods import block_matching
from skimage import data
from suites import Case

from napari_neurtv import denoise, denoise_hsi
from napari_neurtv.core import nl_ridge
from napari_neurtv.core.patches import Patches
from napari_neurtv.core.separable import Factor, transform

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


def flop_rates() -> None:
    """On one core and one tile. The limit is the fastest large product that torch has."""
    square, side, members = torch.randn(1024, 1024), 136, 24
    blocked = square.to_mkldnn() if torch.backends.mkldnn.is_available() else square
    products = (partial(torch.nn.functional.linear, each, square) for each in (square, blocked))
    tile, matrix = torch.rand(3, 1, side, side), torch.rand(side, side)
    patches = Patches.of((1, side, side), (10, 10), (7, 7), (23, 23), tile.device)
    features, offsets = nl_ridge.describe(tile, patches)
    match = partial(nl_ridge.match_compiled, features, offsets, patches, members)
    groups, count = match(), len(patches.references)
    # Half a Gram matrix, its inverse, and the product with the noisy group.
    per_group = 3 * members**2 * patches.pixels.numel() + 2 * members**3
    rebuild = partial(nl_ridge.rebuild, tile, tile, torch.ones_like(tile), groups, patches)
    loops = {
        "products": (partial(transform, [Factor(matrix)] * 2, tile), 12 * side**3),
        "matching": (match, 3 * count * patches.candidates.numel() * len(offsets)),
        "rebuilding": (rebuild, 3 * count * per_group),
    }
    works = *products, *(work for work, _ in loops.values())
    # The best of many rounds, since the limit is a best case too.
    best = np.min([[timed(work)[1] for work in works for _ in range(3)] for _ in range(30)], 0)
    plain, in_blocks, *times = best.reshape(-1, 3).min(1)
    limit = 2 * 1024**3 / min(plain, in_blocks)
    print(f"one core's limit: {limit / 1e9:.0f} GFLOP/s")
    for (name, (_, flops)), seconds in zip(loops.items(), times, strict=True):
        rate = flops / seconds
        print(f"{name}: {rate / 1e9:.0f} GFLOP/s, or {rate / limit:.0%} of the limit")


def solve(case: Case, threads: int | None = None) -> None:
    usual = torch.get_num_threads()
    torch.set_num_threads(threads or usual)
    denoise(case.given, channel_axis=-1, device="cpu")
    torch.set_num_threads(usual)


def beside_a_busy_process(case: Case) -> None:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            solve(case)
        finally:
            busy.kill()


def side_by_side(case: Case, other: Executor) -> None:
    """Two solves of one core each, which share only the hardware."""
    started = other.submit(solve, case, 1)
    solve(case, 1)
    started.result()


def main() -> int:
    print(machine(), flush=True)
    small, middle, large = (photograph(side) for side in (256, 768, 810))
    solve(small)
    usual, peer, tenfold = alternating_seconds(
        partial(solve, small), partial(block_matching, small, 1.0), partial(solve, large), repeats=7
    )
    print(f"256×256 RGB: NeurTV {usual:.2f} s, bm3d_rgb {peer:.2f} s")
    met = verdict("times faster than bm3d_rgb", peer / usual, at_least=18)
    met &= verdict("time for ten times the pixels", tenfold / usual, at_most=13)

    with new_process() as other:
        side_by_side(small, other)
        one, two, shared, pair = alternating_seconds(
            *(partial(solve, middle, threads) for threads in (1, 2)),
            partial(beside_a_busy_process, middle),
            partial(side_by_side, middle, other),
            repeats=9,
        )
    print(f"768×768 RGB: {one:.2f} s on one core, {two:.2f} s on two")
    print(f"two processes do {2 * one / pair:.2f} times the work of one")
    met &= verdict("two cores, times faster than one", one / two, at_least=1.65)
    met &= verdict("time beside a busy process", shared / two, at_most=2)

    seconds, gigabytes = in_new_process(large_cube)
    met &= verdict(f"peak GB for 512×512×200, in {seconds:.0f} s", gigabytes, at_most=3)
    torch.set_num_threads(1)
    flop_rates()
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
