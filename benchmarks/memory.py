"""Peak memory of `napari-neurtv denoise`: a large TIFF, and Zarr to Zarr at two sizes.

    python benchmarks/memory.py

Each run is a process of its own. The exit code is 1 if a target is missed. Linux and macOS only.
"""

from __future__ import annotations

import argparse
import os
import platform
import sys
import tempfile
import time
from multiprocessing import get_context
from pathlib import Path

TIFF_LIMIT_GB = 1.5
GROWTH_LIMIT = 1.15


def make_input(path: Path, side: int, repeats: int) -> None:
    """A uint16 photograph with shot noise, `side` pixels wide and `repeats` times as tall."""
    import numpy as np
    import tifffile
    import zarr
    from skimage import data

    picture = data.camera()
    photons = np.pad(picture, (0, max(side - len(picture), 0)), "symmetric")[:side, :side] + 10.0
    rng = np.random.default_rng(0)

    def exposure() -> np.ndarray:
        return (100 * rng.poisson(photons)).astype(np.uint16)

    if path.suffix == ".tif":
        tifffile.imwrite(path, exposure())
        return
    array = zarr.create_array(path, shape=(repeats * side, side), dtype="uint16", chunks=(512, 512))
    for index in range(repeats):
        array[index * side : (index + 1) * side] = exposure()


def peak_gb(source: Path, side: int, repeats: int, flags: list[str]) -> float:
    # A child starts with its parent's peak, so the parent must never hold the data.
    maker = get_context("spawn").Process(target=make_input, args=(source, side, repeats))
    maker.start()
    maker.join()
    output = source.with_stem("restored-" + source.stem)
    line = [sys.executable, "-m", "napari_neurtv", "denoise", str(source), "-o", str(output)]
    started = time.perf_counter()
    _, status, usage = os.wait4(os.posix_spawn(sys.executable, line + flags, os.environ), 0)
    if status:
        sys.exit(f"denoising {source.name} failed")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    seconds = time.perf_counter() - started
    print(
        f"{source.suffix[1:]} {repeats * side}×{side}: {peak:.2f} GB, {seconds:.0f} s", flush=True
    )
    return peak


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tiff-side", type=int, default=4096)
    parser.add_argument("--zarr-side", type=int, default=1536, help="width of the stores")
    parser.add_argument("--max-num-iter", help="fewer steps, for a quicker look")
    arguments = parser.parse_args()
    flags = ["--device", "cpu"]
    flags += ["--max-num-iter", arguments.max_num_iter] if arguments.max_num_iter else []
    print(f"{platform.platform()}, {os.cpu_count()} cores", flush=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tiff = peak_gb(folder / "large.tif", arguments.tiff_side, 1, flags)
        # Even the smaller store has a block with margins above and below, which costs the most.
        small = peak_gb(folder / "small.zarr", arguments.zarr_side, 2, flags)
        large = peak_gb(folder / "large.zarr", arguments.zarr_side, 20, flags)
    print(f"TIFF: {tiff:.2f} GB (target: under {TIFF_LIMIT_GB})")
    print(f"Zarr at ten times the size: {large / small:.2f}× the memory (target: {GROWTH_LIMIT}×)")
    return 0 if tiff < TIFF_LIMIT_GB and large / small <= GROWTH_LIMIT else 1


if __name__ == "__main__":
    sys.exit(main())
