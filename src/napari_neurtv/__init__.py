"""Training-free restoration of images, cubes and point data with NeurTV.

The names in `__all__` are the public API. They load on first use, so importing this package
loads neither Qt nor torch. The subpackages are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from napari_neurtv.tasks.api import (
        denoise,
        denoise_hsi,
        inpaint,
        restore_expression,
        restore_points,
    )
    from napari_neurtv.tasks.fits import load_fit
    from napari_neurtv.tasks.restoration import FittedField, Restoration
    from napari_neurtv.tasks.settings import Settings

__all__ = [
    "FittedField",
    "Restoration",
    "Settings",
    "denoise",
    "denoise_hsi",
    "inpaint",
    "load_fit",
    "restore_expression",
    "restore_points",
]

_MODULES = {
    "FittedField": "restoration",
    "Restoration": "restoration",
    "Settings": "settings",
    "load_fit": "fits",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.tasks.{_MODULES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
