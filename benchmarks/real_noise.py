"""Real recordings, beside the best Gaussian blur and BM3D with the true variance and spectrum.

    python benchmarks/real_noise.py [--data DIR]

Each folder in DIR/detectors is a suite of NAME_noisy.tif and NAME_gt.tif. A grey reference is
brought to its exposure's scale, and its range is the peak. Without DIR the recordings are those of
detectors.py. Prints a table in Markdown.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import bm3d
import numpy as np
from detectors import Recording, recordings
from measuring import machine, timed
from scipy import fft, integrate, ndimage
from tifffile import imread

from napari_neurtv import denoise

np.trapz = np.trapezoid  # noqa: NPY201  bm3d needs the old name for a spectrum
BLURS = (0, 0.5, 0.7, 1, 1.4, 2, 2.8, 4, 6)
SIGNAL_BINS, SPECTRUM_BLUR = 16, 0.008  # the blur is a share of all frequencies
# Brightness and two colour differences.
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def exposures(folder: Path) -> Iterator[Recording]:
    for path in sorted(folder.glob("*_noisy.tif")):
        noisy, clean = imread(path), imread(str(path).replace("_noisy", "_gt")).astype(float)
        if noisy.ndim == 2:
            clean = np.polyval(np.polyfit(clean.ravel(), noisy.ravel().astype(float), 1), clean)
        peak = np.ptp(clean) if noisy.ndim == 2 else 255
        yield Recording(path.stem, noisy / peak, clean / peak)


def informed_bm3d(noisy: np.ndarray, clean: np.ndarray) -> np.ndarray:
    """The variance is made even by the true curve, and BM3D gets the true spectrum of the rest."""
    bins = np.array_split(np.argsort(clean, axis=None), SIGNAL_BINS)
    signal = [clean.flat[each].mean() for each in bins]
    sigma = [np.std(noisy.flat[each] - clean.flat[each]) + 1e-4 for each in bins]
    levels = np.linspace(min(noisy.min(), clean.min()), max(noisy.max(), clean.max()), 2048)
    even = integrate.cumulative_trapezoid(1 / np.interp(levels, signal, sigma), levels, initial=0)
    even /= even[-1]
    basis = OPPONENT if noisy.ndim == 3 else np.eye(1)
    given, truth = (np.atleast_3d(np.interp(x, levels, even)) @ basis.T for x in (noisy, clean))
    error = given - truth
    power = abs(fft.fft2(error - ndimage.gaussian_filter(error, 16, axes=(0, 1)), axes=(0, 1))) ** 2
    widths = [SPECTRUM_BLUR * length for length in power.shape[:2]]
    power = ndimage.gaussian_filter(power, widths, mode="wrap", axes=(0, 1))
    result = np.atleast_3d(bm3d.bm3d(given.squeeze(), power.squeeze())) @ basis
    result = np.interp(result, even, levels).reshape(noisy.shape)
    # The transform is biased by an amount that depends on the brightness.
    bins = np.array_split(np.argsort(result, axis=None), SIGNAL_BINS)
    found, seen = ([x.flat[each].mean() for each in bins] for x in (result, noisy))
    return result + np.interp(result, found, np.subtract(seen, found))


def scores(recording: Recording) -> tuple[float, ...]:
    """PSNR of the input, the blur, BM3D and NeurTV; the change of the total; both times."""
    _, noisy, clean = recording

    def psnr(estimate: np.ndarray) -> float:
        return float(-10 * np.log10(np.mean(np.square(estimate - clean))))

    blur = max(psnr(ndimage.gaussian_filter(noisy, width, axes=(0, 1))) for width in BLURS)
    ours, seconds = timed(partial(denoise, noisy, channel_axis=-1 if noisy.ndim == 3 else None))
    peer, peer_seconds = timed(partial(informed_bm3d, noisy, clean))
    change = abs(ours.restored.sum() / noisy.sum() - 1)
    return psnr(noisy), blur, psnr(peer), psnr(ours.restored), change, peer_seconds, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, metavar="DIR")
    folder = parser.parse_args().data
    suites = {"simulated": recordings(24)}
    if folder is not None:
        suites = {each.name: exposures(each) for each in sorted((folder / "detectors").iterdir())}
    warnings.simplefilter("ignore")
    denoise(next(recordings(1)).noisy)  # loads the libraries
    print(machine(), "\n")
    print("| Suite | Input | Best blur | BM3D | NeurTV | Worst against the blur ", end="")
    print("| Worst change of the total | BM3D, s | NeurTV, s |\n" + "|---" * 9 + "|")
    for name, suite in suites.items():
        table = np.array([scores(each) for each in suite])
        *quality, _, peer_seconds, seconds = table.mean(0)
        cells = [f"{name} ({len(table)})", *(f"{each:.2f}" for each in quality)]
        cells += [f"{np.min(table[:, 3] - table[:, 1]):+.2f}", f"{table[:, 4].max():.2%}"]
        print("|", " | ".join([*cells, f"{peer_seconds:.1f}", f"{seconds:.1f}"]), "|", flush=True)


if __name__ == "__main__":
    main()
