"""Work kept off the UI thread, and messages for its failures."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable
from typing import Any

from napari.qt.threading import FunctionWorker

from napari_neurtv.widgets.lazy import ReadStoppedError, reading_until

logger = logging.getLogger(__name__)


def explain(error: BaseException) -> str:
    """A sentence for the user. The traceback of anything unforeseen goes to the log."""
    text = str(error).strip()
    if isinstance(error, MemoryError) or any(
        sign in text.lower()
        for sign in ("out of memory", "can't allocate memory", "not enough memory")
    ):
        return (
            "There is not enough memory. Preview a region, solve slice by slice, lower the tile "
            "size or close other programs."
        )
    if getattr(error, "winerror", None) == 1114:
        return (
            "PyTorch cannot load after this version of Qt (WinError 1114). Start the viewer with "
            "'napari-neurtv view', which loads PyTorch first."
        )
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    if isinstance(error, ValueError | OSError) and text:
        # Leave the name of a setting, or a Greek letter, as it is spelt.
        first_word = text.split()[0]
        is_plain = first_word.isascii() and first_word.isalpha()
        return (text[0].upper() + text[1:] if is_plain else text).rstrip(".") + "."
    logger.error("NeurTV failed", exc_info=error)
    first_line = text.partition("\n")[0]
    return f"Something went wrong ({type(error).__name__}: {first_line})."


def _attempt(work: list[Callable[[], Any]], stop: threading.Event) -> tuple[Any, str | None]:
    # A list, so that the worker does not keep the data alive.
    try:
        with reading_until(stop):
            return work.pop()(), None
    except ReadStoppedError:
        return None, None
    except Exception as error:  # napari's workers do not report a RuntimeError
        return None, explain(error)


class Chore:
    """Runs one call at a time on a worker. Of those asked for meanwhile, only the last runs."""

    def __init__(self, on_error: Callable[[str], object]) -> None:
        self._on_error = on_error
        self._waiting: tuple[Callable[[], Any], Callable[[Any], object]] | None = None
        self._on_done: Callable[[Any], object] | None = None
        self._stop = threading.Event()
        self.is_busy = False

    def submit(self, work: Callable[[], Any], on_done: Callable[[Any], object]) -> None:
        """Call `work` on a worker, then `on_done` with its result on the UI thread."""
        self._waiting = work, on_done
        if not self.is_busy:
            self._start_next()

    def cancel(self) -> None:
        """Forget the waiting call, end the reading of the running one and ignore its result."""
        self._stop.set()
        self._waiting = self._on_done = None

    def _start_next(self) -> None:
        self.is_busy = self._waiting is not None
        if self._waiting is not None:
            (work, self._on_done), self._waiting = self._waiting, None
            # Not create_worker, whose record of each task lasts as long as the window.
            self._stop = threading.Event()
            worker = FunctionWorker(_attempt, [work], self._stop)
            worker.returned.connect(self._deliver)
            worker.start()

    def _deliver(self, outcome: tuple[Any, str | None]) -> None:
        (value, failure), on_done, self._on_done = outcome, self._on_done, None
        try:
            if on_done is not None and failure is not None:
                self._on_error(failure)
            elif on_done is not None:
                on_done(value)
        finally:
            self._start_next()
