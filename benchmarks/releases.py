"""Clouds and cubes beside an older release: time as a ratio, and quality.

    python benchmarks/releases.py --baseline DIR [--data DIR]

The baseline DIR is a checkout of another commit, such as `git worktree add DIR 3f2b817`. The data
DIR is laid out as suites.py says. The exit code is 1 if a target is missed.
"""

from __future__ import annotations

import argparse
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from measuring import in_new_process, machine, timed, verdict

TASKS = {"clouds, 20%": "restore_points", "cubes, σ 0.2": "denoise_hsi"}
LEAST_SPEED_UP, REPEATS = 2.0, 3


def solve_all(task: str, inputs: list[tuple[np.ndarray, ...]], baseline: Path | None) -> list[Any]:
    """Each result with its seconds."""
    if baseline is not None:
        sys.path.insert(0, str(baseline / "src"))
    import napari_neurtv

    if baseline is not None and not Path(napari_neurtv.__file__).is_relative_to(baseline):
        raise SystemExit(f"{baseline} holds no src/napari_neurtv")
    solve = partial(getattr(napari_neurtv, task), device="cpu")
    solve(*inputs[0])  # loads the libraries
    return [timed(lambda each=each: solve(*each).restored) for each in inputs]


def measure(suite: str, folder: Path | None, baseline: Path | None) -> tuple[float, float]:
    """The mean seconds and score over the suite's cases."""
    from suites import SUITES  # not at the top, where the baseline's process would load this code

    cases = SUITES[suite][1](folder)
    inputs = [(c.given,) if c.positions is None else (c.positions, c.given) for c in cases]
    results, times = zip(*in_new_process(solve_all, TASKS[suite], inputs, baseline), strict=True)
    scores = [case.score(result) for case, result in zip(cases, results, strict=True)]
    return float(np.mean(times)), float(np.mean(scores))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--baseline", type=Path, metavar="DIR", required=True)
    parser.add_argument("--data", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    print(machine(), flush=True)
    met, sources = True, (None, arguments.baseline.resolve())
    for suite in TASKS:
        runs = [
            [measure(suite, arguments.data, source) for source in sources] for _ in range(REPEATS)
        ]
        ours, theirs = np.median(runs, 0)
        for name, (seconds, score) in (("this code", ours), ("baseline", theirs)):
            print(f"{suite}, {name}: {seconds:.2f} s a case, score {score:.4f}")
        met &= verdict("Speed-up", theirs[0] / ours[0], at_least=LEAST_SPEED_UP)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
