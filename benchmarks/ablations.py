"""The paper's ablations at a small size, as PSNR in dB at σ = 0.1.

    python benchmarks/ablations.py

Each variant gets the best of several λ around its automatic one. The non-local term is off, as in
the paper, except where it is the subject.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from measuring import machine, timed
from skimage import data

from napari_neurtv import denoise

SIGMA = 0.1
FACTORS = (0.5, 0.7, 0.85, 1.0, 1.2, 1.5, 2.0)


def best_psnr(
    images: list[np.ndarray], factors: tuple[float, ...] = FACTORS, **settings: Any
) -> float:
    settings = {"non_local": False, "device": "cpu"} | settings
    scores = []
    for clean in images:
        noisy = clean + np.random.default_rng(0).normal(0, SIGMA, clean.shape)
        lam = denoise(noisy, **settings | {"max_num_iter": 1}).settings.lam
        results = (denoise(noisy, lam=factor * lam, **settings).restored for factor in factors)
        scores.append(max(-10 * np.log10(np.mean((each - clean) ** 2)) for each in results))
    return float(np.mean(scores))


def report(title: str, scores: dict[Any, float]) -> None:
    print(
        f"| {title} | " + "; ".join(f"{k}: {v:.2f}" for k, v in scores.items()) + " |", flush=True
    )


def main() -> None:
    print(machine(), "\n\n| Question | PSNR |\n|---|---|")
    portrait = data.astronaut()[:256:2, 128:384:2].mean(2)
    photos = [
        each / 255 for each in (data.camera()[100:228, 200:328], portrait, data.brick()[:128, :128])
    ]
    patch = [photos[0][:48, :48]]
    rows, columns = np.indices((96, 96))
    stripes = [0.5 + 0.3 * np.sin(rows * np.cos(np.pi / 6) + columns * np.sin(np.pi / 6))]
    ramp = [1 - np.hypot(rows - 48, columns - 48) / 68]

    for backbone in ("tensor", "siren", "fourier"):
        without = best_psnr(patch, (1.0,), backbone=backbone, regularizer="none")
        with_it = best_psnr(patch, (0.7, 1.0, 1.4), backbone=backbone)
        report(f"Regularizer, {backbone} backbone", {"off": without, "on": with_it})
    for name, form in (("derivatives", "first-order"), ("differences", "difference")):
        scores = {n: best_psnr(photos, regularizer=form, oversampling=n) for n in (1, 2, 3, 4)}
        report(f"Oversampling, {name}", {f"{n}×": score for n, score in scores.items()})
    report(
        "Oversampling, space-variant",
        {f"{n}×": best_psnr(photos, oversampling=n) for n in (1, 2, 3, 4)},
    )
    report(
        "α rule",
        {rule: best_psnr(photos, alpha_rule=rule) for rule in ("first-order", "second-order")},
    )
    report(
        "Parts of the default",
        {
            "α alone": best_psnr(photos, directions=False, kappa=0),
            "with directions": best_psnr(photos, kappa=0),
            "with curvature": best_psnr(photos),
            "with the non-local term": best_psnr(photos, non_local=True),
        },
    )
    forms = ("first-order", "directional", "space-variant")
    report(
        "Stripes at 30°", {name: best_psnr(stripes, regularizer=name, theta=30) for name in forms}
    )
    report(
        "A ramp",
        {name: best_psnr(ramp, regularizer=name) for name in ("first-order", "second-order")},
    )

    for name, settings in (("default", {"non_local": None}), ("paper", {"preset": "paper"})):
        score, seconds = timed(lambda s=settings: best_psnr(patch, (1.0,), **s))
        report(f"Preset {name}, 48×48, in {seconds:.2f} s", {"automatic λ": score})


if __name__ == "__main__":
    main()
