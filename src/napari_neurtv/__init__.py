"""Training-free restoration of images, cubes and point data with NeurTV.

The names in `__all__` are the public API. They load on first use, so importing this package
loads neither Qt nor torch. The subpackages are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from napari_neurtv.analysis.directions.api import measure_directions
    from napari_neurtv.api import (
        denoise,
        denoise_hsi,
        inpaint,
        load_fit,
        restore_expression,
        restore_points,
    )
    from napari_neurtv.result import FittedField, Restoration
    from napari_neurtv.settings import Settings

__all__ = [
    "FittedField",
    "Restoration",
    "Settings",
    "denoise",
    "denoise_hsi",
    "inpaint",
    "load_fit",
    "measure_directions",
    "restore_expression",
    "restore_points",
]

_MODULES = {
    "FittedField": "result",
    "Restoration": "result",
    "Settings": "settings",
    "measure_directions": "analysis.directions.api",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
