"""Timing and peak memory, shared by the benchmarks. Linux and macOS only."""

from __future__ import annotations

import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any


def machine() -> str:
    return f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}"


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    result = work()
    return result, time.perf_counter() - started


def median_seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    return statistics.median(timed(work)[1] for _ in range(repeats))


def alternating_seconds(*works: Callable[[], Any], repeats: int = 3) -> list[float]:
    """The median time of each. They take turns, so that a change of the machine's pace hits all."""
    rounds = [[timed(work)[1] for work in works] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def peak_gb() -> float:
    """This process's peak resident memory."""
    status = Path("/proc/self/status")
    if status.exists():
        # Unlike getrusage, this does not inherit the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def new_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, get_context("spawn"))


def in_new_process(work: Callable[..., Any], *arguments: Any) -> Any:
    with new_process() as pool:
        return pool.submit(work, *arguments).result()


def verdict(name: str, value: float, *, at_most: float = float("inf"), at_least: float = 0) -> bool:
    met = at_least <= value <= at_most
    target = f"at least {at_least:g}" if at_least else f"at most {at_most:g}"
    print(f"{name}: {value:.2f} ({target}: {'met' if met else 'MISSED'})", flush=True)
    return met
