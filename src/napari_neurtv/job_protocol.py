"""What both engines, and whatever wraps them, offer to the caller that drives a solve."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

from napari_neurtv.result import Restoration
from napari_neurtv.settings import Settings


class Job(Protocol):
    """One solve. Call its methods from one thread at a time."""

    @property
    def settings(self) -> Settings:
        """The settings in use, with the device and automatic values filled in."""

    def steps(self, *, watched: bool = True) -> Iterator[float]:
        """Work, yielding the share done after each small piece. The caller may stop at any yield.

        Calling it again carries on from there, or starts the next pass after `steer`. Unless it is
        `watched`, the pieces may be larger and parts may be finished one after another.
        """

    def snapshot(self, *, maps: bool = True) -> Restoration:
        """The current estimate, in arrays that later steps do not touch. Valid at any time.

        Leaving out the weight maps saves most of its time and memory.
        """

    def steer(self, settings: Settings) -> None:
        """Begin a new pass under other settings, from the current fit where its shape allows."""
