"""The tags that a result inherits: all but those that describe storage or the old values."""

from __future__ import annotations

from typing import Any

import numpy as np
from tifffile import TIFF

ASCII, SHORT, DOUBLE = 2, 3, 12
DESCRIPTION, ORIENTATION, SOFTWARE, PROFILE = 270, 274, 305, 34675
RESOLUTION = (282, 283, 296)
NOTES = 65123  # in the range that TIFF leaves for private use
_STORAGE = {
    254, 255, 263, 264, 265, 280, 281, 288, 289, 292, 293, 297, 320, 340, 341, 347,
    *range(512, 522), 529, 530, 531, 532, 50674, 50838, 50839, *TIFF.TAG_FILTERED,
}  # fmt: skip
_WRITTEN_ANEW = {DESCRIPTION, ORIENTATION, SOFTWARE, PROFILE, *RESOLUTION, NOTES, 42112, 42113}
# They point into the old file, or make readers expect its layout.
_BOUND_TO_FILE = {
    34665: "EXIF", 34853: "the GPS position", 37724: "Photoshop's layers",
    **dict.fromkeys(
        (34412, 33560, 33471, 34361, 34362, 37706, 33445, *range(33628, 33632), 65420),
        "the instrument's own record",
    ),
}  # fmt: skip
_HAMAMATSU = range(65420, 65500)
_POINTER_TYPES = (13, 18)
_BYTE_TYPES = (1, ASCII, 7)

Tag = tuple[int, int, int, Any]  # code, type, count, value


def inherited(page: Any) -> list[Tag]:
    skipped = {*_STORAGE, *_WRITTEN_ANEW, *_BOUND_TO_FILE, *_HAMAMATSU}
    return [
        (tag.code, int(tag.dtype), tag.count, raw_value(tag))
        for tag in page.tags
        if tag.code not in skipped and tag.dtype not in _POINTER_TYPES and tag.count
    ]


def not_inherited(page: Any) -> list[str]:
    return [label for code, label in _BOUND_TO_FILE.items() if code in page.tags]


def differ_between_pages(series: Any) -> bool:
    """Whether the last page has tags of its own, such as a name. Only the first's are inherited."""
    if len(series) < 2 or series.is_multifile or getattr(series[-1], "is_virtual", False):
        return False

    def stated(page: Any) -> set[tuple[int, Any]]:
        described = page.tags.get(DESCRIPTION)
        own = [(code, value) for code, _, _, value in inherited(page)]
        return {*own, *([(DESCRIPTION, raw_value(described))] if described else ())}

    return not stated(series[-1].aspage()) <= stated(series.keyframe)


def raw_value(tag: Any) -> Any:
    """As stored; tifffile turns many into dictionaries, which it cannot write."""
    handle = tag.parent.filehandle
    handle.seek(tag.valueoffset)
    raw = handle.read(tag.valuebytecount)
    if tag.dtype in _BYTE_TYPES:
        return raw
    return tuple(np.frombuffer(raw, tag.parent.byteorder + tag.dataformat[-1]).tolist())


def label(codes: list[int]) -> list[str]:
    names = [TIFF.TAGS.get(code, str(code)) for code in codes]
    return [f"the TIFF tag{'s' * (len(names) > 1)} {', '.join(names)}"] * bool(names)
