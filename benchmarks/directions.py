"""The angular error of `measure_directions`, against scikit-image's structure tensor.

Each method gets the parameters that suit each case best, chosen with the true directions in hand.
Prints the table of docs/direction-fields.md.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
from scipy import ndimage
from skimage.feature import structure_tensor

from napari_neurtv import denoise, measure_directions

SIDE, MARGIN = 128, 8
WIDTHS = (2, 4, 8)  # at half the maximum, in pixels
NOISE_LEVELS = (0.1, 0.3, 0.6)  # standard deviations, for a contrast of 1
SEEDS = (11, 12, 13)
SCALES = (1, 1.5, 2, 3, 4, 6, 8, 12, 16)
BLURS = (0.5, 0.75, 1, 1.5, 2, 3, 4)
FWHM = np.sqrt(8 * np.log(2))
ROWS, COLUMNS = np.mgrid[:SIDE, :SIDE] - (SIDE - 1) / 2
INSIDE = np.maximum(abs(ROWS), abs(COLUMNS)) < SIDE / 2 - MARGIN

Scene = tuple[np.ndarray, np.ndarray, np.ndarray]  # the image, its angles, and where they count


def around(centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distance from a centre, and the angle of the circles around it."""
    down, right = ROWS - centre[0], COLUMNS - centre[1]
    return np.hypot(down, right), np.degrees(np.arctan2(-down, right)) + 90


def rings(width: float, random: np.random.Generator) -> Scene:
    radius, angle = around(random.uniform(-10, 10, 2))
    return 0.5 + 0.5 * np.cos(np.pi * radius / width), angle, INSIDE & (radius > MARGIN)


def fibres(width: float, random: np.random.Generator) -> Scene:
    """Arcs that cross on empty ground. They count between crossings, where one angle is true."""
    image, truth, nearby = np.zeros((3, SIDE, SIDE))
    on_fibre = np.zeros((SIDE, SIDE), bool)
    for _ in range(2 + round(32 / width)):
        bend, turn = random.uniform(40, 200), random.uniform(0, 2 * np.pi)
        centre = random.uniform(-45, 45, 2) + bend * np.array([np.sin(turn), np.cos(turn)])
        radius, angle = around(centre)
        distance = abs(radius - bend)
        image += np.exp(-((distance * FWHM / width) ** 2) / 2)
        truth = np.where(distance < width / 2, angle, truth)
        on_fibre |= distance < width / 2
        nearby += distance < 1.5 * width + 2
    return image, truth, INSIDE & on_fibre & (nearby == 1)


def peer(image: np.ndarray, blurs: tuple[float, ...]) -> Iterator[np.ndarray]:
    for blur, scale in product(blurs, SCALES):
        blurred = ndimage.gaussian_filter(image, blur)
        yy, yx, xx = structure_tensor(blurred, scale, mode="reflect", order="rc")
        yield np.degrees(np.arctan2(2 * yx, yy - xx)) / 2


def ours(image: np.ndarray) -> Iterator[np.ndarray]:
    return (measure_directions(image, scale=scale, denoise=False).angle for scale in SCALES)


METHODS: dict[str, Callable[[np.ndarray], Iterator[np.ndarray]]] = {
    "scikit-image": lambda image: peer(image, (0,)),
    "scikit-image after a blur": lambda image: peer(image, (0, *BLURS)),
    "Ours without the fit": ours,
    "Ours": lambda image: ours(denoise(image).restored),
    "Ours at the default scale": lambda image: iter([measure_directions(image).angle]),
}


def mean_error(angle: np.ndarray, truth: np.ndarray, where: np.ndarray) -> float:
    """A missing angle counts as wholly wrong."""
    return float(np.nan_to_num(abs((angle - truth + 90) % 180 - 90)[where], nan=90).mean())


def best_errors(draw: Callable[..., Scene], width: float, noise: float) -> list[float]:
    errors: dict[str, list[list[float]]] = {name: [] for name in METHODS}
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        clean, truth, where = draw(width, random)
        image = clean + random.normal(0, noise, clean.shape)
        for name, method in METHODS.items():
            errors[name].append([mean_error(angle, truth, where) for angle in method(image)])
    return [float(np.mean(each, axis=0).min()) for each in errors.values()]


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    print_row("Scene", "Width", "Noise", *METHODS)
    print("|---" * (3 + len(METHODS)) + "|")
    table = []
    for draw, width, noise in product((fibres, rings), WIDTHS, NOISE_LEVELS):
        table.append(best_errors(draw, width, noise))
        print_row(draw.__name__.title(), width, noise, *(f"{error:.2f}" for error in table[-1]))
    print_row("Geometric mean", "", "", *(f"{e:.2f}" for e in np.exp(np.log(table).mean(axis=0))))


if __name__ == "__main__":
    main()
