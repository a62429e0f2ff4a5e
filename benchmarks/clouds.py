"""Filling the colours of clouds, beside an older release: time as a ratio, and R².

    python benchmarks/clouds.py --baseline DIR --data DIR

The baseline DIR is a checkout of another commit, such as `git worktree add DIR 3f2b817`. The data
DIR holds clouds/*.ply. The exit code is 1 if the target is missed.
"""

from __future__ import annotations

import argparse
import sys
from functools import partial
from pathlib import Path

import numpy as np
from measuring import in_new_process, machine, timed, verdict

KNOWN_SHARE, LEAST_SPEED_UP, REPEATS = 0.2, 2.0, 3


def measure(folder: Path, baseline: Path | None) -> tuple[float, float]:
    """The mean seconds and R² over the clouds."""
    if baseline is not None:
        sys.path.insert(0, str(baseline / "src"))
    from napari_neurtv import io, restore_points

    if baseline is not None and not Path(io.__file__).is_relative_to(baseline):
        raise SystemExit(f"{baseline} holds no src/napari_neurtv")
    runs = []
    for path in sorted(folder.glob("clouds/*.ply")):
        table = io.read(path)
        positions, truth = table.coordinates, table.colours
        gone = np.random.default_rng(0).random(len(truth)) >= KNOWN_SHARE
        restore_points(positions[:200], truth[:200], device="cpu")  # loads torch
        values = np.where(gone[:, None], np.nan, truth)
        result, seconds = timed(partial(restore_points, positions, values, device="cpu"))
        errors = np.square(result.restored - truth)[gone].mean(0)
        runs.append((seconds, np.mean(1 - errors / truth[gone].var(0))))
    return tuple(np.mean(runs, 0))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for flag in ("--baseline", "--data"):
        parser.add_argument(flag, type=lambda x: Path(x).resolve(), metavar="DIR", required=True)
    arguments = parser.parse_args()
    print(machine(), flush=True)
    runs = [
        [in_new_process(measure, arguments.data, source) for source in (None, arguments.baseline)]
        for _ in range(REPEATS)
    ]
    ours, theirs = np.median(runs, 0)
    for name, (seconds, score) in (("This code", ours), ("Baseline", theirs)):
        print(f"{name}: {seconds:.2f} s for a cloud, R² {score:.4f}")
    return 0 if verdict("Speed-up", theirs[0] / ours[0], at_least=LEAST_SPEED_UP) else 1


if __name__ == "__main__":
    sys.exit(main())
