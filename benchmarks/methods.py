"""NeurTV and its peers, each as a function of a case and one setting.

Each imports its own library, so that a process's peak memory is that method's alone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from suites import Case

import napari_neurtv


def neurtv(task: str) -> Callable[[Case, Any], np.ndarray]:
    def run(case: Case, _: Any) -> np.ndarray:
        function = getattr(napari_neurtv, task)
        if case.positions is None:
            return function(case.given, channel_axis=-1, device="cpu").restored
        return function(case.positions, case.given, device="cpu").restored

    return run


def total_variation(case: Case, weight: float) -> np.ndarray:
    from skimage.restoration import denoise_tv_chambolle

    return denoise_tv_chambolle(case.given, weight * case.sigma, channel_axis=-1)


def non_local_means(case: Case, cutoff: float) -> np.ndarray:
    from skimage.restoration import denoise_nl_means

    options = {"h": cutoff * case.sigma, "sigma": case.sigma, "channel_axis": -1}
    return np.atleast_3d(denoise_nl_means(case.given, 5, 8, **options))


def _bm3d(image: np.ndarray, sigma: float) -> np.ndarray:
    import bm3d

    if image.shape[2] == 3:
        return bm3d.bm3d_rgb(image, sigma)
    return bm3d.bm3d(image[..., 0], sigma)[..., None]


def block_matching(case: Case, factor: float) -> np.ndarray:
    return _bm3d(case.given, factor * case.sigma)


def stabilised_block_matching(case: Case, factor: float) -> np.ndarray:
    """The generalised Anscombe transform, with the noise model fitted against the truth."""
    squares = (case.given - case.truth).ravel() ** 2
    weights = 1 / (case.truth.ravel() + case.truth.mean())
    gain, floor = np.polyfit(case.truth.ravel(), squares, 1, w=weights)
    shift = 3 / 8 * gain**2 + max(floor, 0)
    level = _bm3d(2 / gain * np.sqrt(np.maximum(gain * case.given + shift, 0)), factor)
    restored = ((gain * level / 2) ** 2 - shift) / gain
    return restored + np.mean(case.given - restored)


def biharmonic(case: Case, _: Any) -> np.ndarray:
    from skimage.restoration import inpaint_biharmonic

    planes = (np.ascontiguousarray(plane) for plane in np.moveaxis(case.given, 2, 0))
    return np.dstack([inpaint_biharmonic(np.nan_to_num(p), np.isnan(p)) for p in planes])


def subspace_block_matching(case: Case, rank: int) -> np.ndarray:
    mean = case.given.mean((0, 1))
    spectra = (case.given - mean).reshape(-1, len(mean))
    basis = np.linalg.eigh(spectra.T @ spectra)[1][:, -rank:]
    images = (case.given - mean) @ basis
    return np.dstack([_bm3d(images[..., [k]], case.sigma) for k in range(rank)]) @ basis.T + mean


def _filled(case: Case, fit: Callable[[np.ndarray, np.ndarray], Callable[..., Any]]) -> np.ndarray:
    hidden, result = np.isnan(case.given[:, 0]), case.given.copy()
    result[hidden] = fit(case.positions[~hidden], case.given[~hidden])(case.positions[hidden])
    return result


def nearest_neighbours(case: Case, count: int) -> np.ndarray:
    from sklearn.neighbors import KNeighborsRegressor

    return _filled(
        case, lambda x, y: KNeighborsRegressor(count, weights="distance").fit(x, y).predict
    )


def random_forest(case: Case, features: float) -> np.ndarray:
    from sklearn.ensemble import RandomForestRegressor

    forest = RandomForestRegressor(max_features=features, random_state=0, n_jobs=-1)
    return _filled(case, lambda x, y: forest.fit(x, y).predict)


def thin_plate(case: Case, smoothing: float) -> np.ndarray:
    from scipy.interpolate import RBFInterpolator
    from scipy.spatial import KDTree

    def fit(x: np.ndarray, y: np.ndarray) -> RBFInterpolator:
        gap = np.median(KDTree(x).query(x, 2)[0][:, 1])
        return RBFInterpolator(x, y, neighbors=30, smoothing=smoothing * gap**2)

    return _filled(case, fit)


Method = tuple[Callable[[Case, Any], np.ndarray], Sequence[Any]]
_LOCAL: dict[str, Method] = {
    "NeurTV": (neurtv("denoise"), [None]),
    "TV": (total_variation, (0.2, 0.35, 0.5, 0.7, 0.9, 1.2)),
    "Non-local means": (non_local_means, (0.3, 0.45, 0.6, 0.8, 1.1)),
}
# For each kind of problem: the methods, with the settings that each may choose from.
METHODS: dict[str, dict[str, Method]] = {
    "noise": {**_LOCAL, "BM3D": (block_matching, [1.0])},
    "photons": {**_LOCAL, "Anscombe + BM3D": (stabilised_block_matching, (1.0, 1.15))},
    "gaps": {"NeurTV": (neurtv("inpaint"), [None]), "Biharmonic": (biharmonic, [None])},
    "cube": {
        "NeurTV": (neurtv("denoise_hsi"), [None]),
        "Subspace + BM3D": (subspace_block_matching, (4, 7)),
    },
    "points": {
        "NeurTV": (neurtv("restore_points"), [None]),
        "k-NN": (nearest_neighbours, (2, 3, 5, 8)),
        "Random forest": (random_forest, (0.34, 1.0)),
        "Thin-plate spline": (thin_plate, (0.0, 0.1, 1.0)),
    },
}
