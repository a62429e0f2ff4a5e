"""How long a solve will still take."""

from __future__ import annotations

_SHORTEST_WATCH = 3.0  # seconds; the first steps say little about the rest


class TimeLeft:
    """Extrapolates the pace since the start of a pass."""

    def __init__(self) -> None:
        self._start: tuple[float, float] | None = None
        self._share = 0.0

    def reset(self) -> None:
        self._start = None

    def in_words(self, share: float, now: float) -> str:
        """The estimate, given the `share` that is done at `now` seconds; "" if it is too soon."""
        if self._start is None or share < self._share:  # steering starts a new pass
            self._start = share, now
        self._share = share
        gained, elapsed = share - self._start[0], now - self._start[1]
        if gained <= 0 or elapsed < _SHORTEST_WATCH or share >= 1:
            return ""
        return f"about {_rounded((1 - share) * elapsed / gained)} left"


def _rounded(seconds: float) -> str:
    if seconds < 55:
        return f"{max(5 * round(seconds / 5), 5)} s"
    if seconds < 90 * 60:
        return f"{round(seconds / 60)} min"
    return f"{seconds / 3600:.1f} h"
