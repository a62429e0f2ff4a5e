"""Fits the constants of the noise model and the last guide, on the recordings of detectors.py.

    python benchmarks/fit_noise_constants.py [--recordings N] [--rounds N] [NAME...]

Each constant in turn is tried lower and higher, and the best value is kept. The score is the gain
over the best Gaussian blur: its mean, plus that of the worst fifth. Nothing is written: copy a
value that clearly gains into the source. The last lines show how well the check tells λ's apart.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
from detectors import Recording, recordings
from scipy import ndimage

from napari_neurtv import Restoration, denoise
from napari_neurtv.grid import recipes
from napari_neurtv.noise import check, pools, spectrum, variance

FACTOR, LEAST_GAIN = 1.3, 0.02
BLURS = (0, 0.5, 0.7, 1, 1.4, 2, 2.8, 4, 6)
# Each is a module, and the path to a number inside it.
CONSTANTS: dict[str, tuple[Any, ...]] = {
    **{name: (recipes, "FINAL_GUIDE", name) for name in ("coarse_share", "cutoff", "cutoff_power")},
    **{
        name: (recipes, "FINAL_GUIDE", "shrinkage", *path)
        for name, *path in (
            ("lone_threshold", "thresholds", 0),
            ("around", "around"),
            ("exponent", "exponent"),
        )
    },
    "texture_error": (pools, "TEXTURE_ERROR"),
    "most_leak": (pools, "_MOST_LEAK"),
    "curve_error": (variance, "_CURVE_ERROR"),
    "flank_share": (spectrum, "_FLANK_SHARE"),
    "hidden_rise": (spectrum, "_HIDDEN_RISE", 0),
}


def scaled(holder: Any, path: Sequence[Any], factor: float) -> Any:
    """`holder` with the number at `path` multiplied. A module is changed in place."""
    if not path:
        return holder * factor
    key, *rest = path
    if isinstance(holder, tuple):
        return (*holder[:key], scaled(holder[key], rest, factor), *holder[key + 1 :])
    value = scaled(getattr(holder, key), rest, factor)
    if isinstance(holder, ModuleType):
        return setattr(holder, key, value)
    return replace(holder, **{key: value})


def solved(case: Recording, **settings: float) -> Restoration:
    return denoise(case.noisy, channel_axis=-1 if case.noisy.ndim == 3 else None, **settings)


def psnr(estimate: np.ndarray, case: Recording) -> float:
    return float(-10 * np.log10(np.mean(np.square(estimate - case.clean))))


def fit(cases: list[Recording], names: list[str], rounds: int) -> None:
    blurs = [
        max(psnr(ndimage.gaussian_filter(case.noisy, width, axes=(0, 1)), case) for width in BLURS)
        for case in cases
    ]

    def score() -> float:
        gains = np.sort(np.subtract([psnr(solved(case).restored, case) for case in cases], blurs))
        return float(gains.mean() + gains[: -(-len(gains) // 5)].mean())

    best, factors = score(), dict.fromkeys(names, 1.0)
    print(f"as in the source: {best:.3f}", flush=True)
    for name in names * rounds:
        module, *path = CONSTANTS[name]
        for factor in (1 / FACTOR, FACTOR):
            scaled(module, path, factor)
            print(f"{name} × {factors[name] * factor:.2f}: {(tried := score()):.3f}", flush=True)
            if tried > best + LEAST_GAIN:
                best, factors[name] = tried, factors[name] * factor
                break
            scaled(module, path, 1 / factor)
    print("multiply by:", {name: round(by, 2) for name, by in factors.items() if by != 1})


def show_gap(cases: list[Recording]) -> None:
    automatic = [solved(case).settings.lam for case in cases]
    for factor in (0.25, 1, 4):
        said = [
            solved(case, lam=factor * lam).warnings
            for case, lam in zip(cases, automatic, strict=True)
        ]
        little, much = (sum(w in each for each in said) for w in (check.TOO_LITTLE, check.TOO_MUCH))
        print(f"λ × {factor}: of {len(cases)}, {little} remove too little and {much} too much")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CONSTANTS))
    parser.add_argument("--recordings", type=int, default=66)
    parser.add_argument("--rounds", type=int, default=1, help="0 shows only the check")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(CONSTANTS):
        parser.error(f"there is no constant {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    cases = list(recordings(arguments.recordings))
    fit(cases, arguments.names or list(CONSTANTS), arguments.rounds)
    show_gap(cases)


if __name__ == "__main__":
    main()
