"""One thread at a time on Apple's GPU, since two can end the process with no exception."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_MPS = threading.Lock()
# The next in line holds this, so a thread that has just had its turn cannot take another first.
_QUEUE = threading.Lock()


@contextmanager
def turn_on(device: str) -> Iterator[None]:
    """Wait for the other threads, if `device` stands for MPS. This loads torch."""
    from napari_neurtv.devices import resolve_device

    if resolve_device(device) != "mps":
        yield
        return
    with _QUEUE:
        _MPS.acquire()
    try:
        yield
    finally:
        _MPS.release()
