"""Single-cell counts at scale: time and peak memory, beside an older release and as they grow.

    python benchmarks/cells.py [--baseline DIR] [--data DIR] [--cells N] [--largest N]

The baseline DIR is a checkout of another commit, such as `git worktree add DIR 3f2b817`. The data
DIR holds spots/xenium_breast.h5ad, which is tiled and thinned at random to reach the size; without
it the tissue is simulated. Each run is a process of its own. The exit code is 1 if a target is
missed. Linux and macOS only.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import anndata
import numpy as np
import scipy.sparse
from measuring import in_new_process, machine, peak_gb, verdict

GENES, TILE, TYPES = 313, 6000, 12
KEPT_MOLECULES = 0.9
LEAST_SPEED_UP, MEMORY_LIMIT_GB, GROWTH_LIMIT = 5.0, 2.0, 1.25


class Run(NamedTuple):
    seconds: float
    peak_gb: float
    first_picture: float


def simulated_tile(random: np.random.Generator) -> tuple[np.ndarray, Any]:
    """Cell types whose shares vary smoothly, with about 160 molecules in a cell."""
    positions = random.random((TILE, 2))
    liking = 2 * np.sin(positions @ random.normal(0, 8, (2, TYPES)))
    types = (liking + random.gumbel(size=liking.shape)).argmax(1)
    rates = random.gamma(0.2, 2.3, (TYPES, GENES))[types] * random.lognormal(0, 0.5, (TILE, 1))
    return positions, scipy.sparse.csr_matrix(random.poisson(rates))


def tissue(cells: int, folder: Path | None) -> tuple[np.ndarray, Any]:
    random = np.random.default_rng(0)
    if folder is None:
        positions, counts = simulated_tile(random)
    else:
        section = anndata.read_h5ad(folder / "spots/xenium_breast.h5ad")
        positions, counts = np.asarray(section.obsm["spatial"], float), section.X.tocsr()
    tiles = np.arange(math.ceil(cells / len(positions)))
    corners = np.column_stack(np.divmod(tiles, math.isqrt(len(tiles)))) * np.ptp(positions, axis=0)
    parts = [counts.astype(np.float32) for _ in tiles]
    for part in parts:
        part.data[:] = random.binomial(part.data.astype(int), KEPT_MOLECULES)
        part.eliminate_zeros()
    everywhere = (corners[:, None] + positions).reshape(-1, 2)
    return everywhere[:cells], scipy.sparse.vstack(parts, format="csr")[:cells]


def measure(cells: int, folder: Path | None, baseline: Path | None, first_picture: bool) -> Run:
    if baseline is not None:
        sys.path.insert(0, str(baseline / "src"))
    import torch  # noqa: F401  Loading it is no part of a solve.

    import napari_neurtv

    if baseline is not None and not Path(napari_neurtv.__file__).is_relative_to(baseline):
        raise SystemExit(f"{baseline} holds no src/napari_neurtv")
    positions, counts = tissue(cells, folder)
    started = time.perf_counter()
    napari_neurtv.restore_expression(positions, counts, device="cpu")
    seconds, peak = time.perf_counter() - started, peak_gb()
    if not first_picture:
        return Run(seconds, peak, math.nan)
    from napari_neurtv import jobs
    from napari_neurtv.problems.problem import PointProblem

    started = time.perf_counter()
    problem = PointProblem("restore_expression", positions, counts)
    jobs.start(problem, napari_neurtv.Settings(device="cpu")).snapshot()
    return Run(seconds, peak, time.perf_counter() - started)


def reported(name: str, cells: int, folder: Path | None, baseline: Path | None = None) -> Run:
    run: Run = in_new_process(measure, cells, folder, baseline, baseline is None)
    first = "" if baseline else f", first picture after {run.first_picture:.1f} s"
    print(f"{name}, {cells:,} cells: {run.seconds:.1f} s, {run.peak_gb:.2f} GB{first}", flush=True)
    return run


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--baseline", type=lambda path: Path(path).resolve(), metavar="DIR")
    parser.add_argument("--data", type=Path, metavar="DIR")
    parser.add_argument("--cells", type=int, default=103_000)
    parser.add_argument(
        "--baseline-cells",
        type=int,
        help="run the baseline on fewer cells, and scale its time up in proportion",
    )
    parser.add_argument("--largest", type=int, default=500_000, help="0 skips the growth")
    arguments = parser.parse_args()
    cells, folder = arguments.cells, arguments.data
    print(machine(), flush=True)

    ours = reported("This code", cells, folder)
    met = verdict("Peak GB", ours.peak_gb, at_most=MEMORY_LIMIT_GB)
    if arguments.baseline:
        fewer = arguments.baseline_cells or cells
        seconds = reported("Baseline", fewer, folder, arguments.baseline).seconds * cells / fewer
        name = "Speed-up" + ", extrapolated" * (fewer != cells)
        met &= verdict(name, seconds / ours.seconds, at_least=LEAST_SPEED_UP)
    if arguments.largest:
        large, times = reported("This code", arguments.largest, folder), arguments.largest / cells
        for name, growth in (
            ("Time", large.seconds / ours.seconds),
            ("Memory", large.peak_gb / ours.peak_gb),
        ):
            met &= verdict(f"{name} per cell, as a ratio", growth / times, at_most=GROWTH_LIMIT)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
