"""Text in the encodings that editors and spreadsheets save."""

from __future__ import annotations

import codecs
import gzip
import re
from pathlib import Path

from napari_neurtv.io import limits
from napari_neurtv.io.errors import FileError, warn

_PADDING = re.compile(r"(?<=[\r\n])\0+")  # some programs end a table like this
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")


def read_text(path: Path) -> str:
    """The text of a plain or gzipped file, with "\\n" ending each line."""
    pieces, size = [], 0
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        while piece := file.read(2**24):
            pieces.append(piece)
            size += len(piece)
            if max(size, path.stat().st_size) > limits.MAX_TEXT_BYTES:
                limit = limits.in_bytes(limits.MAX_TEXT_BYTES)
                raise FileError(f"it holds more than {limit} of text, the limit: split it")
    text = _decoded(b"".join(pieces), path.name)
    text = _PADDING.sub("", text) if "\0" in text and text.strip("\0") else text
    if "\0" in text:
        raise FileError("it is not text: export it again as plain text in UTF-8")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _decoded(raw: bytes, name: str) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):  # LE starts like UTF-16's mark
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if max(even, odd) > len(raw[:400]) / 4:
        return raw.decode("utf-16-be" if even > odd else "utf-16-le")
    # Byte by byte, so that one stray byte does not garble the rest of a UTF-8 file.
    text, strays = _NOT_UTF8.subn(_as_cp1252, raw.decode("utf-8", "surrogateescape"))
    if strays and b"\0" not in raw:
        warn(f"{name} is not UTF-8 and was read as cp1252: if its text looks wrong, save as UTF-8")
    return text


def _as_cp1252(match: re.Match[str]) -> str:
    return match[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")
