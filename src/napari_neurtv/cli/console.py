"""What the command prints: one-line messages and a progress bar."""

from __future__ import annotations

import io
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

PROGRAM = "napari-neurtv"
_FLAGS = {"write floating point": "--float", "ask for the source's type": "--round"}
_NO_MEMORY = ("can't allocate memory", "not enough memory")  # torch's words; the latter on Windows
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


def tolerate_any_encoding() -> None:
    """A λ or a file's name must not end the run on a console that cannot show it."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def complain(kind: str, message: str) -> None:
    print(f"{PROGRAM}: {kind}: {' '.join(message.split())}", file=sys.stderr)


def _with_flags(message: str) -> str:
    for words, flag in _FLAGS.items():
        message = message.replace(words, f"add {flag}")
    return message


def explain(error: Exception) -> str:
    """An error's message, naming the command line's flags."""
    if isinstance(error, ImportError):  # before the imports below, which could fail as well
        return f"a library does not load ({error}): run '{PROGRAM} doctor'"
    from napari_neurtv.io import AmbiguousFileError
    from napari_neurtv.io.atomic import OutputExistsError

    if isinstance(error, AmbiguousFileError):
        return error.naming(f"--{error.option}")
    if isinstance(error, OutputExistsError):
        return f"{error.path} exists: choose another name, or add --overwrite"
    if isinstance(error, MemoryError) or any(words in str(error) for words in _NO_MEMORY):
        return "there is not enough memory: write images to .zarr, or choose fewer genes"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    if isinstance(error, ValueError | OSError):
        return _with_flags(str(error))
    return f"unexpected {type(error).__name__}: {error}"


@contextmanager
def warnings_as_lines(subject: object) -> Iterator[None]:
    def show(message: object, *_: object, **__: object) -> None:
        complain("warning", f"{subject}: {_with_flags(str(message))}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield


def follow(shares: Iterable[float], label: str) -> None:
    """Run the work to its end, with a progress bar if there is a terminal to show it."""
    from tqdm import tqdm

    with tqdm(total=1.0, desc=label, bar_format=_BAR, leave=False, disable=None) as bar:
        for share in shares:
            bar.update(min(share, 1.0) - bar.n)
