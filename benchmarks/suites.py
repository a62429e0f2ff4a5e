"""Problems with a known answer, from scikit-image's samples or from a folder of data.

The folder may hold images/, microscopy/ (NAME_noisy.tif and NAME_gt.tif), hsi/ and clouds/.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from skimage import data

from napari_neurtv import io, samples

_FEWEST_BANDS, _SMALLEST_CUBE = 9, 100


@dataclass(frozen=True)
class Case:
    """`given` is NaN where hidden. Grids are (rows, columns, channels) with a peak of about 1."""

    given: np.ndarray
    truth: np.ndarray
    sigma: float = 0.0
    positions: np.ndarray | None = None

    def score(self, estimate: np.ndarray) -> float:
        """Grids: PSNR in dB, averaged over channels. Points: R² on the hidden values."""
        squares = (estimate - self.truth) ** 2
        if self.positions is None:
            return float(-10 * np.log10(squares.mean((0, 1))).mean())
        hidden = np.isnan(self.given[:, 0])
        return float(1 - (squares[hidden].mean(0) / self.truth[hidden].var(0)).mean())

    def quarter(self) -> Case:
        if self.positions is None:
            corner = tuple(slice(n // 2) for n in self.given.shape[:2])
            return replace(self, given=self.given[corner], truth=self.truth[corner])
        return Case(self.given[::4], self.truth[::4], positions=self.positions[::4])


def _rasters(folder: Path, *patterns: str) -> Iterator[np.ndarray]:
    for path in sorted(path for pattern in patterns for path in folder.rglob(pattern)):
        try:
            raster = io.read(path)
        except io.FileError:
            continue
        order = np.argsort([axis not in "YX" for axis in raster.axes], kind="stable")
        yield np.atleast_3d(np.asarray(raster.data).transpose(order))


def pictures(folder: Path | None, channels: int) -> list[np.ndarray]:
    """Colour pictures of 512 pixels or more are halved, as in the paper."""
    if folder is None:
        found = [data.astronaut(), data.chelsea(), data.immunohistochemistry()]
        found += [each[..., None] for each in (data.camera(), data.brick(), data.coins())]
    else:
        found = list(_rasters(folder / "images", "*.png", "*.tif", "*.tiff"))
    chosen = [each / np.iinfo(each.dtype).max for each in found if each.shape[2] == channels]
    return [each[::2, ::2] if channels == 3 and len(each) >= 512 else each for each in chosen]


def cubes(folder: Path | None) -> list[np.ndarray]:
    if folder is None:
        return [samples.hyperspectral_cube()[1].transpose(1, 2, 0)]
    found = _rasters(folder / "hsi", "*.mat", "*.hdr")
    large = (c for c in found if min(c.shape[:2]) >= _SMALLEST_CUBE and c.shape[2] >= _FEWEST_BANDS)
    return [cube / cube.max() for cube in large]


def _noisy(clean: list[np.ndarray], sigma: float) -> list[Case]:
    rng = np.random.default_rng(0)
    return [Case(each + rng.normal(0, sigma, each.shape), each, sigma) for each in clean]


def _colour(sigma: float, folder: Path | None) -> list[Case]:
    return _noisy(pictures(folder, 3), sigma)


def _microscopy(folder: Path | None) -> list[Case]:
    if folder is None:
        pairs = [samples.noisy_micrograph()]
    else:
        both = (_rasters(folder / "microscopy", name) for name in ("*_noisy.tif", "*_gt.tif"))
        pairs = list(zip(*both, strict=True))
    cases = []
    for noisy, clean in pairs:
        peak = 255 if noisy.dtype == np.uint8 else clean.max()
        noisy, clean = np.atleast_3d(noisy / peak), np.atleast_3d(clean / peak)
        cases.append(Case(noisy, clean, float(np.std(noisy - clean))))
    return cases


def _sampled(share: float, folder: Path | None) -> list[Case]:
    rng = np.random.default_rng(0)
    return [Case(np.where(rng.random(x.shape) < share, x, np.nan), x) for x in pictures(folder, 3)]


def _clouds(share: float, folder: Path | None) -> list[Case]:
    if folder is None:
        _, colours, positions = samples.coloured_cloud()
        clouds = [(positions, colours)]
    else:
        tables = map(io.read, sorted((folder / "clouds").glob("*.ply")))
        clouds = [(table.coordinates, table.colours) for table in tables]
    rng = np.random.default_rng(0)
    return [
        Case(np.where(rng.random((len(x), 1)) < share, x, np.nan), x, positions=positions)
        for positions, x in clouds
    ]


# Each suite names its kind of problem, and makes its cases from the folder.
SUITES: dict[str, tuple[str, Callable[[Path | None], list[Case]]]] = {
    **{f"colour, σ {s}": ("noise", partial(_colour, s)) for s in (0.02, 0.1, 0.2, 0.3)},
    "grey, σ 0.1": ("noise", lambda folder: _noisy(pictures(folder, 1), 0.1)),
    "microscopy": ("photons", _microscopy),
    **{f"sampled, {s:.0%}": ("gaps", partial(_sampled, s)) for s in (0.1, 0.2)},
    "cubes, σ 0.2": ("cube", lambda folder: _noisy(cubes(folder), 0.2)),
    **{f"clouds, {s:.0%}": ("points", partial(_clouds, s)) for s in (0.1, 0.2)},
}
