"""Points: time beside SciPy's thin-plate spline, then time and peak memory as the data grows.

    python benchmarks/points.py [--data DIR]

DIR holds clouds/mario000_0.ply and spots/spaceranger_new. Without it the cloud is scikit-image's
stereo motorcycle and the genes are synthetic. Each large run is a process of its own. The exit
code is 1 if a target is missed. Linux and macOS only.
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from measuring import in_new_process, machine, peak_gb, timed
from scipy.interpolate import RBFInterpolator
from scipy.ndimage import map_coordinates
from skimage import data

from napari_neurtv import io, jobs, restore_expression, restore_points, samples
from napari_neurtv.problems.problem import PointProblem
from napari_neurtv.settings import Settings

KNOWN_SHARE = 0.2
TOTAL_LIMIT, FIRST_FRAME_LIMIT, MEMORY_LIMIT_GB, GROWTH_LIMIT = 8.0, 2.0, 3.0, 1.25
USABLE = 1.25  # a frame is usable when its squared error is within this factor of the spline's


def hidden(truth: np.ndarray) -> np.ndarray:
    return np.where(np.random.default_rng(0).random((len(truth), 1)) < KNOWN_SHARE, truth, np.nan)


def r_squared(estimate: np.ndarray, truth: np.ndarray, gone: np.ndarray) -> float:
    return float(np.mean(1 - np.square(estimate - truth)[gone].mean(0) / truth[gone].var(0)))


def cloud(folder: Path | None) -> tuple[np.ndarray, np.ndarray]:
    if folder is None:
        _, colours, positions = samples.coloured_cloud()
        return positions, colours
    table = io.read(folder / "clouds/mario000_0.ply")
    return table.coordinates, table.colours


def race(positions: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Seconds for the spline, our first usable frame and our whole solve; then the two R²."""
    values = hidden(truth)
    gone = np.isnan(values[:, 0])
    started = time.perf_counter()
    spline = RBFInterpolator(positions[~gone], values[~gone], neighbors=30)(positions[gone])
    peer_seconds, peer = time.perf_counter() - started, r_squared(spline, truth[gone], ...)

    started, looking, first = time.perf_counter(), 0.0, np.inf
    job = jobs.start(PointProblem("restore_points", positions, values), Settings(device="cpu"))
    for _ in job.steps():
        if first == np.inf:
            # Only the snapshot that turns out usable counts toward the time.
            paused = time.perf_counter()
            if 1 - r_squared(job.snapshot().restored, truth, gone) <= USABLE * (1 - peer):
                first = time.perf_counter() - started - looking
            looking += time.perf_counter() - paused
    ours = r_squared(job.snapshot().restored, truth, gone)
    return np.array([peer_seconds, first, time.perf_counter() - started - looking, peer, ours])


def solve_cloud(count: int) -> Callable[[], Any]:
    """A photograph draped over a wavy sheet."""
    xy = 511 * np.random.default_rng(1).random((2, count))
    colours = [map_coordinates(plane / 255, xy, order=1) for plane in data.astronaut().T]
    positions = np.column_stack([*xy, 30 * np.sin(xy[0] / 60) * np.cos(xy[1] / 45)])
    values = hidden(np.column_stack(colours))
    return lambda: restore_points(positions, values, device="cpu")


def solve_genes(count: int, folder: Path | None) -> Callable[[], Any]:
    """The `count` most abundant genes, as raw counts."""
    if folder is None:
        rng = np.random.default_rng(0)
        positions = np.indices((50, 58)).reshape(2, -1).T
        patterns = np.sin(positions @ rng.normal(0, 0.2, (2, 12)))
        counts = rng.poisson(np.exp(patterns @ rng.normal(0, 0.3, (12, count))))
    else:
        table = io.read(folder / "spots/spaceranger_new")
        abundant = np.argsort(-np.ravel(table.expression.sum(0)))[:count]
        positions, counts = table.coordinates, table.expression[:, abundant]
    return lambda: restore_expression(positions, counts, device="cpu")


def measure(prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> tuple[float, float]:
    return timed(prepare(*arguments))[1], peak_gb()


def grows_well(unit: str, size: int, prepare: Callable[..., Any], *arguments: Any) -> bool:
    runs = []
    for count in (size // 4, size):
        seconds, peak = in_new_process(measure, prepare, count, *arguments)
        print(f"{count} {unit}: {seconds:.1f} s, {peak:.2f} GB", flush=True)
        runs.append(seconds / count)
    growth = runs[1] / runs[0]
    print(f"  time for each at 4× the size: {growth:.2f}× (target: {GROWTH_LIMIT}×)")
    return growth <= GROWTH_LIMIT and peak < MEMORY_LIMIT_GB


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, metavar="DIR")
    parser.add_argument("--points", type=int, default=1_000_000, help="0 skips the large clouds")
    parser.add_argument("--genes", type=int, default=2000, help="0 skips the genes")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print(machine(), flush=True)

    met = True
    if arguments.points:
        met &= grows_well("points", arguments.points, solve_cloud)
    if arguments.genes:
        met &= grows_well("genes", arguments.genes, solve_genes, arguments.data)

    positions, truth = cloud(arguments.data)
    restore_points(positions[:200], truth[:200], device="cpu")  # loads torch
    races = [race(positions, truth) for _ in range(arguments.repeats)]
    spline, first, total, peer, ours = np.median(races, 0)
    print(f"{len(truth)} points, {KNOWN_SHARE:.0%} known")
    print(f"  thin-plate spline: {spline:.2f} s, R² {peer:.4f}")
    print(
        f"  first usable frame: {first:.2f} s, {first / spline:.1f}× (target: {FIRST_FRAME_LIMIT}×)"
    )
    print(f"  NeurTV: {total:.2f} s, {total / spline:.1f}× (target: {TOTAL_LIMIT}×), R² {ours:.4f}")
    met &= first <= FIRST_FRAME_LIMIT * spline and total <= TOTAL_LIMIT * spline
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
