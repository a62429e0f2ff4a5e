"""Nesting generators that yield the share of their work done and return a result."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from typing import TypeVar

T = TypeVar("T")
Work = Generator[float, None, T]


def within(work: Work[T], low: float, high: float) -> Work[T]:
    """`work`, with its shares mapped to the span from `low` to `high`."""
    while True:
        try:
            share = next(work)
        except StopIteration as stop:
            result: T = stop.value
            return result
        yield low + share * (high - low)


def completed(work: Work[T]) -> T:
    """The result of `work`, done at once."""
    while True:
        try:
            next(work)
        except StopIteration as stop:
            result: T = stop.value
            return result


def slices(total: int, size: int) -> Iterator[slice]:
    """range(total) in nearly equal pieces of at most `size`."""
    pieces = -(-total // size)
    return (slice(total * i // pieces, total * (i + 1) // pieces) for i in range(pieces))
