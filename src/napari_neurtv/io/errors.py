"""File errors and warnings. Each message names the cause and the remedy."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class FileError(ValueError):
    """A file cannot be read or written."""


class AmbiguousFileError(FileError):
    """A file can be read in several ways, and the `ReadOptions` field `option` selects one."""

    def __init__(self, cause: str, option: str, choices: Iterable[str]) -> None:
        self.cause, self.option, self.choices = cause, option, tuple(choices)
        super().__init__(self.naming(f"the option {option!r}"))

    def naming(self, control: str) -> str:
        """The message, with the option named as `control`, such as a command-line flag."""
        return f"{self.cause}: use {control} to choose from {listed(self.choices)}"


class FileWarning(UserWarning):
    """A file was read or written, but something was assumed or could not be kept."""


_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(message: str) -> None:
    if (messages := _COLLECTED.get()) is None:
        warnings.warn(message, FileWarning, stacklevel=2)
    else:
        messages.append(message)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's file warnings; `warnings.catch_warnings` is not safe among threads."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def listed(names: Iterable[str], most: int = 12) -> str:
    """Quoted names for a message, cut short when there are many."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def choose(names: Iterable[str], wanted: str | None, what: str) -> str:
    """The array that the option `variable` names, or the only one there is."""
    choices = list(names)
    if not choices:
        raise FileError(f"it holds no {what}: check that this is the right file")
    if wanted is None and len(choices) == 1:
        return choices[0]
    if wanted in choices:
        return wanted
    cause = "more than one " + what if wanted is None else f"no {what} named {wanted!r}"
    raise AmbiguousFileError(f"it holds {cause}", "variable", choices)
