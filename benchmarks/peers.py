"""NeurTV beside its peers: quality, time, peak memory and growth with size.

    python benchmarks/peers.py [--data DIR] [--plot FILE] [SUITE...]

NeurTV gets its defaults. A peer gets the true noise level and, case by case, the best of its
settings; only that run is timed. Each method runs in a process of its own.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measuring import in_new_process, machine, peak_gb, timed
from methods import METHODS
from suites import SUITES

_PLOTTED = ("colour, σ 0.1", "grey, σ 0.1", "cubes, σ 0.2", "clouds, 10%")


class Row(NamedTuple):
    cases: int
    score: float
    seconds: float
    gigabytes: float
    growth: float  # time for the first case over the time for a quarter of it


def measure(suite: str, name: str, folder: Path | None) -> Row | None:
    kind, make = SUITES[suite]
    cases, (method, settings) = make(folder), METHODS[kind][name]
    if not cases:
        return None
    method(cases[0].quarter().quarter(), settings[0])  # loads the library
    best = []
    for case in cases:
        runs = [(*timed(lambda c=case, s=setting: method(c, s)), setting) for setting in settings]
        estimate, seconds, setting = max(runs, key=lambda run, c=case: c.score(run[0]))
        best.append((case.score(estimate), seconds, setting))
    small = timed(lambda: method(cases[0].quarter(), best[0][2]))[1]
    score, seconds = np.mean([each[:2] for each in best], axis=0)
    return Row(len(cases), score, seconds, peak_gb(), best[0][1] / small)


def plot(results: dict[str, dict[str, Row]], path: Path) -> None:
    from matplotlib.figure import Figure

    shown = [suite for suite in _PLOTTED if suite in results] or list(results)[:4]
    figure = Figure(figsize=(3.2 * len(shown), 3.2), layout="constrained")
    for axes, suite in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
        for name, row in results[suite].items():
            axes.scatter(row.seconds, row.score, color="#c2410c" if name == "NeurTV" else "#475569")
            place = {"xytext": (0, 6), "textcoords": "offset points", "ha": "center"}
            axes.annotate(name, (row.seconds, row.score), **place)
        measure_name = "R²" if SUITES[suite][0] == "points" else "PSNR (dB)"
        axes.set(title=suite, xscale="log", xlabel="seconds", ylabel=measure_name)
        axes.margins(0.35, 0.2)
        axes.tick_params(which="minor", labelbottom=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "suites", nargs="*", help=f"beginnings of: {'; '.join(SUITES)}".replace("%", "%%")
    )
    parser.add_argument("--data", type=Path, metavar="DIR", help="laid out as suites.py says")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save quality against time")
    arguments = parser.parse_args()
    chosen = [suite for suite in SUITES if suite.startswith(tuple(arguments.suites or [""]))]
    if not chosen:
        parser.error(f"no suite begins like that; there are: {'; '.join(SUITES)}")

    print(machine(), "\n\n| Suite | Method | Score | Seconds | Peak GB | Time for 4× the data |")
    print("|---|---|---|---|---|---|")
    results: dict[str, dict[str, Row]] = {}
    for suite in chosen:
        kind = SUITES[suite][0]
        digits = 3 if kind == "points" else 2
        for name in METHODS[kind]:
            if row := in_new_process(measure, suite, name, arguments.data):
                results.setdefault(suite, {})[name] = row
                print(
                    f"| {suite} ({row.cases}) | {name} | {row.score:.{digits}f} "
                    f"| {row.seconds:.2f} | {row.gigabytes:.2f} | {row.growth:.1f}× |",
                    flush=True,
                )
    if arguments.plot and results:
        plot(results, arguments.plot)


if __name__ == "__main__":
    main()
