"""Libraries that only an optional extra installs."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from napari_neurtv.io.errors import FileError


def needs_extra(what: str, extra: str) -> FileError:
    return FileError(f'{what} needs an extra: pip install "napari-neurtv[{extra}]"')


def imported(module: str, what: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise needs_extra(what, extra) from error
