"""What each axis of an array stands for, as one letter per axis.

Y and X are the picture, Z is depth, T is time, C holds channels or bands, and S holds the samples
of an RGB picture. Q is any other axis. It may hold wells or stains, so its slices are solved apart.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from napari_neurtv.io.axes import ends_in_channels
from napari_neurtv.io.units import is_length
from napari_neurtv.tasks import TASKS, Task

_LABELS = {
    "T": r"t|time.*|frames?",
    "Z": r"z|depth|planes?|slices?",
    "Y": r"y|rows?|lines?",
    "X": r"x|col(umn)?s?",
    "C": r"c|ch|channels?|bands?|wavelengths?|lambda|λ",
}


@dataclass(frozen=True)
class AxisRoles:
    """The roles of an array's axes.

    `volume` solves Z together with Y and X, and in a `movie` the frames along T inform each other.
    """

    letters: str
    volume: bool = False
    movie: bool = False

    def __post_init__(self) -> None:
        if self.letters.count("Y") != 1 or self.letters.count("X") != 1:
            raise ValueError("the axes need exactly one Y and one X: correct their roles")
        if any(self.letters.count(letter) > 1 for letter in "CZT"):
            raise ValueError("only one axis each can be Channel, Z and Time: correct their roles")

    @classmethod
    def for_task(
        cls, letters: str, task: Task, *, volume: bool | None = None, movie: bool | None = None
    ) -> AxisRoles:
        """With the user's choices where they apply, and the defaults in place of None."""
        can_join = not TASKS[task].has_bands
        if volume is None:
            # A fill would copy from the next slices even where they differ.
            volume = not TASKS[task].fills_gaps
        return cls(
            letters,
            volume=can_join and "Z" in letters and volume,
            movie=can_join and "T" in letters and movie is not False,
        )

    @property
    def channel(self) -> int | None:
        """The axis whose slices are solved together as colours or bands."""
        return next((self.letters.index(c) for c in "SC" if c in self.letters), None)

    @property
    def spatial(self) -> tuple[int, ...]:
        wanted = "ZYX" if self.volume else "YX"
        return tuple(axis for axis, letter in enumerate(self.letters) if letter in wanted)

    @property
    def plane(self) -> tuple[int, int]:
        """The two axes in which θ is measured."""
        return self.spatial[-2], self.spatial[-1]

    @property
    def time(self) -> int | None:
        """The axis whose frames inform each other."""
        return self.letters.index("T") if self.movie else None

    @property
    def stack(self) -> tuple[int, ...]:
        """The axes whose slices are solved apart."""
        taken = (*self.spatial, self.channel, self.time)
        return tuple(axis for axis in range(len(self.letters)) if axis not in taken)

    def record(self) -> dict[str, str]:
        """What a result keeps of these roles."""
        apart = "".join(self.letters[axis] for axis in self.stack)
        return {"axes": self.letters, "solved_apart": apart}


def with_stack_named(letters: str) -> str:
    """For uses that need a name: the last unknown axis as Z, and the one before it as T."""
    for name in "ZT":
        if name not in letters:
            letters = name.join(letters.rsplit("Q", 1))
    return letters


def guess_letters(
    shape: Sequence[int],
    *,
    stated: object = None,
    labels: Sequence[str] = (),
    steps: Sequence[tuple[float, str | None]] = (),
    displayed: Sequence[int] = (),
    num_bands: int | None = None,
    has_bands: bool = False,
) -> str:
    """Roles for an array without its RGB axis: from a file's axes, axis labels, then the shape.

    `steps` has each axis's scale and unit, by which one with no name can still be Z or T.
    `displayed` are the axes on screen, and `num_bands` the number of known wavelengths.
    """
    ndim = len(shape)
    if isinstance(stated, str) and len(stated) in (ndim, ndim + 1):
        hints, steps = list(stated[:ndim].upper().replace("S", "C")), ()
    else:
        hints = [_letter_of(label) for label in labels] or ["?"] * ndim
    # Each role goes to the first axis that claims it.
    letters = [
        hint if hint in _LABELS and hint not in hints[:axis] else "?"
        for axis, hint in enumerate(hints)
    ]
    if "Y" not in letters or "X" not in letters:
        letters = ["?" if letter in "YX" else letter for letter in letters]
        free = [axis for axis, letter in enumerate(letters) if letter == "?"]
        free, rolled = free if len(free) >= 2 else list(range(ndim)), sorted(displayed)
        if len(rolled) == 2 and rolled != free[-2:] and set(rolled) <= set(free):
            free = rolled
        elif _ends_in_bands([shape[axis] for axis in free[-3:]], num_bands, has_bands=has_bands):
            free.pop()
        letters[free[-2]], letters[free[-1]] = "Y", "X"
    for axis in reversed(range(ndim)):
        if letters[axis] == "?":
            is_channel = shape[axis] == num_bands or axis > letters.index("X")
            wanted = "C" * is_channel + (_letter_of_step(*steps[axis]) if steps else "")
            letters[axis] = next((letter for letter in wanted if letter not in letters), "Q")
    return "".join(letters)


def _letter_of_step(scale: float, unit: str | None) -> str:
    if unit is None:
        return "Z" if scale != 1 else ""
    return "Z" if is_length(unit) else "T"


def _letter_of(label: str) -> str:
    text = label.strip().lower()
    return next((letter for letter, names in _LABELS.items() if re.fullmatch(names, text)), "?")


def _ends_in_bands(sizes: list[int], num_bands: int | None, *, has_bands: bool) -> bool:
    if len(sizes) == 3 and num_bands in (sizes[0], sizes[2]) and sizes[0] != sizes[2]:
        return sizes[2] == num_bands
    return ends_in_channels(sizes, has_bands=has_bands)
