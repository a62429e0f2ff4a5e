"""Clouds and cubes beside an older release: time as a ratio, and quality.

    python benchmarks/releases.py --baseline DIR [--data DIR]

The baseline DIR is a checkout of another commit, such as `git worktree add DIR 3f2b817`. The data
DIR is laid out as suites.py says. The exit code is 1 if a target is missed.
"""

from __future__ import annotations

import argparse
import sys
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from measuring import machine, new_process, timed, verdict

if TYPE_CHECKING:
    from suites import Case

TASKS = {"clouds, 20%": "restore_points", "cubes, σ 0.2": "denoise_hsi"}
LEAST_SPEED_UP, REPEATS = 2.0, 5


def use_baseline(baseline: Path) -> None:
    sys.path.insert(0, str(baseline / "src"))
    import napari_neurtv

    if not Path(napari_neurtv.__file__).is_relative_to(baseline):
        raise ValueError(f"{baseline} holds no src/napari_neurtv")


def solve(task: str, *inputs: np.ndarray) -> tuple[np.ndarray, float]:
    import napari_neurtv

    return timed(lambda: getattr(napari_neurtv, task)(*inputs, device="cpu").restored)


def measure(suite: str, folder: Path | None, processes: list[Executor]) -> np.ndarray:
    """Each process's mean seconds and score. They take turns, so a change of pace hits both."""
    from suites import SUITES  # not at the top, where the baseline's process would load this code

    def run(process: Executor, case: Case) -> tuple[float, float]:
        inputs = [each for each in (case.positions, case.given) if each is not None]
        restored, seconds = process.submit(solve, TASKS[suite], *inputs).result()
        return seconds, case.score(restored)

    cases = SUITES[suite][1](folder)
    for process in processes:
        run(process, cases[0])  # loads the libraries
    rounds = [[[run(each, case) for each in processes] for case in cases] for _ in range(REPEATS)]
    return np.median(rounds, 0).mean(0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--baseline", type=Path, metavar="DIR", required=True)
    parser.add_argument("--data", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    print(machine(), flush=True)
    met = True
    with new_process() as current, new_process() as old:
        old.submit(use_baseline, arguments.baseline.resolve()).result()
        for suite in TASKS:
            ours, theirs = measure(suite, arguments.data, [current, old])
            for name, (seconds, score) in (("this code", ours), ("baseline", theirs)):
                print(f"{suite}, {name}: {seconds:.2f} s a case, score {score:.4f}")
            met &= verdict("Speed-up", theirs[0] / ours[0], at_least=LEAST_SPEED_UP)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
